//! Gathers the entries and the new keys of a piece.

use std::mem;

use foldhash::fast::RandomState;
use indexmap::IndexSet;
use tailrace_model::key::Key;

use crate::{
    input::{KEY_HEAD_BYTES, NodeOrEdge},
    piece::{Entry, EntryKind, Piece, SourceRow},
};

/// The pieces that have keys, in the order of their vertices.
#[derive(Default)]
pub(crate) struct Dictionary(pub(crate) Vec<Piece>);

impl Dictionary {
    pub(crate) fn len(&self) -> u32 {
        self.0.last().map_or(0, |last| last.named.end)
    }

    pub(crate) fn push(&mut self, piece: &Piece) {
        if !piece.named.is_empty() {
            self.0.push(piece.clone());
        }
    }

    pub(crate) fn find(&self, key: &[u8]) -> Option<u32> {
        self.0.iter().find_map(|piece| piece.find(key))
    }

    #[inline]
    pub(crate) fn key(&self, vertex: u32) -> &[u8] {
        self.0.iter().find(|piece| piece.named.contains(&vertex)).map_or(&[], |piece| piece.key(vertex))
    }
}

#[derive(Default)]
pub(crate) struct PieceBuilder {
    pub(crate) known: Dictionary,
    pub(crate) keys: IndexSet<Key, RandomState>,
    pub(crate) entries: Vec<Entry>,
    /// For keys that are one small integer: by the rest of the key and then by the integer, the vertex plus one. It
    /// fits the processor's cache long after `keys` does not.
    by_integer: Vec<([u8; HEAD_BYTES], Vec<u32>)>,
}

const HEAD_BYTES: usize = KEY_HEAD_BYTES + 4;
const MAX_INTEGER_TABLES: usize = 4;

impl PieceBuilder {
    pub(crate) fn after(known: Dictionary) -> Self {
        Self { known, ..Self::default() }
    }

    fn vertex(&mut self, key: &Key) -> u32 {
        let Some((head, &[a, b, c, d])) = key.split_first_chunk() else { return self.look_up(key) };
        let (integer, room) = (u32::from_be_bytes([a, b, c, d]) as usize, 4 * self.keys.len());
        let known = self.by_integer.iter().position(|(known, _)| known == head);
        if let Some(&next @ 1..) = known.and_then(|at| self.by_integer[at].1.get(integer)) {
            return next - 1;
        }
        let vertex = self.look_up(key);
        if integer < room && (known.is_some() || self.by_integer.len() < MAX_INTEGER_TABLES) {
            self.by_integer.extend(known.is_none().then(|| (*head, Vec::new())));
            let at = known.unwrap_or(self.by_integer.len() - 1);
            let vertices = &mut self.by_integer[at].1;
            vertices.resize(vertices.len().max(integer + 1), 0);
            vertices[integer] = vertex + 1;
        }
        vertex
    }

    fn look_up(&mut self, key: &Key) -> u32 {
        self.known.find(key).unwrap_or_else(|| {
            let at = self.keys.get_index_of(key).unwrap_or_else(|| self.keys.insert_full(key.clone()).0);
            self.known.len() + at as u32
        })
    }

    pub(crate) fn add(&mut self, item: &NodeOrEdge, origin: SourceRow) {
        let (from, weight) = (self.vertex(&item.keys[0]), item.weight);
        if item.is_edge {
            let to = self.vertex(&item.keys[1]);
            self.entries.push(Entry { kind: EntryKind::Out, vertex: from, other: to, origin, weight });
            self.entries.push(Entry { kind: EntryKind::In, vertex: to, other: from, origin, weight });
        } else {
            self.entries.push(Entry { kind: EntryKind::Node, vertex: from, other: 0, origin, weight: 1.0 });
        }
    }

    /// Returns a delta's body and its entries. The caller must add the piece to `known`.
    pub(crate) fn finish(&mut self) -> (Vec<u8>, Vec<Entry>) {
        let (keys, entries) = (mem::take(&mut self.keys), mem::take(&mut self.entries));
        let keys = Vec::from_iter(keys.iter().map(|key| &key[..]));
        (Piece::encode(self.known.len(), &keys, &entries, None), entries)
    }
}
