//! Deletes files and catalog versions that nobody can read any more.
//!
//! Why no reader loses one. A replaced file waits for three things. The applier must have taken in the outcome
//! of the flush that replaced it. If a checkpoint may name it, a later one must be durable. And if a node may have
//! seen it, the published checkpoint and every node's lease must have reached that later one. File ids only
//! rise, so a file is known not to be named, or seen, if it is newer than the last checkpoint that was recorded,
//! or published.

use std::{
    mem,
    sync::Weak,
    time::{Duration, Instant},
};

use anyhow::Result;
use tailrace_model::{FileId, Version};
use tailrace_store::FileName;
use tracing::warn;

use crate::{catalog::Checkpoint, epoch::Epoch};

const TRIM_INTERVAL: Duration = Duration::from_secs(5);

pub(super) struct Garbage {
    /// The last durable checkpoint.
    recorded: Version,
    first_unrecorded: FileId,
    first_unseen: FileId,
    /// Files that the last checkpoint may name, and the next will not.
    undated: Vec<FileName>,
    waiting: Vec<Batch>,
    /// Files that wait for nothing, but whose deletion has failed.
    overdue: Vec<FileName>,
    trimmed: Instant,
}

struct Batch {
    names: Vec<FileName>,
    /// Alive until the applier has taken in the flush's outcome.
    outcome: Weak<()>,
    /// The first checkpoint that does not name them, if a node may have seen them.
    date: Option<Version>,
}

impl Garbage {
    pub(super) fn new(checkpoint: &Checkpoint, next_id: FileId) -> Self {
        Self {
            recorded: checkpoint.version,
            first_unrecorded: next_id,
            first_unseen: checkpoint.first_unseen_file.unwrap_or(next_id),
            undated: Vec::new(),
            waiting: Vec::new(),
            overdue: Vec::new(),
            trimmed: Instant::now(),
        }
    }

    /// Takes files from before this epoch that its checkpoint does not name.
    pub(super) fn left_behind(&mut self, names: Vec<FileName>) {
        self.date(names, self.recorded, &Weak::new());
    }

    pub(super) fn replaced(&mut self, names: Vec<FileName>, outcome: &Weak<()>) {
        let (unrecorded, recorded) = split(names, self.first_unrecorded);
        self.undated.extend(recorded);
        self.wait(unrecorded, None, outcome);
    }

    /// For a checkpoint that is about to be recorded.
    pub(super) fn first_unseen_at(&self, checkpoint: &Checkpoint) -> Option<FileId> {
        (!checkpoint.may_be_served()).then_some(self.first_unseen)
    }

    /// `next_id` is above the id of every file that the checkpoint names.
    pub(super) fn recorded(&mut self, checkpoint: &Checkpoint, next_id: FileId, outcome: &Weak<()>) {
        // Nodes do not hear of a checkpoint that has the last one's version.
        let (names, date) = (mem::take(&mut self.undated), checkpoint.version.max(self.recorded.next()));
        self.date(names, date, outcome);
        (self.recorded, self.first_unrecorded) = (checkpoint.version, next_id);
        self.first_unseen = checkpoint.first_unseen_file.unwrap_or(next_id);
    }

    fn date(&mut self, names: Vec<FileName>, date: Version, outcome: &Weak<()>) {
        let (unseen, seen) = split(names, self.first_unseen);
        self.wait(unseen, None, outcome);
        self.wait(seen, Some(date), outcome);
    }

    fn wait(&mut self, names: Vec<FileName>, date: Option<Version>, outcome: &Weak<()>) {
        if !names.is_empty() {
            self.waiting.push(Batch { names, outcome: outcome.clone(), date });
        }
    }

    /// `is_held` says whether a reader within ingest may have files that no node has seen.
    fn take_due(&mut self, horizon: Option<Version>, is_held: impl Fn() -> bool) -> Vec<FileName> {
        let is_due = |batch: &mut Batch| {
            batch.outcome.strong_count() == 0
                && batch
                    .date
                    .map_or_else(|| !is_held(), |date| horizon.is_some_and(|horizon| date <= horizon))
        };
        self.waiting.extract_if(.., is_due).flat_map(|batch| batch.names).collect()
    }

