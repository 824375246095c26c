//! A table's committed changes that are not in segments yet.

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
    /// The rows whose keys were the highest so far, live or not. A bulk change needs no hash table, and no key is
    /// above the last one's.
    rising: Vec<(Key, RowId)>,
    /// The other live rows of each key, lowest first. Only a table without a primary key has more than one.
    keys: HashMap<Key, SmallVec<[RowId; 1]>>,
    /// Rows of this memtable and from before it.
    dead_rows: RoaringTreemap,
}

impl Memtable {
    pub(crate) fn starting_at(first_row: RowId) -> Self {
        Self { first_row, ..Self::default() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.ends.is_empty() && self.dead_rows.is_empty()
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
        if self.is_above_all(&key) {
            self.rising.push((key, id));
        } else {
            self.keys.entry(key).or_default().push(id);
        }
        id
    }

    fn is_above_all(&self, key: &Key) -> bool {
        self.rising.last().is_none_or(|(highest, _)| key > highest)
    }

    fn live_rising_row(&self, key: &Key) -> Option<RowId> {
        let at = self.rising.binary_search_by(|(known, _)| known.cmp(key)).ok()?;
        Some(self.rising[at].1).filter(|id| !self.dead_rows.contains(id.0))
    }

    /// Takes one of the key's rows, for the caller to delete.
    pub(crate) fn take(&mut self, key: &Key) -> Option<RowId> {
        if self.is_above_all(key) {
            return None;
        }
        let Some(ids) = self.keys.get_mut(key) else { return self.live_rising_row(key) };
        let id = ids.pop();
        if ids.is_empty() {
            self.keys.remove(key);
        }
        id
    }

    pub(crate) fn mark_dead(&mut self, id: RowId) {
        self.dead_rows.insert(id.0);
    }

    pub(crate) fn dead_rows(&self) -> &RoaringTreemap {
        &self.dead_rows
    }

    /// The first of the key's rows from an id on that this memtable has not deleted, and that `is_live` accepts.
    pub(crate) fn find(&self, key: &Key, from: RowId, is_live: impl Fn(RowId) -> bool) -> Option<RowId> {
        if self.is_above_all(key) {
            return None;
        }
        let others = self.keys.get(key).map_or(&[][..], |ids| &ids[ids.partition_point(|&id| id < from)..]);
        let first = self.live_rising_row(key).filter(|&id| id >= from);
        first.into_iter().chain(others.iter().copied()).find(|&id| is_live(id))
    }

    pub(crate) fn row(&self, id: RowId) -> Option<&[u8]> {
        let at = id.0.checked_sub(self.first_row.0)? as usize;
        let end = *self.ends.get(at)?;
        Some(&self.rows[at.checked_sub(1).map_or(0, |before| self.ends[before])..end])
    }

    pub(crate) fn live_rows(&self) -> impl Iterator<Item = (RowId, &[u8])> {
        let live = (self.first_row.0..self.next_row().0).filter(|&id| !self.dead_rows.contains(id));
        live.filter_map(|id| Some((RowId(id), self.row(RowId(id))?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_keys_rows_are_found_in_whichever_order_keys_came() {
        let (mut memtable, key) = (Memtable::starting_at(RowId(10)), |byte: u8| Key::from_slice(&[byte]));
        for byte in [3, 5, 4, 5, 9, 5] {
            memtable.add(key(byte), b"");
        }
        let find = |byte, from| memtable.find(&key(byte), RowId(from), |id| id != RowId(13)).map(|id| id.0);
        assert_eq!(
            [find(5, 0), find(5, 12), find(4, 0), find(6, 0), find(10, 0)],
            [Some(11), Some(15), Some(12), None, None]
        );
        let taken = std::iter::from_fn(|| memtable.take(&key(5)).inspect(|&id| memtable.mark_dead(id)));
        assert_eq!(Vec::from_iter(taken), [15, 13, 11].map(RowId));
        assert_eq!(memtable.find(&key(5), RowId(0), |_| true), None);
    }
}
