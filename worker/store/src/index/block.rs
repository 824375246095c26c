//! A block of keys in order, each with its row id, searched in place in a mapped file.
//!
//! Keys of one length are stored without the bytes in which they all agree, and row ids as distances from the
//! lowest. An integer key and its row then take about six bytes.

use std::{cell::Cell, ops::Range};

use bytes::{Buf, Bytes};
use tailrace_model::{
    FileId, RowId,
    key::{Key, KeyRange},
};

use crate::{Result, envelope::Envelope};

pub(crate) const ENVELOPE: Envelope = Envelope { what: "an index file", magic: b"TRKY", version: 1 };
const END_BYTES: usize = 4;
/// Follows the entries, so that any field can be read as a word.
const PADDING: [u8; 8] = [0; 8];
/// Keys are often asked for in order, so a search first looks this far beyond where the last one ended.
const NEARBY: usize = 16;

pub struct KeyBlock {
    count: usize,
    lowest_row: u64,
    /// One of the keys, and for each of its bytes whether another key differs there. Empty if lengths differ.
    template: Bytes,
    varies: Bytes,
    /// An entry is a key's bytes that vary, or else the end of the key in `keys`, and then a row.
    key_bytes: usize,
    row_bytes: usize,
    entries: Bytes,
    keys: Bytes,
    last_found: Cell<usize>,
}

impl KeyBlock {
    /// Encodes sorted entries.
    pub(crate) fn encode(id: FileId, entries: &[(Key, RowId)]) -> Result<Vec<u8>> {
        let first = entries.first().map(|(key, _)| &key[..]);
        let template =
            first.filter(|first| entries.iter().all(|(key, _)| key.len() == first.len())).unwrap_or_default();
        let (mut differences, mut lowest, mut highest) = (vec![0; template.len()], u64::MAX, 0);
        for (key, row) in entries {
            differences
                .iter_mut()
                .zip(template.iter().zip(key))
                .for_each(|(all, (ours, theirs))| *all |= ours ^ theirs);
            (lowest, highest) = (lowest.min(row.0), highest.max(row.0));
        }
        let varying = Vec::from_iter((0..template.len()).filter(|&at| differences[at] != 0));
        let row_bytes = 8 - highest.saturating_sub(lowest).leading_zeros() as usize / 8;
        ENVELOPE.seal(id, |file| {
            file.extend(
                [entries.len(), template.len(), row_bytes]
                    .into_iter()
                    .flat_map(|it| (it as u32).to_le_bytes()),
            );
            file.extend(lowest.to_le_bytes());
            file.extend_from_slice(template);
            file.extend(differences.iter().map(|&bits| u8::from(bits != 0)));
            file.reserve(entries.len() * (varying.len() + row_bytes) + 64);
            let mut end = 0;
            for (key, row) in entries {
                let key = &key[..];
                if template.is_empty() {
                    end += key.len() as u32;
                    file.extend(end.to_be_bytes());
                }
                file.extend(varying.iter().map(|&at| key[at]));
                file.extend((row.0 - lowest).to_be_bytes().into_iter().skip(8 - row_bytes));
            }
            file.extend(PADDING);
            if template.is_empty() {
                entries.iter().for_each(|(key, _)| file.extend_from_slice(key));
            }
            Ok(())
        })
    }

    /// Checks a block's checksum, and opens it.
    pub fn open(id: FileId, file: &Bytes) -> Result<Self> {
        ENVELOPE.verify(id, file)?;
        Self::open_verified(file)
    }

    /// Opens a block whose checksum has been checked already.
    pub fn open_verified(file: &Bytes) -> Result<Self> {
        Self::parse(ENVELOPE.body(file)?).ok_or(ENVELOPE.damaged())
    }

    fn parse(mut body: Bytes) -> Option<Self> {
        let [count, width, row_bytes] = [(); 3].map(|()| body.try_get_u32_le().ok().map(|it| it as usize));
        let (count, width, row_bytes) = (count?, width?, row_bytes.filter(|&bytes| bytes <= 8)?);
        let lowest_row = body.try_get_u64_le().ok()?;
        let mut take = |bytes: usize| (bytes <= body.len()).then(|| body.split_to(bytes));
        let (template, varies) = (take(width)?, take(width)?);
        let key_bytes = if width == 0 { END_BYTES } else { varies.iter().filter(|&&it| it != 0).count() };
        let entries = take(count.checked_mul(key_bytes + row_bytes)? + PADDING.len())?;
        let (keys, last_found) = (body, Cell::new(0));
        Some(Self { count, lowest_row, template, varies, key_bytes, row_bytes, entries, keys, last_found })
    }

    pub(super) fn count(&self) -> usize {
        self.count
    }

