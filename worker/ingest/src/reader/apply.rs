//! Applies a commit: resolves each key to its row id, once, and fills in unchanged TOAST values.

use anyhow::Result;
use tailrace_model::{
    PgXid, RowId, TableId, TableSchema, key,
    row::{self, Cells},
};
use tailrace_source::pgoutput::{self, Message, OldTuple, Tuple, Value};
use tailrace_store::{Rows, changes::Change};
use tracing::{info, warn};

use super::{
    Reader,
    generated::{self, Kept},
    outbox::Outbox,
    rows::{LiveRows, OpenFiles},
    table::{Layouts, State, Table},
    transactions::Committed,
    tuples::{self, Broken},
};
use crate::{
    committer::Stored,
    memtable::ROW_OVERHEAD_BYTES,
    verify::Noted,
    write_cache::{Entry, EntryKind, PrimaryTransaction},
};

/// A primary that is itself a subscriber gives its origin's commit time, or this if it has none.
const NO_COMMIT_TIME: i64 = 946_684_800_000_000;

/// Buffers that are reused from row to row.
#[derive(Default)]
pub(super) struct Scratch {
    old: Vec<u8>,
    new: Vec<u8>,
}

impl Reader {
    pub(super) fn commit(&mut self, committed: Committed) -> Result<()> {
        let Committed { xid, end, committed_at, transaction } = committed;
        self.lsn = end;
        if let Some(audit) = &mut self.audit {
            audit.commit = xid;
        }
        self.committed_at = Some(committed_at).filter(|&time| time != NO_COMMIT_TIME).or(self.committed_at);
        let counts = |subtransaction: u64| !transaction.changes.is_aborted(subtransaction);
        let ddl_messages = transaction
            .ddl_messages
            .iter()
            .filter(|(ddl_message, _)| counts(ddl_message.subtransaction.into()));
        let changes_schema =
            ddl_messages.map(|(ddl_message, had_shapes)| self.stage(ddl_message, *had_shapes)).count() > 0;
        if changes_schema {
            self.schema_announced(xid);
            if transaction.ddl_messages.iter().any(|(ddl_message, _)| !ddl_message.is_listing) {
                self.replica.burst.note(std::time::Instant::now());
            }
        }
        self.raise_findings();
        if !changes_schema && transaction.changes.is_empty() {
            return Ok(());
        }
        self.findings.pass_commit(end);
        if self.is_far_behind() || self.withholds_versions() {
            self.outbox.needs_checkpoint();
        }
        for (table, changes) in transaction.changes.tables() {
            if self.tables.get(&table).is_some_and(|table| xid < table.schema.trusted_from) {
                self.invalidate(table, "a transaction was open while the meaning of its values changed");
            }
            changes.for_each(|entry| {
                if counts(entry.owner) { self.follow(table, Entry { owner: xid.0, ..entry }) } else { Ok(()) }
            })?;
        }
        self.outbox.store(
            self.version.next(),
            PrimaryTransaction { xid, local_begin_at: transaction.local_begin_at },
        )?;
        self.replica.metrics.commits.inc();
        self.new_version();
        self.flush_if_full()
    }

    fn follow(&mut self, id: TableId, entry: Entry<'_>) -> Result<()> {
        if entry.kind == EntryKind::Shape {
            return self.reshape(&serde_json::from_slice(entry.message)?);
        }
        match parse(entry)? {
            Message::Relation { full_identity, columns, .. } => self.describe(id, full_identity, &columns),
            message => {
                if matches!(message, Message::Truncate { .. }) {
                    self.note_truncation(id, PgXid(entry.owner))?;
                }
                if let Some(copy) = self.tables.get_mut(&id).and_then(|table| table.copy.as_mut()) {
                    copy.kept.push(entry)?;
                }
                self.apply(id, message)
            }
        }
    }

