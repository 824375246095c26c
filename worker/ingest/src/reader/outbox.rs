//! Gathers commits for the nodes, and decides how each reaches them.

use std::mem;

use tailrace_model::{Lsn, StorageId, TableId, Xid};
use tailrace_proto::{Commit, Delivery, Extent};
use tailrace_store::changes::{self, Change};

use crate::feed::{Feed, PAGE_BYTES};

/// A larger commit would crowd the nodes' shared memory, so they read it from segments.
const MAX_COMMIT_BYTES: usize = 8 << 20;

#[derive(Default)]
pub(super) struct Outbox {
    /// The commit being applied.
    extents: Vec<(TableId, StorageId, Vec<u8>)>,
    bytes: usize,
    needs_checkpoint: bool,
    commits: Vec<Commit>,
    lsn: Lsn,
    polled: Lsn,
    sent: (Lsn, Lsn),
}

impl Outbox {
    pub(super) fn is_recording(&self) -> bool {
        !self.needs_checkpoint
    }

    pub(super) fn record(&mut self, table: TableId, storage: StorageId, change: Change<'_>) {
        if self.needs_checkpoint {
            return;
        }
        if self
            .extents
            .last()
            .is_none_or(|(_, last, changes)| *last != storage || changes.len() >= PAGE_BYTES)
        {
            self.extents.push((table, storage, Vec::with_capacity(256)));
        }
        if let Some((_, _, extent)) = self.extents.last_mut() {
            let before = extent.len();
            changes::push(extent, change);
            self.bytes += extent.len() - before;
        }
        if self.bytes > MAX_COMMIT_BYTES {
            self.needs_checkpoint();
        }
    }

    /// The version being made cannot be served from its changes alone.
    pub(super) fn needs_checkpoint(&mut self) {
        self.discard();
        self.needs_checkpoint = true;
    }

    pub(super) fn discard(&mut self) {
        self.extents.clear();
        (self.bytes, self.needs_checkpoint) = (0, false);
    }

    /// True if nodes now wait for a checkpoint.
    pub(super) fn end_commit(&mut self, xid: Xid, lsn: Lsn, committed_at: i64) -> bool {
        let waits = mem::take(&mut self.needs_checkpoint);
        let delivery = match mem::take(&mut self.bytes) {
            _ if waits => Delivery::Checkpoint,
            ..=PAGE_BYTES => Delivery::Inline,
            _ => Delivery::Fetch,
        };
        // Nodes cannot serve either of two such commits without a checkpoint, so the later stands for both.
        self.commits.pop_if(|last| waits && last.delivery() == Delivery::Checkpoint);
        let extents = self.extents.drain(..);
        let extents = extents.map(|(table, storage, changes)| Extent {
            table_id: table.0,
            storage_id: storage.0,
            changes: changes.into(),
        });
        let extents = extents.collect();
        self.commits.push(Commit {
            xid: xid.0,
            lsn: lsn.0,
            committed_at,
            delivery: delivery.into(),
            extents,
        });
        self.lsn = lsn;
        waits
    }

    /// No commit up to here is missing.
    pub(super) fn reach(&mut self, lsn: Lsn) {
        self.lsn = lsn;
    }

    /// Nor is anything up to here that has to be polled for.
    pub(super) fn reach_polled(&mut self, lsn: Lsn) {
        self.polled = lsn;
    }

    pub(super) fn send(&mut self, feed: &Feed) {
        if !self.commits.is_empty() || (self.lsn, self.polled) != self.sent {
            feed.push(self.commits.drain(..), self.lsn, self.polled);
            self.sent = (self.lsn, self.polled);
        }
    }
}