    /// Finds the first entry whose key is at least this one, or else the last entry.
    pub(super) fn first_not_below(&self, key: &[u8]) -> usize {
        self.between(key, key).start.min(self.count.saturating_sub(1))
    }

    /// Finds the first among these positions, which have one key, whose row is at least `from`.
    pub(super) fn first_row_from(&self, positions: Range<usize>, from: RowId) -> usize {
        partition_point(positions, |at| self.row(at) < from)
    }

    /// Finds the positions of the entries in a range of keys.
    pub(super) fn positions(&self, range: &KeyRange) -> Range<usize> {
        self.between(&range.start, &range.end)
    }

    fn between(&self, start: &[u8], end: &[u8]) -> Range<usize> {
        if self.template.is_empty() {
            return self.search([start, end].map(|key| move |at| self.whole_key(at) < key));
        }
        let probes = [start, end].map(|key| self.probe(key));
        if self.key_bytes < 8 {
            return self.search(probes.map(|(prefix, passes_equal)| {
                let word = prefix.iter().fold(0, |word, &byte| word << 8 | u64::from(byte));
                let limit = (word + u64::from(passes_equal)) << (8 * (self.key_bytes - prefix.len()));
                move |at| self.number(at, 0, self.key_bytes) < limit
            }));
        }
        self.search(probes.map(|(prefix, passes_equal)| {
            move |at| {
                let order = self.entry(at)[..prefix.len()].cmp(&prefix);
                order.is_lt() || passes_equal && order.is_eq()
            }
        }))
    }

    /// Reduces a key to the varying bytes that decide which entries are below it. The flag says whether entries that
    /// begin with those bytes are below it too.
    fn probe(&self, key: &[u8]) -> (Key, bool) {
        let mut prefix = Key::new();
        for ((&byte, &common), &varies) in key.iter().zip(&self.template).zip(&self.varies) {
            if varies != 0 {
                prefix.push(byte);
            } else if byte != common {
                return (prefix, byte > common);
            }
        }
        (prefix, key.len() > self.template.len())
    }

    fn search(&self, [is_before, is_before_end]: [impl Fn(usize) -> bool; 2]) -> Range<usize> {
        let near = self.last_found.get()..self.count.min(self.last_found.get() + NEARBY);
        let is_near = near.start.checked_sub(1).is_none_or(&is_before)
            && (near.end == self.count || !is_before(near.end));
        let start = partition_point(if is_near { near } else { 0..self.count }, is_before);
        self.last_found.set(start);
        // Most ranges are short, so the end is looked for nearby first.
        let mut reach = 1;
        while start + reach < self.count && is_before_end(start + reach) {
            reach *= 2;
        }
        start..partition_point(start + reach / 2..self.count.min(start + reach), is_before_end)
    }

    #[inline]
    fn entry(&self, at: usize) -> &[u8] {
        &self.entries[at * (self.key_bytes + self.row_bytes)..]
    }

    /// A big-endian field of an entry.
    #[inline]
    fn number(&self, at: usize, offset: usize, bytes: usize) -> u64 {
        let word = self.entry(at)[offset..].first_chunk().map_or(0, |&word| u64::from_be_bytes(word));
        word.checked_shr(64 - 8 * bytes as u32).unwrap_or(0)
    }

    #[inline]
    pub(super) fn row(&self, at: usize) -> RowId {
        RowId(self.lowest_row.wrapping_add(self.number(at, self.key_bytes, self.row_bytes)))
    }

    #[inline]
    fn whole_key(&self, at: usize) -> &[u8] {
        let end = |at| self.number(at, 0, END_BYTES) as usize;
        self.keys.get(at.checked_sub(1).map_or(0, end)..end(at)).unwrap_or_default()
    }

    #[inline]
    pub(super) fn key(&self, at: usize) -> Key {
        if self.template.is_empty() {
            return Key::from_slice(self.whole_key(at));
        }
        let mut key = Key::from_slice(&self.template);
        let varying = key.iter_mut().zip(&self.varies).filter(|(_, varies)| **varies != 0);
        varying.zip(self.entry(at)).for_each(|((byte, _), &stored)| *byte = stored);
        key
    }
}

