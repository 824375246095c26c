//! How the caches are used: the figures of `tailrace.caches`, and what eviction goes by.
//!
//! Nothing here decides an answer, so it is all relaxed, and a lost update does no harm.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::{CacheKind, Cached};

const SLOT_BITS: u32 = 16;

/// One for each [`CacheKind`].
pub(super) type PerCache<T> = [T; CacheKind::ALL.len()];

/// Only the agent writes these. Each backend counts its hits by itself.
#[repr(C, align(64))]
pub struct Counters {
    pub capacity: AtomicU64,
    pub size: AtomicU64,
    pub entries: AtomicU64,
    pub misses: AtomicU64,
    pub fetches: AtomicU64,
    pub evictions: AtomicU64,
}

/// The use of the items that hash to one slot. Items that share a slot look as hot as all of them together.
#[repr(C)]
pub struct UsageSlot {
    last_beat: AtomicU32,
    beats: AtomicU32,
    removals: AtomicU32,
}

impl UsageSlot {
    /// Records a use. It writes once in a heartbeat, however many backends use the item.
    pub fn note_use(&self, beat: u32) {
        if self.last_beat.load(Relaxed) != beat {
            self.last_beat.store(beat, Relaxed);
            self.beats.store(self.beats().wrapping_add(1), Relaxed);
        }
    }

    pub fn last_beat(&self) -> u32 {
        self.last_beat.load(Relaxed)
    }

    /// Counts the heartbeats in which it was used.
    pub fn beats(&self) -> u32 {
        self.beats.load(Relaxed)
    }

    pub(super) fn removals(&self) -> u32 {
        self.removals.load(Relaxed)
    }
}

#[repr(C)]
pub struct Usage {
    counters: PerCache<Counters>,
    removals: AtomicU64,
    slots: [UsageSlot; 1 << SLOT_BITS],
}

impl Usage {
    pub fn of(&self, kind: CacheKind) -> &Counters {
        &self.counters[kind as usize]
    }

    pub fn slot(&self, item: Cached) -> &UsageSlot {
        const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;
        let (tag, first, rest) = item.to_parts();
        let words = [first, rest as u64, (rest >> 64) as u64];
        let mixed = words
            .iter()
            .fold(tag.into(), |mixed: u64, word| (mixed ^ word).wrapping_mul(SPREAD).rotate_left(32));
        &self.slots[(mixed.wrapping_mul(SPREAD) >> (64 - SLOT_BITS)) as usize]
    }

    /// Tells backends to let go of their maps of a deleted file, which would keep its space in use.
    pub fn note_removal(&self, item: Cached) {
        self.slot(item).removals.fetch_add(1, Relaxed);
        self.removals.fetch_add(1, Relaxed);
    }

    pub(super) fn removals(&self) -> u64 {
        self.removals.load(Relaxed)
    }
}
