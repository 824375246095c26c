//! Gathers the entries and the new keys of a piece.

use std::mem;

use foldhash::fast::RandomState;
use indexmap::IndexSet;
use tailrace_model::key::Key;

use crate::{
    feed::Item,
    piece::{Entry, Lane, Origin, Piece},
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
pub(crate) struct Draft {
    pub(crate) known: Dictionary,
    pub(crate) keys: IndexSet<Key, RandomState>,
    pub(crate) entries: Vec<Entry>,
}

impl Draft {
    pub(crate) fn vertex(&mut self, key: &Key) -> u32 {
        self.known.find(key).unwrap_or_else(|| {
            let at = self.keys.get_index_of(key).unwrap_or_else(|| self.keys.insert_full(key.clone()).0);
            self.known.len() + at as u32
        })
    }

    pub(crate) fn add(&mut self, item: &Item, origin: Origin) {
        let (from, weight) = (self.vertex(&item.keys[0]), item.weight);
        if item.is_edge {
            let to = self.vertex(&item.keys[1]);
            self.entries.push(Entry { lane: Lane::Out, vertex: from, other: to, origin, weight });
            self.entries.push(Entry { lane: Lane::In, vertex: to, other: from, origin, weight });
        } else {
            self.entries.push(Entry { lane: Lane::Node, vertex: from, other: 0, origin, weight: 1.0 });
        }
    }

    /// A delta's body, and its entries. The caller must add the piece to `known`.
    pub(crate) fn finish(&mut self) -> (Vec<u8>, Vec<Entry>) {
        let (keys, mut entries) = (mem::take(&mut self.keys), mem::take(&mut self.entries));
        let keys = Vec::from_iter(keys.iter().map(|key| &key[..]));
        (Piece::encode(self.known.len(), &keys, &mut entries, None), entries)
    }
}
