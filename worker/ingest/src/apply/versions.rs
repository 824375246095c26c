//! Numbers versions, and decides when and how nodes get each one. [`Versions::delivery`] has the whole rule.

use std::{mem, sync::Arc};

use tailrace_model::{Lsn, Version};
use tailrace_source::CommitMark;

use super::{applied::Applied, outbox::Outbox, schema::Schema};
use crate::{
    catalog::Checkpoint,
    faults::Gap,
    feed::{Announced, Feed},
    log::Cursor,
};

/// Further behind the log's end or the primary than these, nodes get checkpoints only: they would spend long on
/// commits that nobody reads.
const FAR_BEHIND_LOG_BYTES: u64 = 8 << 20;
const FAR_BEHIND_WAL_BYTES: u64 = 64 << 20;
/// A primary that is itself a subscriber gives its origin's commit time, or this if it has none.
const NO_COMMIT_TIME: i64 = 946_684_800_000_000;

/// Why a version is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// A commit of the primary.
    Commit,
    /// Files change and rows do not, as in a merge or a graph's delta. Nodes can wait for the next checkpoint.
    Files,
    /// A graph was repaired or built in full, which nodes should learn at once.
    GraphBuild,
    /// Old rows have been indexed, which may make an index ready.
    IndexFile,
    /// A table became unreadable, or a graph's definition or state changed.
    Manifest,
    /// A schema change, a swapped copy or a closed gap, for which nodes must update their catalogs and plans.
    Catalog,
}

/// How nodes get a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Delivery {
    /// At once, as its changes in the write cache.
    Stream,
    /// With the next checkpoint, which is hurried.
    Checkpoint,
    /// Never. They skip to a later version.
    Withheld,
}

pub(super) struct Versions {
    feed: Arc<Feed>,
    current: Version,
    /// The version at which nodes last had to update their catalogs or plans.
    catalog_version: Version,
    /// Every commit up to here is applied.
    pub(super) lsn: Lsn,
    committed_at: Option<i64>,
    /// The last commit read from the log, which may still be held.
    pub(super) last_commit: Option<CommitMark>,
    /// Set while all tables are being copied again.
    pub(super) gap: Option<Gap>,
    /// Both as of the start of this turn.
    has_long_log: bool,
    primary_lsn: Lsn,
    /// What the feed will be told next, and what it was told last.
    reached: Announced,
    announced: Announced,
}

impl Versions {
    pub(super) fn resume(feed: Arc<Feed>, checkpoint: &Checkpoint) -> Self {
        Self {
            feed,
            current: checkpoint.version,
            catalog_version: checkpoint.catalog_version,
            lsn: checkpoint.lsn,
            committed_at: None,
            last_commit: checkpoint.last_commit,
            gap: checkpoint.gap.clone(),
            has_long_log: false,
            primary_lsn: Lsn(0),
            reached: Announced::default(),
            announced: Announced::default(),
        }
    }

    /// Decides how nodes get the version being made.
    pub(super) fn delivery(&self, cause: Cause, schema: &Schema, outbox: &Outbox) -> Delivery {
        match cause {
            _ if self.are_withheld(schema) => Delivery::Withheld,
            _ if !outbox.is_recording() || outbox.has_unstored_changes() => Delivery::Checkpoint,
            Cause::Manifest | Cause::Catalog => Delivery::Checkpoint,
            Cause::Commit if self.is_far_behind() => Delivery::Checkpoint,
            Cause::Commit | Cause::Files | Cause::GraphBuild | Cause::IndexFile => Delivery::Stream,
        }
    }

    /// Numbers the version being made, and passes it to the write cache. True if a checkpoint should follow at once.
    pub(super) fn end(&mut self, cause: Cause, schema: &Schema, outbox: &mut Outbox) -> bool {
        let delivery = self.delivery(cause, schema, outbox);
        self.current = self.current.next();
        if matches!(cause, Cause::Catalog | Cause::IndexFile) {
            self.catalog_version = self.current;
        }
        if delivery != Delivery::Withheld {
            outbox.add_commit(self.applied(), delivery == Delivery::Stream, self.announced.version);
            (self.reached.version, self.reached.progress) = (self.current, self.lsn);
        }
        outbox.clear();
        delivery == Delivery::Checkpoint || matches!(cause, Cause::GraphBuild | Cause::IndexFile)
    }

    /// Tells the feed of the versions ended since the last call, and of the positions that they cover.
    pub(super) fn announce(&mut self, schema: &Schema) {
        if !self.are_withheld(schema) {
            self.reached.progress = self.lsn;
            self.reached.polled = schema.settled_poll().unwrap_or(self.reached.polled);
        }
        if mem::replace(&mut self.announced, self.reached) != self.reached {
            self.feed.announce(self.reached);
        }
    }

    fn are_withheld(&self, schema: &Schema) -> bool {
        schema.is_stale() || self.gap.is_some()
    }

    pub(super) fn reach_commit(&mut self, end: Lsn, committed_at: i64) {
        self.lsn = end;
        self.committed_at = Some(committed_at).filter(|&time| time != NO_COMMIT_TIME).or(self.committed_at);
    }

    /// Notes how far the applier is behind the log's end and the primary.
    pub(super) fn measure_lag(&mut self, cursor: &Cursor, primary_lsn: Lsn) {
        (self.has_long_log, self.primary_lsn) = (cursor.is_behind_by(FAR_BEHIND_LOG_BYTES), primary_lsn);
    }

    pub(super) fn has_long_log(&self) -> bool {
        self.has_long_log
    }

    pub(super) fn is_far_behind(&self) -> bool {
        self.has_long_log || self.applied().lag_bytes(self.primary_lsn) > FAR_BEHIND_WAL_BYTES
    }

    pub(super) fn current(&self) -> Version {
        self.current
    }

    pub(super) fn catalog_version(&self) -> Version {
        self.catalog_version
    }

    pub(super) fn applied(&self) -> Applied {
        Applied { version: self.current, lsn: self.lsn, committed_at: self.committed_at }
    }
}
