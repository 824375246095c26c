//! Records the changes of the version being made, for nodes to fetch from the write cache.

use std::{mem, sync::Arc};

use anyhow::Result;
use tailrace_model::{StorageId, TableId, Version};
use tailrace_store::changes::{self, Change};

use super::applied::Applied;
use crate::write_cache::{self, Commit, NewExtent, PAGE_BYTES, PrimaryTransaction, Stored, WriteCache};

/// A larger commit would crowd the nodes' shared memory, so they read it from segments.
const MAX_COMMIT_BYTES: usize = 8 << 20;

pub(super) struct Outbox {
    cache: Arc<WriteCache>,
    extents: Vec<NewExtent>,
    bytes: usize,
    needs_checkpoint: bool,
    stored: (PrimaryTransaction, Stored),
}

impl Outbox {
    pub(super) fn new(cache: Arc<WriteCache>) -> Self {
        Self { cache, extents: Vec::new(), bytes: 0, needs_checkpoint: false, stored: Default::default() }
    }

    /// Whether the recorded changes still describe the version in full.
    pub(super) fn is_recording(&self) -> bool {
        !self.needs_checkpoint
    }

    /// Whether some changes were recorded and not stored, so that the write cache lacks them.
    pub(super) fn has_unstored_changes(&self) -> bool {
        !self.extents.is_empty()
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
            self.require_checkpoint();
        }
    }

    /// Stops recording, because the version cannot be served from its changes alone.
    pub(super) fn require_checkpoint(&mut self) {
        self.clear();
        self.needs_checkpoint = true;
    }

    /// Begins the next version.
    pub(super) fn clear(&mut self) {
        self.extents.clear();
        self.bytes = 0;
        self.needs_checkpoint = false;
        self.stored = Default::default();
    }

    /// Moves a commit's changes into the write cache, once all are recorded.
    pub(super) fn store(&mut self, version: Version, origin: PrimaryTransaction) -> Result<()> {
        if self.cache.commits.is_crowded() {
            self.require_checkpoint();
        }
        self.stored = (origin, self.cache.commits.store(version, self.extents.drain(..))?);
        Ok(())
    }

    /// Lists the version among the write cache's commits. `announced` is the last one that the feed knows of.
    pub(super) fn add_commit(&mut self, applied: Applied, with_changes: bool, announced: Version) {
        let (version, lsn, committed_at) =
            (applied.version, applied.lsn, applied.committed_at.unwrap_or_default());
        let (origin, stored) = mem::take(&mut self.stored);
        let commit = Commit { version, lsn, committed_at, origin, local_commit_at: write_cache::now() };
        self.cache.commits.add(commit, with_changes.then_some(stored), announced);
    }
}
