//! The write cache: changes that are not in segments yet. See docs/write-cache.md.
//!
//! Open transactions and copies' backlogs belong to the applier, so adding to them takes no lock.
//! Commits are shared with the API and the committer. All draw on one [`Space`], which counts their memory and
//! says when they go to disk. Nothing here outlives the epoch, since the log has it all.

mod changes;
mod commits;
mod disk;
mod open;
mod partition;
mod space;
#[cfg(test)]
pub(crate) mod tests;

use std::{
    path::Path,
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use anyhow::Result;
pub(crate) use changes::{Changes, Entry, EntryKind};
pub(crate) use commits::{Commit, Commits, NotFlushed, PrimaryTransaction, Stored};
pub(crate) use open::OpenChanges;
pub(crate) use partition::NewExtent;
use prometheus::{IntCounter, IntGauge};
pub(crate) use space::Usage;
use tailrace_model::Settings;

use self::{disk::Disk, space::Space};
use crate::memory;

/// A message to a node holds about this much, or one larger item.
pub(crate) const PAGE_BYTES: usize = 1 << 20;

pub(crate) struct WriteCache {
    space: Arc<Space>,
    pub(crate) commits: Commits,
}

impl WriteCache {
    /// Spills into a folder of the epoch's own below `folder`, and removes what earlier epochs left there.
    pub(crate) fn open(
        folder: &Path,
        epoch: u64,
        settings: &Settings,
        memory: IntGauge,
        spilled: IntCounter,
    ) -> Result<Arc<Self>> {
        let size = memory::write_cache_bytes(settings);
        let space = Arc::new(Space::new(size, memory, Disk::new(folder, epoch, size, spilled)?));
        Ok(Arc::new(Self { commits: Commits::new(&space, settings.write_cache_partitions.into()), space }))
    }

    pub(crate) fn usage(&self) -> Usage {
        self.space.usage()
    }
}

/// Microseconds since 1970.
pub(crate) fn now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as i64
}
