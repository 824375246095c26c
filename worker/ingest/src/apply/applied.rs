//! The applier's position, which the rest of ingest reads.

use std::time::{SystemTime, UNIX_EPOCH};

use tailrace_model::{Lsn, Version};

/// How far the applier has come, whether or not nodes may see that yet.
#[derive(Clone, Copy, Default)]
pub(crate) struct Applied {
    pub(crate) version: Version,
    pub(crate) lsn: Lsn,
    /// The time of the last commit, in microseconds since 1970.
    pub(crate) committed_at: Option<i64>,
}

impl Applied {
    pub(crate) fn lag_bytes(&self, primary: Lsn) -> u64 {
        primary.0.saturating_sub(self.lsn.0)
    }

    /// The age of the last commit, or zero if the primary has nothing newer.
    pub(crate) fn lag_seconds(&self, primary: Lsn) -> f64 {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
        let behind_since = self.committed_at.filter(|_| self.lag_bytes(primary) > 0);
        behind_since.map_or(0.0, |micros| (now - micros as f64 / 1e6).max(0.0))
    }
}