    /// A change that does not fit its table stops that table alone.
    pub(super) fn apply(&mut self, id: TableId, message: Message<'_>) -> Result<()> {
        let Some(Table { schema, layouts, state: State::Live(rows), .. }) = self.tables.get_mut(&id) else {
            return Ok(());
        };
        self.replica.metrics.changes.inc();
        let audit = self.audit.as_mut().filter(|audit| audit.covers(rows.storage()));
        let (files, outbox, noted) = (&mut self.files, &mut self.outbox, audit.is_some().then(Vec::new));
        let mut editor =
            Editor { schema, layouts, rows, files, outbox, noted, bytes: 0, kept: Kept::default() };
        let applied = match message {
            Message::Insert { new, .. } => editor.insert(new, &mut self.scratch.new),
            Message::Update { old, new, .. } => editor.update(old, new, &mut self.scratch),
            Message::Delete { old, .. } => editor.delete(old, &mut self.scratch.old).map(drop),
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
        if let Some(audit) = audit {
            editor.noted.iter().flatten().try_for_each(|noted| audit.note(noted))?;
        }
        let kept = editor.kept;
        if let Err(Broken::Store(error)) = applied {
            if !error.is_damage() {
                return Err(anyhow::Error::from(error).context("cannot look up a changed row"));
            }
            self.table_damaged(id, &error);
        } else if let Err(broken) = applied {
            // Columns that do not fit are how a schema change, or a change of the stream's format, shows.
            if self.schema.is_stale() || matches!(broken, Broken::Columns) {
                info!("{} will be copied again: {broken}", schema.qualified_name());
            } else {
                warn!("{} will be copied again: {broken}", schema.qualified_name());
            }
            self.schema_changed();
            self.invalidate(id, &broken.to_string());
        }
        self.note_kept(id, kept)?;
        self.spill_if_full()
    }
}

pub(super) fn parse(entry: Entry<'_>) -> Result<Message<'_>> {
    Ok(pgoutput::parse(entry.message, entry.kind == EntryKind::Streamed)?.message)
}

struct Editor<'a> {
    schema: &'a TableSchema,
    layouts: &'a Layouts,
    rows: &'a mut LiveRows,
    files: &'a mut OpenFiles,
    outbox: &'a mut Outbox,
    /// While the table is being compared with the primary.
    noted: Option<Vec<Noted>>,
    /// How much the memtable grew.
    bytes: usize,
    kept: Kept,
}

impl Editor<'_> {
    fn insert(&mut self, tuple: Tuple<'_>, row: &mut Vec<u8>) -> Result<(), Broken> {
        tuples::write_row(self.schema, tuple, None, row)?;
        self.add(row)
    }

    fn add(&mut self, row: &[u8]) -> Result<(), Broken> {
        let cells = row::decode(row)?;
        let key = self.layouts.identity.key(self.schema, &cells);
        self.bytes += row.len() + key.len() + ROW_OVERHEAD_BYTES;
        let id = self.rows.add(key, row);
        if let Some(noted) = &mut self.noted {
            noted.push(Noted::Added(id, key::hash_of_row(self.schema, &cells)));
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
    ) -> Result<(), Broken> {
        let has_whole_old_row = old.as_ref().is_some_and(|old| old.whole);
        let id = match old {
            Some(old) => self.delete(old, &mut scratch.old)?,
            // The primary sends the old key if it changed or is stored out of line. So here the new tuple has it.
            None if !self.schema.identity.is_empty() => {
                let nulls = Cells::from_elem(None, self.schema.columns.len());
                tuples::write_row(self.schema, new, Some(&nulls), &mut scratch.old)?;
                self.mark_dead(&scratch.old)?
            }
            None => return Err(Broken::Identity),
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

    /// Leaves the old tuple in `row`.
    fn delete(&mut self, old: OldTuple<'_>, row: &mut Vec<u8>) -> Result<RowId, Broken> {
        if !old.whole && self.schema.identity.is_empty() {
            return Err(Broken::Identity);
        }
        tuples::write_row(self.schema, old.tuple, None, row)?;
        self.mark_dead(row)
    }

    /// Deletes a row with this one's identity.
    fn mark_dead(&mut self, row: &[u8]) -> Result<RowId, Broken> {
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
        let id = found.ok_or(Broken::MissingRow)?;
        self.record(Change::Delete(id));
        if let Some(noted) = &mut self.noted {
            noted.push(Noted::DeadRows(id));
        }
        self.bytes += ROW_OVERHEAD_BYTES;
        Ok(id)
    }

    fn record(&mut self, change: Change<'_>) {
        self.outbox.record(self.schema.id, self.rows.storage(), change);
    }
}
