//! A table's current rows, in three layers: segments, the memtable being flushed, and the one being filled.

use std::{
    collections::{HashMap, HashSet},
    mem,
    sync::Arc,
};

use tailrace_model::{
    RowId, StorageId, TableSchema,
    key::{Key, KeyLayout, KeyRange, LayoutId},
};
use tailrace_store::{FileName, Result, Segment, StoreError, index::SortedRun, segment::FULL};

use super::{
    flush::Frozen,
    memtable::Memtable,
    open_files::OpenFiles,
    stored::{self, Edit, Stored, Task},
    upkeep::Upkeep,
};

pub(crate) struct LiveRows {
    stored: Arc<Stored>,
    frozen: Option<Arc<Memtable>>,
    active: Memtable,
    /// The results of tasks that `stored` does not have yet. The first `edits_handed_over` are with the committer.
    edits: Vec<Edit>,
    edits_handed_over: usize,
    /// A layout in which every stored row is known to have its key.
    indexed_by: Option<LayoutId>,
    /// For keys that many rows share: the id below which all are dead. Without it, deleting them all
    /// would take quadratic time.
    exhausted: HashMap<Key, RowId>,
}

impl LiveRows {
    pub(crate) fn new(stored: Stored) -> Box<Self> {
        let active = Memtable::starting_at(stored.rows.next_row);
        Box::new(Self {
            stored: Arc::new(stored),
            frozen: None,
            active,
            edits: Vec::new(),
            edits_handed_over: 0,
            indexed_by: None,
            exhausted: HashMap::new(),
        })
    }

    pub(crate) fn stored(&self) -> &Arc<Stored> {
        &self.stored
    }

    pub(crate) fn storage(&self) -> StorageId {
        self.stored.rows.storage
    }

    pub(crate) fn add(&mut self, key: Key, row: &[u8]) -> RowId {
        self.active.add(key, row)
    }

    /// At least as many rows as it has had since its copy or its truncation.
    pub(crate) fn ever_added(&self) -> u64 {
        self.active.next_row().0
    }

    pub(crate) fn has_memtables(&self) -> bool {
        self.frozen.is_some() || !self.active.is_empty()
    }

    /// Keeps a task's result for the next flush, which decides whether it still counts.
    pub(crate) fn add_edit(&mut self, edit: Edit) {
        self.edits.push(edit);
    }

    /// Lists the merges that wait for the background.
    pub(crate) fn due_merges(&self) -> impl Iterator<Item = &Task> {
        self.stored.planned.iter().filter(|&task| self.edits.iter().all(|edit| edit.task != *task))
    }

