//! Finds a table's rows in one snapshot by their ids.

use std::cell::{Cell, OnceCell};

use bytes::Bytes;
use roaring::RoaringTreemap;
use tailrace_model::RowId;
use tailrace_store::{Rows, Segment};

use crate::{Direction, Everything, Reader, Result, Row, Scan, Table, error::DAMAGED, lmdb, scan::DeadRows};

pub struct LiveRows {
    table: Table,
    dead_rows: DeadRows,
    /// A Bloom filter of the dead rows, with one hash. It is built once there have been enough lookups to repay that.
    dead_filter: OnceCell<Vec<u64>>,
    lookups_before_filter: Cell<u64>,
}

fn bit_of(words: &[u64], id: u64) -> (usize, u64) {
    ((id >> 6) as usize & (words.len() - 1), 1 << (id & 63))
}

impl LiveRows {
    /// Reads the dead rows of a table, which must have rows.
    pub fn new(reader: &Reader, table: Table) -> Result<Self> {
        let dead_rows = DeadRows::read(reader, &table, table.manifest.rows().ok_or(DAMAGED)?)?;
        let lookups_before_filter = Cell::new(dead_rows.bitmaps().map(RoaringTreemap::len).sum::<u64>() / 16);
        Ok(Self { table, dead_rows, dead_filter: OnceCell::new(), lookups_before_filter })
    }

    #[inline]
    fn may_be_dead(&self, id: RowId) -> bool {
        if let Some(left) = self.lookups_before_filter.get().checked_sub(1) {
            self.lookups_before_filter.set(left);
            return true;
        }
        let words = self.dead_filter.get_or_init(|| {
            let count: u64 = self.dead_rows.bitmaps().map(RoaringTreemap::len).sum();
            let mut words = vec![0; (count as usize / 4).next_power_of_two()];
            for id in self.dead_rows.bitmaps().flatten() {
                let (word, bit) = bit_of(&words, id);
                words[word] |= bit;
            }
            words
        });
        let (word, bit) = bit_of(words, id.0);
        words[word] & bit != 0
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    #[inline]
    fn rows(&self) -> Result<&Rows> {
        self.table.manifest.rows().ok_or(DAMAGED)
    }

    /// Tells whether a row that was once in a segment is live. Compaction drops a dead row from its bitmap as well.
    #[inline]
    pub fn contains(&self, reader: &Reader, id: RowId) -> Result<bool> {
        if self.may_be_dead(id) && self.dead_rows.bitmaps().any(|bitmap| bitmap.contains(id.0)) {
            return Ok(false);
        }
        let has_it = |segment: &Segment| {
            Ok(segment.is_consecutive() || reader.batch_of(&self.table, segment, id)?.position(id)?.is_some())
        };
        Ok(reader.with_segment(&self.table, self.rows()?, id, has_it)? == Some(true))
    }

    /// Returns a row that is known to be live.
    pub fn get(&self, reader: &Reader, id: RowId) -> Result<Row> {
        if let Some(row) = reader.stored_row(&self.table, self.rows()?, id)? {
            return Ok(row);
        }
        let ((txn, _), at) =
            (reader.begin(self.table.snapshot.number)?, self.table.prefix(self.rows()?).row(id));
        let (.., row) = lmdb::parse_pending((&at, reader.lmdb.entries.get(&txn, &at)?.ok_or(DAMAGED)?))?;
        Ok(Row::Pending(id, Bytes::copy_from_slice(row)))
    }

    /// Visits the live rows from `first` on, which is no later than the first pending one. Returns how many live
    /// rows come before it.
    pub fn for_each_from(
        &self,
        reader: &Reader,
        first: RowId,
        mut visit: impl FnMut(&Row) -> Result<()>,
    ) -> Result<u64> {
        let rows = self.rows()?;
        let mut before =
            rows.live_rows.saturating_sub(self.dead_rows.pending.range_cardinality(..rows.next_row.0));
        let mut scan = Scan::from_extent_of(self.table.clone(), first);
        while let Some(row) = scan.next(reader, Direction::Forward, &mut Everything(None))? {
            if row.id() >= first {
                before = before.saturating_sub((row.id() < rows.next_row).into());
                visit(&row)?;
            }
        }
        Ok(before)
    }
}
