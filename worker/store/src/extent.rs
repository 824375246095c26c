//! Some thousands of a segment's rows, with all of their columns or some.

use std::{collections::HashMap, sync::Arc};

use arrow_array::{RecordBatch, RecordBatchOptions};
use arrow_buffer::Buffer;
use arrow_ipc::{reader::StreamDecoder, writer::StreamWriter};
use arrow_schema::{Field, Schema};
use bytes::Bytes;
use tailrace_model::{Column, RowId, TableSchema, row};

use crate::{Result, StoreError, Values, Vector, Words, narrow};

const DAMAGED: StoreError = StoreError::Damaged("an extent");
/// The row ids count as the column with this number, which no attribute has.
pub const IDS: i16 = 0;
pub(crate) const IDS_NAME: &str = "row";
const SCALE_KEY: &str = "scale";

/// Returns a column's name in a segment. The name marks numerics, so that a node can convert them without a schema.
pub(crate) fn name_of(column: &Column) -> String {
    format!("{}{}", if column.is_binary_numeric() { 'n' } else { 'c' }, column.number)
}

pub(crate) fn number_of(name: &str) -> Option<i16> {
    if name == IDS_NAME { Some(IDS) } else { name.strip_prefix(['c', 'n'])?.parse().ok() }
}

pub struct Extent {
    rows: usize,
    /// Sorted by column number.
    columns: Vec<(i16, Arc<Vector>)>,
}

impl Extent {
    pub(crate) fn new(batch: &RecordBatch) -> Result<Self> {
        let columns = batch.columns().iter().zip(batch.schema_ref().fields()).map(|(array, field)| {
            let scale =
                field.metadata().get(SCALE_KEY).map(|scale| scale.parse().or(Err(DAMAGED))).transpose()?;
            Ok((number_of(field.name()).ok_or(DAMAGED)?, Arc::new(Vector::new(array, scale)?)))
        });
        Ok(Self { rows: batch.num_rows(), columns: columns.collect::<Result<_>>()? })
    }

    /// Encodes the columns, in their smallest forms, as an Arrow IPC stream that [`Self::map`] reads without copying.
    pub(crate) fn encode(batch: &RecordBatch) -> Result<Bytes> {
        let (mut fields, mut arrays) = (Vec::new(), Vec::new());
        for (array, field) in batch.columns().iter().zip(batch.schema_ref().fields()) {
            let (array, scale) = narrow::smallest_form(array.clone(), field.name().starts_with('n'))?;
            let metadata = HashMap::from_iter(scale.map(|scale| (SCALE_KEY.to_owned(), scale.to_string())));
            fields.push(Field::new(field.name(), array.data_type().clone(), true).with_metadata(metadata));
            arrays.push(array);
        }
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let batch = RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), arrays, &options)?;
        let file = Vec::with_capacity(batch.get_array_memory_size() + 1024);
        let mut writer = StreamWriter::try_new(file, batch.schema_ref())?;
        writer.write(&batch)?;
        Ok(writer.into_inner()?.into())
    }

    pub fn map(file: Bytes) -> Result<Self> {
        Self::new(&StreamDecoder::new().decode(&mut Buffer::from(file))?.ok_or(DAMAGED)?)
    }

    #[inline]
    pub fn rows(&self) -> usize {
        self.rows
    }

    #[inline]
    pub fn column(&self, number: i16) -> Option<&Arc<Vector>> {
        let at = self.columns.binary_search_by_key(&number, |(number, _)| *number).ok()?;
        Some(&self.columns[at].1)
    }

    #[inline]
    pub fn ids(&self) -> Result<&[u64]> {
        match self.column(IDS).map(|ids| &ids.values) {
            Some(Values::Words(Words::Eight(ids))) => Ok(ids.inner().typed_data()),
            _ => Err(DAMAGED),
        }
    }

    /// Finds the position of a row, if the extent has it.
    #[inline]
    pub fn position(&self, id: RowId) -> Result<Option<usize>> {
        let ids = self.ids()?;
        // Ids are consecutive unless rows were deleted before the segment was written.
        let if_consecutive = id.0.wrapping_sub(ids.first().copied().unwrap_or_default()) as usize;
        if ids.get(if_consecutive) == Some(&id.0) {
            return Ok(Some(if_consecutive));
        }
        Ok(ids.binary_search(&id.0).ok())
    }

    /// Replaces `out` with the row, in the schema's columns, which may have been added to and dropped from since.
    pub fn write_row(&self, at: usize, schema: &TableSchema, out: &mut Vec<u8>) {
        out.clear();
        row::begin(out, schema.columns.len());
        let mut stored = self.columns.iter().peekable();
        for column in &schema.columns {
            while stored.next_if(|(number, _)| *number < column.number).is_some() {}
            match stored.next_if(|(number, _)| *number == column.number).map(|(_, vector)| vector.value(at)) {
                None => row::push(out, column.missing.as_deref()),
                Some(value) => value.with_cell(column.encoding, |cell| row::push(out, cell)),
            }
        }
    }
}
