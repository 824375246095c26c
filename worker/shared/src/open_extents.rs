//! Caches the extents that a backend's index scans used lately, so that they need not look up each column again.

use std::{cell::RefCell, rc::Rc};

use foldhash::HashMap;
use tailrace_model::FileId;

use crate::{Result, RowBatch};

/// Each column can hold a map, and Linux allows a process 65,530.
const MAX_COLUMNS: usize = 16 << 10;

/// A snapshot's number, a segment, and the number of one of its extents.
type ExtentKey = (u64, FileId, usize);

#[derive(Default)]
pub(super) struct OpenExtents(RefCell<Open>);

#[derive(Default)]
struct Open {
    /// The heartbeat in which the extents were opened. Opening them anew after each one tells the node's cache of
    /// their use.
    beat: u32,
    columns: usize,
    batches: HashMap<ExtentKey, Rc<RowBatch>>,
}

impl OpenExtents {
    pub(super) fn get_or_open(
        &self,
        key: ExtentKey,
        beat: u32,
        open_batch: impl FnOnce() -> Result<RowBatch>,
    ) -> Result<Rc<RowBatch>> {
        let found = Some(self.0.borrow())
            .filter(|open| open.beat == beat)
            .and_then(|open| open.batches.get(&key).cloned());
        if let Some(batch) = found {
            return Ok(batch);
        }
        let batch = Rc::new(open_batch()?);
        let mut open = self.0.borrow_mut();
        if open.beat != beat || open.columns >= MAX_COLUMNS {
            open.batches.clear();
            (open.beat, open.columns) = (beat, 0);
        }
        open.columns += 1 + batch.columns.len();
        open.batches.insert(key, batch.clone());
        Ok(batch)
    }

    pub(super) fn clear(&self) {
        let mut open = self.0.borrow_mut();
        open.batches.clear();
        open.columns = 0;
    }
}
