//! What a text may do to its session that a server cannot list afterwards, and which names it mentions.
//!
//! Why none is missed. SQL and PL/pgSQL can name a custom variable only after `SET` or `RESET`, or in `set_config`, and
//! can run other code only by its name or from a string. Where the name or the string is no constant, the text counts
//! as making hidden state.

use std::{collections::BTreeSet, ops::BitOr};

use super::{
    lexer::{Lexeme, Lexer},
    literals::{is_plain, is_short},
};

/// How many custom variables a session is followed for.
pub(crate) const MAX_VARIABLES: usize = 256;
const MAX_NAMES: usize = 4096;
/// PostgreSQL cuts longer names short.
const MAX_NAME_BYTES: usize = 63;
/// A constant of more tokens counts as long. Each digit is one.
const MAX_CONSTANT_TOKENS: usize = 32;
/// How deep code may nest in strings within code.
const MAX_NESTING: usize = 8;

/// Stands in for the names beyond the limit.
pub(crate) const EVERY_NAME: &str = "<every name>";
/// Stands in for a `%I` in a statement that `format` builds.
pub(crate) const ANY_RELATION: &str = "<any relation>";

/// Functions that keep state in their backend's memory, or run a string.
pub(crate) const HIDING_FUNCTIONS: [&str; 7] = [
    "setseed",
    "dblink_connect",
    "dblink_connect_u",
    "query_to_xml",
    "query_to_xml_and_xmlschema",
    "ts_stat",
    "ts_rewrite",
];

