//! Hands memtables to the committer, one job at a time, and so bounds them.

use std::{
    collections::{BTreeSet, HashSet},
    mem,
    sync::mpsc::{self, TryRecvError},
    time::{Duration, Instant},
};

use anyhow::Result;
use tailrace_model::{TableId, Version};
use tailrace_store::FileName;
use tokio::sync::oneshot;

use super::{
    Reader,
    rows::LiveRows,
    table::{State, Table},
};
use crate::{
    checkpoint::Checkpoint,
    committer::{Job, Outcome, Stored, Update},
};

/// Memtables are flushed at this age, or at half of `max_bytes`.
const FLUSH_AGE: Duration = Duration::from_secs(2);
/// Without any change, a checkpoint still lets old log files and segments go.
const IDLE_AGE: Duration = Duration::from_secs(15);

#[derive(Debug, thiserror::Error)]
#[error("ingest is stopping")]
pub(super) struct Stopped;

pub(super) struct Flushes {
    jobs: mpsc::SyncSender<Job>,
    in_flight: Option<mpsc::Receiver<Outcome>>,
    changed: BTreeSet<TableId>,
    /// Files that the reader no longer uses.
    pub(super) released: Vec<FileName>,
    pub(super) awaited_by: Vec<oneshot::Sender<()>>,
    bytes: usize,
    /// At this size the reader waits for the committer. With the frozen ones, memtables stay under twice that.
    max_bytes: usize,
    /// Nodes wait for the next checkpoint.
    hurried: bool,
    /// Part of a commit was flushed since the last checkpoint.
    spilled: bool,
    last_version: Version,
    last_at: Instant,
}

impl Flushes {
    pub(super) fn new(jobs: mpsc::SyncSender<Job>, checkpoint: &Checkpoint) -> Self {
        Self {
            jobs,
            in_flight: None,
            changed: BTreeSet::new(),
            released: Vec::new(),
            awaited_by: Vec::new(),
            bytes: 0,
            max_bytes: crate::memory::memtable_bytes(),
            hurried: false,
            spilled: false,
            last_version: checkpoint.version,
            last_at: Instant::now(),
        }
    }

    pub(super) fn grew(&mut self, table: TableId, bytes: usize) {
        self.changed.insert(table);
        self.bytes += bytes;
    }

    pub(super) fn hurry(&mut self) {
        self.hurried = true;
    }
}

impl Reader {
    /// Replaces a table's rows, or takes them away, in the version being made.
    pub(super) fn set_state(&mut self, id: TableId, state: State) {
        if let Some(table) = self.tables.get_mut(&id)
            && let State::Live(rows) = mem::replace(&mut table.state, state)
        {
            self.release(rows.files());
        }
        self.flushes.grew(id, 0);
        self.outbox.needs_checkpoint();
    }

    /// As [`Self::set_state`], for rows that keep some of their files. The table has no memtables.
    pub(super) fn replace_stored(&mut self, id: TableId, stored: Stored) {
        let Some(rows) = self.tables.get_mut(&id).and_then(Table::rows) else { return };
        let kept = HashSet::<_>::from_iter(stored.rows.files());
        let old = mem::replace(rows, *LiveRows::new(stored));
        self.release(old.files().filter(|name| !kept.contains(name)));
        self.flushes.grew(id, 0);
        self.outbox.needs_checkpoint();
    }

    fn release(&mut self, names: impl Iterator<Item = FileName>) {
        self.flushes.released.extend(names.inspect(|name| self.files.close(name.id)));
    }

    /// Between commits. A flush merges even if it has nothing to add, and nodes need a version to hear of that.
    pub(super) fn compact(&mut self, id: TableId) {
        if !self.flushes.changed.contains(&id) && self.tables.get_mut(&id).and_then(Table::rows).is_some() {
            self.flushes.grew(id, 0);
            self.new_version();
        }
    }

    /// Between commits.
    pub(super) fn flush_if_due(&mut self, caught_up: bool) -> Result<()> {
        if caught_up && !self.flushes.awaited_by.is_empty() {
            self.checkpoint()?;
            self.take_outcome(true)?;
            self.flushes.awaited_by.drain(..).for_each(|done| _ = done.send(()));
        }
        if !self.take_outcome(false)? {
            return Ok(());
        }
        let Flushes { bytes, max_bytes, hurried, last_version, last_at, .. } = self.flushes;
        let age = if self.version > last_version { FLUSH_AGE } else { IDLE_AGE };
        let is_awaited = hurried && caught_up && !self.is_far_behind();
        if is_awaited || bytes >= max_bytes / 2 || last_at.elapsed() >= age {
            self.checkpoint()?;
        }
        Ok(())
    }

