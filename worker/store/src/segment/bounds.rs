//! What a segment's statistics say of one column's values in each extent.

use std::sync::Arc;

use arrow_array::{ArrayRef, BinaryArray, BooleanArray, Int64Array, RecordBatch};
use parquet::file::{metadata::RowGroupMetaData, statistics::Statistics};

use crate::{Extent, Result, Value};

#[derive(Clone, Copy)]
pub struct Bounds<'a> {
    /// No value is below it, as an integer or by bytes. NULL if that is not known, as for floats.
    pub lowest: Value<'a>,
    pub highest: Value<'a>,
    pub may_have_nulls: bool,
    pub may_have_values: bool,
}

impl<'a> Bounds<'a> {
    pub const UNKNOWN: Self =
        Self { lowest: Value::Null, highest: Value::Null, may_have_nulls: true, may_have_values: true };

    /// Reads one extent's bounds from the table that [`of_column`] made.
    pub fn read(table: &'a Extent, extent: usize) -> Self {
        let field = |number| table.column(number).map_or(Value::Null, |vector| vector.value(extent));
        let may = |number| field(number) != Value::Word(0);
        Self { lowest: field(1), highest: field(2), may_have_nulls: may(3), may_have_values: may(4) }
    }
}

/// Builds a table with a row for each extent, and a column for each field of [`Bounds`].
pub(super) fn of_column(extents: &[RowGroupMetaData], at: usize) -> Result<RecordBatch> {
    let statistics = || extents.iter().map(|extent| extent.column(at).statistics());
    let is_bytes = |it| matches!(it, Some(&Statistics::ByteArray(_) | &Statistics::FixedLenByteArray(_)));
    let bound = |end: usize| -> ArrayRef {
        if statistics().any(is_bytes) {
            return Arc::new(BinaryArray::from_iter(
                statistics().map(|it| [it?.min_bytes_opt(), it?.max_bytes_opt()][end]),
            ));
        }
        Arc::new(Int64Array::from_iter(statistics().map(|it| match it? {
            Statistics::Boolean(it) => [it.min_opt(), it.max_opt()][end].map(|&word| word.into()),
            Statistics::Int32(it) => [it.min_opt(), it.max_opt()][end].map(|&word| word.into()),
            Statistics::Int64(it) => [it.min_opt(), it.max_opt()][end].copied(),
            _ => None,
        })))
    };
    let nulls = || statistics().map(|it| it?.null_count_opt());
    let has_nulls = nulls().map(|nulls| Some(nulls? > 0));
    let has_values = nulls().zip(extents).map(|(nulls, extent)| Some(nulls? < extent.num_rows() as u64));
    Ok(RecordBatch::try_from_iter([
        ("c1", bound(0)),
        ("c2", bound(1)),
        ("c3", Arc::new(BooleanArray::from_iter(has_nulls))),
        ("c4", Arc::new(BooleanArray::from_iter(has_values))),
    ])?)
}
