//! All tables in the version being made, and the edits that can be made to them.
//!
//! Each edit marks its table for the next flush, and tells the outbox if nodes cannot follow it from row changes.

use std::{
    collections::{HashMap, HashSet},
    fmt::Display,
    mem,
    sync::Arc,
};

use anyhow::{Context, Result};
use prometheus::IntCounter;
use tailrace_model::{TableId, TableSchema};
use tailrace_store::{Contents, Directory, FileName, Manifest, Rows};

use super::{
    flusher::Flusher,
    journal::{Journal, JournalBase},
    outbox::Outbox,
    table::{Layouts, State, Table},
};
use crate::{
    rows::{Edit, LiveRows, NewCheckpoint, OpenFiles, Stored, Update},
    storage::StorageIds,
    write_cache::{Changes, WriteCache},
};

/// Something that the applier has done, and that may call for background work.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Event {
    /// The table may need a copy, and one that is under way is of no use any more.
    CopyOutdated(TableId),
    Removed(TableId),
    /// The table was invalidated because one of its files is damaged.
    Damaged {
        table: TableId,
        cause: String,
    },
    /// The table's files or indexes have changed, so it may have rows to index or files to merge.
    MayNeedUpkeep(TableId),
    /// The graphs' shapes were worked out again. A build stays valid only for a graph that is `unchanged`.
    GraphsResolved {
        declared: Vec<String>,
        unchanged: Vec<String>,
    },
}

pub(crate) struct Tables {
    pub(super) by_id: HashMap<TableId, Table>,
    pub(crate) directory: Directory,
    pub(super) open_files: OpenFiles,
    pub(super) storage_ids: Arc<StorageIds>,
    write_cache: Arc<WriteCache>,
    pub(super) outbox: Outbox,
    pub(super) flusher: Flusher,
    /// For the one table that is being audited.
    pub(super) journal: Option<Journal>,
    pub(super) events: Vec<Event>,
    pub(super) scratch: Scratch,
    pub(super) applied_changes: IntCounter,
}

/// Buffers that are reused from row to row.
#[derive(Default)]
pub(super) struct Scratch {
    pub(super) old: Vec<u8>,
    pub(super) new: Vec<u8>,
}

impl Tables {
    pub(super) fn new(
        directory: Directory,
        storage_ids: Arc<StorageIds>,
        write_cache: Arc<WriteCache>,
        flusher: Flusher,
        applied_changes: IntCounter,
    ) -> Self {
        Self {
            by_id: HashMap::new(),
            open_files: OpenFiles::new(directory.clone()),
            directory,
            storage_ids,
            outbox: Outbox::new(write_cache.clone()),
            write_cache,
            flusher,
            journal: None,
            events: Vec::new(),
            scratch: Scratch::default(),
            applied_changes,
        }
    }

    /// Adds a table from the last checkpoint. False if its files are damaged, so that it was invalidated.
    pub(super) fn load(&mut self, manifest: &Manifest) -> Result<bool> {
        let id = manifest.schema.id;
        self.events.extend([Event::CopyOutdated(id), Event::MayNeedUpkeep(id)]);
        match Table::load(manifest, &self.directory) {
            Ok(table) => {
                self.by_id.insert(id, table);
                Ok(true)
            }
            Err(error) if error.is_damage() => {
                let unread = State::Unreadable(Contents::Copying(error.to_string()));
                self.by_id.insert(id, Table::new(manifest.schema.clone(), unread));
                let files = manifest.rows().map(|rows| rows.read_files(&self.directory)).transpose()?;
                self.release(files.into_iter().flatten());
                self.invalidate_damaged(id, &error);
                Ok(false)
            }
            Err(error) => Err(error).context("cannot read a table's manifest or dead rows"),
        }
    }

    pub(crate) fn get(&self, id: TableId) -> Option<&Table> {
        self.by_id.get(&id)
    }

