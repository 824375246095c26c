//! Splits SQL or PL/pgSQL into tokens by PostgreSQL's rules, in linear time and constant memory.
//!
//! PostgreSQL's own scanner has neither bound, and reads only standard strings.

use std::borrow::Cow;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Lexeme<'a> {
    /// A keyword or an identifier, in lower case.
    Word(Cow<'a, str>),
    /// A string constant. `None` if it has escapes other than doubled quotes.
    Text(Option<Cow<'a, str>>),
    Parameter(usize),
    Operator(&'a str),
    /// An identifier with Unicode escapes.
    Escaped,
    Other(u8),
}

impl Lexeme<'_> {
    pub fn is_any(&self, words: &[&str]) -> bool {
        matches!(self, Self::Word(word) if words.contains(&&**word))
    }
}

#[derive(Clone)]
pub(super) struct Lexer<'a> {
    rest: &'a str,
    is_standard: bool,
}

fn is_operator(byte: u8) -> bool {
    matches!(byte, b'~' | b'!' | b'@' | b'#' | b'^' | b'&' | b'|' | b'`' | b'?' | b'%')
        || matches!(byte, b'+' | b'-' | b'*' | b'/' | b'<' | b'>' | b'=')
}

fn is_letter(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || !byte.is_ascii()
}

/// About how many bytes PostgreSQL's scanner reads again. It reads to the end of a run of operator characters for
/// each comment or sign that begins in it.
pub(super) fn rescanned_bytes(sql: &str) -> usize {
    let of_run = |run: &[u8]| run.len() * run.iter().filter(|byte| b"/+".contains(byte)).count();
    sql.as_bytes().split(|&byte| !is_operator(byte)).map(of_run).fold(0, usize::saturating_add)
}

impl<'a> Lexer<'a> {
    /// `is_standard` is `standard_conforming_strings`.
    pub fn new(sql: &'a str, is_standard: bool) -> Self {
        Self { rest: sql, is_standard }
    }

    /// Takes the next token if it is this punctuation.
    pub fn take_mark(&mut self, mark: u8) -> bool {
        self.take_if(|next| *next == Lexeme::Other(mark))
    }

    pub fn take_if(&mut self, is_wanted: impl FnOnce(&Lexeme<'a>) -> bool) -> bool {
        let mut ahead = self.clone();
        let is_taken = ahead.next().is_some_and(|next| is_wanted(&next));
        if is_taken {
            *self = ahead;
        }
        is_taken
    }

    fn cut(&mut self, length: usize) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at(length.min(self.rest.len()));
        taken
    }

    fn cut_while(&mut self, belongs: impl Fn(u8) -> bool) -> &'a str {
        self.cut(self.rest.bytes().position(|byte| !belongs(byte)).unwrap_or(usize::MAX))
    }

    fn skip_comment(&mut self) {
        let (bytes, mut at, mut depth) = (self.rest.as_bytes(), 2, 1);
        while depth > 0 && at < bytes.len() {
            match bytes[at..] {
                [b'/', b'*', ..] => (at, depth) = (at + 2, depth + 1),
                [b'*', b'/', ..] => (at, depth) = (at + 2, depth - 1),
                _ => at += 1,
            }
        }
        self.cut(at);
    }

    /// What stands between the quote that comes next and its partner.
    fn quoted(&mut self, has_escapes: bool) -> Option<Cow<'a, str>> {
        let quote = self.cut(1);
        let (bytes, mark) = (self.rest.as_bytes(), quote.as_bytes()[0]);
        let (mut at, mut is_plain, mut has_doubles) = (0, true, false);
        while let Some(&byte) = bytes.get(at) {
            if byte == b'\\' && has_escapes {
                (at, is_plain) = (at + 2, false);
            } else if byte != mark {
                at += 1;
            } else if bytes.get(at + 1) == Some(&mark) {
                (at, has_doubles) = (at + 2, true);
            } else {
                break;
            }
        }
        let text = self.cut(at);
        self.cut(1);
        is_plain.then(|| if has_doubles { text.replace(&quote.repeat(2), quote).into() } else { text.into() })
    }

    fn after_dollar(&mut self) -> Lexeme<'a> {
        let start = self.rest;
        self.cut(1);
        if let Ok(number) = self.cut_while(|byte| byte.is_ascii_digit()).parse() {
            return Lexeme::Parameter(number);
        }
        self.cut_while(|byte| is_letter(byte) || byte.is_ascii_digit());
        if !self.rest.starts_with('$') {
            return Lexeme::Other(b'$');
        }
        self.cut(1);
        let tag = &start[..start.len() - self.rest.len()];
        let text = self.cut(self.rest.find(tag).unwrap_or(usize::MAX));
        self.cut(tag.len());
        Lexeme::Text(Some(text.into()))
    }

    fn operator(&mut self) -> Lexeme<'a> {
        let bytes = self.rest.as_bytes();
        let ends = |&at: &usize| {
            !is_operator(bytes[at]) || matches!(bytes[at..], [b'/', b'*', ..] | [b'-', b'-', ..])
        };
        let run = self.cut((1..bytes.len()).find(ends).unwrap_or(usize::MAX));
        // A sign at its end belongs to the operand, unless the operator has a character that SQL's own lack.
        match run.trim_end_matches(['+', '-']) {
            "" => Lexeme::Operator(&run[..1]),
            bare if bare.bytes().all(|byte| b"+-*/<>=".contains(&byte)) => Lexeme::Operator(bare),
            _ => Lexeme::Operator(run),
        }
    }
}

fn folded(word: Cow<'_, str>) -> Lexeme<'_> {
    let has_capitals = word.bytes().any(|byte| byte.is_ascii_uppercase());
    Lexeme::Word(if has_capitals { word.to_ascii_lowercase().into() } else { word })
}

impl<'a> Iterator for Lexer<'a> {
    type Item = Lexeme<'a>;

    fn next(&mut self) -> Option<Lexeme<'a>> {
        loop {
            match *self.rest.as_bytes() {
                [] => return None,
                [b'-', b'-', ..] => _ = self.cut_while(|byte| byte != b'\n' && byte != b'\r'),
                [b'/', b'*', ..] => self.skip_comment(),
                [b' ' | b'\t'..=b'\r', ..] => _ = self.cut(1),
                [b'\'', ..] => return Some(Lexeme::Text(self.quoted(!self.is_standard))),
                [b'"', ..] => return self.quoted(false).map(folded),
                [b'e' | b'E', b'\'', ..] => {
                    self.cut(1);
                    return Some(Lexeme::Text(self.quoted(true)));
                }
                [b'u' | b'U', b'&', quote @ (b'\'' | b'"'), ..] => {
                    self.cut(2);
                    self.quoted(false);
                    return Some(if quote == b'"' { Lexeme::Escaped } else { Lexeme::Text(None) });
                }
                [b'$', ..] => return Some(self.after_dollar()),
                [first, ..] if is_letter(first) => {
                    let word =
                        self.cut_while(|byte| is_letter(byte) || byte.is_ascii_digit() || byte == b'$');
                    return Some(folded(word.into()));
                }
                [first, ..] if is_operator(first) => return Some(self.operator()),
                [first, ..] => {
                    self.cut(1);
                    return Some(Lexeme::Other(first));
                }
            }
        }
    }
}
