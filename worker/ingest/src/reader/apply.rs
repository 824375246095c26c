//! Applies a commit: resolves each key to its row id, once, and fills in unchanged TOAST values.

use anyhow::Result;
use tailrace_model::{
    RowId, TableId, TableSchema,
    key::{self, Key},
    row::{self, Cells},
};
use tailrace_source::pgoutput::{self, Message, OldTuple, Tuple, Value};
use tailrace_store::{Rows, changes::Change};
use tracing::{info, warn};

use super::{
    Reader,
    outbox::Outbox,
    rows::{LiveRows, OpenFiles},
    table::{State, Table},
    transactions::Committed,
    tuples::{self, Broken},
};
use crate::{committer::Stored, memtable::ROW_OVERHEAD_BYTES, write_cache::Entry};

/// Buffers that are reused from row to row.
#[derive(Default)]
pub(super) struct Scratch {
    old: Vec<u8>,
    new: Vec<u8>,
}

impl Reader {
    pub(super) fn commit(&mut self, committed: Committed) -> Result<()> {
        let Committed { xid, end, committed_at, transaction } = committed;
        self.maybe_invisible.insert(xid.0);
        (self.lsn, self.committed_at) = (end, Some(committed_at));
        if transaction.tables.is_empty() && transaction.rewritten.is_none() {
            return Ok(());
        }
        if let Some(rewritten) = &transaction.rewritten {
            self.schema_changed(Some(xid));
            rewritten.iter().for_each(|&table| self.invalidate(table, "the primary rewrote it"));
        }
        if self.is_far_behind {
            self.outbox.needs_checkpoint();
        }
        for (&table, changes) in &transaction.tables {
            changes.for_each(|entry| {
                if transaction.aborted.contains(&entry.owner) {
                    return Ok(());
                }
                if let Some(copy) = self.tables.get_mut(&table).and_then(|table| table.copy.as_mut()) {
                    copy.kept.push(Entry { owner: xid.0, ..entry })?;
                }
                self.apply(table, entry)
            })?;
        }
        self.replica.metrics.commits.inc();
        self.new_version();
        Ok(())
    }

    /// A change that does not fit its table stops that table alone.
    pub(super) fn apply(&mut self, id: TableId, entry: Entry<'_>) -> Result<()> {
        let Some(Table { schema, state: State::Live(rows), .. }) = self.tables.get_mut(&id) else {
            return Ok(());
        };
        let message = pgoutput::parse(entry.message, entry.streamed)?.message;
        self.replica.metrics.changes.inc_by((!matches!(message, Message::Relation { .. })).into());
        let mut editor = Editor { schema, rows, files: &mut self.files, outbox: &mut self.outbox, bytes: 0 };
        let applied = match message {
            Message::Relation { full_identity, columns, .. } => {
                tuples::check_relation(schema, full_identity, &columns)
            }
            Message::Insert { new, .. } => editor.add(new, None, &mut self.scratch.new),
            Message::Update { old, new, .. } => editor.update(old, new, &mut self.scratch),
            Message::Delete { old, .. } => editor.retire_old(old, &mut self.scratch.old).map(drop),
            Message::Truncate { .. } => {
                let empty = Rows {
                    storage: self.replica.new_storage_id(),
                    copy: rows.stored().rows.copy,
                    ..Rows::default()
                };
                self.set_state(id, State::Live(LiveRows::new(Stored::fresh(empty))));
                return Ok(());
            }
            _ => Ok(()),
        };
        self.flushes.grew(id, editor.bytes);
        if let Err(broken) = applied {
            // Columns that do not fit are how a schema change, or a change of the stream's format, shows.
            if self.comparisons.is_stale() || matches!(broken, Broken::Columns) {
                info!("{} will be copied again: {broken}", schema.qualified_name());
            } else {
                warn!("{} will be copied again: {broken}", schema.qualified_name());
            }
            self.schema_changed(None);
            self.invalidate(id, &broken.to_string());
        }
        self.spill_if_full()
    }
}

struct Editor<'a> {
    schema: &'a TableSchema,
    rows: &'a mut LiveRows,
    files: &'a mut OpenFiles,
    outbox: &'a mut Outbox,
    /// How much the memtable grew.
    bytes: usize,
}

impl Editor<'_> {
    fn add(&mut self, tuple: Tuple<'_>, old: Option<&Cells<'_>>, row: &mut Vec<u8>) -> Result<(), Broken> {
        tuples::write_row(self.schema, tuple, old.map(Cells::as_slice), row)?;
        let key = key::of_row(self.schema, &row::decode(row)?);
        let id = self.rows.add(key.clone(), row);
        let key = if self.schema.key.is_empty() { &[][..] } else { &key };
        self.outbox.record(self.schema.id, self.rows.storage(), Change::Add { id, key, row });
        self.bytes += row.len() + ROW_OVERHEAD_BYTES;
        Ok(())
    }

    fn update(
        &mut self,
        old: Option<OldTuple<'_>>,
        new: Tuple<'_>,
        scratch: &mut Scratch,
    ) -> Result<(), Broken> {
        let has_whole_old_row = old.as_ref().is_some_and(|old| old.whole);
        let id = match old {
            Some(old) => self.retire_old(old, &mut scratch.old)?,
            // The primary sends the old key if it changed or is stored out of line. So here the new tuple has it.
            None if !self.schema.key.is_empty() => {
                let nulls = Cells::from_elem(None, self.schema.columns.len());
                tuples::write_row(self.schema, new, Some(&nulls), &mut scratch.old)?;
                self.retire(&key::of_row(self.schema, &row::decode(&scratch.old)?))?
            }
            None => return Err(Broken::Identity),
        };
        if !new.values().any(|value| matches!(value, Value::Unchanged)) {
            return self.add(new, None, &mut scratch.new);
        }
        if !has_whole_old_row {
            self.rows.read(id, self.files, &mut scratch.old)?;
        }
        self.add(new, Some(&row::decode(&scratch.old)?), &mut scratch.new)
    }

    /// Leaves the old tuple in `row`.
    fn retire_old(&mut self, old: OldTuple<'_>, row: &mut Vec<u8>) -> Result<RowId, Broken> {
        if !old.whole && self.schema.key.is_empty() {
            return Err(Broken::Identity);
        }
        tuples::write_row(self.schema, old.tuple, None, row)?;
        self.retire(&key::of_row(self.schema, &row::decode(row)?))
    }

    fn retire(&mut self, key: &Key) -> Result<RowId, Broken> {
        let id = self.rows.retire(key, !self.schema.key.is_empty(), self.files)?.ok_or(Broken::MissingRow)?;
        self.outbox.record(self.schema.id, self.rows.storage(), Change::Retire(id));
        self.bytes += ROW_OVERHEAD_BYTES;
        Ok(id)
    }
}
