//! Loads batches and their columns through a backend's [`Reader`], each when it is first needed.

use std::{rc::Rc, sync::Arc};

use smallvec::SmallVec;
use tailrace_model::{
    RowId, TableSchema,
    row::{self, MalformedRow},
};
use tailrace_store::{IDS, Segment, Value, Vector};

use crate::{
    Reader, Result, Row, RowBatch, Table,
    batch::{BatchRows, ExtentLocation, Ids},
    error::DAMAGED,
};

impl Reader {
    /// Finds a row that is known to be in this segment.
    pub(super) fn stored_row(&self, table: &Table, segment: &Segment, id: RowId) -> Result<Row> {
        let batch = self.batch_of(table, segment, id)?;
        let at = batch.position(id)?;
        Ok(Row::Stored(batch, at))
    }

    /// Returns the extent that has the row, if the segment does.
    pub(super) fn batch_of(&self, table: &Table, segment: &Segment, id: RowId) -> Result<Rc<RowBatch>> {
        let extent = segment.extent_of(id);
        let key = (table.snapshot.number, segment.file, extent);
        self.open_extents
            .get_or_open(key, self.control().beat(), || RowBatch::stored(self, table, segment, extent))
    }
}

impl RowBatch {
    /// Opens a segment's extent with this number.
    pub(super) fn stored(reader: &Reader, table: &Table, segment: &Segment, number: usize) -> Result<Self> {
        let extent = number.try_into().or(Err(DAMAGED))?;
        let place = ExtentLocation { file: segment.file, extent, is_cached_whole: segment.is_small() };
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

    /// Returns the column at this position of the schema.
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

    /// Fetches the missing ones among these columns concurrently.
    pub fn fetch(&self, reader: &Reader, positions: impl IntoIterator<Item = usize>) -> Result<()> {
        let BatchRows::Stored(place @ ExtentLocation { is_cached_whole: false, .. }, _) = self.source else {
            return Ok(());
        };
        let unopened = positions.into_iter().filter(|&at| self.columns[at].get().is_none());
        let items = unopened.map(|at| place.item(self.table.manifest.schema.columns[at].number));
        reader.fetch_extents(&self.table, &SmallVec::<[_; 8]>::from_iter(items))
    }
}

impl Row {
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
