//! Limits how often a file that nodes report as damaged is checked.

use std::{
    num::NonZeroUsize,
    time::{Duration, Instant},
};

use lru::LruCache;
use parking_lot::Mutex;
use tailrace_store::FileName;

/// Every node may report a file for every query, and a check reads all of it.
const CHECK_INTERVAL: Duration = Duration::from_secs(5);
const REMEMBERED_FILES: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// When the last check of each file began.
pub(crate) struct DamageChecks(Mutex<LruCache<FileName, Instant>>);

impl Default for DamageChecks {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED_FILES)))
    }
}

impl DamageChecks {
    /// Notes a check of the file, unless one began a moment ago. True if it should go ahead.
    pub(crate) fn begin(&self, file: FileName, now: Instant) -> bool {
        let mut checks = self.0.lock();
        let is_due = checks.get(&file).is_none_or(|&last| now >= last + CHECK_INTERVAL);
        if is_due {
            checks.put(file, now);
        }
        is_due
    }
}
