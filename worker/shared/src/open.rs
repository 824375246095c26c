//! The extents that a backend's index scans took rows from lately, which spares them finding each column again.

use std::{cell::RefCell, rc::Rc};

use foldhash::HashMap;
use tailrace_model::{FileId, RowId};
use tailrace_store::{Result, Segment};

use crate::{Reader, Row, RowBatch, Table};

/// Each can hold a map, and Linux allows a process 65,530.
const MAX_COLUMNS: usize = 16 << 10;

#[derive(Default)]
pub(super) struct OpenExtents(RefCell<Open>);

#[derive(Default)]
struct Open {
    /// Opening them anew after each heartbeat tells the cache of their use.
    beat: u32,
    columns: usize,
    /// By version, segment and extent.
    batches: HashMap<(u64, FileId, usize), Rc<RowBatch>>,
}

impl OpenExtents {
    pub(super) fn row(&self, reader: &Reader, table: &Table, segment: &Segment, id: RowId) -> Result<Row> {
        let batch = self.batch(reader, table, segment, id)?;
        let at = batch.position(id)?;
        Ok(Row::Stored(batch, at))
    }

    /// The extent that has the row, if the segment does.
    pub(super) fn batch(
        &self,
        reader: &Reader,
        table: &Table,
        segment: &Segment,
        id: RowId,
    ) -> Result<Rc<RowBatch>> {
        let (extent, beat) = (segment.extent_of(id), reader.control().beat());
        let place = (table.snapshot.number, segment.file, extent);
        let found = Some(self.0.borrow())
            .filter(|open| open.beat == beat)
            .and_then(|open| open.batches.get(&place).cloned());
        Ok(match found {
            Some(batch) => batch,
            None => {
                let batch = Rc::new(RowBatch::stored(reader, table, segment, extent)?);
                let mut open = self.0.borrow_mut();
                if open.beat != beat || open.columns >= MAX_COLUMNS {
                    open.batches.clear();
                    (open.beat, open.columns) = (beat, 0);
                }
                open.columns += 1 + table.manifest.schema.columns.len();
                open.batches.insert(place, batch.clone());
                batch
            }
        })
    }

    pub(super) fn clear(&self) {
        let mut open = self.0.borrow_mut();
        open.batches.clear();
        open.columns = 0;
    }
}
