//! A table's current rows, in three layers: segments, the memtable being flushed, and the one being filled.

use std::{collections::HashMap, mem, num::NonZeroUsize, sync::Arc};

use lru::LruCache;
use tailrace_model::{FileId, RowId, StorageId, key::Key};
use tailrace_store::{Directory, Extent, FileKind, KeyIndex, Result, Segment, StoreError, segment::Footer};

use crate::{committer::Stored, memtable::Memtable};

const OPEN_INDEXES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// Extents are read only for the TOAST values that an update leaves out.
const OPEN_EXTENTS: NonZeroUsize = NonZeroUsize::new(8).unwrap();

pub(super) struct LiveRows {
    stored: Arc<Stored>,
    frozen: Option<Arc<Memtable>>,
    active: Memtable,
    /// For keys that many rows share: the id below which all are retired. Without it, deleting them all
    /// would take quadratic time.
    exhausted: HashMap<Key, RowId>,
}

impl LiveRows {
    pub(super) fn new(stored: Stored) -> Box<Self> {
        let active = Memtable::starting_at(stored.rows.next_row);
        Box::new(Self { stored: Arc::new(stored), frozen: None, active, exhausted: HashMap::new() })
    }

    pub(super) fn stored(&self) -> &Stored {
        &self.stored
    }

    pub(super) fn storage(&self) -> StorageId {
        self.stored.rows.storage
    }

    pub(super) fn add(&mut self, key: Key, row: &[u8]) -> RowId {
        self.active.add(key, row)
    }

    /// Retires one live row with this key. `unique` says that there cannot be two.
    pub(super) fn retire(&mut self, key: &Key, unique: bool, files: &mut OpenFiles) -> Result<Option<RowId>> {
        let found = match self.active.take(key) {
            Some(id) => Some(id),
            None if unique => self.newest_older_row(key, files)?,
            None => self.oldest_older_row(key, files)?,
        };
        found.inspect(|&id| self.active.retire(id));
        Ok(found)
    }

    fn is_live(&self, id: RowId) -> bool {
        let mut memtables = self.frozen.as_deref().into_iter().chain([&self.active]);
        !memtables.any(|memtable| memtable.retired().contains(id.0)) && !self.stored.is_retired(id)
    }

    fn in_frozen(&self, key: &Key, from: RowId) -> Option<RowId> {
        self.frozen.as_ref()?.find(key, from).iter().copied().find(|&id| self.is_live(id))
    }

    fn in_segments<'a>(
        &self,
        segments: impl Iterator<Item = &'a Segment>,
        key: &Key,
        from: RowId,
        files: &mut OpenFiles,
    ) -> Result<Option<RowId>> {
        for segment in segments.filter(|segment| segment.last_row >= from && segment.may_hold(key)) {
            if let Some(id) = files.index(segment)?.find(key, from).find(|&id| self.is_live(id)) {
                return Ok(Some(id));
            }
        }
        Ok(None)
    }

    fn newest_older_row(&self, key: &Key, files: &mut OpenFiles) -> Result<Option<RowId>> {
        match self.in_frozen(key, RowId(0)) {
            None => self.in_segments(self.stored.rows.segments.iter().rev(), key, RowId(0), files),
            found => Ok(found),
        }
    }

    fn oldest_older_row(&mut self, key: &Key, files: &mut OpenFiles) -> Result<Option<RowId>> {
        let from = self.exhausted.get(key).copied().unwrap_or_default();
        let found = self.in_segments(self.stored.rows.segments.iter(), key, from, files)?;
        let found = found.or_else(|| self.in_frozen(key, from));
        found.inspect(|id| _ = self.exhausted.insert(key.clone(), RowId(id.0 + 1)));
        Ok(found)
    }

    /// Replaces `out` with a row that was live until this commit.
    pub(super) fn read(&self, id: RowId, files: &mut OpenFiles, out: &mut Vec<u8>) -> Result<()> {
        if let Some(row) = self.active.row(id).or_else(|| self.frozen.as_ref()?.row(id)) {
            row.clone_into(out);
            return Ok(());
        }
        let segments = &self.stored.rows.segments;
        let segment = segments.get(segments.partition_point(|segment| segment.last_row < id));
        let segment = segment.ok_or(StoreError::Damaged("a table's root"))?;
        let extent = files.extent(segment, segment.extent_of(id))?;
        extent.write_row(extent.position(id)?, out);
        Ok(())
    }

    /// No earlier memtable is still being flushed.
    pub(super) fn freeze(&mut self) -> (Arc<Stored>, Arc<Memtable>) {
        let next = Memtable::starting_at(self.active.next_row());
        self.exhausted = HashMap::new();
        (self.stored.clone(), self.frozen.insert(Arc::new(mem::replace(&mut self.active, next))).clone())
    }

    pub(super) fn flushed(&mut self, stored: Arc<Stored>) {
        (self.stored, self.frozen) = (stored, None);
    }
}

pub(super) struct OpenFiles {
    directory: Directory,
    indexes: LruCache<FileId, KeyIndex>,
    extents: LruCache<(FileId, usize), Extent>,
}

impl OpenFiles {
    pub(super) fn new(directory: Directory) -> Self {
        Self { directory, indexes: LruCache::new(OPEN_INDEXES), extents: LruCache::new(OPEN_EXTENTS) }
    }

    /// A mapped file keeps its space after it is deleted.
    pub(super) fn close(&mut self, file: FileId) {
        self.indexes.pop(&file);
    }

    fn index(&mut self, segment: &Segment) -> Result<&KeyIndex> {
        let open = || KeyIndex::open(&self.directory.map(FileKind::Keys.named(segment.file))?);
        self.indexes.try_get_or_insert(segment.file, open)
    }

    fn extent(&mut self, segment: &Segment, number: usize) -> Result<&Extent> {
        let read = || Footer::read(&self.directory, segment.file)?.extent(&self.directory, number);
        self.extents.try_get_or_insert((segment.file, number), read)
    }
}
