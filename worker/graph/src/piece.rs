//! The one format of chunks, dictionaries and deltas, read in place. docs/formats.md describes it.
//!
//! A vertex is the number of a key. A piece gives keys to a range of vertices, and has entries for some vertices
//! in compressed sparse rows. Either part may be empty.

use std::{collections::BTreeSet, ops::Range};

use bytes::{Buf, BufMut, Bytes};
use tailrace_model::RowId;
use tailrace_store::{Result, StoreError};

pub(crate) const DAMAGED: StoreError = StoreError::Damaged("a graph's file");
const LINK_BYTES: usize = 12;
const ROW_BITS: u32 = 48;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum EntryKind {
    /// The rows that have the vertex's key.
    Node,
    Out,
    In,
}

pub(crate) const ENTRY_KINDS: [EntryKind; 3] = [EntryKind::Node, EntryKind::Out, EntryKind::In];

/// The row that an entry came from, and the position of its table in the generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SourceRow(pub(crate) u64);

impl SourceRow {
    pub(crate) fn new(source: usize, row: RowId) -> Self {
        Self((source as u64) << ROW_BITS | row.0)
    }

    #[inline]
    pub(crate) fn source(self) -> usize {
        (self.0 >> ROW_BITS) as usize
    }

    #[inline]
    pub(crate) fn row(self) -> RowId {
        RowId(self.0 & ((1 << ROW_BITS) - 1))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Entry {
    pub(crate) kind: EntryKind,
    pub(crate) vertex: u32,
    /// The edge's other end.
    pub(crate) other: u32,
    pub(crate) origin: SourceRow,
    pub(crate) weight: f64,
}

impl Entry {
    /// Whether its weight would make a shortest path wrong.
    pub(crate) fn has_invalid_weight(&self) -> bool {
        self.kind == EntryKind::Out && (self.weight < 0.0 || self.weight.is_nan())
    }
}

#[derive(Clone, Default)]
struct Rows {
    offsets: Bytes,
    links: Bytes,
    /// Empty if all are 1.
    weights: Bytes,
}

#[derive(Clone)]
pub(crate) struct Piece {
    /// The vertices whose keys it has.
    pub(crate) named: Range<u32>,
    key_ends: Bytes,
    key_order: Bytes,
    keys: Bytes,
    first: u32,
    count: usize,
    /// The vertices that have entries. Empty if they are `count` from `first` on.
    listed: Bytes,
    kinds: [Rows; 3],
    invalid_weights: Bytes,
}

#[inline]
fn number(section: &[u8], at: usize) -> u32 {
    section.as_chunks().0.get(at).map_or(0, |&bytes| u32::from_le_bytes(bytes))
}

impl Piece {
    /// Encodes a piece's body. `keys` are those of the vertices from `first_key` on. With `dense`, every vertex in
    /// that range gets a row.
    pub(crate) fn encode(
        first_key: u32,
        keys: &[&[u8]],
        entries: &[Entry],
        dense: Option<Range<u32>>,
    ) -> Vec<u8> {
        let mut vertices =
            dense.clone().map_or_else(|| entries.iter().map(|it| it.vertex).collect(), Vec::from_iter);
        vertices.sort_unstable();
        vertices.dedup();
        let mut order = Vec::from_iter(0..keys.len() as u32);
        order.sort_unstable_by_key(|&at| keys[at as usize]);

        let mut body = Vec::with_capacity(entries.len() * LINK_BYTES + vertices.len() * 16);
        body.put_u32_le(first_key);
        body.put_u32_le(dense.as_ref().map_or(0, |range| range.start));
        let mut section = |write: &dyn Fn(&mut Vec<u8>)| {
            let start = body.len();
            body.put_u64_le(0);
            write(&mut body);
            let length = (body.len() - start - 8) as u64;
            body[start..][..8].copy_from_slice(&length.to_le_bytes());
        };
        section(&|out| {
            let mut end = 0;
            for key in keys {
                end += key.len();
                out.put_u32_le(end as u32);
            }
        });
        section(&|out| order.iter().for_each(|&at| out.put_u32_le(at)));
        section(&|out| keys.iter().for_each(|key| out.put_slice(key)));
        section(&|out| {
            vertices.iter().filter(|_| dense.is_none()).for_each(|&vertex| out.put_u32_le(vertex))
        });
        let row_of = |entry: &Entry| match &dense {
            Some(range) => (entry.vertex - range.start) as usize,
            None => vertices.partition_point(|&vertex| vertex < entry.vertex),
        };
        for kind in ENTRY_KINDS {
            let own = || entries.iter().filter(move |entry| entry.kind == kind);
            let mut starts = vec![0u32; vertices.len() + 1];
            own().for_each(|entry| starts[row_of(entry) + 1] += 1);
            (0..vertices.len()).for_each(|row| starts[row + 1] += starts[row]);
            // Writes each entry's field in its place among those of its vertex.
            let scatter = |out: &mut Vec<u8>, width: usize, put: fn(&mut [u8], &Entry)| {
                let (first, mut next) = (out.len(), starts.clone());
                out.resize(first + width * starts[vertices.len()] as usize, 0);
                for entry in own() {
                    let place = &mut next[row_of(entry)];
                    put(&mut out[first + width * *place as usize..], entry);
                    *place += 1;
                }
            };
            section(&|out| starts.iter().for_each(|&start| out.put_u32_le(start)));
            section(&|out| {
                scatter(out, LINK_BYTES, |mut place, entry| {
                    place.put_u32_le(entry.other);
                    place.put_u64_le(entry.origin.0);
                });
            });
            section(&|out| {
                if own().any(|entry| entry.weight != 1.0) {
                    scatter(out, size_of::<f64>(), |mut place, entry| place.put_f64_le(entry.weight));
                }
            });
        }
        section(&|out| {
            let invalid_weights = BTreeSet::from_iter(
                entries.iter().filter(|it| it.has_invalid_weight()).map(|entry| entry.vertex),
            );
            invalid_weights.into_iter().for_each(|vertex| out.put_u32_le(vertex));
        });
        body
    }

    pub(crate) fn open(body: Bytes) -> Result<Self> {
        Self::parse(body).ok_or(DAMAGED)
    }

    fn parse(mut body: Bytes) -> Option<Self> {
        let (first_key, first) = (body.try_get_u32_le().ok()?, body.try_get_u32_le().ok()?);
        let mut section = || {
            let length = usize::try_from(body.try_get_u64_le().ok()?).ok()?;
            (length <= body.len()).then(|| body.split_to(length))
        };
        let (key_ends, key_order, keys, listed) = (section()?, section()?, section()?, section()?);
        let mut rows = || Some(Rows { offsets: section()?, links: section()?, weights: section()? });
        let kinds = [rows()?, rows()?, rows()?];
        let named = first_key..first_key.checked_add((key_ends.len() / 4).try_into().ok()?)?;
        let count = (kinds[0].offsets.len() / 4).checked_sub(1)?;
        Some(Self {
            named,
            key_ends,
            key_order,
            keys,
            first,
            count,
            listed,
            kinds,
            invalid_weights: section()?,
        })
    }

    /// Returns the key of a vertex in `named`.
    #[inline]
    pub(crate) fn key(&self, vertex: u32) -> &[u8] {
        let (at, end) = ((vertex - self.named.start) as usize, |at| number(&self.key_ends, at) as usize);
        self.keys.get(at.checked_sub(1).map_or(0, end)..end(at)).unwrap_or_default()
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.named.clone().map(|vertex| self.key(vertex))
    }

    pub(crate) fn find(&self, key: &[u8]) -> Option<u32> {
        let (order, vertex) = (self.key_order.as_chunks().0, |at: &[u8; 4]| {
            self.named.start.saturating_add(u32::from_le_bytes(*at))
        });
        order.binary_search_by(|at| self.key(vertex(at)).cmp(key)).ok().map(|found| vertex(&order[found]))
    }

    /// The first row whose vertex is at least this one.
    #[inline]
    fn row_from(&self, vertex: u32) -> usize {
        match self.listed.as_chunks().0 {
            [] => (vertex.saturating_sub(self.first) as usize).min(self.count),
            listed => listed.partition_point(|&it| u32::from_le_bytes(it) < vertex),
        }
    }

    #[inline]
    fn vertex_of(&self, row: usize) -> u32 {
        if self.listed.is_empty() { self.first.wrapping_add(row as u32) } else { number(&self.listed, row) }
    }

    #[inline]
    fn row(&self, kind: EntryKind, vertex: u32, row: Option<usize>) -> impl Iterator<Item = Entry> {
        let Rows { offsets, links, weights } = &self.kinds[kind as usize];
        let range = row.map_or(0..0, |row| number(offsets, row) as usize..number(offsets, row + 1) as usize);
        let links = links.as_chunks::<LINK_BYTES>().0.get(range.clone()).unwrap_or_default();
        links.iter().zip(range).map(move |(&[a, b, c, d, origin @ ..], at)| Entry {
            kind,
            vertex,
            other: u32::from_le_bytes([a, b, c, d]),
            origin: SourceRow(u64::from_le_bytes(origin)),
            weight: weights.as_chunks().0.get(at).map_or(1.0, |&bytes| f64::from_le_bytes(bytes)),
        })
    }

    #[inline]
    pub(crate) fn entries_of(&self, kind: EntryKind, vertex: u32) -> impl Iterator<Item = Entry> {
        let row =
            Some(self.row_from(vertex)).filter(|&row| row < self.count && self.vertex_of(row) == vertex);
        self.row(kind, vertex, row)
    }

    /// Brings a vertex's links into the processor's cache, by reading a byte from both ends.
    #[inline]
    pub(crate) fn prefetch(&self, kind: EntryKind, vertex: u32) -> u8 {
        let (Rows { offsets, links, .. }, row) = (&self.kinds[kind as usize], self.row_from(vertex));
        let byte = |row| links.get(number(offsets, row) as usize * LINK_BYTES).copied().unwrap_or(0);
        byte(row) ^ byte(row + 1)
    }

    pub(crate) fn entries_in(&self, vertices: Range<u32>) -> impl Iterator<Item = Entry> {
        let rows = self.row_from(vertices.start)..self.row_from(vertices.end);
        rows.flat_map(move |row| {
            ENTRY_KINDS.into_iter().flat_map(move |kind| self.row(kind, self.vertex_of(row), Some(row)))
        })
    }

    /// The edges whose weight is negative or NaN.
    pub(crate) fn invalid_weights(&self) -> impl Iterator<Item = Entry> {
        let vertices = self.invalid_weights.as_chunks().0.iter().map(|&bytes| u32::from_le_bytes(bytes));
        vertices.flat_map(|vertex| self.entries_of(EntryKind::Out, vertex)).filter(Entry::has_invalid_weight)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_and_entries_come_back_and_a_short_file_is_refused() {
        let entry = |kind, vertex, weight| Entry {
            kind,
            vertex,
            other: 9,
            origin: SourceRow::new(3, RowId(vertex.into())),
            weight,
        };
        let given = [
            entry(EntryKind::In, 21, 1.0),
            entry(EntryKind::Out, 21, -2.5),
            entry(EntryKind::Node, 17, 1.0),
            entry(EntryKind::Out, 31, 1.0),
        ];
        for dense in [None, Some(16..32)] {
            let body = Bytes::from(Piece::encode(5, &[b"m", b"", b"az"], &given, dense));
            let piece = Piece::open(body.clone()).unwrap();
            assert_eq!(
                [&b"m"[..], b"", b"az", b"a"].map(|key| piece.find(key)),
                [Some(5), Some(6), Some(7), None]
            );
            assert_eq!(Vec::from_iter(piece.entries_in(0..99)), [2, 1, 0, 3].map(|at| given[at]));
            assert_eq!(Vec::from_iter(piece.entries_in(18..31)), [given[1], given[0]]);
            let found = (0..99).flat_map(|vertex| piece.entries_of(EntryKind::Out, vertex));
            assert_eq!(Vec::from_iter(found), [given[1], given[3]]);
            assert_eq!(Vec::from_iter(piece.invalid_weights()), [given[1]]);
            assert!((0..body.len()).all(|length| Piece::open(body.slice(..length)).is_err()));
        }
    }
}