    /// The table, unless the settings exclude it.
    pub(super) fn replicated(&self, id: TableId) -> Option<&Table> {
        self.get(id).filter(|table| !table.is_excluded())
    }

    pub(crate) fn rows(&self, id: TableId) -> Option<&LiveRows> {
        self.get(id)?.rows()
    }

    fn rows_mut(&mut self, id: TableId) -> Option<&mut LiveRows> {
        self.by_id.get_mut(&id)?.rows_mut()
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = TableId> {
        self.by_id.keys().copied()
    }

    /// The events since the last call, oldest first.
    pub(crate) fn take_events(&mut self) -> Vec<Event> {
        mem::take(&mut self.events)
    }

    /// Replaces a table's rows, or takes them away.
    pub(super) fn set_state(&mut self, id: TableId, state: State) {
        if let Some(table) = self.by_id.get_mut(&id)
            && let State::Live(rows) = mem::replace(&mut table.state, state)
        {
            self.release(rows.files());
        }
        self.note_new_manifest(id);
    }

    /// Replaces a table's rows by those of a copy, or by none after a truncation.
    pub(super) fn replace_rows(&mut self, id: TableId, rows: Rows) {
        self.set_state(id, State::Live(LiveRows::new(Stored::fresh(rows))));
    }

    /// Replaces a table's rows by others that share some of their files. The table must have no memtables.
    pub(super) fn replace_stored(&mut self, id: TableId, stored: Stored) {
        let Some(rows) = self.rows_mut(id) else { return };
        let kept = HashSet::<_>::from_iter(stored.files());
        let old = mem::replace(rows, *LiveRows::new(stored));
        self.release(old.files().filter(|name| !kept.contains(name)));
        self.note_new_manifest(id);
    }

    /// Changes a table's schema. Its stored values, if it has any, must be right under the new one.
    pub(super) fn set_schema(&mut self, id: TableId, schema: TableSchema) -> Result<()> {
        let Some(table) = self.get(id) else { return Ok(()) };
        let layouts = Layouts::of(&schema);
        let numbers =
            |schema: &TableSchema| schema.columns.iter().map(|column| column.number).collect::<Vec<_>>();
        if numbers(&schema) != numbers(&table.schema) || layouts.identity.id != table.layouts.identity.id {
            // A memtable, and a copy's backlog, have one set of columns and one kind of key.
            self.outdate_copy(id);
            self.empty_memtables(id)?;
        }
        if let Some(table) = self.by_id.get_mut(&id) {
            (table.schema, table.layouts) = (Arc::new(schema), layouts);
        }
        self.events.push(Event::MayNeedUpkeep(id));
        self.note_new_manifest(id);
        Ok(())
    }

    fn note_new_manifest(&mut self, id: TableId) {
        self.flusher.note_change(id, 0);
        self.outbox.require_checkpoint();
    }

    /// Makes a table unreadable until a copy that starts later is swapped in.
    pub(super) fn invalidate(&mut self, id: TableId, why: &str) {
        if self.replicated(id).is_some() {
            self.outdate_copy(id);
            self.set_state(id, State::Unreadable(Contents::Copying(why.to_owned())));
        }
    }

    /// Invalidates a table that has a damaged file.
    pub(crate) fn invalidate_damaged(&mut self, id: TableId, detail: &dyn Display) {
        let Some(table) = self.get(id) else { return };
        let cause = format!("a file of {} is damaged ({detail})", table.schema.qualified_name());
        self.events.push(Event::Damaged { table: id, cause });
        self.invalidate(id, "one of its files is damaged");
    }

    /// Marks a table without rows as failed, so that nothing waits for its copy.
    pub(crate) fn mark_failed(&mut self, id: TableId, error: String) {
        self.set_state(id, State::Unreadable(Contents::Failed(error)));
    }

    /// Removes a table. True if it existed.
    pub(super) fn remove(&mut self, id: TableId) -> bool {
        let existed = self.by_id.contains_key(&id);
        if existed {
            self.set_state(id, State::Unreadable(Contents::Excluded));
            self.by_id.remove(&id);
            self.events.push(Event::Removed(id));
        }
        existed
    }

    pub(super) fn remove_all(&mut self) {
        Vec::from_iter(self.ids()).into_iter().for_each(|id| _ = self.remove(id));
    }

    /// Keeps the table's changes from now on, for a copy that is about to start.
    pub(crate) fn begin_backlog(&mut self, id: TableId) {
        if let Some(table) = self.by_id.get_mut(&id) {
            table.backlog = Some(Changes::new(&self.write_cache));
        }
    }

    pub(crate) fn end_backlog(&mut self, id: TableId) -> Option<Changes> {
        self.by_id.get_mut(&id)?.backlog.take()
    }

    /// Drops the backlog of a copy that can no longer be swapped in, and has the scheduler start over.
    pub(super) fn outdate_copy(&mut self, id: TableId) {
        self.end_backlog(id);
        self.events.push(Event::CopyOutdated(id));
    }

    /// The table must have no memtables.
    pub(super) fn begin_journal(&mut self, id: TableId) -> Option<JournalBase> {
        let base =
            JournalBase { schema: self.get(id)?.schema.clone(), stored: self.rows(id)?.stored().clone() };
        self.journal = Some(Journal::new(&base, Changes::new(&self.write_cache)));
        Some(base)
    }

    /// Whether the journal's table still has the columns and the storage with which the journal began.
    pub(crate) fn has_valid_journal(&self) -> bool {
        self.journal.as_ref().is_some_and(|it| self.get(it.table()).is_some_and(|table| it.fits(table)))
    }

    pub(crate) fn end_journal(&mut self) -> Option<Changes> {
        self.journal.take().map(Journal::into_changes)
    }

    /// Has the next flush record a task's result.
    pub(crate) fn add_edit(&mut self, id: TableId, edit: Edit) {
        if let Some(rows) = self.rows_mut(id) {
            rows.add_edit(edit);
            self.flusher.note_change(id, 0);
        }
    }

    /// Lets the committer delete files, once nobody else can read them.
    pub(crate) fn release(&mut self, names: impl IntoIterator<Item = FileName>) {
        self.flusher.released.extend(names.into_iter().inspect(|name| self.open_files.close(name.id)));
    }

    /// Flushes full memtables within a commit. No checkpoint names their segments until the commit is whole.
    pub(super) fn spill_if_full(&mut self) -> Result<()> {
        if self.flusher.is_full() { self.flush(None) } else { Ok(()) }
    }

    /// Waits until the table's rows are all in segments.
    pub(super) fn empty_memtables(&mut self, id: TableId) -> Result<()> {
        self.finish_flush(true)?;
        if self.rows(id).is_some_and(LiveRows::has_memtables) {
            self.flush(None)?;
            self.finish_flush(true)?;
        }
        Ok(())
    }

    /// Waits for the last flush, and starts the next.
    pub(super) fn flush(&mut self, checkpoint: Option<NewCheckpoint>) -> Result<()> {
        self.finish_flush(true)?;
        self.flusher.send(|id| self.by_id.get_mut(&id).map_or(Update::Gone, Table::freeze), checkpoint)
    }

    /// Takes in the segments that the last flush has written. True if no flush is in flight any more.
    pub(super) fn finish_flush(&mut self, wait: bool) -> Result<bool> {
        let Some(flushed) = self.flusher.receive(wait)? else { return Ok(!self.flusher.is_in_flight()) };
        for (id, stored) in flushed.tables {
            match self.rows_mut(id).filter(|rows| rows.storage() == stored.rows.storage) {
                Some(rows) => {
                    rows.flushed(stored).into_iter().for_each(|name| self.open_files.close(name.id));
                    self.events.push(Event::MayNeedUpkeep(id));
                }
                // The table was truncated, swapped or dropped meanwhile.
                None => self.release(stored.files()),
            }
        }
        Ok(true)
    }
}
