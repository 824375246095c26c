//! Finds the rolled-back subtransactions that a stream does not report.
//!
//! The sender announces a subtransaction's abort only if it had changes in memory when it was streamed. One
//! that it had spilled to disk, as it does when its memory fills in the middle of a TOAST value, is streamed and
//! then never mentioned again. So before a streamed commit counts, the primary is asked about each of them.

use std::collections::{BTreeSet, HashMap};

use tailrace_client::PgError;

use crate::{
    DdlMessage, Session,
    pgoutput::{self, Message},
};

/// The subtransactions of each open streamed transaction that have not been reported as aborted.
#[derive(Default)]
pub struct Subtransactions {
    open: HashMap<u32, BTreeSet<u32>>,
    streaming: Option<u32>,
}

/// A streamed transaction that is about to commit.
pub struct Unconfirmed {
    xid: u32,
    subtransactions: Vec<u32>,
}

impl Subtransactions {
    /// Takes the stream's next message. At a streamed commit, returns the subtransactions to ask the primary about.
    pub fn observe(&mut self, message: &[u8]) -> Option<Unconfirmed> {
        if self.streaming.is_none() && !matches!(message.first(), Some(b'S' | b'A' | b'c')) {
            return None;
        }
        let parsed = pgoutput::parse(message, self.streaming.is_some()).ok()?;
        match parsed.message {
            Message::StreamStart { xid, .. } => self.streaming = Some(xid),
            Message::StreamStop => self.streaming = None,
            Message::StreamAbort { xid, subtransaction } if xid == subtransaction => {
                _ = self.open.remove(&xid)
            }
            Message::StreamAbort { xid, subtransaction } => {
                _ = self.open.get_mut(&xid)?.remove(&subtransaction)
            }
            Message::StreamCommit { xid, .. } => {
                return Some(Unconfirmed {
                    xid,
                    subtransactions: self.open.remove(&xid)?.into_iter().collect(),
                });
            }
            Message::Logical { prefix, content, .. } => {
                self.note(DdlMessage::claimed_subtransaction(prefix, content)?)
            }
            _ => self.note(parsed.subtransaction?),
        }
        None
    }

    fn note(&mut self, subtransaction: u32) {
        if let Some(xid) = self.streaming.filter(|&xid| xid != subtransaction) {
            self.open.entry(xid).or_default().insert(subtransaction);
        }
    }
}

impl Unconfirmed {
    /// Returns the Stream Abort messages that the primary should have sent.
    pub async fn missing_aborts(&self, session: &Session) -> Result<Vec<Vec<u8>>, PgError> {
        // A forged DDL message can name an id from the future, which `pg_xact_status` would refuse.
        const ABORTED: &str = "
            SELECT short
            FROM unnest($1::oid[]) short, age(short::text::xid) age, pg_snapshot_xmax(pg_current_snapshot()) recent,
                 LATERAL (SELECT recent::text::int8 + age(recent::xid) - age) wide (id)
            WHERE CASE WHEN age > 0 AND id > 0 THEN pg_xact_status(id::text::xid8) = 'aborted' END";
        let rows = session.query(ABORTED, &[&self.subtransactions]).await?;
        let abort = |subtransaction: u32| {
            [&b"A"[..], &self.xid.to_be_bytes(), &subtransaction.to_be_bytes()].concat()
        };
        rows.iter().map(|row| Ok(abort(row.try_get(0)?))).collect()
    }
}
