//! Counts the write cache's memory, and says when extents go to disk.
//!
//! Why the count is exact. Whatever owns heap blocks also owns a [`Charge`], sets it to their capacities after
//! each change, and gives it back by being dropped.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use prometheus::IntGauge;

use super::disk::Disk;
use crate::memory;

/// After use has fallen by this much, the allocator is asked to give memory back.
const SHRUNK_BYTES: usize = 32 << 20;

/// What glibc's allocator takes for a block of this size.
pub(super) const fn heap(bytes: usize) -> usize {
    match bytes {
        0 => 0,
        1..=24 => 32,
        _ => (bytes + 8).next_multiple_of(16),
    }
}

pub(super) const fn heap_of<T>(capacity: usize) -> usize {
    heap(capacity * size_of::<T>())
}

pub(super) struct Space {
    pub(super) size: usize,
    pub(super) disk: Disk,
    used: AtomicUsize,
    peak: AtomicUsize,
    spilling: AtomicBool,
    /// It outlives the epoch, so `used` cannot be read from it.
    gauge: IntGauge,
}

/// In bytes.
pub(crate) struct Usage {
    pub(crate) memory: usize,
    pub(crate) disk: usize,
    pub(crate) size: usize,
    pub(crate) high_watermark: usize,
    pub(crate) low_watermark: usize,
}

impl Space {
    pub(super) fn new(size: usize, gauge: IntGauge, disk: Disk) -> Self {
        Self {
            size,
            disk,
            used: AtomicUsize::new(0),
            peak: AtomicUsize::new(0),
            spilling: AtomicBool::new(false),
            gauge,
        }
    }

    /// The rest is for the extents being filled, and for bookkeeping.
    fn high_watermark(&self) -> usize {
        self.size / 8 * 7
    }

    fn low_watermark(&self) -> usize {
        self.size / 8 * 5
    }

    /// Whether an extent goes to disk, if keeping it would take so many more bytes.
    pub(super) fn spills(&self, more: usize) -> bool {
        let limit = if self.spilling.load(Relaxed) { self.low_watermark() } else { self.high_watermark() };
        let spills = self.used.load(Relaxed) + more > limit;
        self.spilling.store(spills, Relaxed);
        spills
    }

    pub(super) fn has_room_for(&self, more: usize) -> bool {
        self.used.load(Relaxed) + more <= self.size
    }

    /// Frees many extents. They lie among blocks that stay, so the process would not shrink by itself.
    pub(super) fn shrink_by<T>(&self, free: impl FnOnce() -> T) -> T {
        let before = self.used.load(Relaxed);
        let peak = self.peak.fetch_max(before, Relaxed).max(before);
        let outcome = free();
        let after = self.used.load(Relaxed);
        if peak.saturating_sub(after) >= SHRUNK_BYTES {
            self.peak.store(after, Relaxed);
            memory::give_back();
        }
        outcome
    }

    pub(super) fn usage(&self) -> Usage {
        Usage {
            memory: self.used.load(Relaxed),
            disk: self.disk.live_bytes(),
            size: self.size,
            high_watermark: self.high_watermark(),
            low_watermark: self.low_watermark(),
        }
    }
}

/// Memory that counts until this is dropped.
pub(super) struct Charge {
    pub(super) space: Arc<Space>,
    bytes: usize,
}

impl Charge {
    pub(super) fn new(space: &Arc<Space>) -> Self {
        Self { space: space.clone(), bytes: 0 }
    }

    pub(super) fn set(&mut self, bytes: usize) {
        let growth = bytes.wrapping_sub(self.bytes);
        if growth != 0 {
            self.bytes = bytes;
            self.space.used.fetch_add(growth, Relaxed);
            self.space.gauge.add(growth as i64);
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
