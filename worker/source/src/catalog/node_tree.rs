//! Parses the text of a `pg_node_tree`, as in `{NULLTEST :arg {VAR :varattno 2} :nulltesttype 0}`.

use std::{iter, str::FromStr};

/// Bounds the recursion here, and the depth of what is made of a tree and then stored as JSON.
const MAX_DEPTH: usize = 32;

pub(super) enum Tree<'a> {
    /// Its name, and then each field's name and value.
    Node(Vec<Self>),
    List(Vec<Self>),
    Word(&'a str),
}

impl<'a> Tree<'a> {
    /// Gives `None` if the text is cut short or nested too deeply.
    pub fn parse(text: &'a str) -> Option<Self> {
        let mut tokens = tokens(text);
        Self::read(tokens.next()?, &mut tokens, MAX_DEPTH)
    }

    fn read(first: &'a str, rest: &mut impl Iterator<Item = &'a str>, depth: usize) -> Option<Self> {
        let end = match first {
            "{" => "}",
            "(" => ")",
            word => return Some(Self::Word(word)),
        };
        let mut items = Vec::new();
        loop {
            match rest.next()? {
                "}" if end == "}" => return Some(Self::Node(items)),
                ")" if end == ")" => return Some(Self::List(items)),
                token => items.push(Self::read(token, rest, depth.checked_sub(1)?)?),
            }
        }
    }

    /// The name of a node.
    pub fn name(&self) -> Option<&'a str> {
        let Self::Node(items) = self else { return None };
        items.first()?.word()
    }

    /// The value of a node's field, whose name begins with a colon.
    pub fn field(&self, name: &str) -> Option<&Self> {
        self.after(name)?.first()
    }

    /// The value of a field that is a number, a boolean or a word.
    pub fn scalar<T: FromStr>(&self, name: &str) -> Option<T> {
        self.field(name)?.word()?.parse().ok()
    }

    pub fn list(&self, name: &str) -> Option<&[Self]> {
        let Self::List(items) = self.field(name)? else { return None };
        Some(items)
    }

    /// The bytes of a constant that is not NULL, as in `:constvalue 4 [ -2 -1 -1 -1 -1 -1 -1 -1 ]`.
    pub fn datum(&self) -> Option<Vec<u8>> {
        let [_, Self::Word("["), bytes @ .., Self::Word("]")] = self.after(":constvalue")? else {
            return None;
        };
        // Whether they have a sign depends on the primary's processor.
        bytes.iter().map(|byte| Some(byte.word()?.parse::<i16>().ok()? as u8)).collect()
    }

    fn after(&self, name: &str) -> Option<&[Self]> {
        let Self::Node(items) = self else { return None };
        Some(&items[items.iter().position(|item| item.word() == Some(name))? + 1..])
    }

    fn word(&self) -> Option<&'a str> {
        if let Self::Word(word) = self { Some(word) } else { None }
    }
}

/// Splits at spaces and around brackets, unless a backslash comes before them.
fn tokens(mut text: &str) -> impl Iterator<Item = &str> {
    iter::from_fn(move || {
        text = text.trim_start_matches(' ');
        let mut is_escaped = false;
        let end = text.bytes().position(|byte| {
            let ends = !is_escaped && b" (){}".contains(&byte);
            is_escaped = !is_escaped && byte == b'\\';
            ends
        });
        let token;
        (token, text) = text.split_at_checked(end.unwrap_or(text.len()).max(1))?;
        Some(token)
    })
}
