//! A bit for each key of a join's other side. It may pass a key that was never added, and always passes one that was.
//!
//! Neighbouring keys have neighbouring bits. So keys from a range no wider than the filter never collide, and sorted
//! rows read it in order.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tailrace_store::{Value, Vector, segment::Bounds};

use crate::{Stop, selection};

/// Over words that begin as zero, and whose number is a power of two. Processes can share them.
#[derive(Clone, Copy)]
pub struct KeyFilter<'a>(pub &'a [AtomicU64]);

impl<'a> KeyFilter<'a> {
    /// How many words suit so many keys, when so many rows are tested. It is between 512 bytes and 16 MiB.
    pub fn words_for(keys: f64, rows: f64) -> usize {
        let bits = (rows * 8.0).min(f64::from(1 << 23)).max(keys * 16.0);
        (bits as usize / 64).clamp(1 << 6, 1 << 21).next_power_of_two()
    }

    #[inline]
    fn word(self, key: i64) -> &'a AtomicU64 {
        const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;
        let (block, shift) = (key as u64 >> 6, self.0.len().trailing_zeros());
        let offset = (block >> shift).wrapping_mul(SPREAD) >> 32;
        &self.0[block.wrapping_add(offset) as usize & self.0.len().wrapping_sub(1)]
    }

    #[inline]
    pub fn add(self, key: i64) {
        if !self.may_contain(key) {
            self.word(key).fetch_or(1 << (key & 63), Relaxed);
        }
    }

    #[inline]
    fn may_contain(self, key: i64) -> bool {
        self.word(key).load(Relaxed) >> (key & 63) & 1 != 0
    }

    pub fn retain(self, vector: &Vector, rows: &mut Vec<u32>) -> Result<(), Stop> {
        selection::retain_words(vector, selection::words_of(vector)?.0, rows, |key| self.may_contain(key));
        Ok(())
    }

    /// False if no key lies within the bounds.
    pub fn may_meet(self, bounds: Bounds<'_>) -> bool {
        match (bounds.lowest, bounds.highest) {
            (Value::Word(low), Value::Word(high)) if high.abs_diff(low) / 64 < self.0.len() as u64 => {
                (low >> 6..=high >> 6).any(|block| self.word(block << 6).load(Relaxed) != 0)
            }
            _ => bounds.may_have_values,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passes_every_key_and_few_others() {
        for (first, step) in
            [(-2000, 7), (i64::MIN, 13), (i64::MAX - 3000, 9), (0, 1_000_003), (1 << 40, 86_400_001)]
        {
            let words = Vec::from_iter((0..KeyFilter::words_for(300.0, 0.0)).map(|_| AtomicU64::new(0)));
            let (filter, keys) = (KeyFilter(&words), (0..300).map(|at| first + at * step));
            keys.clone().for_each(|key| filter.add(key));
            for key in keys.clone() {
                let bounds = Bounds {
                    lowest: Value::Word(key.saturating_sub(70)),
                    highest: Value::Word(key),
                    ..Bounds::UNKNOWN
                };
                assert!(filter.may_contain(key) && filter.may_meet(bounds), "{key}");
            }
            assert!(keys.filter(|key| filter.may_contain(key + 1)).count() < 60, "{first} by {step}");
        }
    }
}
