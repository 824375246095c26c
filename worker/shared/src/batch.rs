//! The rows of one extent, or some pending rows. A column is fetched or built when it is first asked for.

use std::{cell::OnceCell, rc::Rc, sync::Arc};

use bytes::Bytes;
use smallvec::SmallVec;
use tailrace_model::{
    FileId, RowId, TableSchema,
    row::{self, MalformedRow},
};
use tailrace_store::{Extent, IDS, Result, Segment, Value, Vector};

use crate::{Cached, Reader, Table, keyed::DAMAGED};

pub struct RowBatch {
    table: Table,
    source: BatchRows,
    /// In the order of the schema's columns.
    columns: Box<[OnceCell<Arc<Vector>>]>,
}

enum BatchRows {
    Stored(Place, Ids),
    Pending(Vec<(RowId, Bytes)>),
}

#[derive(Clone, Copy)]
struct Place {
    file: FileId,
    extent: u16,
    is_cached_whole: bool,
}

impl Place {
    fn item(self, column: i16) -> Cached {
        match self.is_cached_whole {
            true => Cached::Extent(self.file, self.extent.into()),
            false => Cached::Column(self.file, self.extent, column),
        }
    }
}

enum Ids {
    Consecutive { first: u64, count: usize },
    Listed(Rc<Extent>),
}

impl RowBatch {
    pub(super) fn stored(reader: &Reader, table: &Table, segment: &Segment, number: usize) -> Result<Self> {
        let extent = number.try_into().or(Err(DAMAGED))?;
        let place = Place { file: segment.file, extent, is_cached_whole: segment.is_small() };
        let ids = if segment.is_consecutive() {
            let first = segment.extents[number].0;
            let end = segment.extents.get(number + 1).map_or(segment.last_row.0 + 1, |next| next.0);
            Ids::Consecutive { first, count: (end - first) as usize }
        } else {
            let listed = reader.extent(table, place.item(IDS))?;
            listed.ids()?;
            Ids::Listed(listed)
        };
        Ok(Self::new(table, BatchRows::Stored(place, ids)))
    }

    pub(super) fn pending(table: &Table, rows: Vec<(RowId, Bytes)>) -> Self {
        Self::new(table, BatchRows::Pending(rows))
    }

    fn new(table: &Table, source: BatchRows) -> Self {
        let columns = table.manifest.schema.columns.iter().map(|_| OnceCell::new()).collect();
        Self { table: table.clone(), source, columns }
    }

    /// Counts dead rows too.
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

    pub(super) fn position(&self, id: RowId) -> Result<usize> {
        match &self.source {
            BatchRows::Stored(_, Ids::Consecutive { first, count }) => {
                Some(id.0.wrapping_sub(*first) as usize).filter(|at| at < count).ok_or(DAMAGED)
            }
            BatchRows::Stored(_, Ids::Listed(ids)) => ids.position(id),
            BatchRows::Pending(rows) => rows.binary_search_by_key(&id, |(id, _)| *id).or(Err(DAMAGED)),
        }
    }

    /// The column at this position of the schema.
    #[inline]
    pub fn column(&self, reader: &Reader, at: usize) -> Result<&Vector> {
        match self.columns[at].get() {
            Some(vector) => Ok(vector),
            None => self.open_column(reader, at).map(|vector| &**self.columns[at].get_or_init(|| vector)),
        }
    }

    fn open_column(&self, reader: &Reader, at: usize) -> Result<Arc<Vector>> {
        let column = &self.table.manifest.schema.columns[at];
        Ok(match &self.source {
            BatchRows::Stored(place, _) => {
                match reader.extent(&self.table, place.item(column.number))?.column(column.number) {
                    Some(vector) => vector.clone(),
                    None => Vector::missing(column)?.into(),
                }
            }
            BatchRows::Pending(rows) => {
                let cells =
                    rows.iter().map(|(_, row)| Ok(row::decode(row)?.get(at).copied().ok_or(MalformedRow)?));
                Vector::of_cells(column, cells.collect::<Result<Vec<_>>>()?)?.into()
            }
        })
    }

    /// Fetches those of these columns that the node lacks side by side, which beats one after the other.
    pub fn fetch(&self, reader: &Reader, positions: impl IntoIterator<Item = usize>) -> Result<()> {
        let BatchRows::Stored(place @ Place { is_cached_whole: false, .. }, _) = self.source else {
            return Ok(());
        };
        let unopened = positions.into_iter().filter(|&at| self.columns[at].get().is_none());
        let items = unopened.map(|at| place.item(self.table.manifest.schema.columns[at].number));
        reader.fetch_extents(&self.table, &SmallVec::<[_; 8]>::from_iter(items))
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

    /// Visits the values at these positions of the schema, each with its place in `positions`.
    #[inline]
    pub fn for_each_value<'a>(
        &'a self,
        reader: &Reader,
        schema: &TableSchema,
        positions: &[usize],
        mut visit: impl FnMut(usize, Value<'a>),
    ) -> Result<()> {
        match self {
            Self::Stored(batch, row) => {
                for (place, &at) in positions.iter().enumerate() {
                    if batch.columns[at].get().is_none() {
                        batch.fetch(reader, positions.iter().copied())?;
                        positions.iter().try_for_each(|&at| batch.column(reader, at).map(drop))?;
                    }
                    visit(place, batch.column(reader, at)?.value(*row));
                }
            }
            Self::Pending(_, bytes) => {
                let cells = row::decode(bytes)?;
                for (place, &at) in positions.iter().enumerate() {
                    visit(place, Value::of(schema.columns[at].encoding, *cells.get(at).ok_or(MalformedRow)?));
                }
            }
        }
        Ok(())
    }
}
