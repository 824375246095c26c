//! Decides when lookups have missed enough of something for the node to fetch it whole.
//!
//! A slice or a leaf is quick to fetch, but a backend has to map each by itself. Whole columns and parts make warm
//! lookups cheaper, and need far fewer requests in the end.

use std::{mem, num::NonZeroUsize, ops::Range};

use lru::LruCache;
use tailrace_shared::Cached;
use tailrace_store::FileKind;

/// An extent has about 16 slices, and a part 512 leaves.
const SLICE_MISSES: u32 = 3;
const LEAF_MISSES: u32 = 16;
/// After this many neighbours of a leaf, a scan is taken to go on through the part.
const NEIGHBOUR_MISSES: u32 = 3;
/// About the most that a promotion adds to the cache.
const WHOLE_BYTES: u64 = 8 << 20;
const COUNTED: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();

pub(super) struct Promotions(LruCache<Cached, Misses>);

/// How the pieces of one whole have been missed.
#[derive(Default)]
struct Misses {
    count: u32,
    last_leaf: Range<u64>,
    /// How many leaves in a row have been next to the one before.
    neighbours: u32,
}

impl Default for Promotions {
    fn default() -> Self {
        Self(LruCache::sparse(COUNTED))
    }
}

impl Promotions {
    /// Counts a miss in a cache of this size and capacity, and returns the wholes that are now due.
    pub(super) fn note_miss(&mut self, item: Cached, size: u64, capacity: u64) -> Vec<Cached> {
        let (mut wholes, due) = match item {
            Cached::Leaf(file, ..) => (vec![Cached::File(FileKind::Leaves.named(file))], LEAF_MISSES),
            // A wide table's other columns are fetched whole by the lookups that need many of their slices.
            Cached::Slice(file, slice) => {
                let columns = (1..=64).filter(|&number| slice.has_column(number));
                (columns.map(|number| Cached::Column(file, slice.extent, number)).collect(), SLICE_MISSES)
            }
            _ => return Vec::new(),
        };
        wholes.retain(|whole| {
            let misses = self.0.get_or_insert_mut(*whole, Misses::default);
            misses.count += 1;
            if let Cached::Leaf(_, offset, length) = item {
                let last = mem::replace(&mut misses.last_leaf, offset..offset + u64::from(length));
                let is_next = !last.is_empty() && (last.end == offset || last.start == misses.last_leaf.end);
                misses.neighbours = if is_next { misses.neighbours + 1 } else { 0 };
            }
            // Scattered lookups would only push each other's wholes out of a full cache.
            let is_due = misses.count >= due && size + WHOLE_BYTES < capacity / 2
                || misses.neighbours >= NEIGHBOUR_MISSES && 8 * WHOLE_BYTES <= capacity;
            is_due && self.0.pop(whole).is_some()
        });
        wholes
    }
}

#[cfg(test)]
mod tests {
    use tailrace_model::FileId;

    use super::*;

    /// Returns which misses of these leaves bring their part.
    fn promoting(leaves: impl Iterator<Item = u64>, size: u64) -> Vec<usize> {
        let mut promotions = Promotions::default();
        let due =
            leaves.map(|leaf| promotions.note_miss(Cached::Leaf(FileId(1), 10 * leaf, 10), size, 1 << 30));
        let part = [Cached::File(FileKind::Leaves.named(FileId(1)))];
        due.enumerate().filter_map(|(at, due)| (due == part).then_some(at)).collect()
    }

    #[test]
    fn scattered_misses_bring_a_part_only_into_a_cache_with_room_and_a_scan_always() {
        let scattered = || (0..20).map(|n| 3 * n);
        assert_eq!([0, 1 << 29].map(|size| promoting(scattered(), size)), [vec![15], vec![]]);
        assert_eq!([promoting(0..6, 1 << 29), promoting((0..6).rev(), 1 << 29)], [[3], [3]]);
    }
}
