//! Applies a commit's changes to a table: resolves each key to its row id, and fills in unchanged TOAST values.

use std::sync::Arc;

use anyhow::Result;
use tailrace_model::{
    PgXid, RowId, TableId, TableSchema, key,
    row::{self, Cells},
};
use tailrace_source::pgoutput::{self, Message, OldTuple, Tuple, Value};
use tailrace_store::{Rows, changes::Change};
use tracing::{info, warn};

use super::{
    generated::{self, KeptValues},
    journal::RowChange,
    outbox::Outbox,
    reshape,
    schema::Schema,
    table::{Layouts, State, Table},
    tables::{Scratch, Tables},
    tuples::{self, Mismatch},
};
use crate::{
    rows::{LiveRows, OpenFiles, ROW_OVERHEAD_BYTES},
    write_cache::{Entry, EntryKind},
};

/// Handles one entry of a committed transaction: a row change, a truncation, or news of the table's columns.
pub(super) fn follow(tables: &mut Tables, schema: &mut Schema, id: TableId, entry: Entry<'_>) -> Result<()> {
    if entry.kind == EntryKind::Shape {
        return reshape::change_columns(tables, schema, &serde_json::from_slice(entry.message)?);
    }
    match parse(entry)? {
        Message::Relation { full_identity, columns, .. } => {
            reshape::check_relation(tables, schema, id, full_identity, &columns)
        }
        message => {
            if matches!(message, Message::Truncate { .. }) {
                reshape::note_truncation(tables, id, PgXid(entry.owner))?;
            }
            if let Some(backlog) = tables.by_id.get_mut(&id).and_then(|table| table.backlog.as_mut()) {
                backlog.push(entry)?;
            }
            apply(tables, schema, id, message)
        }
    }
}

/// Applies a row change or a truncation. One that does not fit its table invalidates that table alone.
pub(super) fn apply(
    tables: &mut Tables,
    catalog: &mut Schema,
    id: TableId,
    message: Message<'_>,
) -> Result<()> {
    let Some(Table { schema, layouts, state: State::Live(rows), .. }) = tables.by_id.get_mut(&id) else {
        return Ok(());
    };
    tables.applied_changes.inc();
    let journal = tables.journal.as_mut().filter(|journal| journal.covers(rows.storage()));
    let mut editor = Editor {
        schema,
        layouts,
        rows,
        files: &mut tables.open_files,
        outbox: &mut tables.outbox,
        journaled: journal.is_some().then(Vec::new),
        bytes: 0,
        kept: KeptValues::default(),
    };
    let applied = match message {
        Message::Insert { new, .. } => editor.insert(new, &mut tables.scratch.new),
        Message::Update { old, new, .. } => editor.update(old, new, &mut tables.scratch),
        Message::Delete { old, .. } => editor.delete(old, &mut tables.scratch.old).map(drop),
        Message::Truncate { .. } => {
            let (storage, copy) = (tables.storage_ids.next(), rows.stored().rows.copy);
            tables.replace_rows(id, Rows { storage, copy, ..Rows::default() });
            return Ok(());
        }
        _ => Ok(()),
    };
    tables.flusher.note_change(id, editor.bytes);
    if let Some(journal) = journal {
        editor.journaled.iter().flatten().try_for_each(|change| journal.push(change))?;
    }
    let kept = editor.kept;
    match applied {
        Ok(()) => {}
        Err(Mismatch::Store(error)) if error.is_damage() => tables.invalidate_damaged(id, &error),
        Err(Mismatch::Store(error)) => {
            return Err(anyhow::Error::from(error).context("cannot look up a changed row"));
        }
        Err(mismatch) => {
            // A schema change, or a change of the stream's format, shows as columns that do not fit.
            if catalog.is_stale() || matches!(mismatch, Mismatch::Columns) {
                info!("{} will be copied again: {mismatch}", schema.qualified_name());
            } else {
                warn!("{} will be copied again: {mismatch}", schema.qualified_name());
            }
            catalog.mark_stale();
            tables.invalidate(id, &mismatch.to_string());
        }
    }
    generated::note_kept_values(tables, id, kept)?;
    tables.spill_if_full()
}

