//! A sorted run's Bloom filter, which is probed in place. Each key sets bits in one word, so a probe reads only that.

use twox_hash::XxHash64;

use crate::Envelope;

pub const ENVELOPE: Envelope = Envelope { what: "an index's filter", magic: b"TRBF", version: 1 };
/// With these, about one in eighty absent keys passes.
const BITS_PER_KEY: u64 = 12;
const PROBES: u32 = 5;

/// Returns the number of a key's word, and its bits there.
#[inline]
fn bits_of(key: &[u8], words: usize) -> (usize, u64) {
    let hash = XxHash64::oneshot(0, key);
    let bits = (0..PROBES).fold(0, |bits, probe| bits | 1 << (hash >> (6 * probe) & 63));
    ((((hash >> 32) * words as u64) >> 32) as usize, bits)
}

pub(super) fn empty(keys: u64) -> Vec<u64> {
    vec![0; (keys * BITS_PER_KEY).div_ceil(64).max(1) as usize]
}

pub(super) fn insert(words: &mut [u64], key: &[u8]) {
    let (at, bits) = bits_of(key, words.len());
    words[at] |= bits;
}

/// Returns false only if the filter with this body was not given the key.
#[inline]
pub fn may_hold(body: &[u8], key: &[u8]) -> bool {
    let (words, _) = body.as_chunks();
    let (at, bits) = bits_of(key, words.len());
    words.get(at).is_none_or(|&word| u64::from_le_bytes(word) & bits == bits)
}
