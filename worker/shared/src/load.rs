//! Loads batches and their columns through a backend's [`Reader`], each when it is first needed.

use std::{cell::OnceCell, rc::Rc, sync::Arc};

use smallvec::SmallVec;
use tailrace_model::{
    Column, RowId, TableSchema,
    row::{self, MalformedRow},
};
use tailrace_store::{Extent, IDS, Rows, Segment, Value, Vector};

use crate::{
    Cached, Reader, Result, Row, RowBatch, Slice, Table,
    batch::{BatchRows, Columns, ExtentLocation, Ids, Slices},
    error::DAMAGED,
};

impl Reader {
    /// Looks at the segment whose range has an id, if there is one.
    #[inline]
    pub(super) fn with_segment<T>(
        &self,
        table: &Table,
        rows: &Rows,
        id: RowId,
        look: impl FnOnce(&Segment) -> Result<T>,
    ) -> Result<Option<T>> {
        let page = rows.pages.get(rows.pages.partition_point(|page| page.last_row < id));
        let page = page.map(|page| self.page(table, page)).transpose()?;
        Segment::covering(page.as_deref().unwrap_or(&rows.tail), id).map(|segment| look(segment)).transpose()
    }

    /// Finds a row in the segments, whether or not it is dead.
    #[inline]
    pub(super) fn stored_row(&self, table: &Table, rows: &Rows, id: RowId) -> Result<Option<Row>> {
        let Some(batch) = self.with_segment(table, rows, id, |segment| self.batch_of(table, segment, id))?
        else {
            return Ok(None);
        };
        Ok(batch.position(id)?.map(|at| Row::Stored(batch, at)))
    }

    /// Returns the extent that has the row, if the segment does.
    pub(super) fn batch_of(&self, table: &Table, segment: &Segment, id: RowId) -> Result<Rc<RowBatch>> {
        let extent = segment.extent_of(id);
        let key = (table.snapshot.number, segment.file, extent);
        self.open_extents.get_or_open(key, self.control().beat(), || {
            let has_slices = segment.slice_rows > 0 && !segment.is_small();
            let slices =
                has_slices.then(|| Slices { rows: segment.slice_rows as usize, open: Default::default() });
            Ok(RowBatch { slices, ..RowBatch::stored(self, table, segment, extent)? })
        })
    }
}

/// Takes a column from what was fetched for it. A segment lacks a column that was added later.
fn vector_of(extent: &Extent, column: &Column) -> Result<Arc<Vector>> {
    Ok(match extent.column(column.number) {
        Some(vector) => vector.clone(),
        None => Vector::missing(column)?.into(),
    })
}

impl RowBatch {
    /// Opens a segment's extent with this number.
    pub(super) fn stored(reader: &Reader, table: &Table, segment: &Segment, number: usize) -> Result<Self> {
        let place = ExtentLocation::of(segment, number)?;
        let ids = if segment.is_consecutive() {
            let ids = segment.ids_of_extent(number);
            Ids::Consecutive { first: ids.start, count: (ids.end - ids.start) as usize }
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
                vector_of(&*reader.extent(&self.table, place.item(column.number))?, column)?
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

    /// Opens the columns at these positions for one row. Returns those of them that had to come from a slice, and that
    /// slice's first row.
    fn open_for(
        &self,
        reader: &Reader,
        row: usize,
        positions: &[usize],
    ) -> Result<Option<(&Columns, usize)>> {
        let schema = &self.table.manifest.schema;
        if let (Some(Slices { rows, open }), BatchRows::Stored(place, _)) = (&self.slices, &self.source) {
            let number = row / rows;
            let free_or_its_own = open.iter().find(|slice| slice.get().is_none_or(|(of, _)| *of == number));
            let is_in_slice = |at: usize| {
                free_or_its_own.and_then(OnceCell::get).is_some_and(|(_, it)| it[at].get().is_some())
            };
            let mut lacking = SmallVec::<[usize; 8]>::new();
            for &at in positions.iter().filter(|&&at| self.columns[at].get().is_none() && !is_in_slice(at)) {
                match reader.cached_extent(place.item(schema.columns[at].number))? {
                    Some(whole) => _ = self.columns[at].set(vector_of(&whole, &schema.columns[at])?),
                    None => lacking.push(at),
                }
            }
            if let Some(slice) = free_or_its_own {
                if !lacking.is_empty() {
                    let numbers = lacking.iter().map(|&at| schema.columns[at].number);
                    let wanted = Slice::new(place.extent, number * rows..(number + 1) * rows, numbers);
                    let fetched = reader.extent(&self.table, Cached::Slice(place.file, wanted))?;
                    let (_, columns) = slice
                        .get_or_init(|| (number, self.columns.iter().map(|_| OnceCell::new()).collect()));
                    for at in lacking {
                        _ = columns[at].set(vector_of(&fetched, &schema.columns[at])?);
                    }
                }
                return Ok(slice.get().map(|(_, columns)| (columns, number * rows)));
            }
        }
        self.fetch(reader, positions.iter().copied())?;
        positions.iter().try_for_each(|&at| self.column(reader, at).map(drop))?;
        Ok(None)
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
                let mut slice = None;
                for (place, &at) in positions.iter().enumerate() {
                    if slice.is_none() && batch.columns[at].get().is_none() {
                        slice = batch.open_for(reader, *row, positions)?;
                    }
                    let value = match (batch.columns[at].get(), slice) {
                        (Some(whole), _) => whole.value(*row),
                        (None, Some((columns, first))) => {
                            columns[at].get().ok_or(DAMAGED)?.value(row - first)
                        }
                        (None, None) => return Err(DAMAGED),
                    };
                    visit(place, value);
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
