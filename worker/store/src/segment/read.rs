//! Visits a segment's rows in order.

use std::sync::Arc;

use tailrace_model::{Column, RowId, TableSchema};

use super::{Footer, Segment, footer::DAMAGED};
use crate::{Extent, FileSource, Result, StoreError, Value, Vector, extent};

/// Visits all of a segment's rows, dead or not, with the schema's columns.
pub fn for_each_row(
    source: &dyn FileSource,
    schema: &TableSchema,
    segment: &Segment,
    mut visit: impl FnMut(RowId, &[u8]) -> Result<()>,
) -> Result<()> {
    let (footer, mut row) = (Footer::read(source, segment.file)?, Vec::new());
    for number in 0..segment.extents.len() {
        let extent = footer.extent(source, number)?;
        for (at, &id) in extent.ids()?.iter().enumerate() {
            extent.write_row(at, schema, &mut row);
            visit(RowId(id), &row)?;
        }
    }
    Ok(())
}

/// Visits a segment's rows from `first` on, dead or not, with the values of these columns only.
pub fn for_each_value<E: From<StoreError>>(
    source: &dyn FileSource,
    segment: &Segment,
    columns: &[&Column],
    first: RowId,
    mut visit: impl FnMut(RowId, &[Value<'_>]) -> std::result::Result<(), E>,
) -> std::result::Result<(), E> {
    let footer = Footer::read(source, segment.file)?;
    for number in segment.extent_of(first)..segment.extents.len() {
        let decode = |at: usize| Extent::new(&footer.decode(source, number, &[at], None)?);
        let vectors = columns.iter().map(|column| match footer.position(column.number) {
            Some(at) => decode(at)?.column(column.number).cloned().ok_or(DAMAGED),
            None => Vector::missing(column).map(Arc::new),
        });
        let (vectors, mut values) = (vectors.collect::<Result<Vec<_>>>()?, Vec::new());
        let ids = decode(footer.position(extent::IDS).ok_or(DAMAGED)?)?;
        for (at, &id) in ids.ids()?.iter().enumerate().filter(|(_, id)| **id >= first.0) {
            values.clear();
            values.extend(vectors.iter().map(|vector| vector.value(at)));
            visit(RowId(id), &values)?;
        }
    }
    Ok(())
}