/// The first position at which `is_before` is false.
fn partition_point(
    Range { start: mut low, end: mut high }: Range<usize>,
    is_before: impl Fn(usize) -> bool,
) -> usize {
    while low < high {
        let middle = low + (high - low) / 2;
        (low, high) = if is_before(middle) { (middle + 1, high) } else { (low, middle) };
    }
    low
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::StoreError;

    const ID: FileId = FileId(7);

    fn file(entries: &[(&str, u64)]) -> Vec<u8> {
        let entries: Vec<_> =
            entries.iter().map(|&(key, row)| (Key::from(key.as_bytes()), RowId(row))).collect();
        KeyBlock::encode(ID, &entries).unwrap()
    }

    fn find<'a>(block: &'a KeyBlock, key: &[u8], from: u64) -> impl Iterator<Item = u64> + use<'a> {
        let equal = block.between(key, &[key, &[0]].concat());
        (block.first_row_from(equal.clone(), RowId(from))..equal.end).map(|at| block.row(at).0)
    }

    #[test]
    fn finds_each_row_of_a_key() {
        for last in ["c", "ccc"] {
            let index =
                KeyBlock::open(ID, &file(&[("a", 9), ("b", 2), ("b", 5), ("b", 7), (last, 1)]).into())
                    .unwrap();
            let find = |key: &str, from| Vec::from_iter(find(&index, key.as_bytes(), from));
            assert_eq!(find("b", 0), [2, 5, 7]);
            assert_eq!(find("b", 3), [5, 7]);
            assert_eq!(find(last, 0), [1]);
            assert_eq!(find("", 0), [0; 0]);
            assert_eq!(find("d", 0), [0; 0]);
        }
    }

    #[test]
    fn every_range_is_found_whichever_bytes_vary() {
        let keys = |pattern: &str| {
            let fill = |letter: char, round: usize| {
                Vec::from_iter(pattern.bytes().enumerate().map(|(at, byte)| match byte {
                    b'?' => [0, letter as u8, 255][(round + at * round / 3) % 3],
                    fixed => fixed,
                }))
            };
            Vec::from_iter((0..18).map(|round| Key::from(fill(['k', 'n'][round / 9], round))))
        };
        for pattern in ["m", "?", "m?m", "?m?", "m???m????", "????m????", "?????m?????m"] {
            let mut entries =
                Vec::from_iter(keys(pattern).into_iter().zip((0..).map(|row| RowId(700 + row * 90))));
            entries.sort();
            let index = KeyBlock::open(ID, &KeyBlock::encode(ID, &entries).unwrap().into()).unwrap();
            assert_eq!(Vec::from_iter((0..entries.len()).map(|at| (index.key(at), index.row(at)))), entries);

            let mut probes = vec![Key::new()];
            for (key, length) in
                entries.iter().flat_map(|(key, _)| (0..=key.len()).map(move |length| (key, length)))
            {
                probes.extend(
                    [0, b'l', b'm', b'n', 255].map(|last| Key::from([&key[..length], &[last]].concat())),
                );
            }
            probes.sort();
            let below = |probe: &Key| entries.partition_point(|(key, _)| key < probe);
            for (start, end) in
                probes.iter().zip(&probes[1..]).chain(probes.iter().zip(&probes[probes.len() / 3..]))
            {
                assert_eq!(
                    index.between(start, end),
                    below(start)..below(end),
                    "{pattern} {start:?} {end:?}"
                );
            }
        }
    }

    #[test]
    fn any_flipped_byte_is_noticed() {
        let whole = file(&[("a", 1), ("bb", 2)]);
        for at in 0..whole.len() {
            let mut damaged = whole.clone();
            damaged[at] ^= 1;
            assert!(matches!(KeyBlock::open(ID, &damaged.into()), Err(StoreError::Damaged(_))));
        }
    }

    #[test]
    fn fuzz_no_bytes_under_a_right_checksum_crash_a_search() {
        let long = ["0123456789a", "1234567890b", "2345678901c"].map(|key| (key, u64::MAX - 5));
        let samples =
            [&[("aa", 9), ("ab", 2), ("ab", 500)][..], &[("", 1), ("b", 2), ("ccc", 3)], &long, &[]];
        tailrace_testkit::fuzz::run(&samples.map(file), 100_000, |mut bytes, _| {
            bytes.truncate(bytes.len().saturating_sub(4));
            bytes.extend(crate::envelope::checksum(ID, &bytes).to_le_bytes());
            let Ok(index) = KeyBlock::open(ID, &bytes.into()) else { return false };
            let stored = (0..index.count.min(8)).map(|at| index.key(at));
            for key in stored.chain(["", "ab", "1234567890b!"].map(|key| Key::from(key.as_bytes()))) {
                assert!(find(&index, &key, 2).take(100).count() <= index.count);
            }
            true
        });
    }

    #[test]
    fn a_newer_format_is_refused() {
        let newer = Envelope { version: 2, ..ENVELOPE }.seal(ID, |_| Ok(())).unwrap();
        assert!(matches!(KeyBlock::open(ID, &newer.into()), Err(StoreError::NewerFormat { found: 2, .. })));
    }
}
