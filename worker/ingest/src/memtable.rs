//! A table's committed changes that are not in segments yet.

use std::collections::hash_map::Entry;

use foldhash::HashMap;
use roaring::RoaringTreemap;
use smallvec::SmallVec;
use tailrace_model::{RowId, key::Key};

/// About what a row takes beside its bytes: its end, and its key's entry.
pub(crate) const ROW_OVERHEAD_BYTES: usize = 96;

#[derive(Default)]
pub(crate) struct Memtable {
    first_row: RowId,
    rows: Vec<u8>,
    ends: Vec<usize>,
    /// The live rows of each key, lowest first. Only a table without a primary key has more than one.
    keys: HashMap<Key, SmallVec<[RowId; 1]>>,
    /// Rows of this memtable and from before it.
    retired: RoaringTreemap,
}

impl Memtable {
    pub(crate) fn starting_at(first_row: RowId) -> Self {
        Self { first_row, ..Self::default() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.ends.is_empty() && self.retired.is_empty()
    }

    pub(crate) fn first_row(&self) -> RowId {
        self.first_row
    }

    pub(crate) fn next_row(&self) -> RowId {
        RowId(self.first_row.0 + self.ends.len() as u64)
    }

    pub(crate) fn add(&mut self, key: Key, row: &[u8]) -> RowId {
        let id = self.next_row();
        self.rows.extend_from_slice(row);
        self.ends.push(self.rows.len());
        self.keys.entry(key).or_default().push(id);
        id
    }

    /// Takes one of the key's rows out of the index, for the caller to retire.
    pub(crate) fn take(&mut self, key: &Key) -> Option<RowId> {
        let Entry::Occupied(mut entry) = self.keys.entry(key.clone()) else { return None };
        let id = entry.get_mut().pop();
        if entry.get().is_empty() {
            entry.remove();
        }
        id
    }

    pub(crate) fn retire(&mut self, id: RowId) {
        self.retired.insert(id.0);
    }

    pub(crate) fn retired(&self) -> &RoaringTreemap {
        &self.retired
    }

    /// The key's rows from an id on that this memtable has not retired.
    pub(crate) fn find(&self, key: &Key, from: RowId) -> &[RowId] {
        self.keys.get(key).map_or(&[], |ids| &ids[ids.partition_point(|&id| id < from)..])
    }

    pub(crate) fn row(&self, id: RowId) -> Option<&[u8]> {
        let at = id.0.checked_sub(self.first_row.0)? as usize;
        let end = *self.ends.get(at)?;
        Some(&self.rows[at.checked_sub(1).map_or(0, |before| self.ends[before])..end])
    }

    pub(crate) fn live_rows(&self) -> impl Iterator<Item = (RowId, &[u8])> {
        let live = (self.first_row.0..self.next_row().0).filter(|&id| !self.retired.contains(id));
        live.filter_map(|id| Some((RowId(id), self.row(RowId(id))?)))
    }
}
