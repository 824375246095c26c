//! The rows of one extent, or some pending rows. `load.rs` fills in their columns.

use std::{cell::OnceCell, rc::Rc, sync::Arc};

use bytes::Bytes;
use tailrace_model::{FileId, RowId};
use tailrace_store::{Extent, Segment, Vector};

use crate::{Cached, Result, Table, error::DAMAGED};

pub struct RowBatch {
    pub(super) table: Table,
    pub(super) source: BatchRows,
    /// In the order of the schema's columns.
    pub(super) columns: Columns,
    /// For an extent that lookups read, if it has slices.
    pub(super) slices: Option<Slices>,
}

pub(super) type Columns = Box<[OnceCell<Arc<Vector>>]>;

/// The slices that stand in for an extent's columns while the node lacks those.
pub(super) struct Slices {
    pub(super) rows: usize,
    /// Each with its number. Lookups that need more than these get the whole columns.
    pub(super) open: [OnceCell<(usize, Columns)>; 2],
}

pub(super) enum BatchRows {
    Stored(ExtentLocation, Ids),
    Pending(Vec<(RowId, Bytes)>),
}

#[derive(Clone, Copy)]
pub(super) struct ExtentLocation {
    pub(super) file: FileId,
    pub(super) extent: u16,
    pub(super) is_cached_whole: bool,
}

impl ExtentLocation {
    pub(super) fn of(segment: &Segment, number: usize) -> Result<Self> {
        let extent = number.try_into().or(Err(DAMAGED))?;
        Ok(Self { file: segment.file, extent, is_cached_whole: segment.is_small() })
    }

    pub(super) fn item(self, column: i16) -> Cached {
        match self.is_cached_whole {
            true => Cached::Extent(self.file, self.extent.into()),
            false => Cached::Column(self.file, self.extent, column),
        }
    }
}

pub(super) enum Ids {
    Consecutive { first: u64, count: usize },
    Listed(Rc<Extent>),
}

impl RowBatch {
    pub(super) fn pending(table: &Table, rows: Vec<(RowId, Bytes)>) -> Self {
        Self::new(table, BatchRows::Pending(rows))
    }

    pub(super) fn new(table: &Table, source: BatchRows) -> Self {
        let columns = table.manifest.schema.columns.iter().map(|_| OnceCell::new()).collect();
        Self { table: table.clone(), source, columns, slices: None }
    }

    /// Counts the rows, dead ones included.
    pub fn rows(&self) -> usize {
        match &self.source {
            BatchRows::Stored(_, Ids::Consecutive { count, .. }) => *count,
            BatchRows::Stored(_, Ids::Listed(ids)) => ids.rows(),
            BatchRows::Pending(rows) => rows.len(),
        }
    }

    pub fn id(&self, at: usize) -> RowId {
        match &self.source {
            BatchRows::Stored(_, Ids::Consecutive { first, .. }) => RowId(first + at as u64),
            BatchRows::Stored(_, Ids::Listed(ids)) => {
                RowId(ids.ids().expect("it was checked when opened")[at])
            }
            BatchRows::Pending(rows) => rows[at].0,
        }
    }

    /// Finds a row, if the batch has it.
    #[inline]
    pub(super) fn position(&self, id: RowId) -> Result<Option<usize>> {
        Ok(match &self.source {
            BatchRows::Stored(_, Ids::Consecutive { first, count }) => {
                Some(id.0.wrapping_sub(*first) as usize).filter(|at| at < count)
            }
            BatchRows::Stored(_, Ids::Listed(ids)) => ids.position(id)?,
            BatchRows::Pending(rows) => rows.binary_search_by_key(&id, |(id, _)| *id).ok(),
        })
    }
}

#[derive(Clone)]
pub enum Row {
    Stored(Rc<RowBatch>, usize),
    Pending(RowId, Bytes),
}

impl Row {
    #[inline]
    pub fn of(batch: &Rc<RowBatch>, at: usize) -> Self {
        match &batch.source {
            BatchRows::Stored(..) => Self::Stored(batch.clone(), at),
            BatchRows::Pending(rows) => Self::Pending(rows[at].0, rows[at].1.clone()),
        }
    }

    pub fn id(&self) -> RowId {
        match self {
            Self::Stored(batch, at) => batch.id(*at),
            Self::Pending(id, _) => *id,
        }
    }
}
