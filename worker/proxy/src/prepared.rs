//! Prepared statements: those that a client has prepared, and those that a connection really has.
//!
//! Why sessions can share them. On a connection a statement is named after its text and its declared types. It stands
//! in for a client's only while the server describes both alike, so no client gets other columns than it was told of.
//! One whose constants may depend on who reads them, or when, is named after its session too.

use std::{cell::OnceCell, rc::Rc};

use foldhash::{HashMap, HashSet};
use lru::LruCache;
use memchr::{memchr, memchr_iter, memrchr};
use sha2::{Digest, Sha256};

use crate::{
    sql::Analysis,
    wire::{CancelKey, Report},
};

const MAX_PER_SESSION: usize = 10_000;
const MAX_PER_CONNECTION: usize = 1000;
pub(crate) const PREFIX: &[u8] = b"tailrace_";

/// A statement's name for its client, and on a server.
type Name = Box<[u8]>;
pub(crate) type ServerName = [u8; PREFIX.len() + 32];

#[derive(PartialEq, Eq)]
pub(crate) struct Description {
    /// As in a ParameterDescription, and in a Parse.
    pub parameters: Vec<u8>,
    pub columns: Vec<u8>,
}

/// Filled when the server has answered.
pub(crate) type Described = Rc<OnceCell<Description>>;

pub(crate) struct Statement {
    /// `None` for the unnamed statement.
    pub server_name: Option<ServerName>,
    pub sql: Box<[u8]>,
    types: Box<[u8]>,
    pub analysis: Rc<Analysis>,
    pub description: Described,
}

impl Statement {
    pub fn unnamed(sql: &[u8], types: &[u8], analysis: Rc<Analysis>) -> Self {
        Self { server_name: None, sql: sql.into(), types: types.into(), analysis, description: Rc::default() }
    }

    pub fn named(sql: &[u8], types: &[u8], analysis: Rc<Analysis>, session: &CancelKey) -> Self {
        let owner = if has_local_constants(sql) { session } else { &CancelKey::default() };
        let digest = Sha256::new()
            .chain_update(owner)
            .chain_update(sql)
            .chain_update([0])
            .chain_update(types)
            .finalize();
        let mut name: ServerName = [0; _];
        let (prefix, digits) = name.split_at_mut(PREFIX.len());
        prefix.copy_from_slice(PREFIX);
        hex::encode_to_slice(&digest[..16], digits).expect("sixteen bytes are thirty-two digits");
        Self { server_name: Some(name), ..Self::unnamed(sql, types, analysis) }
    }

    /// Returns the parameters' types. A statement keeps those that were first inferred for it.
    pub fn types(&self) -> &[u8] {
        self.description.get().map_or(&self.types, |description| &description.parameters)
    }

    pub fn is_described_as(&self, other: &Described) -> bool {
        Rc::ptr_eq(&self.description, other) || other.get().is_some() && other.get() == self.description.get()
    }
}

/// Whether a constant's value may depend on the session. A server reads `'2030-01-02'` once, in the time zone of
/// whoever prepares the statement.
pub(crate) fn has_local_constants(sql: &[u8]) -> bool {
    let quoted =
        memchr(b'\'', sql).zip(memrchr(b'\'', sql)).map_or(&[][..], |(first, last)| &sql[first..last]);
    let has_word = |word: &str| quoted.windows(word.len()).any(|it| it.eq_ignore_ascii_case(word.as_bytes()));
    let has_dollar_quotes = memchr_iter(b'$', sql).any(|at| !sql.get(at + 1).is_some_and(u8::is_ascii_digit));
    has_dollar_quotes
        || !sql.is_ascii()
        || quoted.iter().any(|&byte| byte.is_ascii_digit() || byte == b'\\')
        || ["now", "day", "tomorrow", "null"].into_iter().any(has_word)
}

/// The statements that are prepared on a connection.
pub(crate) struct Prepared {
    pub named: LruCache<ServerName, Described>,
    /// The unnamed statement, which its description identifies.
    pub unnamed: Option<Described>,
    /// What is left to close, such as an empty statement that a `DEALLOCATE` was to drop.
    pub to_close: Vec<Name>,
    /// Those of `named` that stand for texts which no client has prepared.
    pub lookups: HashSet<ServerName>,
}