    pub(super) fn sweep(&mut self, epoch: &Epoch, now: Instant) -> Result<()> {
        epoch.storage.check_claim()?;
        let offered = epoch.feed.published().map_or(self.recorded, |published| published.checkpoint.version);
        let horizon = epoch.leases.horizon(offered, now);
        let (has_failed, due) = (!self.overdue.is_empty(), self.take_due(horizon, || epoch.leases.is_held()));
        self.overdue.extend(due.into_iter().chain(epoch.files.take_discarded()));
        if !self.overdue.is_empty() {
            match epoch.files.delete(&self.overdue) {
                Ok(()) => self.overdue = Vec::new(),
                Err(_) if has_failed => {}
                Err(error) => warn!("cannot delete old files, and will keep trying: {error}"),
            }
        }
        if let Some(horizon) = horizon.filter(|_| now >= self.trimmed + TRIM_INTERVAL) {
            epoch.catalog.trim(horizon)?;
            self.trimmed = now;
        }
        Ok(())
    }
}

/// Those from `first` on, and the older ones.
fn split(names: Vec<FileName>, first: FileId) -> (Vec<FileName>, Vec<FileName>) {
    names.into_iter().partition(|name| name.id >= first)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tailrace_store::FileKind;

    use super::*;

    fn files(ids: &[u64]) -> Vec<FileName> {
        ids.iter().map(|&id| FileKind::Segment.named(FileId(id))).collect()
    }

    fn record(garbage: &mut Garbage, version: u64, is_served: bool, next_id: u64) -> Checkpoint {
        let mut checkpoint =
            Checkpoint { version: Version(version), schema_is_stale: !is_served, ..Checkpoint::default() };
        checkpoint.first_unseen_file = garbage.first_unseen_at(&checkpoint);
        garbage.recorded(&checkpoint, FileId(next_id), &Weak::new());
        checkpoint
    }

    fn due(garbage: &mut Garbage, horizon: u64) -> Vec<FileName> {
        garbage.take_due(Some(Version(horizon)), || false)
    }

    #[test]
    fn a_file_waits_only_for_those_who_can_know_it() {
        let mut garbage = Garbage::new(&Checkpoint::default(), FileId(0));
        record(&mut garbage, 1, true, 10);
        record(&mut garbage, 2, false, 20);
        let outcome = Arc::new(());
        garbage.replaced(files(&[5, 15, 25]), &Arc::downgrade(&outcome));
        assert_eq!(due(&mut garbage, 9), []);
        drop(outcome);
        assert_eq!(garbage.take_due(None, || true), []);
        assert_eq!(due(&mut garbage, 1), files(&[25]));
        record(&mut garbage, 3, true, 30);
        assert_eq!(due(&mut garbage, 2), files(&[15]));
        assert_eq!(due(&mut garbage, 3), files(&[5]));
    }

    #[test]
    fn a_checkpoint_that_is_no_new_version_frees_nothing_that_nodes_have() {
        let mut garbage = Garbage::new(&Checkpoint::default(), FileId(0));
        record(&mut garbage, 1, true, 10);
        garbage.replaced(files(&[5]), &Weak::new());
        record(&mut garbage, 1, true, 10);
        assert_eq!((due(&mut garbage, 1), due(&mut garbage, 2)), (vec![], files(&[5])));
    }

    #[test]
    fn what_no_node_has_seen_is_still_known_after_a_restart() {
        let mut before = Garbage::new(&Checkpoint::default(), FileId(0));
        let served = record(&mut before, 1, true, 10);
        let withheld = record(&mut before, 2, false, 20);
        for (checkpoint, unseen) in [(served, vec![]), (withheld, files(&[15, 25]))] {
            let mut after = Garbage::new(&checkpoint, FileId(100));
            after.left_behind(files(&[5, 15, 25]));
            assert_eq!(after.take_due(None, || false), unseen);
        }
    }
}