pub(super) fn parse(entry: Entry<'_>) -> Result<Message<'_>> {
    Ok(pgoutput::parse(entry.message, entry.kind == EntryKind::Streamed)?.message)
}

/// Applies one row change to one table.
struct Editor<'a> {
    schema: &'a Arc<TableSchema>,
    layouts: &'a Layouts,
    rows: &'a mut LiveRows,
    files: &'a mut OpenFiles,
    outbox: &'a mut Outbox,
    /// Set while the table is audited.
    journaled: Option<Vec<RowChange>>,
    /// How much the memtable grew.
    bytes: usize,
    kept: KeptValues,
}

impl Editor<'_> {
    fn insert(&mut self, tuple: Tuple<'_>, row: &mut Vec<u8>) -> Result<(), Mismatch> {
        tuples::write_row(self.schema, tuple, None, row)?;
        self.add(row)
    }

    fn add(&mut self, row: &[u8]) -> Result<(), Mismatch> {
        let cells = row::decode(row)?;
        let key = self.layouts.identity.key(self.schema, &cells);
        self.bytes += row.len() + key.len() + ROW_OVERHEAD_BYTES;
        let id = self.rows.add(key, row);
        if let Some(journaled) = &mut self.journaled {
            journaled.push(RowChange::Added(id, key::hash_of_row(self.schema, &cells)));
        }
        if self.outbox.is_recording() {
            self.record(Change::Add { id, row });
            for layout in &self.layouts.indexes {
                self.record(Change::Key { id, layout: layout.id, key: &layout.key(self.schema, &cells) });
            }
        }
        Ok(())
    }

    fn update(
        &mut self,
        old: Option<OldTuple<'_>>,
        new: Tuple<'_>,
        scratch: &mut Scratch,
    ) -> Result<(), Mismatch> {
        let has_whole_old_row = old.as_ref().is_some_and(|old| old.whole);
        let id = match old {
            Some(old) => self.delete(old, &mut scratch.old)?,
            // The primary sends the old key if it changed or is stored out of line. So here the new tuple has it.
            None if !self.schema.identity.is_empty() => {
                let nulls = Cells::from_elem(None, self.schema.columns.len());
                tuples::write_row(self.schema, new, Some(&nulls), &mut scratch.old)?;
                self.mark_dead(&scratch.old)?
            }
            None => return Err(Mismatch::Identity),
        };
        let keeps_generated = self.schema.columns.iter().any(|column| column.kept_unless_changed.is_some());
        if !keeps_generated && !new.values().any(|value| matches!(value, Value::Unchanged)) {
            return self.insert(new, &mut scratch.new);
        }
        if keeps_generated || !has_whole_old_row {
            self.rows.read(id, self.schema, self.files, &mut scratch.old)?;
        }
        let old = row::decode(&scratch.old)?;
        tuples::write_row(self.schema, new, Some(&old), &mut scratch.new)?;
        if keeps_generated {
            let was_copied = id < self.rows.stored().rows.first_streamed;
            scratch.new =
                generated::with_kept_values(self.schema, (&old, was_copied), &scratch.new, &mut self.kept)?;
        }
        self.add(&scratch.new)
    }

    /// Deletes the row that the old tuple names, and leaves that tuple in `row`.
    fn delete(&mut self, old: OldTuple<'_>, row: &mut Vec<u8>) -> Result<RowId, Mismatch> {
        if !old.whole && self.schema.identity.is_empty() {
            return Err(Mismatch::Identity);
        }
        tuples::write_row(self.schema, old.tuple, None, row)?;
        self.mark_dead(row)
    }

    /// Deletes a row with this one's identity.
    fn mark_dead(&mut self, row: &[u8]) -> Result<RowId, Mismatch> {
        let (schema, identity, cells) = (self.schema, &self.layouts.identity, row::decode(row)?);
        let mut mark_dead =
            |cells: &Cells| self.rows.mark_dead(&identity.key(schema, cells), schema, identity, self.files);
        let mut found = mark_dead(&cells)?;
        // Either the stored row or this one may have come as text.
        for twin in if found.is_none() { tuples::twins(schema, &cells) } else { Vec::new() } {
            if found.is_none() {
                found = mark_dead(&row::decode(&twin)?)?;
            }
        }
        let id = found.ok_or(Mismatch::MissingRow)?;
        self.record(Change::Delete(id));
        if let Some(journaled) = &mut self.journaled {
            journaled.push(RowChange::Deleted(id));
        }
        self.bytes += ROW_OVERHEAD_BYTES;
        Ok(id)
    }

    fn record(&mut self, change: Change<'_>) {
        self.outbox.record(self.schema.id, self.rows.storage(), change);
    }
}
