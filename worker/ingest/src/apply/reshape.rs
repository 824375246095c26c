//! Follows a table's columns and identity within the stream, so that the rows after a schema change can be stored
//! beside those before it, and nothing is copied.

use anyhow::Result;
use tailrace_model::{PgXid, TableId, TableSchema};
use tailrace_source::{TableShape, pgoutput::RelationColumn};

use super::{schema::Schema, tables::Tables};

/// Adds and drops the columns that a DDL message names.
pub(super) fn change_columns(tables: &mut Tables, catalog: &mut Schema, shape: &TableShape) -> Result<()> {
    let Some(table) = tables.replicated(shape.table).filter(|_| !catalog.staged.lost_track) else {
        return Ok(());
    };
    let mut schema = (*table.schema).clone();
    let last = schema.columns.last().map_or(0, |column| column.number);
    schema.columns.retain(|column| !shape.dropped.contains(&column.number));
    schema.columns_dropped += (table.schema.columns.len() - schema.columns.len()) as u32;
    if schema.identity.iter().any(|number| shape.dropped.contains(number)) {
        schema.identity.clear();
    }
    for added in
        shape.columns.iter().filter(|column| column.number > last && !shape.dropped.contains(&column.number))
    {
        let Some(column) = added.to_column(catalog.wire_format()) else {
            tables.invalidate(shape.table, "a new column's default has no form that can be stored");
            return Ok(());
        };
        schema.columns.push(column);
    }
    catalog.reshaped.insert(shape.table);
    tables.set_schema(shape.table, schema)
}

/// Checks the stream's description of a table against the stored schema, and takes the identity from it.
pub(super) fn check_relation(
    tables: &mut Tables,
    catalog: &mut Schema,
    id: TableId,
    full_identity: bool,
    sent: &[RelationColumn],
) -> Result<()> {
    let Some(table) = tables.replicated(id) else { return Ok(()) };
    let streamed = || table.schema.columns.iter().filter(|column| !column.generated);
    let identity = streamed().zip(sent).filter(|(_, sent)| sent.in_identity && !full_identity);
    let identity: Vec<_> = identity.map(|(column, _)| column.number).collect();
    // Whether a type's change left its values as they were is judged when the catalog is read.
    let has_our_types = streamed().zip(sent).all(|(ours, sent)| ours.type_oid == sent.type_oid);
    if streamed().count() != sent.len() || !(has_our_types || catalog.is_stale()) {
        catalog.mark_stale();
        tables.invalidate(id, "its columns changed");
    } else if identity != table.schema.identity {
        let schema = TableSchema { identity, ..(*table.schema).clone() };
        tables.set_schema(id, schema)?;
    }
    Ok(())
}

/// Remembers the transaction that truncated a table, which explains the table's next file on the primary.
pub(super) fn note_truncation(tables: &mut Tables, id: TableId, by: PgXid) -> Result<()> {
    let Some(table) = tables.replicated(id) else { return Ok(()) };
    tables.set_schema(id, TableSchema { truncated_by: Some(by), ..(*table.schema).clone() })
}
