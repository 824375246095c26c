//! Reads of one row by its key, which a node need plan only once for each connection.
//!
//! Why that changes nothing but the time. A node has said that the statement's conditions cover a unique index, so no
//! value can call for another plan. A constant becomes a parameter of the type that the parser would have given it.
//! That holds while the catalog does, and a node reports a change before any row. After that, or after an error, the
//! prepared statements are dropped and the client's own text runs instead.

use std::{ops::Range, rc::Rc};

use super::{
    batch::Message,
    relay::{Relay, Reply, UNUSED_NAME, name_of},
};
use crate::{
    prepared::{Statement, has_local_constants},
    sql::Analysis,
    wire::{CancelKey, END, front},
};

const INT4: u32 = 23;
/// The owner of all lookups. It is no session's key, so no client's statement shares a name with a lookup.
const OWNER: CancelKey = [0xff; 8];
/// The type OID that has the server infer the type, as for a string constant.
const UNSPECIFIED: u32 = 0;

impl Relay<'_> {
    /// Runs a simple query as a prepared statement, if it is such a read.
    pub fn look_up(&mut self, sql: &[u8], message: &Message) -> bool {
        let Some(analysis) = message.analysis.as_ref().filter(|_| !message.keys.is_empty()) else {
            return false;
        };
        let (template, types, values) = lift(sql, &message.keys);
        let Some(statement) = self.lookup_statement(&template, &types, analysis) else { return false };
        let (no_formats, name) = (&[0, 0], name_of(&statement));
        self.send(front::BIND, &[END, name, END, no_formats, &values, no_formats], Reply::Bound, false);
        self.send(front::DESCRIBE, &[b"P", END], Reply::Description(None), true);
        self.send(front::EXECUTE, &[END, &[0; 4]], Reply::Executed, true);
        self.send(front::SYNC, &[], Reply::Synced, true);
        true
    }

    /// Answers the Parse of an unnamed statement with one that the connection has, if it is such a read.
    pub fn reuse(&mut self, sql: &[u8], types: &[u8], message: &Message) -> Option<Rc<Statement>> {
        let statement = self.lookup_statement(sql, types, message.analysis.as_ref()?)?;
        self.send(front::CLOSE, &[b"S", UNUSED_NAME, END], Reply::ClosedAsParsed, true);
        Some(statement)
    }

    fn lookup_statement(
        &mut self,
        sql: &[u8],
        types: &[u8],
        analysis: &Rc<Analysis>,
    ) -> Option<Rc<Statement>> {
        if !(self.may_look_up && self.holds_replies && analysis.is_lookup.get()) || has_local_constants(sql) {
            return None;
        }
        let mut statement = Statement::named(sql, types, analysis.clone(), &OWNER);
        let name = statement.server_name?;
        match self.lease.connection.prepared.named.get(&name) {
            Some(description) => statement.description = description.clone(),
            None => {
                self.prepare(&statement, statement.description.clone(), false);
                self.lease.connection.prepared.lookups.insert(name);
            }
        }
        self.has_looked_up = true;
        Some(Rc::new(statement))
    }
}

/// The text with parameters in place of these constants, and their types and values as Parse and Bind have them.
fn lift(sql: &[u8], keys: &[Range<usize>]) -> (Vec<u8>, Vec<u8>, Vec<u8>) {
    let start = || {
        let mut list = Vec::with_capacity(64);
        list.extend((keys.len() as u16).to_be_bytes());
        list
    };
    let (mut template, mut types, mut values, mut copied) =
        (Vec::with_capacity(sql.len() + 16), start(), start(), 0);
    for (digit, key) in (b'1'..).zip(keys) {
        template.extend_from_slice(&sql[copied..key.start]);
        template.extend([b' ', b'$', digit, b' ']);
        copied = key.end;
        let (kind, value) = match &sql[key.clone()] {
            [b'\'', text @ .., b'\''] => (UNSPECIFIED, text),
            digits => (INT4, digits),
        };
        types.extend(kind.to_be_bytes());
        values.extend((value.len() as u32).to_be_bytes());
        values.extend_from_slice(value);
    }
    template.extend_from_slice(&sql[copied..]);
    (template, types, values)
}