impl Default for Prepared {
    fn default() -> Self {
        Self {
            named: LruCache::unbounded(),
            unnamed: None,
            to_close: Vec::new(),
            lookups: HashSet::default(),
        }
    }
}

impl Prepared {
    /// Adds a statement, and returns the one that must be closed to make room.
    pub fn add(&mut self, name: ServerName, description: Described) -> Option<ServerName> {
        self.named.put(name, description);
        let (evicted, _) = (self.named.len() > MAX_PER_CONNECTION).then(|| self.named.pop_lru())??;
        self.lookups.remove(&evicted);
        Some(evicted)
    }

    /// Forgets the lookups. They are closed before the next batch, and prepared again when they are next needed.
    pub fn forget_lookups(&mut self) {
        for name in self.lookups.drain() {
            self.named.pop(&name);
            self.to_close.push(name[..].into());
        }
    }

    /// Forgets the unnamed statement, as a server does at a simple query.
    pub fn forget_unnamed(&mut self) {
        self.unnamed = None;
    }
}

/// The statements that a session has prepared. A change is made when its message is sent, and undone if the server does
/// not carry it out.
#[derive(Default)]
pub(crate) struct Statements {
    by_name: HashMap<Name, Rc<Statement>>,
    bytes: usize,
    /// What each name meant before its change.
    journal: Vec<(Name, Option<Rc<Statement>>)>,
}

impl Statements {
    pub fn get(&self, name: &[u8]) -> Option<&Rc<Statement>> {
        self.by_name.get(name)
    }

    /// Whether the session may prepare this.
    pub fn admit(&self, name: &[u8], sql: &[u8], max_bytes: usize) -> Result<(), Report> {
        if name.is_empty() {
            Ok(())
        } else if self.by_name.contains_key(name) {
            Err(Report::new(
                "42P05",
                format!("prepared statement \"{}\" already exists", String::from_utf8_lossy(name)),
            ))
        } else if self.by_name.len() >= MAX_PER_SESSION || self.bytes + name.len() + sql.len() > max_bytes {
            let message = format!(
                "a session may have {MAX_PER_SESSION} prepared statements, of proxy.maxMessageSize in all"
            );
            Err(Report::new("54000", message).hint("Close some."))
        } else {
            Ok(())
        }
    }

    pub fn set(&mut self, name: &[u8], statement: Option<Rc<Statement>>) {
        if statement.is_some() || self.by_name.contains_key(name) {
            let before = self.replace(name, statement);
            self.journal.push((name.into(), before));
        }
    }

    pub fn deallocate_all(&mut self) {
        let names: Vec<_> = self.by_name.keys().filter(|name| !name.is_empty()).cloned().collect();
        names.iter().for_each(|name| self.set(name, None));
    }

    fn replace(&mut self, name: &[u8], statement: Option<Rc<Statement>>) -> Option<Rc<Statement>> {
        let size = |it: &Option<Rc<Statement>>| {
            it.as_ref().map_or(0, |it| name.len() + it.sql.len() + it.types.len())
        };
        self.bytes += size(&statement);
        let before = match statement {
            Some(statement) => self.by_name.insert(name.into(), statement),
            None => self.by_name.remove(name),
        };
        self.bytes -= size(&before);
        before
    }

    pub fn mark(&self) -> usize {
        self.journal.len()
    }

    pub fn undo_since(&mut self, mark: usize) {
        for (name, before) in self.journal.split_off(mark.min(self.mark())).into_iter().rev() {
            self.replace(&name, before);
        }
    }

    pub fn keep(&mut self) {
        self.journal.clear();
    }
}

pub(crate) fn missing(name: &[u8]) -> Report {
    let message = match name {
        [] => "unnamed prepared statement does not exist".into(),
        _ => format!("prepared statement \"{}\" does not exist", String::from_utf8_lossy(name)),
    };
    Report::new("26000", message).routine("FetchPreparedStatement")
}

/// Returns PostgreSQL's own error for a changed result type, upon which drivers prepare the statement again.
pub(crate) fn changed() -> Report {
    Report::new("0A000", "cached plan must not change result type").routine("RevalidateCachedQuery")
}