/// How the statements begin that may change a setting, make an object or fire an event trigger, but for `CREATE`.
const STATEFUL_COMMANDS: [&str; 19] = [
    "alter", "analyse", "analyze", "cluster", "comment", "discard", "drop", "explain", "grant", "import",
    "listen", "prepare", "reassign", "refresh", "reindex", "reset", "revoke", "security", "set",
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Flags(u8);

impl Flags {
    pub const NONE: Self = Self(0);
    /// It may read or write data, and so run users' code. Later reads must not be older.
    pub const DATA: Self = Self(1);
    /// It may take or release an advisory lock of the session.
    pub const LOCKS: Self = Self(2);
    pub const SETTINGS: Self = Self(4);
    /// It may make or end what a server can list: temporary objects, locks, cursors, channels, prepared statements.
    pub const OBJECTS: Self = Self(8);
    /// It may make state that no server can list.
    pub const HIDDEN: Self = Self(16);
    /// It may end an object, and makes none.
    pub const RELEASES: Self = Self(32);
    /// It may run code that makes state, where neither the kind of its statements nor its names show that.
    pub const CODE: Self = Self(64);
    /// All the flags that mean that it may make state.
    pub const STATE: Self = Self(Self::SETTINGS.0 | Self::OBJECTS.0 | Self::HIDDEN.0 | Self::CODE.0);
    /// The flags of a text that the proxy cannot parse.
    pub const UNKNOWN: Self = Self(1 | 4 | 8);

    pub fn any(self, of: Self) -> bool {
        self.0 & of.0 != 0
    }
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Effects {
    pub flags: Flags,
    /// The custom variables that it may set, if only for its transaction.
    pub variables: BTreeSet<String>,
    /// The settings that it may give another value than a [short](is_short) constant.
    pub inexact: BTreeSet<String>,
    /// The numbers of the parameters whose values name more of those.
    pub naming_parameters: Vec<usize>,
    /// Its words and operators, in lower case. Any may name something that runs users' code.
    pub names: BTreeSet<String>,
}

impl Effects {
    /// Finds the effects of a client's text.
    pub fn of_sql(sql: &str, is_standard: bool) -> Self {
        let mut effects = Self::default();
        effects.read(Lexer::new(sql, is_standard), 0);
        effects
    }

    /// Finds the effects of a definition in SQL or PL/pgSQL.
    pub fn of_code(code: &str) -> Self {
        let mut effects = Self::default();
        effects.read_code(Some(code), 0);
        effects
    }

    pub fn raise(&mut self, flags: Flags) {
        self.flags = self.flags | flags;
    }

    /// Adds another's effects, except for the names that it mentions.
    pub fn add_results(&mut self, other: &Self) {
        self.raise(other.flags);
        other.variables.iter().for_each(|name| self.sets(name));
        other.inexact.iter().for_each(|name| self.sets_inexactly(name));
        if !other.naming_parameters.is_empty() {
            self.raise(Flags::HIDDEN);
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.add_results(other);
        other.names.iter().for_each(|name| self.mentions(name));
    }

    pub fn sets(&mut self, name: &str) {
        if name.eq_ignore_ascii_case("seed") || !is_plain(name) || self.variables.len() >= MAX_VARIABLES {
            self.raise(Flags::HIDDEN);
        } else if name.contains('.') {
            self.variables.insert(name.to_ascii_lowercase());
        }
    }

    pub fn sets_inexactly(&mut self, name: &str) {
        self.sets(name);
        if self.inexact.len() < MAX_VARIABLES {
            self.inexact.insert(name.to_ascii_lowercase());
        } else {
            self.raise(Flags::HIDDEN);
        }
    }

    pub fn may_remove_code(&self) -> bool {
        self.flags.any(Flags::OBJECTS | Flags::CODE)
            && ["alter", "drop", "replace"].iter().any(|&word| self.names.contains(word))
    }

    fn mentions(&mut self, name: &str) {
        // In another encoding than UTF-8 it is not spelled as in the catalog.
        if name.contains(char::REPLACEMENT_CHARACTER) || name.len() > MAX_NAME_BYTES {
            self.raise(Flags::CODE);
        }
        let name = if self.names.len() < MAX_NAMES { name } else { EVERY_NAME };
        if !self.names.contains(name) {
            self.names.insert(name.to_owned());
        }
    }

    fn read_code(&mut self, code: Option<&str>, nesting: usize) {
        match code {
            Some(code) if nesting < MAX_NESTING => self.read(Lexer::new(code, true), nesting + 1),
            _ => self.raise(Flags::HIDDEN),
        }
    }

    /// `nesting` is zero in a client's own text.
    fn read(&mut self, mut lexer: Lexer<'_>, nesting: usize) {
        let mut before = Lexeme::Other(b';');
        // Whether the last word could be the name of a function, and not that of a table before its columns.
        let mut may_be_called = true;
        while let Some(token) = lexer.next() {
            let begins = before == Lexeme::Other(b';') || before.is_any(&["begin", "then", "else", "loop"]);
            match &token {
                Lexeme::Escaped => self.raise(Flags::HIDDEN),
                Lexeme::Operator(name) => self.mentions(name),
                Lexeme::Word(word) => {
                    if before != Lexeme::Other(b'.') {
                        may_be_called = !before.is_any(&["into", "table", "exists", "copy"]);
                    }
                    self.mentions(word);
                    self.read_word(word, lexer.clone(), begins, nesting);
                }
                Lexeme::Other(b'(') if may_be_called && before.is_any(&[ANY_RELATION]) => {
                    self.raise(Flags::HIDDEN)
                }
                _ => {}
            }
            before = token;
        }
    }

    fn read_word(&mut self, word: &str, mut rest: Lexer<'_>, begins: bool, nesting: usize) {
        let next_is = |words: &[&str]| rest.clone().next().is_some_and(|next| next.is_any(words));
        let is_call = || rest.clone().take_mark(b'(');
        let is_command = word == "create"
            || word == "hold"
            || word == "into" && next_is(&["global", "local", "pg_temp", "temp", "temporary"])
            || begins && STATEFUL_COMMANDS.contains(&word);
        // `TRUNCATE ... CASCADE` and `table_to_xml` reach tables that no word names.
        if nesting > 0 && is_command || word == "cascade" || word.contains("_to_xml") {
            self.raise(Flags::CODE);
        }
        match word {
            "set" | "reset" => self.read_set(rest, begins),
            "set_config" if is_call() => self.read_set_config(rest, nesting),
            "do" if begins => self.read_block(rest, nesting),
            // A function may be called and dropped in its transaction, so that no catalog ever shows it.
            "as" if self.creates_a_routine() => {
                if let Some(Lexeme::Text(body)) = rest.next() {
                    self.read_code(body.as_deref(), nesting)
                }
            }
            "language" if self.creates_a_routine() && !rest.clone().next().is_some_and(is_readable) => {
                self.raise(Flags::HIDDEN)
            }
            "load" if begins && matches!(rest.clone().next(), Some(Lexeme::Text(_))) => {
                self.raise(Flags::HIDDEN)
            }
            "execute" if nesting > 0 && !next_is(&["on", "function", "procedure"]) => {
                self.read_code(executed(&mut rest).as_deref(), nesting)
            }
            // Code calls them right after its own `nextval`, and one such trigger would hold every writer.
            "currval" | "lastval" if nesting == 0 && is_call() => self.raise(Flags::HIDDEN),
            _ if HIDING_FUNCTIONS.contains(&word) && is_call() => self.raise(Flags::HIDDEN),
            _ if word.starts_with("pg_") && word.contains("advisory_") && !word.contains("_xact_") => {
                self.raise(Flags::OBJECTS | Flags::LOCKS)
            }
            _ => {}
        }
    }

    fn creates_a_routine(&self) -> bool {
        self.names.contains("create") && (self.names.contains("function") || self.names.contains("procedure"))
    }

    /// The `SET` of an `UPDATE` may give a name too many, which is then found unset.
    fn read_set(&mut self, mut rest: Lexer<'_>, begins: bool) {
        let mut ahead = rest.clone();
        if ahead.take_if(|next| next.is_any(&["session", "local"])) && !ahead.clone().take_mark(b'.') {
            rest = ahead;
        }
        let mut parts = Vec::new();
        while let Some(Lexeme::Word(part)) = rest.next() {
            parts.push(part);
            if parts.len() > MAX_VARIABLES || !rest.take_mark(b'.') {
                break;
            }
        }
        let name = parts.join(".");
        let is_assigned = rest.take_if(|next| next.is_any(&["to"]) || *next == Lexeme::Operator("="));
        if begins && is_assigned && !is_short_constant(rest, b';') {
            self.sets_inexactly(&name);
        } else if begins || name.contains('.') {
            self.sets(&name);
        }
    }

    fn read_set_config(&mut self, mut rest: Lexer<'_>, nesting: usize) {
        self.raise(Flags::SETTINGS);
        let name = rest.nth(1);
        if rest.take_mark(b':') && rest.take_mark(b':') {
            rest.take_if(|cast| cast.is_any(&["text", "varchar"]));
        }
        match name.filter(|_| rest.take_mark(b',')) {
            Some(Lexeme::Text(Some(name))) if is_short_constant(rest, b',') => self.sets(&name),
            Some(Lexeme::Text(Some(name))) => self.sets_inexactly(&name),
            Some(Lexeme::Parameter(number))
                if nesting == 0 && self.naming_parameters.len() < MAX_VARIABLES =>
            {
                self.naming_parameters.push(number)
            }
            _ => self.raise(Flags::HIDDEN),
        }
    }

    fn read_block(&mut self, rest: Lexer<'_>, nesting: usize) {
        let parts = Vec::from_iter(rest.take(4).take_while(|part| *part != Lexeme::Other(b';')));
        let is_ours = |keyword: &Lexeme<'_>, name: &Lexeme<'_>| {
            keyword.is_any(&["language"]) && name.is_any(&["plpgsql"])
        };
        let code = match &parts[..] {
            [Lexeme::Text(code)] => code.as_deref(),
            [Lexeme::Text(code), keyword, name] if is_ours(keyword, name) => code.as_deref(),
            [keyword, name, Lexeme::Text(code)] if is_ours(keyword, name) => code.as_deref(),
            _ => None,
        };
        self.read_code(code, nesting);
    }
}

fn is_readable(language: Lexeme<'_>) -> bool {
    matches!(language, Lexeme::Word(name) | Lexeme::Text(Some(name)) if name == "sql" || name == "plpgsql")
}

/// Whether all up to the mark `end` is `DEFAULT`, or a [short](is_short) number with or without quotes.
fn is_short_constant(rest: Lexer<'_>, end: u8) -> bool {
    let mut text = String::new();
    for (count, token) in rest.take_while(|token| *token != Lexeme::Other(end)).enumerate() {
        match token {
            Lexeme::Text(Some(part)) | Lexeme::Word(part) if count < MAX_CONSTANT_TOKENS => text += &part,
            Lexeme::Other(byte) if count < MAX_CONSTANT_TOKENS => text.push(byte.into()),
            _ => return false,
        }
    }
    text == "default" || is_short(&text)
}

/// The statement of PL/pgSQL's `EXECUTE`, if it is a constant, or a `format` that puts in only names and constants.
fn executed(rest: &mut Lexer<'_>) -> Option<String> {
    let is_formatted = rest.take_if(|next| next.is_any(&["format"])) && rest.take_mark(b'(');
    let Lexeme::Text(Some(text)) = rest.next()? else { return None };
    let mut statement = text.into_owned();
    if is_formatted {
        statement = filled_in(&statement)?;
        let mut depth = match rest.next()? {
            Lexeme::Other(b',') => 1,
            Lexeme::Other(b')') => 0,
            _ => return None,
        };
        for _ in 0..MAX_VARIABLES {
            if depth == 0 {
                break;
            }
            let token = rest.next()?;
            depth += i32::from(token == Lexeme::Other(b'(')) - i32::from(token == Lexeme::Other(b')'));
        }
        (depth == 0).then_some(())?;
    }
    let end = rest.next()?;
    (end == Lexeme::Other(b';') || end.is_any(&["into", "using", "loop"])).then_some(statement)
}

fn filled_in(template: &str) -> Option<String> {
    let (mut statement, mut rest) = (String::new(), template);
    while let Some((text, specifier)) = rest.split_once('%') {
        let specifier = specifier.trim_start_matches(|c: char| c.is_ascii_digit() || c == '$');
        statement.push_str(text);
        match specifier.as_bytes().first()? {
            b'%' => statement.push('%'),
            b'I' => statement.push_str(&format!(" \"{ANY_RELATION}\" ")),
            b'L' => statement.push_str(" $1 "),
            _ => return None,
        }
        rest = &specifier[1..];
    }
    Some(statement + rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_short_constant_sets_exactly() {
        let is_exact = |sql| Effects::of_sql(sql, true).inexact.is_empty();
        for sql in ["SET a = 1.1; SET b TO '0.123456'", "SET a = 1e10", "SET a TO DEFAULT", "RESET a"] {
            assert!(is_exact(sql), "{sql}");
        }
        assert!(is_exact("SELECT set_config('a', '0.5', false)"));
        for sql in
            ["SET a = 0.1234567", "SET SESSION a TO 1234567", "SELECT set_config('a', '1' || b, false)"]
        {
            assert!(!is_exact(sql), "{sql}");
        }
    }

    #[test]
    fn code_gives_its_variables_names_or_hides_state() {
        let known: [(&str, &[&str]); 8] = [
            ("BEGIN UPDATE t SET seed = 1; RETURN lower(b); END", &[]),
            ("-- Update it.\n SET SESSION App.\"user\" = 4; RESET local.a", &["app.user", "local.a"]),
            ("PERFORM pg_catalog.set_config('app.user'::text, $1, false)", &["app.user"]),
            ("EXECUTE 'SELECT set_config(''a.b'', ''1'', false)';", &["a.b"]),
            ("EXECUTE format('SET a.b = %L', f(v));", &["a.b"]),
            ("EXECUTE format('INSERT INTO %I.%I (a) VALUES ($1)', s, t) USING a;", &[]),
            ("DO $x$ BEGIN SET a.c = 1; END $x$", &["a.c"]),
            ("RAISE 'EXECUTE set_config(a' /* /* */ EXECUTE b */", &[]),
        ];
        for (code, variables) in known {
            let effects = Effects::of_code(code);
            assert!(!effects.flags.any(Flags::HIDDEN), "{code}");
            assert_eq!(Vec::from_iter(&effects.variables), variables, "{code}");
        }
        for code in [
            "PERFORM set_config('app.' || key, v, true)",
            "SELECT set_config($1, $2, false)",
            "EXECUTE 'SE' || 'T a.b = 1';",
            "EXECUTE format('SET app.%I = 1', k);",
            "EXECUTE format('SELECT %I(1)', k);",
            "EXECUTE format('SELECT %s', k);",
            "EXECUTE format('SELECT 1') || more;",
            "SELECT U&\"set\\005fconfig\"(a, b, false)",
            "BEGIN SET seed = 0.5; END",
            "DO 'x' LANGUAGE plperl",
            "CREATE FUNCTION f() RETURNS void AS 'x' LANGUAGE plperl",
        ] {
            assert!(Effects::of_code(code).flags.any(Flags::HIDDEN), "{code}");
        }
    }
}
