//! Gathers each commit's extents for the write cache, and decides whether nodes get it from there.

use std::{mem, sync::Arc};

use anyhow::Result;
use tailrace_model::{Lsn, StorageId, TableId, Version};
use tailrace_store::changes::{self, Change};

use crate::{
    feed::{Announced, Feed, PAGE_BYTES},
    write_cache::{self, Commit, NewExtent, PrimaryTransaction, Stored, WriteCache},
};

/// A larger commit would crowd the nodes' shared memory, so they read it from segments.
const MAX_COMMIT_BYTES: usize = 8 << 20;

pub(super) struct Outbox {
    cache: Arc<WriteCache>,
    /// The commit being applied.
    extents: Vec<NewExtent>,
    bytes: usize,
    needs_checkpoint: bool,
    stored: (PrimaryTransaction, Stored),
    reached: Announced,
    sent: Announced,
}

impl Outbox {
    pub(super) fn new(cache: Arc<WriteCache>) -> Self {
        let (extents, bytes, needs_checkpoint, stored, reached, sent) = Default::default();
        Self { cache, extents, bytes, needs_checkpoint, stored, reached, sent }
    }

    pub(super) fn is_recording(&self) -> bool {
        !self.needs_checkpoint
    }

    pub(super) fn record(&mut self, table: TableId, storage: StorageId, change: Change<'_>) {
        if self.needs_checkpoint {
            return;
        }
        if self.extents.last().is_none_or(|last| last.storage != storage || last.changes.len() >= PAGE_BYTES)
        {
            self.extents.push(NewExtent { table, storage, changes: Vec::with_capacity(256) });
        }
        if let Some(extent) = self.extents.last_mut() {
            let before = extent.changes.len();
            changes::push(&mut extent.changes, change);
            self.bytes += extent.changes.len() - before;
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
        (self.bytes, self.needs_checkpoint, self.stored) = Default::default();
    }

    /// All the changes of the version being made, `version`, are recorded.
    pub(super) fn store(&mut self, version: Version, origin: PrimaryTransaction) -> Result<()> {
        if self.cache.commits.is_crowded() {
            self.needs_checkpoint();
        }
        self.stored = (origin, self.cache.commits.store(version, self.extents.drain(..))?);
        Ok(())
    }

    /// True if nodes now wait for a checkpoint.
    pub(super) fn end_commit(&mut self, version: Version, lsn: Lsn, committed_at: i64) -> bool {
        let (origin, stored) = mem::take(&mut self.stored);
        let waits = self.needs_checkpoint || !self.extents.is_empty();
        let commit = Commit { version, lsn, committed_at, origin, local_commit_at: write_cache::now() };
        self.cache.commits.add(commit, (!waits).then_some(stored), self.sent.version);
        self.discard();
        (self.reached.version, self.reached.progress) = (version, lsn);
        waits
    }

    /// No commit up to here is missing.
    pub(super) fn reach(&mut self, lsn: Lsn) {
        self.reached.progress = lsn;
    }

    /// Nor is anything up to here that has to be polled for.
    pub(super) fn reach_polled(&mut self, lsn: Lsn) {
        self.reached.polled = lsn;
    }

    pub(super) fn send(&mut self, feed: &Feed) {
        if mem::replace(&mut self.sent, self.reached) != self.reached {
            feed.announce(self.reached);
        }
    }
}
