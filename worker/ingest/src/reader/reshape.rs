//! Stages schema changes: follows a table's columns and identity within the stream, so that the rows after a
//! change can be stored beside those before it, and nothing is copied.

use std::sync::Arc;

use anyhow::Result;
use tailrace_model::{PgXid, TableId, TableSchema, TypeForm};
use tailrace_source::{DdlMessage, TableName, TableShape, pgoutput::RelationColumn};

use super::{
    Reader,
    table::{Layouts, Table},
};

impl Reader {
    /// Holds nodes at the last version until a catalog snapshot of all that has changed is adopted.
    pub(super) fn schema_changed(&mut self) {
        self.schema.scope = None;
        self.schema.unseen.get_or_insert_default();
        self.request_catalog_snapshot();
    }

    /// As [`Self::schema_changed`], but a catalog snapshot within the scope of the staged DDL messages will do if it
    /// sees this transaction.
    pub(super) fn schema_announced(&mut self, by: PgXid) {
        self.schema.unseen.get_or_insert_default().push(by);
        self.request_catalog_snapshot();
    }

    /// All but its shapes, which have their places among their tables' changes.
    pub(super) fn stage(&mut self, ddl_message: &DdlMessage, alters_tables: bool) {
        for table in &ddl_message.rewritten {
            self.invalidate(*table, "the primary rewrote it");
            if let Some(awaited) = self.first_copies.as_mut().filter(|_| !ddl_message.is_listing) {
                awaited.remove(table);
            }
        }
        ddl_message.names.iter().for_each(|had| self.stage_name(had));
        let named = ddl_message.scope.as_ref().filter(|_| !ddl_message.lost_track);
        self.schema.widen_scope(named.map(|named| named.iter().copied()));
        let staged = &mut self.schema.staged;
        staged.lost_track |= ddl_message.lost_track;
        for (id, form) in &ddl_message.types {
            // A table's row type is known only once a catalog snapshot has found a column that nests it.
            let earlier_is_unknown = alters_tables
                && matches!(form, TypeForm::Composite(_))
                && !self.schema.types.contains_key(id);
            let seen = (*id, (!earlier_is_unknown).then(|| form.clone()));
            if !staged.type_forms.contains(&seen) {
                staged.type_forms.push(seen);
            }
        }
    }

    /// A table stays excluded if it had an excluded name, however briefly. Only a catalog snapshot that knows of it
    /// counts.
    pub(super) fn stage_name(&mut self, had: &TableName) {
        let is_held = self.tables.get(&had.table).is_some_and(Table::is_excluded);
        if !is_held && self.exclusions.iter().any(|pattern| pattern.matches(&had.schema, &had.name)) {
            self.schema.staged.excluded_names.push(had.clone());
            self.schema.least_request = self.replica.monitor.note_name(had.clone());
        }
    }

    pub(super) fn reshape(&mut self, shape: &TableShape) -> Result<()> {
        let table = self
            .tables
            .get(&shape.table)
            .filter(|table| !table.is_excluded() && !self.schema.staged.lost_track);
        let Some(table) = table else { return Ok(()) };
        let mut schema = (*table.schema).clone();
        let last = schema.columns.last().map_or(0, |column| column.number);
        schema.columns.retain(|column| !shape.dropped.contains(&column.number));
        schema.columns_dropped += (table.schema.columns.len() - schema.columns.len()) as u32;
        if schema.identity.iter().any(|number| shape.dropped.contains(number)) {
            schema.identity.clear();
        }
        for added in shape
            .columns
            .iter()
            .filter(|column| column.number > last && !shape.dropped.contains(&column.number))
        {
            let Some(column) = added.to_column(self.replica.format.get()) else {
                self.invalidate(shape.table, "a new column's default has no form that can be stored");
                return Ok(());
            };
            schema.columns.push(column);
        }
        self.schema.reshaped.insert(shape.table);
        self.set_schema(shape.table, schema)
    }

    /// Checks the primary's own description of a table against ours, and takes its identity.
    pub(super) fn describe(
        &mut self,
        id: TableId,
        full_identity: bool,
        sent: &[RelationColumn],
    ) -> Result<()> {
        let Some(table) = self.tables.get(&id).filter(|table| !table.is_excluded()) else { return Ok(()) };
        let streamed = || table.schema.columns.iter().filter(|column| !column.generated);
        let identity = streamed().zip(sent).filter(|(_, sent)| sent.in_identity && !full_identity);
        let identity: Vec<_> = identity.map(|(column, _)| column.number).collect();
        // Whether a type's change left its values as they were is judged when the catalog is read.
        let has_our_types = streamed().zip(sent).all(|(ours, sent)| ours.type_oid == sent.type_oid);
        if streamed().count() != sent.len() || !(has_our_types || self.schema.is_stale()) {
            self.schema_changed();
            self.invalidate(id, "its columns changed");
        } else if identity != table.schema.identity {
            let schema = TableSchema { identity, ..(*table.schema).clone() };
            self.set_schema(id, schema)?;
        }
        Ok(())
    }

    pub(super) fn note_truncation(&mut self, id: TableId, by: PgXid) -> Result<()> {
        let Some(table) = self.tables.get(&id).filter(|table| !table.is_excluded()) else { return Ok(()) };
        self.set_schema(id, TableSchema { truncated_by: Some(by), ..(*table.schema).clone() })
    }

    /// The table's stored values, if it has any, are right under the new schema.
    pub(super) fn set_schema(&mut self, id: TableId, schema: TableSchema) -> Result<()> {
        let Some(table) = self.tables.get_mut(&id) else { return Ok(()) };
        let layouts = Layouts::of(&schema);
        let numbers =
            |schema: &TableSchema| schema.columns.iter().map(|column| column.number).collect::<Vec<_>>();
        if numbers(&schema) != numbers(&table.schema) || layouts.identity.id != table.layouts.identity.id {
            // A memtable, and the changes kept for a copy, have one set of columns and one kind of key.
            table.copy = None;
            self.copies_to_start.insert(id);
            self.empty_memtables(id)?;
        }
        if let Some(table) = self.tables.get_mut(&id) {
            (table.schema, table.layouts) = (Arc::new(schema), layouts);
        }
        self.flushes.grew(id, 0);
        self.indexer.examine(id);
        self.outbox.needs_checkpoint();
        Ok(())
    }
}
