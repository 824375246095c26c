//! Checks a file that someone could not read, and has its table copied again if the stored file is at fault.
//!
//! A node's own disk, its network or an expired lease can fail a read too, so its word alone copies nothing.

use std::{
    num::NonZeroUsize,
    time::{Duration, Instant},
};

use lru::LruCache;
use parking_lot::Mutex;
use tailrace_store::{FileName, Result, graph_file};

use crate::{reader::Mail, replica::Replica};

/// Every node may report a file for every query, and a check reads all of it.
const CHECK_INTERVAL: Duration = Duration::from_secs(5);
const REMEMBERED_FILES: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// When the last check of each file began.
pub(crate) struct Checks(Mutex<LruCache<FileName, Instant>>);

impl Default for Checks {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED_FILES)))
    }
}

impl Checks {
    fn begin(&self, file: FileName, now: Instant) -> bool {
        let mut checks = self.0.lock();
        let is_due = checks.get(&file).is_none_or(|&last| now >= last + CHECK_INTERVAL);
        if is_due {
            checks.put(file, now);
        }
        is_due
    }
}

/// Acts on a node's report. A file that the newest version has replaced needs no repairing.
pub(crate) fn check(replica: &Replica, file: FileName) -> Result<()> {
    let Some(published) = replica.feed.published() else { return Ok(()) };
    let report = match published.manifests.values().find(|manifest| manifest.files().any(|used| used == file))
    {
        Some(manifest) => Mail::Damaged { table: manifest.schema.id, file },
        None if graph_file::named_by(&published.graphs).any(|used| used == file) => {
            Mail::GraphDamaged(file.id)
        }
        None => return Ok(()),
    };
    if replica.damage_checks.begin(file, Instant::now()) { verify(replica, file, report) } else { Ok(()) }
}

/// Sends `report` if the file is damaged. Fails only if the disk or the store does, which says nothing about the file.
pub(crate) fn verify(replica: &Replica, file: FileName, report: Mail) -> Result<()> {
    match replica.files.verify(file) {
        Err(error) if error.is_damage() => {
            replica.mailbox.send(report);
            Ok(())
        }
        other => other,
    }
}