    /// Chooses the next rows to index in a layout: about a segment's worth.
    pub(crate) fn due_indexing(&self, layout: LayoutId) -> Option<Task> {
        let mut missing = self.stored.missing(layout);
        for edit in &self.edits {
            if let Task::IndexRows(of, rows) = &edit.task
                && *of == layout
            {
                missing = stored::without(&missing, rows);
            }
        }
        missing.into_iter().find_map(|rows| {
            let mut fill = 0;
            let has_room = |segment: &&Arc<Segment>| {
                fill += segment.fill;
                fill - segment.fill < FULL
            };
            let last = self.stored.segments_among(&rows).iter().take_while(has_room).last()?;
            Some(Task::IndexRows(layout, rows.start..rows.end.min(RowId(last.last_row.0 + 1))))
        })
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = FileName> {
        self.stored.files().chain(self.edits.iter().flat_map(Edit::files))
    }

    /// Deletes one live row with this key in the table's identity.
    pub(crate) fn mark_dead(
        &mut self,
        key: &Key,
        schema: &Arc<TableSchema>,
        identity: &KeyLayout,
        files: &mut OpenFiles,
    ) -> Result<Option<RowId>> {
        let mut found = self.active.take(key);
        if found.is_none() {
            // After the identity changes, the first change to an old row waits while the table is indexed.
            while self.indexed_by != Some(identity.id)
                && let Some(task) = self.due_indexing(identity.id)
            {
                let upkeep =
                    Upkeep { schema, stored: &self.stored, files: &files.directory, is_cancelled: &|| false };
                self.edits.push(upkeep.run(task).map_err(|failed| failed.error)?);
            }
            self.indexed_by = Some(identity.id);
            let mut only = KeyRange { start: key.clone(), end: key.clone() };
            only.end.push(0);
            found = if identity.parts.is_empty() {
                self.oldest_older_row(&only, identity.id, files)?
            } else {
                self.newest_older_row(&only, identity.id, files)?
            };
        }
        Ok(found.inspect(|&id| self.active.mark_dead(id)))
    }

    fn is_dead(&self, id: RowId) -> bool {
        let mut memtables = self.frozen.as_deref().into_iter().chain([&self.active]);
        memtables.any(|memtable| memtable.dead_rows().contains(id.0)) || self.stored.is_dead(id)
    }

    fn in_frozen(&self, key: &Key, from: RowId) -> Option<RowId> {
        self.frozen.as_ref()?.find(key, from, |id| !self.is_dead(id))
    }

    /// Lists the runs that together have every stored row's key, oldest first.
    fn runs(&self, layout: LayoutId) -> impl DoubleEndedIterator<Item = &SortedRun> {
        let built =
            self.edits.iter().filter(move |edit| matches!(edit.task, Task::IndexRows(of, _) if of == layout));
        let stored = self.stored.rows.index(layout).into_iter().flat_map(|index| &index.runs);
        built.flat_map(|edit| &edit.runs).chain(stored)
    }

    fn in_run(
        &self,
        run: &SortedRun,
        only: &KeyRange,
        from: RowId,
        files: &mut OpenFiles,
    ) -> Result<Option<RowId>> {
        files.find(run, only, from, |files, id| match Segment::covering(&self.stored.segments, id) {
            Some(segment) if !self.is_dead(id) => Ok(files.position(segment, id)?.is_some()),
            _ => Ok(false),
        })
    }

    fn newest_older_row(
        &self,
        only: &KeyRange,
        layout: LayoutId,
        files: &mut OpenFiles,
    ) -> Result<Option<RowId>> {
        let in_frozen = self.in_frozen(&only.start, RowId(0)).map(Ok);
        let in_run = |run| self.in_run(run, only, RowId(0), files).transpose();
        in_frozen.or_else(|| self.runs(layout).rev().find_map(in_run)).transpose()
    }

    fn oldest_older_row(
        &mut self,
        only: &KeyRange,
        layout: LayoutId,
        files: &mut OpenFiles,
    ) -> Result<Option<RowId>> {
        let (from, mut found) = (self.exhausted.get(&only.start).copied().unwrap_or_default(), None);
        // The runs' rows may interleave.
        for run in self.runs(layout) {
            if found.is_none_or(|lowest| run.rows.start < lowest) {
                found = found.into_iter().chain(self.in_run(run, only, from, files)?).min();
            }
        }
        let found = found.or_else(|| self.in_frozen(&only.start, from));
        Ok(found.inspect(|id| _ = self.exhausted.insert(only.start.clone(), RowId(id.0 + 1))))
    }

    /// Replaces `out` with a row that was live until this commit.
    pub(crate) fn read(
        &self,
        id: RowId,
        schema: &TableSchema,
        files: &mut OpenFiles,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        if let Some(row) = self.active.row(id).or_else(|| self.frozen.as_ref()?.row(id)) {
            row.clone_into(out);
            return Ok(());
        }
        let segment =
            Segment::covering(&self.stored.segments, id).ok_or(StoreError::Damaged("a table's manifest"))?;
        files.read_row(segment, id, schema, out)
    }

    /// Freezes the active memtable for a flush. No earlier one may still be in flight.
    pub(crate) fn freeze(&mut self) -> Frozen {
        let next = Memtable::starting_at(self.active.next_row());
        let memtable = self.frozen.insert(Arc::new(mem::replace(&mut self.active, next))).clone();
        (self.exhausted, self.edits_handed_over) = (HashMap::new(), self.edits.len());
        Frozen { stored: self.stored.clone(), memtable, edits: self.edits.clone() }
    }

    /// Takes in the result of a flush, and returns the files that are no longer read.
    pub(crate) fn flushed(&mut self, stored: Arc<Stored>) -> Vec<FileName> {
        let kept: HashSet<_> = stored.files().collect();
        let unread =
            self.stored.files().chain(self.edits[..self.edits_handed_over].iter().flat_map(Edit::files));
        let unread = unread.filter(|name| !kept.contains(name)).collect();
        self.edits.drain(..mem::take(&mut self.edits_handed_over));
        (self.stored, self.frozen, self.indexed_by) = (stored, None, None);
        unread
    }
}
