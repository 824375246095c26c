//! The index of one cache of files, and its eviction policy. It does no I/O.
//!
//! Backends record their use of items in shared memory, so the agent cannot keep an LRU list. It ranks all entries
//! when it has to evict.

use std::{cmp::Reverse, collections::HashMap, sync::atomic::Ordering::Relaxed};

use tailrace_shared::{CacheKind, Cached, Counters, Usage};

/// A file takes whole blocks, which also bounds their number.
const BLOCK_BYTES: u64 = 4 << 10;
/// Counts of use are halved about once a minute, or what was hot last week would stay for good.
const BEATS_PER_HALVING: u32 = 1000;

pub(super) struct CacheIndex {
    kind: CacheKind,
    entries: HashMap<Cached, Entry>,
    bytes: u64,
    admissions: u64,
    halved_at: u32,
}

struct Entry {
    bytes: u64,
    /// The heartbeat in which it was added, and its order within that.
    admitted: (u32, u64),
    /// The part of its usage slot's count that no longer counts: uses from before it was added, and those that
    /// halving took off.
    uses_forgotten: u32,
}

pub(super) fn space_for(length: usize) -> u64 {
    (length as u64).next_multiple_of(BLOCK_BYTES)
}

impl CacheIndex {
    pub(super) fn new(kind: CacheKind) -> Self {
        Self { kind, entries: HashMap::new(), bytes: 0, admissions: 0, halved_at: 0 }
    }

    pub(super) fn contains(&self, item: Cached) -> bool {
        self.entries.contains_key(&item)
    }

    /// Adds an item that is not in the cache yet.
    pub(super) fn admit(&mut self, item: Cached, bytes: u64, usage: &Usage, beat: u32) {
        self.admissions += 1;
        let entry =
            Entry { bytes, admitted: (beat, self.admissions), uses_forgotten: usage.slot(item).beats() };
        self.entries.insert(item, entry);
        self.bytes += bytes;
        self.report_size(usage.of(self.kind));
    }

    /// If `bytes` more would leave less than 30% free, evicts until half is. Returns what it evicted.
    pub(super) fn make_room(&mut self, bytes: u64, usage: &Usage, beat: u32) -> Vec<Cached> {
        let capacity = usage.of(self.kind).capacity.load(Relaxed);
        if self.bytes + bytes <= capacity / 10 * 7 {
            return Vec::new();
        }
        self.evict((capacity / 2).saturating_sub(bytes), capacity.saturating_sub(bytes), usage, beat)
    }

    /// Evicts half of the cache, for a disk that is full before the cache is.
    pub(super) fn evict_half(&mut self, usage: &Usage, beat: u32) -> Vec<Cached> {
        self.evict(self.bytes / 2, self.bytes / 2, usage, beat)
    }

    /// Evicts the least recently used entries until `goal` bytes are left. It skips the hottest 10%, unless more than
    /// `limit` bytes would stay.
    fn evict(&mut self, goal: u64, limit: u64, usage: &Usage, beat: u32) -> Vec<Cached> {
        let halvings = beat.wrapping_sub(self.halved_at) / BEATS_PER_HALVING;
        self.halved_at = self.halved_at.wrapping_add(halvings * BEATS_PER_HALVING);
        let mut ranked = Vec::from_iter(self.entries.iter_mut().map(|(&item, entry)| {
            let slot = usage.slot(item);
            let (beats, (admitted, order)) = (slot.beats(), entry.admitted);
            let heat = beats.wrapping_sub(entry.uses_forgotten);
            entry.uses_forgotten = beats.wrapping_sub(heat.checked_shr(halvings).unwrap_or(0));
            let idle = beat.wrapping_sub(admitted).min(beat.saturating_sub(slot.last_beat()));
            (heat, (Reverse(idle), order), item)
        }));
        ranked.sort_unstable_by_key(|&(heat, ..)| Reverse(heat));
        // Every item has been used once, so that does not make it hot.
        let hot = ranked.iter().take(ranked.len().div_ceil(10)).take_while(|(heat, ..)| *heat > 1).count();
        let (hot, others) = ranked.split_at_mut(hot);

        let mut evicted = Vec::new();
        for (group, down_to) in [(others, goal), (hot, limit)] {
            group.sort_unstable_by_key(|&(_, recency, _)| recency);
            for &(.., item) in group.iter() {
                if self.bytes > down_to {
                    self.bytes -= self.entries.remove(&item).map_or(0, |entry| entry.bytes);
                    evicted.push(item);
                }
            }
        }
        usage.of(self.kind).evictions.fetch_add(evicted.len() as u64, Relaxed);
        self.report_size(usage.of(self.kind));
        evicted
    }

