//! Sorts the stream's messages into transactions, which wait in the write cache until they end.

use std::{collections::HashMap, sync::Arc};

use anyhow::{Context, Result};
use tailrace_model::{Lsn, PgXid, TableId};
use tailrace_source::{
    CommitMark, CommitMarks, DdlMessage, SigningKey,
    pgoutput::{self, Message},
};

use crate::{
    log::Position,
    write_cache::{self, Entry, EntryKind, OpenChanges, WriteCache},
};

pub(super) struct Transactions {
    cache: Arc<WriteCache>,
    pub(super) signing_key: Option<SigningKey>,
    /// A recent transaction id, by which 32-bit ones are widened.
    recent: PgXid,
    marks: CommitMarks,
    /// The transaction whose messages are arriving.
    current: Option<Transaction>,
    is_streaming: bool,
    /// Streamed transactions between their blocks.
    paused: HashMap<u32, Transaction>,
}

pub(super) struct Transaction {
    xid: u32,
    pub(super) began: Position,
    pub(super) local_begin_at: i64,
    pub(super) changes: OpenChanges,
    /// Each with whether it had shapes.
    pub(super) ddl_messages: Vec<(DdlMessage, bool)>,
}

pub(super) struct Committed {
    pub(super) xid: PgXid,
    pub(super) end: Lsn,
    pub(super) committed_at: i64,
    pub(super) mark: Option<CommitMark>,
    pub(super) transaction: Transaction,
}

impl Transactions {
    pub(super) fn new(cache: Arc<WriteCache>, signing_key: Option<SigningKey>, recent: PgXid) -> Self {
        Self {
            cache,
            signing_key,
            recent,
            marks: CommitMarks::default(),
            current: None,
            is_streaming: false,
            paused: HashMap::new(),
        }
    }

    pub(super) fn reconnected(&mut self, recent: PgXid) {
        *self = Self::new(self.cache.clone(), self.signing_key.take(), recent);
    }

    pub(super) fn recent_xid(&self) -> PgXid {
        self.recent
    }

    /// Where the oldest open transaction begins in the log.
    pub(super) fn oldest(&self) -> Option<Position> {
        self.current.iter().chain(self.paused.values()).map(|transaction| transaction.began).min()
    }

    /// Takes the log's next message, and returns its transaction if the message commits that.
    pub(super) fn accept(&mut self, position: Position, message: &[u8]) -> Result<Option<Committed>> {
        let mark = self.marks.observe(message);
        let parsed =
            pgoutput::parse(message, self.is_streaming).context("the primary sent a malformed message")?;
        let begin = |xid| Transaction {
            xid,
            began: position,
            local_begin_at: write_cache::now(),
            changes: OpenChanges::new(&self.cache),
            ddl_messages: Vec::new(),
        };
        let entry = Entry {
            owner: parsed.subtransaction.unwrap_or(0).into(),
            kind: if self.is_streaming { EntryKind::Streamed } else { EntryKind::Plain },
            message,
        };
        match parsed.message {
            Message::Begin { xid } => self.current = Some(begin(xid)),
            Message::StreamStart { xid, .. } => {
                self.current = Some(self.paused.remove(&xid).unwrap_or_else(|| begin(xid)));
                self.is_streaming = true;
            }
            Message::StreamStop => {
                if let Some(mut transaction) = self.current.take() {
                    transaction.changes.pause()?;
                    self.paused.insert(transaction.xid, transaction);
                }
                self.is_streaming = false;
            }
            Message::StreamAbort { xid, subtransaction } if xid == subtransaction => {
                _ = self.paused.remove(&xid)
            }
            Message::StreamAbort { xid, subtransaction } => {
                if let Some(transaction) = self.paused.get_mut(&xid) {
                    transaction.changes.abort(subtransaction)?;
                }
            }
            Message::Commit { end, committed_at } => {
                let transaction =
                    self.current.take().context("the primary sent a commit without a transaction")?;
                return Ok(Some(self.committed(transaction, end, committed_at, mark)));
            }
            Message::StreamCommit { xid, end, committed_at } => {
                // After a restart the replay may begin past the blocks of a transaction that is already applied.
                let transaction = self.paused.remove(&xid).unwrap_or_else(|| begin(xid));
                return Ok(Some(self.committed(transaction, end, committed_at, mark)));
            }
            Message::Relation { table, .. }
            | Message::Insert { table, .. }
            | Message::Update { table, .. }
            | Message::Delete { table, .. } => self.keep(table, entry)?,
            Message::Truncate { tables } => {
                tables.into_iter().try_for_each(|table| self.keep(table, entry))?
            }
            Message::Logical { transactional: true, prefix, content } => self.ddl_message(prefix, content)?,
            Message::Logical { .. } | Message::Ignored => {}
        }
        Ok(None)
    }

    /// Stages a DDL message with its transaction. Its shapes go among the changes of their tables.
    fn ddl_message(&mut self, prefix: &[u8], content: &[u8]) -> Result<()> {
        let (Some(key), Some(transaction)) = (&self.signing_key, &mut self.current) else { return Ok(()) };
        let Some(mut ddl_message) = DdlMessage::parse(prefix, content, key, transaction.xid) else {
            return Ok(());
        };
        let (owner, shapes) = (ddl_message.subtransaction.into(), std::mem::take(&mut ddl_message.shapes));
        transaction.ddl_messages.push((ddl_message, !shapes.is_empty()));
        for shape in shapes {
            self.keep(
                shape.table,
                Entry { owner, kind: EntryKind::Shape, message: &serde_json::to_vec(&shape)? },
            )?;
        }
        Ok(())
    }

    fn keep(&mut self, table: TableId, entry: Entry<'_>) -> Result<()> {
        let transaction = self.current.as_mut().context("the primary sent a change outside a transaction")?;
        transaction.changes.push(table, entry)
    }

    fn committed(
        &mut self,
        transaction: Transaction,
        end: Lsn,
        committed_at: i64,
        mark: Option<CommitMark>,
    ) -> Committed {
        self.recent = self.recent.widen(transaction.xid);
        Committed { xid: self.recent, end, committed_at, mark, transaction }
    }
}
