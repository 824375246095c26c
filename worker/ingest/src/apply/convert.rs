//! Brings columns that were stored as text into their binary form, without asking the primary.
//!
//! Version 0.1.0 stored most types as text while the stream was text. So does a column that is added under a text
//! stream, until the catalog snapshot that describes its type. Rows keep their ids, so the bitmaps stay as they are,
//! and so do the indexes on other columns.

use std::sync::Arc;

use anyhow::Result;
use tailrace_model::{
    Column, TableId, TableSchema,
    key::KeyLayout,
    row::{self, MalformedRow},
};
use tailrace_store::{
    Directory, Segment, StoreError,
    segment::{self, Footer, SegmentWriter},
};
use tracing::info;

use super::tables::Tables;

/// Converts each stored column that `declared` has in binary form. If that fails the table stays as it was, and
/// is copied for not fitting its declaration. True if any was converted.
pub(super) fn convert_text_columns(tables: &mut Tables, declared: &TableSchema) -> Result<bool> {
    let id = declared.id;
    let Some(old) = tables.get(id).map(|table| table.schema.clone()) else { return Ok(false) };
    let Some(new) = with_binary_columns(&old, declared) else { return Ok(false) };
    tables.empty_memtables(id)?;
    match convert_rows(tables, id, &old, &Arc::new(new.clone())) {
        Ok(()) => tables.set_schema(id, new).map(|()| true),
        Err(error) if error.is_damage() => {
            info!("the values of {} cannot be converted: {error}", old.qualified_name());
            Ok(false)
        }
        Err(error) => Err(anyhow::Error::from(error).context("cannot convert a table's values")),
    }
}

fn convert_rows(
    tables: &mut Tables,
    id: TableId,
    old: &TableSchema,
    new: &Arc<TableSchema>,
) -> Result<(), StoreError> {
    tables.outdate_copy(id);
    let Some(stored) = tables.rows(id).map(|rows| rows.stored().clone()) else { return Ok(()) };
    let files = tables.directory.clone();
    let (mut segments, mut written) = (Vec::new(), Vec::new());
    for segment in &stored.segments {
        match convert_segment(&files, segment, old, new) {
            Ok(None) => segments.push(segment.clone()),
            Ok(Some(converted)) => {
                written.extend(converted.iter().map(|segment| segment.file_name()));
                segments.extend(converted);
            }
            Err(error) => {
                written.into_iter().for_each(|name| files.discard(name));
                return Err(error);
            }
        }
    }
    let changes = |at: usize| old.columns[at].encoding != new.columns[at].encoding;
    let is_same =
        |layout: &KeyLayout| !layout.parts.is_empty() && !layout.parts.iter().any(|part| changes(part.at));
    let kept = Vec::from_iter(KeyLayout::all(old).into_iter().filter(is_same).map(|layout| layout.id));
    let mut stored = stored.rewritten(segments, |layout| written.is_empty() || kept.contains(&layout));
    stored.rows.storage = tables.storage_ids.next();
    tables.replace_stored(id, stored);
    Ok(())
}

/// `None` if there is no column to convert.
fn with_binary_columns(stored: &TableSchema, declared: &TableSchema) -> Option<TableSchema> {
    let target = |column: &Column| {
        let now = &declared.columns[declared.position(column.number)?];
        column.converts_to(now).then_some(now)
    };
    stored.columns.iter().find_map(target)?;
    let mut schema = stored.clone();
    for column in &mut schema.columns {
        if let Some(now) = target(column) {
            let mut scratch = Vec::new();
            let missing = match &column.missing {
                Some(text) => Some(now.convert_text(text, &mut scratch)?.to_vec()),
                None => None,
            };
            *column = Column { missing, ..now.clone() };
        }
    }
    Some(schema)
}

/// `None` if the segment is older than all the columns that change.
fn convert_segment(
    files: &Directory,
    segment: &Segment,
    old: &TableSchema,
    new: &Arc<TableSchema>,
) -> Result<Option<Vec<Arc<Segment>>>, StoreError> {
    let changes = |at: usize| old.columns[at].encoding != new.columns[at].encoding;
    let footer = Footer::read(files, segment.file)?;
    if !(0..old.columns.len()).any(|at| changes(at) && footer.has_column(old.columns[at].number)) {
        return Ok(None);
    }
    let mut writer = SegmentWriter::new(files.clone(), new.clone());
    let (mut converted, mut scratch) = (Vec::new(), Vec::new());
    segment::for_each_row(files, old, segment, |id, stored| {
        converted.clear();
        row::begin(&mut converted, new.columns.len());
        for (at, cell) in row::decode(stored)?.into_iter().enumerate() {
            let cell = match cell {
                Some(text) if changes(at) => {
                    Some(new.columns[at].convert_text(text, &mut scratch).ok_or(MalformedRow)?)
                }
                _ => cell,
            };
            row::push(&mut converted, cell);
        }
        writer.push(id, &converted)
    })?;
    writer.finish().map(Some)
}
