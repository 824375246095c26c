//! Decides when memtables are flushed, and hands them to the committer one flush at a time, which bounds them.

use std::{
    collections::BTreeSet,
    mem,
    sync::mpsc::{self, TryRecvError},
    time::{Duration, Instant},
};

use anyhow::{Error, Result, anyhow};
use tailrace_model::{TableId, Version};
use tailrace_store::FileName;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use crate::{
    memory,
    rows::{Flush, Flushed, NewCheckpoint, Update},
    time::Clock,
};

/// Memtables are flushed at this age, or at half of `max_bytes`.
const FLUSH_AGE: Duration = Duration::from_secs(2);
/// Without any change, a checkpoint still lets old log files and segments go.
const IDLE_AGE: Duration = Duration::from_secs(15);

pub(super) struct Flusher {
    committer: mpsc::SyncSender<Flush>,
    in_flight: Option<mpsc::Receiver<Flushed>>,
    is_disconnected: bool,
    changed: BTreeSet<TableId>,
    /// Files that the applier no longer uses.
    pub(super) released: Vec<FileName>,
    pub(super) awaited_by: Vec<oneshot::Sender<()>>,
    bytes: usize,
    /// At this size the applier waits for the committer. With the frozen ones, memtables stay under twice that.
    max_bytes: usize,
    /// Nodes wait for the next checkpoint.
    is_hurried: bool,
    /// Rows were flushed without a checkpoint since the last one.
    has_spilled: bool,
    last_checkpoint: (Version, Instant),
    clock: Clock,
    stop: CancellationToken,
}

impl Flusher {
    pub(super) fn new(
        committer: mpsc::SyncSender<Flush>,
        checkpoint: Version,
        clock: Clock,
        stop: CancellationToken,
    ) -> Self {
        Self {
            committer,
            in_flight: None,
            is_disconnected: false,
            changed: BTreeSet::new(),
            released: Vec::new(),
            awaited_by: Vec::new(),
            bytes: 0,
            max_bytes: memory::memtable_bytes(),
            is_hurried: false,
            has_spilled: false,
            last_checkpoint: (checkpoint, clock()),
            clock,
            stop,
        }
    }

    /// Includes a table in the next flush. Its memtable has grown by `bytes`.
    pub(super) fn note_change(&mut self, table: TableId, bytes: usize) {
        self.changed.insert(table);
        self.bytes += bytes;
    }

    pub(super) fn hurry(&mut self) {
        self.is_hurried = true;
    }

    pub(super) fn is_hurried(&self) -> bool {
        self.is_hurried
    }

    pub(super) fn has_spilled(&self) -> bool {
        self.has_spilled
    }

    pub(super) fn is_full(&self) -> bool {
        self.bytes >= self.max_bytes
    }

    pub(super) fn is_disconnected(&self) -> bool {
        self.is_disconnected
    }

    /// Whether it is time for a checkpoint at this version.
    pub(super) fn is_due(&self, version: Version, may_hurry: bool) -> bool {
        let (last_version, last_at) = self.last_checkpoint;
        let age = if version > last_version { FLUSH_AGE } else { IDLE_AGE };
        (self.is_hurried && may_hurry) || self.bytes >= self.max_bytes / 2 || (self.clock)() >= last_at + age
    }

    /// Sends the changed tables, as `freeze` gives them, to the committer. No flush may be in flight.
    pub(super) fn send(
        &mut self,
        mut freeze: impl FnMut(TableId) -> Update,
        checkpoint: Option<NewCheckpoint>,
    ) -> Result<()> {
        if self.stop.is_cancelled() {
            return Err(self.disconnect());
        }
        let version = checkpoint.as_ref().map(|new| new.checkpoint.version);
        let tables = mem::take(&mut self.changed).into_iter().map(|id| (id, freeze(id))).collect();
        let (reply, in_flight) = mpsc::sync_channel(1);
        let flush = Flush { tables, released: mem::take(&mut self.released), checkpoint, reply };
        self.committer.send(flush).map_err(|_| self.disconnect())?;
        (self.in_flight, self.bytes, self.has_spilled) = (Some(in_flight), 0, version.is_none());
        if let Some(version) = version {
            (self.is_hurried, self.last_checkpoint) = (false, (version, (self.clock)()));
        }
        Ok(())
    }

    pub(super) fn is_in_flight(&self) -> bool {
        self.in_flight.is_some()
    }

    /// Takes the result of the flush in flight. `None` if there is none, or if it is not done and `wait` is false.
    pub(super) fn receive(&mut self, wait: bool) -> Result<Option<Flushed>> {
        let Some(in_flight) = &self.in_flight else { return Ok(None) };
        match if wait { in_flight.recv().map_err(TryRecvError::from) } else { in_flight.try_recv() } {
            Ok(flushed) => {
                self.in_flight = None;
                Ok(Some(flushed))
            }
            Err(TryRecvError::Empty) => Ok(None),
            Err(TryRecvError::Disconnected) => Err(self.disconnect()),
        }
    }

    fn disconnect(&mut self) -> Error {
        self.is_disconnected = true;
        anyhow!("ingest is stopping")
    }
}
