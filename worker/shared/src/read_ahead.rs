//! Has a scan's next extents fetched while it works on one.
//!
//! A scan opens columns only as it needs them. So those are read ahead that its last two extents both needed, and only
//! once it has missed something: a warm or short scan asks for nothing.

use std::{ops::Range, rc::Rc, sync::atomic::Ordering::Relaxed};

use tailrace_store::{IDS, Segment};

use crate::{CacheKind, Reader, Result, RowBatch, Table, batch::ExtentLocation};

/// About this many items are under way, which keeps the agent's threads busy.
const ITEMS: usize = 32;
/// One item is read ahead for each this much of the cache, so that none is evicted before its use.
const CACHE_BYTES_PER_ITEM: u64 = 16 << 20;

pub(super) struct ReadAhead {
    fetches_at_start: u64,
    last: Option<Rc<RowBatch>>,
    /// For each column, how many extents in a row have needed it.
    streaks: Vec<u8>,
    /// The parts before this one have been requested.
    requested_until: usize,
}

impl ReadAhead {
    pub(super) fn new(reader: &Reader) -> Self {
        Self { fetches_at_start: reader.fetches(), last: None, streaks: Vec::new(), requested_until: 0 }
    }

    /// Remembers the extent that the scan is about to work on.
    pub(super) fn watch(&mut self, batch: &Rc<RowBatch>) {
        self.last = Some(batch.clone());
    }

    fn positions(&self) -> impl Iterator<Item = usize> {
        (0..self.streaks.len()).filter(|&at| self.streaks[at] >= 2)
    }

    /// Returns the parts to request as the scan enters this one.
    pub(super) fn due(&mut self, reader: &Reader, number: usize) -> Range<usize> {
        if let Some(last) = self.last.take() {
            self.streaks.resize(last.columns.len(), 0);
            for (streak, column) in self.streaks.iter_mut().zip(&last.columns) {
                *streak = if column.get().is_some() { streak.saturating_add(1) } else { 0 };
            }
        }
        let columns = self.positions().count();
        if columns == 0 || reader.fetches() == self.fetches_at_start {
            return 0..0;
        }
        let room =
            reader.control().usage().of(CacheKind::Extents).capacity.load(Relaxed) / CACHE_BYTES_PER_ITEM;
        let parts = ITEMS.div_ceil(columns).min(room as usize / columns);
        let due = self.requested_until.max(number + 1)..number + 1 + parts;
        self.requested_until = self.requested_until.max(due.end);
        due
    }

    pub(super) fn request(
        &self,
        reader: &Reader,
        table: &Table,
        segment: &Segment,
        extent: usize,
    ) -> Result<()> {
        let place = ExtentLocation::of(segment, extent)?;
        let numbers = self.positions().map(|at| table.manifest.schema.columns[at].number);
        let ids = (!segment.is_consecutive()).then_some(IDS);
        ids.into_iter().chain(numbers).try_for_each(|number| reader.read_ahead(table, place.item(number)))
    }
}
