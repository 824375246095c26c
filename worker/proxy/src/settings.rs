//! A session's settings: read from one connection after they may have changed, and put on the next.
//!
//! Why they are exact. The server is asked once the transaction is over, so rollbacks, `SET LOCAL` and `RESET` need no
//! imitation. Values travel in hexadecimal, so neither they nor the session's own settings can change what the SQL means.

use std::collections::{BTreeMap, BTreeSet};

use tailrace_model::proxy::Consistency;

use crate::{
    sql::{Route, is_plain, rounded},
    wire::Rows,
};

const ROUTE: &str = "tailrace.route";
const CONSISTENCY: &str = "tailrace.consistency";
const EXPLAIN: &str = "tailrace.explain_route";
/// The settings that are for the proxy. To a server they are custom variables.
pub(crate) const OPTIONS: [&str; 3] = [ROUTE, CONSISTENCY, EXPLAIN];
/// `pg_settings` leaves them out. They are set last and in this order, since they may give up the right to set others.
const IDENTITY: [&str; 2] = ["session_authorization", "role"];
/// They last for one transaction.
const OF_A_TRANSACTION: [&str; 3] =
    ["transaction_deferrable", "transaction_isolation", "transaction_read_only"];
pub(crate) const READ_ONLY: &str = "default_transaction_read_only";
const APPLICATION_NAME: &str = "application_name";

/// Takes a connection back to how it started, but for its prepared statements.
pub(crate) const RESET: &str = "SET SESSION AUTHORIZATION DEFAULT; RESET ROLE; RESET ALL;";

/// A session's settings, by their names in lower case.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Settings(BTreeMap<String, Value>);

#[derive(Clone, PartialEq, Eq)]
struct Value {
    hex: String,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Set,
    /// It is set, and is a real number.
    Real,
    /// The session has named it and left it at its default. It only has to exist.
    Reset,
}

impl Value {
    fn bytes(&self) -> Vec<u8> {
        hex::decode(&self.hex).unwrap_or_default()
    }

    fn number(&self) -> Option<f64> {
        str::from_utf8(&self.bytes()).ok()?.trim().parse().ok()
    }

    /// An expression that gives it to a setting which is at its default.
    fn assignment(&self, name: &str) -> String {
        let set = format!(
            "pg_catalog.set_config('{name}', pg_catalog.convert_from(pg_catalog.decode('{}', 'hex'), \
             pg_catalog.getdatabaseencoding()), false)",
            self.hex
        );
        let reset = format!("pg_catalog.set_config('{name}', NULL, false)");
        match self.kind {
            Kind::Set | Kind::Real => set,
            // An extension that is loaded on this connection may not take an empty value.
            Kind::Reset if self.hex.is_empty() => reset,
            // It is an extension's. The user may have no right to it, and the value may lack digits.
            Kind::Reset => format!(
                "CASE WHEN '{name}' OPERATOR(pg_catalog.=) ANY (SELECT pg_catalog.lower(name) FROM pg_catalog.pg_settings)
                      THEN NULL WHEN {reset} OPERATOR(pg_catalog.=) '' THEN {set} END"
            ),
        }
    }
}

