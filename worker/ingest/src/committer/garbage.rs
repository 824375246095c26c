//! Deletes files and catalog versions that nobody can read any more.
//!
//! Why no reader loses one. A file is dated with the first durable checkpoint that does not name it, and is
//! deleted only when the published checkpoint and every node's lease have reached that one.

use std::{
    collections::{HashSet, VecDeque},
    mem,
    time::{Duration, Instant},
};

use anyhow::Result;
use tailrace_model::Xid;
use tailrace_store::{Directory, FileName};

use crate::{feed::Roots, replica::Replica};

const TRIM_INTERVAL: Duration = Duration::from_secs(5);

pub(super) struct Garbage {
    /// Files that the next checkpoint will not name.
    pub(super) undated: Vec<FileName>,
    dated: VecDeque<(Xid, Vec<FileName>)>,
    trimmed: Instant,
}

impl Garbage {
    /// Begins with the files that an earlier process wrote or replaced, and that its last checkpoint does not name.
    pub(super) fn left_behind(files: &Directory, roots: &Roots, checkpoint: Xid) -> Result<Self> {
        let named: HashSet<_> =
            roots.values().filter_map(|root| root.rows()).flat_map(|rows| rows.files()).collect();
        let unnamed = files.list()?.into_iter().filter(|name| !named.contains(name)).collect();
        Ok(Self { undated: Vec::new(), dated: [(checkpoint, unnamed)].into(), trimmed: Instant::now() })
    }

    pub(super) fn date(&mut self, checkpoint: Xid) {
        if !self.undated.is_empty() {
            self.dated.push_back((checkpoint, mem::take(&mut self.undated)));
        }
    }

    pub(super) fn sweep(&mut self, replica: &Replica, now: Instant) -> Result<()> {
        let published = replica.feed.published().map(|published| published.checkpoint.xid);
        let Some(horizon) = published.and_then(|xid| replica.leases.horizon(xid, now)) else { return Ok(()) };
        while let Some((_, names)) = self.dated.pop_front_if(|(checkpoint, _)| *checkpoint <= horizon) {
            names.into_iter().try_for_each(|name| replica.files.delete(name))?;
        }
        if now >= self.trimmed + TRIM_INTERVAL {
            replica.catalog.trim(horizon)?;
            self.trimmed = now;
        }
        Ok(())
    }
}