    /// Between commits.
    pub(super) fn flush_if_full(&mut self) -> Result<()> {
        if self.flushes.spilled { self.checkpoint() } else { Ok(()) }
    }

    /// Before a schema change, after which no checkpoint can be served for a while.
    pub(super) fn flush_if_awaited(&mut self) -> Result<()> {
        if self.flushes.hurried && !self.schema.is_stale() { self.checkpoint() } else { Ok(()) }
    }

    /// Within a commit. Its rows go to segments that no checkpoint names until the commit is whole.
    pub(super) fn spill_if_full(&mut self) -> Result<()> {
        if self.flushes.bytes < self.flushes.max_bytes {
            return Ok(());
        }
        self.flushes.spilled = true;
        self.send_job(None)
    }

    /// Waits until the table's rows are all in segments.
    pub(super) fn empty_memtables(&mut self, id: TableId) -> Result<()> {
        self.take_outcome(true)?;
        if self.tables.get_mut(&id).and_then(Table::rows).is_some_and(|rows| rows.has_memtables()) {
            self.flushes.spilled = true;
            self.send_job(None)?;
            self.take_outcome(true)?;
        }
        Ok(())
    }

    fn checkpoint(&mut self) -> Result<()> {
        self.publish();
        let held = self.held.as_ref().map(|held| held.transaction.began);
        let checkpoint = Checkpoint {
            version: self.version,
            lsn: self.lsn,
            last_commit: self.last_commit,
            replay_from: held
                .into_iter()
                .chain(self.transactions.oldest())
                .chain(self.findings.waiting())
                .fold(self.cursor.position(), Ord::min),
            catalog_version: self.catalog_version,
            schema_is_stale: self.schema.is_stale(),
            first_unseen_file: None,
            staged: self.schema.staged.clone(),
            gap: self.gap.clone(),
            needs_slot: false,
            signing_key: self.transactions.signing_key.clone(),
            ready: self.ready || self.has_all_copies(),
            format: self.replica.format.get(),
            recent_pg_xid: self.transactions.recent_xid(),
            counted: self.schema.counted,
        };
        if checkpoint.ready && !mem::replace(&mut self.ready, true) {
            tracing::info!("the first copy is in");
        }
        self.send_job(Some(checkpoint))?;
        let flushes = &mut self.flushes;
        (flushes.hurried, flushes.spilled, flushes.last_version, flushes.last_at) =
            (false, false, self.version, Instant::now());
        Ok(())
    }

    fn send_job(&mut self, checkpoint: Option<Checkpoint>) -> Result<()> {
        self.take_outcome(true)?;
        if self.replica.stop.is_cancelled() {
            return Err(Stopped.into());
        }
        let changed = mem::take(&mut self.flushes.changed).into_iter();
        let mut update = |id| self.tables.get_mut(&id).map_or(Update::Gone, Table::freeze);
        let tables = changed.map(|id| (id, update(id))).collect();
        let (outcome, in_flight) = mpsc::sync_channel(1);
        let checkpoint = checkpoint.map(|checkpoint| (checkpoint, mem::take(&mut self.schema.unrecorded)));
        let job = Job {
            tables,
            graphs: self.graphs.take_changed(),
            released: mem::take(&mut self.flushes.released),
            checkpoint,
            outcome,
        };
        self.flushes.jobs.send(job).map_err(|_| Stopped)?;
        (self.flushes.in_flight, self.flushes.bytes) = (Some(in_flight), 0);
        Ok(())
    }

    /// True if no job is in flight any more.
    fn take_outcome(&mut self, wait: bool) -> Result<bool> {
        let Some(in_flight) = &self.flushes.in_flight else { return Ok(true) };
        let outcome =
            match if wait { in_flight.recv().map_err(TryRecvError::from) } else { in_flight.try_recv() } {
                Ok(outcome) => outcome,
                Err(TryRecvError::Empty) => return Ok(false),
                Err(TryRecvError::Disconnected) => return Err(Stopped.into()),
            };
        self.flushes.in_flight = None;
        for (id, stored) in outcome.tables {
            match self
                .tables
                .get_mut(&id)
                .and_then(Table::rows)
                .filter(|rows| rows.storage() == stored.rows.storage)
            {
                Some(rows) => {
                    rows.flushed(stored).into_iter().for_each(|name| self.files.close(name.id));
                    // A segment that was being written lacks the index files of an index that came meanwhile.
                    self.indexer.examine(id);
                }
                // The table was truncated, swapped or dropped meanwhile.
                None => self.release(stored.rows.files()),
            }
        }
        Ok(true)
    }
}
