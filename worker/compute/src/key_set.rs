//! The integers of an IN list.

use std::ops::RangeInclusive;

use foldhash::HashSet;
use tailrace_store::{Value, segment::Bounds};

/// A bitmap is used if it takes at most this much, or no more than the keys themselves.
const SMALL_BITMAP_BITS: u64 = 1 << 16;

pub struct KeySet {
    range: RangeInclusive<i64>,
    members: Members,
}

enum Members {
    /// By distance from the lowest.
    Bitmap(Vec<u64>),
    Hashed(HashSet<i64>),
}

impl KeySet {
    pub fn new(keys: &[i64]) -> Self {
        let (lowest, highest) =
            keys.iter().fold((i64::MAX, i64::MIN), |(low, high), &key| (low.min(key), high.max(key)));
        let (span, count) = (highest.abs_diff(lowest), keys.len() as u64);
        let members = if span < SMALL_BITMAP_BITS.max(count * 64) && count > 0 {
            let mut bits = vec![0; span as usize / 64 + 1];
            keys.iter()
                .map(|key| key.abs_diff(lowest) as usize)
                .for_each(|at| bits[at / 64] |= 1 << (at % 64));
            Members::Bitmap(bits)
        } else {
            Members::Hashed(keys.iter().copied().collect())
        };
        Self { range: lowest..=highest, members }
    }

    #[inline]
    pub(crate) fn contains(&self, key: i64) -> bool {
        match &self.members {
            Members::Bitmap(bits) => has_bit(bits, key.wrapping_sub(*self.range.start())),
            Members::Hashed(keys) => keys.contains(&key),
        }
    }

    /// False if no member lies within the bounds.
    pub(crate) fn may_meet(&self, bounds: Bounds<'_>) -> bool {
        const MAX_CHECKED: usize = 1024;
        let (Value::Word(low), Value::Word(high)) = (bounds.lowest, bounds.highest) else {
            return bounds.may_have_values;
        };
        let (low, high) = (low.max(*self.range.start()), high.min(*self.range.end()));
        let word = |key: i64| key.abs_diff(*self.range.start()) as usize / 64;
        low <= high
            && match &self.members {
                Members::Bitmap(bits) => bits[word(low)..=word(high)].iter().any(|&bits| bits != 0),
                Members::Hashed(keys) => {
                    keys.len() > MAX_CHECKED || keys.iter().any(|key| (low..=high).contains(key))
                }
            }
    }
}

/// A distance that has wrapped around lies past the bitmap, or in its unused end.
#[inline]
fn has_bit(bits: &[u64], distance: i64) -> bool {
    bits.get(distance as usize / 64).is_some_and(|word| word >> (distance & 63) & 1 != 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holds_its_keys_and_no_others_at_any_spread() {
        let edges = [i64::MIN, i64::MIN + 1, -65, -1, 0, 1, 63, 64, 1 << 40, i64::MAX - 1, i64::MAX];
        for chosen in 0..1u32 << edges.len() {
            let keys =
                Vec::from_iter((0..edges.len()).filter(|at| chosen >> at & 1 != 0).map(|at| edges[at]));
            let set = KeySet::new(&keys);
            for key in edges {
                assert_eq!(set.contains(key), keys.contains(&key), "{key} in {keys:?}");
                let bounds =
                    Bounds { lowest: Value::Word(key), highest: Value::Word(key), ..Bounds::UNKNOWN };
                assert!(set.may_meet(bounds) || !keys.contains(&key), "{key} in {keys:?}");
            }
        }
    }
}
