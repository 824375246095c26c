//! What a statement may do to its session, beyond the rows that it reads and writes.

use std::{collections::BTreeSet, ops::BitOr};

use crate::settings::is_plain;

/// How many custom variables a session, and how many functions a transaction, is followed for.
pub(crate) const MAX_NAMES: usize = 256;

const MAX_CALL_BYTES: usize = 1000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Flags(u8);

impl Flags {
    pub const NONE: Self = Self(0);
    /// It may read or write data, so later reads must not be older.
    pub const DATA: Self = Self(1);
    pub const TRIGGERS: Self = Self(2);
    pub const SETTINGS: Self = Self(4);
    /// It may make or end what a server can list: temporary objects, locks, cursors, channels, prepared statements.
    pub const OBJECTS: Self = Self(8);
    /// It may make state that no server can list.
    pub const HIDDEN: Self = Self(16);
    pub const ROLES: Self = Self(32);
    pub const DEFINITIONS: Self = Self(64);
    /// It may end an object, and makes none.
    pub const RELEASES: Self = Self(128);
    /// Of code that the proxy does not follow.
    pub const UNKNOWN: Self = Self(1 | 2 | 4 | 8 | 32 | 64);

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
    /// The names of the functions that it may call, in lower case.
    pub calls: BTreeSet<String>,
}

impl Effects {
    pub fn raise(&mut self, flags: Flags) {
        self.flags = self.flags | flags;
    }

    /// All but the calls.
    pub fn add_results(&mut self, other: &Self) {
        self.raise(other.flags);
        other.variables.iter().for_each(|name| self.sets(name));
    }

    pub fn add(&mut self, other: &Self) {
        self.add_results(other);
        other.calls.iter().for_each(|name| self.calls(name));
    }

    pub fn sets(&mut self, name: &str) {
        if !is_plain(name) || self.variables.len() >= MAX_NAMES {
            self.raise(Flags::HIDDEN);
        } else if name.contains('.') {
            self.variables.insert(name.to_ascii_lowercase());
        }
    }

    /// A call of `set_config`, with the name if that is a constant.
    pub fn configures(&mut self, name: Option<&str>, is_local: bool) {
        name.inspect(|name| self.sets(name));
        match (name, is_local) {
            (_, true) => {}
            (Some(_), false) => self.raise(Flags::SETTINGS),
            (None, false) => self.raise(Flags::SETTINGS | Flags::HIDDEN),
        }
    }

    /// `name` is in lower case. `set_config` is for the caller, who can see its arguments.
    pub fn calls(&mut self, name: &str) {
        if self.calls.contains(name) {
            return;
        }
        self.raise(match name {
            "currval" | "lastval" | "setseed" | "dblink_connect" | "dblink_connect_u" => Flags::HIDDEN,
            _ if name.starts_with("pg_") && name.contains("advisory_") && !name.contains("_xact_") => {
                Flags::OBJECTS
            }
            _ => Flags::NONE,
        });
        match self.calls.len() < MAX_NAMES {
            true => _ = self.calls.insert(name.to_owned()),
            false => self.raise(Flags::SETTINGS | Flags::OBJECTS),
        }
    }

    /// Of code in any language, by its words alone. Those in strings count, since a string may be executed. It may
    /// find too much, which costs a question to the server.
    pub fn of_code(code: &str) -> Self {
        let (mut effects, code) = (Self::default(), code.to_lowercase());
        let is_word = |c: char| c.is_alphanumeric() || "_$.".contains(c);
        let (mut rest, mut in_update, mut after_set) = (code.as_str(), false, false);
        while let Some(start) = rest.find(is_word) {
            in_update &= !rest[..start].contains(';');
            let word;
            (word, rest) =
                rest[start..].split_at(rest[start..].find(|c| !is_word(c)).unwrap_or(rest.len() - start));
            let (name, arguments) = (
                word.rsplit('.').next().unwrap_or(word),
                rest.trim_start_matches('"').trim_start().strip_prefix('('),
            );
            match (name, arguments) {
                _ if after_set && word.contains('.') => effects.sets(word),
                ("set_config", Some(arguments)) => {
                    effects.configures(first_literal(arguments), ends_in_true(arguments))
                }
                ("insert" | "update" | "delete" | "merge" | "truncate", _) => {
                    in_update |= name == "update";
                    effects.raise(Flags::TRIGGERS);
                }
                ("grant" | "revoke" | "reassign" | "role" | "user" | "database", _) if name == word => {
                    effects.raise(Flags::ROLES)
                }
                // Code calls them right after its own `nextval`, and one such trigger would hold every writer.
                ("currval" | "lastval", _) => {}
                ("set", _) if in_update => {}
                ("set" | "reset", None) => effects.raise(Flags::SETTINGS),
                ("listen" | "unlisten" | "temp" | "temporary" | "prepare" | "hold", _) => {
                    effects.raise(Flags::OBJECTS)
                }
                _ if word.starts_with("pg_temp") => effects.raise(Flags::OBJECTS),
                (_, Some(_)) => effects.calls(name),
                _ => {}
            }
            after_set = word == "set" && !in_update || after_set && ["session", "local"].contains(&word);
        }
        effects
    }
}

/// The first argument, if it is one string and no more.
fn first_literal(arguments: &str) -> Option<&str> {
    let (name, rest) =
        arguments.trim_start().strip_prefix('\'')?.trim_start_matches('\'').split_once('\'')?;
    let rest = rest.trim_start_matches('\'').trim_start();
    (rest.starts_with(',') || rest.starts_with("::text,")).then_some(name)
}

fn ends_in_true(arguments: &str) -> bool {
    let mut depth = 1;
    let close = arguments.bytes().take(MAX_CALL_BYTES).position(|byte| {
        depth += i32::from(byte == b'(') - i32::from(byte == b')');
        depth == 0
    });
    close.and_then(|close| arguments[..close].rsplit_once(',')).is_some_and(|(_, last)| last.trim() == "true")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn code_shows_its_state_by_its_words() {
        let cases: [(&str, Flags, &[&str]); 10] = [
            ("PERFORM set_config(key, f(a, b), true), lastval()", Flags::NONE, &[]),
            ("REVOKE staff FROM clerk", Flags::ROLES, &[]),
            ("BEGIN UPDATE t SET a = 1; RETURN lower(b); END", Flags::TRIGGERS, &[]),
            (
                "UPDATE t SET a = 1; SET SESSION App.Tenant = 4",
                Flags::SETTINGS | Flags::TRIGGERS,
                &["app.tenant"],
            ),
            ("PERFORM pg_catalog.set_config('app.user', $1, false)", Flags::SETTINGS, &["app.user"]),
            ("EXECUTE 'SELECT set_config(''a.b'', ''1'', false)'", Flags::SETTINGS, &["a.b"]),
            ("PERFORM set_config('app.' || key, v, false)", Flags::SETTINGS | Flags::HIDDEN, &[]),
            ("CREATE TEMP TABLE t (a int)", Flags::OBJECTS, &[]),
            ("SELECT pg_try_advisory_lock(1)", Flags::OBJECTS, &[]),
            ("SELECT pg_advisory_xact_lock(1)", Flags::NONE, &[]),
        ];
        for (code, flags, variables) in cases {
            let effects = Effects::of_code(code);
            assert_eq!(
                (effects.flags, Vec::from_iter(effects.variables.iter().map(String::as_str))),
                (flags, variables.to_vec()),
                "{code}"
            );
        }
    }
}