impl Settings {
    /// Returns the query for what the session has set. Custom variables cannot be listed, so their names must be given.
    /// Those in `of_code` may also be an extension's settings, which count only if the session has set them. To tell
    /// whether an empty variable is at its default, the query resets it, which the end of its transaction undoes.
    pub fn query<'a>(custom: impl Iterator<Item = &'a str>, of_code: &BTreeSet<String>) -> String {
        let names = Vec::from_iter(custom.filter(|name| is_plain(name)).chain(IDENTITY)).join(",");
        let of_code = Vec::from_iter(of_code.iter().map(String::as_str)).join(",");
        format!(
            "WITH listed AS (SELECT name, setting, source, vartype FROM pg_catalog.pg_settings),
                  unlisted AS MATERIALIZED (
                      SELECT DISTINCT name, pg_catalog.current_setting(name, true) AS setting
                      FROM pg_catalog.unnest(pg_catalog.array_cat('{{{names}}}'::pg_catalog.text[], '{{{of_code}}}')) name
                      WHERE NOT name OPERATOR(pg_catalog.=) ANY (SELECT pg_catalog.lower(name) FROM listed))
             SELECT name, pg_catalog.encode(pg_catalog.convert_to(setting, pg_catalog.getdatabaseencoding()), 'hex'), kind
             FROM (SELECT name, setting, CASE WHEN source OPERATOR(pg_catalog.=) 'session' THEN vartype ELSE 'reset' END AS kind
                   FROM listed WHERE source OPERATOR(pg_catalog.=) 'session'
                                  OR pg_catalog.lower(name) OPERATOR(pg_catalog.=) ANY ('{{{names}}}')
                   UNION ALL
                   SELECT name, setting, CASE WHEN setting OPERATOR(pg_catalog.<>) '' THEN NULL
                                              WHEN pg_catalog.set_config(name, NULL, true) OPERATOR(pg_catalog.=) '' THEN 'reset' END
                   FROM unlisted WHERE setting IS NOT NULL) found"
        )
    }

    /// Reads the result of [`Self::query`].
    pub fn of(rows: &Rows) -> Self {
        let found = rows.iter().filter_map(|row| {
            let [Some(name), Some(hex), kind] = &row[..] else { return None };
            let kind = match kind.as_deref() {
                Some("reset") => Kind::Reset,
                Some("real") => Kind::Real,
                _ => Kind::Set,
            };
            Some((name.to_ascii_lowercase(), Value { hex: hex.clone(), kind }))
        });
        Self(found.filter(|(name, _)| is_plain(name) && !OF_A_TRANSACTION.contains(&name.as_str())).collect())
    }

    /// Removes the settings that a new connection has anyway.
    pub fn beyond(mut self, defaults: &Self) -> Self {
        self.0.retain(|name, value| match defaults.0.get(name) {
            Some(initial) => initial.hex != value.hex || value.kind == Kind::Real,
            None => !(value.hex.is_empty() && OPTIONS.contains(&name.as_str())),
        });
        self
    }

    /// The names of the real numbers that are set.
    pub fn reals(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter(|(_, value)| value.kind == Kind::Real).map(|(name, _)| name.as_str())
    }

    /// Whether it has a number with more digits than a server shows.
    pub fn is_long(&self, name: &str) -> bool {
        self.0.get(name).and_then(Value::number).is_some_and(|number| rounded(number) != Some(number))
    }

    /// Keeps the digits that `before` has of a number which is now shown rounded. An extension's setting shows all its
    /// digits only until the extension is loaded.
    pub fn with_digits_of(mut self, before: &Self) -> Self {
        for (name, value) in self.0.iter_mut().filter(|(_, value)| value.kind == Kind::Real) {
            if let Some(old) =
                before.0.get(name).filter(|old| old.number().and_then(rounded) == value.number())
            {
                value.hex.clone_from(&old.hex);
            }
        }
        self
    }

    /// Takes `default_transaction_read_only` from `before`, since a node reports it as on whatever a session sets.
    pub fn read_only_as(mut self, before: &Self) -> Self {
        self.0.remove(READ_ONLY);
        self.0.extend(before.0.get_key_value(READ_ONLY).map(|(name, value)| (name.clone(), value.clone())));
        self
    }

    /// Adds the `application_name` of the client's login, unless the session has set another.
    pub fn named(mut self, application_name: Option<&[u8]>) -> Self {
        if let Some(name) = application_name {
            // As PostgreSQL cleans it.
            let printable = name.iter().map(|&byte| if (b' '..=b'~').contains(&byte) { byte } else { b'?' });
            let value = Value { hex: hex::encode(Vec::from_iter(printable)), kind: Kind::Set };
            self.0.entry(APPLICATION_NAME.into()).or_insert(value);
        }
        self
    }

    pub fn custom_names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str).filter(|name| name.contains('.') && !OPTIONS.contains(name))
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// Whether a connection that has had these can be made to look new but for `wanted`. A custom variable cannot be
    /// taken back: it would read as empty, where it should be missing.
    pub fn can_become(&self, wanted: &Self) -> bool {
        self.custom_names().all(|name| wanted.has(name))
    }

    /// Returns what is left of the settings on a connection where setting them was rolled back.
    pub fn after_rollback(&self) -> Self {
        let empty = Value { hex: String::new(), kind: Kind::Reset };
        Self(self.custom_names().map(|name| (name.to_owned(), empty.clone())).collect())
    }

    /// Returns the statements that apply the settings.
    pub fn script(&self) -> String {
        let others = self.0.iter().filter(|(name, _)| !IDENTITY.contains(&name.as_str()));
        let set = |(name, value): (&String, &Value)| format!("SELECT {} IS NULL;", value.assignment(name));
        others.chain(IDENTITY.iter().filter_map(|&name| self.0.get_key_value(name))).map(set).collect()
    }

    /// Returns the options that are meant for the proxy, and a warning for each invalid value.
    pub fn options(&self, defaults: &Self) -> (SessionOptions, Vec<String>) {
        let mut warnings = Vec::new();
        let mut choose = |name: &str, choices: &[&str]| {
            let value = self.0.get(name).or(defaults.0.get(name)).filter(|it| !it.hex.is_empty())?.bytes();
            let chosen = choices.iter().position(|choice| choice.as_bytes().eq_ignore_ascii_case(&value));
            if chosen.is_none() {
                warnings.push(format!("{name} is ignored, since it is none of {}", choices.join(", ")));
            }
            chosen
        };
        let options = SessionOptions {
            route: choose(ROUTE, &["primary", "node", "auto"])
                .and_then(|at| [Route::Primary, Route::Node].get(at).copied()),
            consistency: choose(CONSISTENCY, &["session", "all"])
                .map(|at| [Consistency::Session, Consistency::All][at]),
            explains: choose(EXPLAIN, &["on", "true", "off", "false"]).is_some_and(|at| at < 2),
        };
        (options, warnings)
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct SessionOptions {
    pub route: Option<Route>,
    pub consistency: Option<Consistency>,
    pub explains: bool,
}