    /// Removes the items that nobody can ask for again, which does not count as eviction.
    pub(super) fn discard(&mut self, is_dead: impl Fn(Cached) -> bool, usage: &Usage) -> Vec<Cached> {
        let dead = Vec::from_iter(self.entries.extract_if(|&item, _| is_dead(item)));
        self.bytes -= dead.iter().map(|(_, entry)| entry.bytes).sum::<u64>();
        self.report_size(usage.of(self.kind));
        dead.into_iter().map(|(item, _)| item).collect()
    }

    fn report_size(&self, counters: &Counters) {
        counters.size.store(self.bytes, Relaxed);
        counters.entries.store(self.entries.len() as u64, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use tailrace_model::FileId;
    use tailrace_shared::{Paths, Publisher};

    use super::*;

    /// Runs a test on a cache with room for 100 items of one byte, in which 0 to 69 were each used once, in that
    /// order.
    fn with_70_of_100(test: impl FnOnce(&mut CacheIndex, &Usage)) {
        let folder = tempfile::tempdir().unwrap();
        let publisher = Publisher::create(&Paths::new(folder.path())).unwrap();
        let (mut index, usage) = (CacheIndex::new(CacheKind::Extents), publisher.control().usage());
        usage.of(CacheKind::Extents).capacity.store(100, Relaxed);
        for number in 0..70 {
            assert_eq!(index.make_room(1, usage, 100 + number), []);
            index.admit(item(number), 1, usage, 100 + number);
            usage.slot(item(number)).note_use(100 + number);
        }
        test(&mut index, usage);
    }

    fn item(number: u32) -> Cached {
        Cached::Extent(FileId(1), number)
    }

    #[test]
    fn evicts_the_least_recently_used_from_30_percent_free_to_50() {
        with_70_of_100(|index, usage| {
            // Seven of these ten are the hottest tenth, and the others are merely recent.
            (0..10).for_each(|number| usage.slot(item(number)).note_use(200));
            assert_eq!(index.make_room(1, usage, 200), Vec::from_iter((10..31).map(item)));
            assert_eq!(usage.of(CacheKind::Extents).size.load(Relaxed), 49);
            assert_eq!(usage.of(CacheKind::Extents).evictions.load(Relaxed), 21);
        });
    }

    #[test]
    fn the_hottest_tenth_outlasts_a_scan_until_it_cools() {
        with_70_of_100(|index, usage| {
            for beat in 170..178 {
                (0..7).for_each(|number| usage.slot(item(number)).note_use(beat));
            }
            let scan = |index: &mut CacheIndex, numbers: std::ops::Range<u32>| {
                for number in numbers {
                    index.make_room(1, usage, number);
                    index.admit(item(number), 1, usage, number);
                    usage.slot(item(number)).note_use(number);
                }
                (0..7).filter(|&number| index.contains(item(number))).count()
            };
            assert_eq!(scan(index, 200..900), 7);
            assert_eq!(scan(index, 900..6000), 0);
        });
    }

    #[test]
    fn the_capacity_wins_over_heat() {
        with_70_of_100(|index, usage| {
            (0..7).for_each(|number| usage.slot(item(number)).note_use(200));
            assert_eq!(index.make_room(97, usage, 200).len(), 67);
            assert!((4..7).all(|number| index.contains(item(number))));
        });
    }
}
