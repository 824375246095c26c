//! What EXPLAIN ANALYZE says of a scan.

use std::{
    ffi::CStr,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use crate::custom_scan::Explain;

#[derive(Clone, Copy)]
pub(super) enum Count {
    Read,
    Skipped,
    Fetched,
    RemovedByKeys,
    RemovedByFilter,
    Declined,
    Aggregated,
}

/// Each count's label, and whether it is shown when it is zero.
const LABELS: [(&CStr, bool); 7] = [
    (c"Batches Read", true),
    (c"Extents Skipped", true),
    (c"Items Fetched", true),
    (c"Rows Removed by Join Keys", false),
    (c"Rows Removed by Pushed Filter", false),
    (c"Rows Left to PostgreSQL", false),
    (c"Rows Aggregated", false),
];

/// A scan's counters. They can stand in memory that a query's workers share.
#[derive(Default)]
pub(super) struct Counts([AtomicU64; LABELS.len()]);

impl Counts {
    pub(super) fn add(&self, count: Count, more: usize) {
        self.0[count as usize].fetch_add(more as u64, Relaxed);
    }

    pub(super) fn move_to(&self, other: &Self) {
        for (ours, theirs) in self.0.iter().zip(&other.0) {
            theirs.fetch_add(ours.swap(0, Relaxed), Relaxed);
        }
    }

    pub(super) fn explain(&self, output: &Explain) {
        for (count, (label, is_always_shown)) in self.0.iter().map(|count| count.load(Relaxed)).zip(LABELS) {
            if is_always_shown || count > 0 {
                output.number(label, count);
            }
        }
    }
}
