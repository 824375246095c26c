//! Stores one subscription's events in shared memory, without showing them.

use tailrace_model::{Lsn, StorageId, Version};
use tailrace_proto::{Checkpoint, Delivery};
use tailrace_shared::{Batch, SharedError};

use crate::{
    prefetch::{Prefetcher, Step, Update},
    progress::{Point, Progress},
};

pub(crate) struct Subscription {
    pub(crate) epoch: u64,
    pub(crate) minimum_lsn: Lsn,
    pub(crate) progress: Progress,
    pub(crate) prefetcher: Prefetcher,
    /// The last checkpoint that is stored, without its manifests.
    pub(crate) checkpoint: Option<Checkpoint>,
    /// The checkpoint and the commit of the last version published.
    pub(crate) published: Option<(u64, Version)>,
}

impl Subscription {
    pub(crate) fn store(&mut self, step: Step, batch: &mut Batch<'_>) -> Result<(), SharedError> {
        match step {
            Step::Progress(lsn) => self.progress.reach(lsn),
            Step::Polled(lsn) => self.progress.poll(lsn),
            Step::Commit(commit) => {
                let point = Point { version: Version(commit.xid), lsn: Lsn(commit.lsn) };
                let tables = commit.extents.iter().map(|it| (StorageId(it.storage_id), &it.changes[..]));
                // One that finds no room is waited for like one that came without its changes.
                let is_stored =
                    commit.delivery() == Delivery::Inline && batch.add_commit(point.version, tables)?;
                self.progress.commit(point, is_stored);
            }
            Step::Checkpoint(checkpoint, updates) => {
                if self.checkpoint.is_none() {
                    batch.begin_subscription()?;
                }
                for update in updates {
                    match update {
                        Update::Table(table, name) => batch.set_manifest(table, name)?,
                        Update::Graphs(name) => batch.set_graphs(name),
                    }
                }
                batch.set_checkpoint(Version(checkpoint.xid));
                self.progress
                    .checkpoint(Point { version: Version(checkpoint.xid), lsn: Lsn(checkpoint.lsn) });
                self.checkpoint = Some(checkpoint);
            }
        }
        Ok(())
    }
}
