//! Identifies commits in the stream, so that a later connection can recognize them.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use tailrace_model::Lsn;

use crate::pgoutput::{self, Message};

/// Tells a commit from any other that a primary could have at the same position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommitMark {
    /// A stream from here begins with this commit.
    pub start: Lsn,
    pub end: Lsn,
    pub committed_at: i64,
    /// An empty transaction is sent only if it happens to be streamed, so another stream may lack it.
    pub may_be_empty: bool,
}

/// Derives a mark for each commit. It must see every message of a transaction, from the first.
#[derive(Default)]
pub struct CommitMarks {
    /// The transaction whose block is arriving.
    streaming: Option<u32>,
    open: HashMap<u32, Contents>,
}

#[derive(Default)]
struct Contents {
    own_change: bool,
    change_in_savepoint: bool,
    rolled_back_savepoint: bool,
}

impl CommitMarks {
    /// Whether a transaction has been streamed in part, which a new stream would send again.
    pub fn has_open_transactions(&self) -> bool {
        !self.open.is_empty()
    }

    /// Takes the stream's next message, and returns a mark if that is a commit.
    pub fn observe(&mut self, message: &[u8]) -> Option<CommitMark> {
        let (tag, rest) = message.split_first()?;
        if b"IUDTM".contains(tag) {
            let xid = self.streaming?;
            let contents = self.open.entry(xid).or_default();
            // A logical message has the top-level id, whichever subtransaction wrote it.
            let is_own = *tag != b'M' && rest.starts_with(&xid.to_be_bytes());
            *(if is_own { &mut contents.own_change } else { &mut contents.change_in_savepoint }) = true;
        }
        if !b"SEACc".contains(tag) {
            return None;
        }
        match pgoutput::parse(message, false).ok()?.message {
            Message::StreamStart { xid, .. } => self.streaming = Some(xid),
            Message::StreamStop => self.streaming = None,
            Message::StreamAbort { xid, subtransaction } if xid == subtransaction => {
                _ = self.open.remove(&xid)
            }
            Message::StreamAbort { xid, .. } => {
                self.open.entry(xid).or_default().rolled_back_savepoint = true
            }
            Message::Commit { end, committed_at } => {
                return Some(CommitMark { start: start_of(rest)?, end, committed_at, may_be_empty: false });
            }
            Message::StreamCommit { xid, end, committed_at } => {
                let held = self.open.remove(&xid).unwrap_or_default();
                let may_be_empty =
                    !held.own_change && (held.rolled_back_savepoint || !held.change_in_savepoint);
                return Some(CommitMark {
                    start: start_of(rest.get(4..)?)?,
                    end,
                    committed_at,
                    may_be_empty,
                });
            }
            _ => {}
        }
        None
    }
}

/// The commit record's position follows a byte of flags.
fn start_of(commit: &[u8]) -> Option<Lsn> {
    Some(Lsn(u64::from_be_bytes(*commit.get(1..)?.first_chunk()?)))
}
