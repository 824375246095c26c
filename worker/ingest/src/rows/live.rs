//! A table's current rows, in three layers: segments, the memtable being flushed, and the one being filled.

use std::{
    collections::{HashMap, HashSet},
    mem,
    num::NonZeroUsize,
    slice,
    sync::Arc,
};

use lru::LruCache;
use tailrace_model::{
    FileId, RowId, StorageId, TableSchema,
    key::{Key, KeyLayout, LayoutId},
};
use tailrace_store::{
    Directory, Extent, FileName, IndexFile, KeyIndex, Result, Segment, StoreError, segment::Footer,
};

use super::{
    memtable::Memtable,
    stored::{Frozen, Stored},
};

const OPEN_INDEXES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// Extents are read only for the TOAST values that an update leaves out.
const OPEN_EXTENTS: NonZeroUsize = NonZeroUsize::new(8).unwrap();

pub(crate) struct LiveRows {
    stored: Arc<Stored>,
    frozen: Option<Arc<Memtable>>,
    active: Memtable,
    /// Index files that `stored` does not name yet, by segment.
    /// The first `index_files_handed_over` are with the committer.
    new_index_files: Vec<(FileId, IndexFile)>,
    index_files_handed_over: usize,
    /// A layout that every segment is known to have an index file for.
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
            new_index_files: Vec::new(),
            index_files_handed_over: 0,
            indexed_by: None,
            exhausted: HashMap::new(),
        })
    }

    pub(crate) fn stored(&self) -> &Stored {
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

    pub(crate) fn has_segment(&self, file: FileId) -> bool {
        self.stored.rows.segments.iter().any(|segment| segment.file == file)
    }

    pub(crate) fn add_index_file(&mut self, segment: FileId, index_file: IndexFile) {
        self.new_index_files.push((segment, index_file));
    }

    fn index_file<'a>(&'a self, segment: &'a Segment, layout: LayoutId) -> Option<&'a IndexFile> {
        let is_it =
            |(file, index_file): &&(FileId, IndexFile)| *file == segment.file && index_file.layout == layout;
        segment
            .index_file(layout)
            .or_else(|| self.new_index_files.iter().find(is_it).map(|(_, index_file)| index_file))
    }

    pub(crate) fn first_missing_index_file<'a>(
        &self,
        layouts: &'a [KeyLayout],
    ) -> Option<(&Segment, &'a KeyLayout)> {
        let mut all = layouts
            .iter()
            .flat_map(|layout| self.stored.rows.segments.iter().map(move |segment| (segment, layout)));
        all.find(|(segment, layout)| self.index_file(segment, layout.id).is_none())
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = FileName> {
        self.stored
            .rows
            .files()
            .chain(self.new_index_files.iter().map(|(_, index_file)| index_file.file_name()))
    }

    /// Deletes one live row with this key in the table's identity.
    pub(crate) fn mark_dead(
        &mut self,
        key: &Key,
        schema: &TableSchema,
        identity: &KeyLayout,
        files: &mut OpenFiles,
    ) -> Result<Option<RowId>> {
        let mut found = self.active.take(key);
        if found.is_none() {
            // After the identity changes, the first change to an old row waits while the table is indexed.
            while self.indexed_by != Some(identity.id) {
                let Some((segment, _)) = self.first_missing_index_file(slice::from_ref(identity)) else {
                    self.indexed_by = Some(identity.id);
                    break;
                };
                self.add_index_file(
                    segment.file,
                    tailrace_store::build_index_file(&files.directory, schema, segment, identity)?,
                );
            }
            found = if identity.parts.is_empty() {
                self.oldest_older_row(key, identity.id, files)?
            } else {
                self.newest_older_row(key, identity.id, files)?
            };
        }
        Ok(found.inspect(|&id| self.active.mark_dead(id)))
    }

    fn is_live(&self, id: RowId) -> bool {
        let mut memtables = self.frozen.as_deref().into_iter().chain([&self.active]);
        !memtables.any(|memtable| memtable.dead_rows().contains(id.0)) && !self.stored.is_dead(id)
    }

    fn in_frozen(&self, key: &Key, from: RowId) -> Option<RowId> {
        self.frozen.as_ref()?.find(key, from, |id| self.is_live(id))
    }

    fn in_segments<'a>(
        &self,
        segments: impl Iterator<Item = &'a Segment>,
        (layout, key): (LayoutId, &Key),
        from: RowId,
        files: &mut OpenFiles,
    ) -> Result<Option<RowId>> {
        for segment in segments.filter(|segment| segment.last_row >= from) {
            let index_file =
                self.index_file(segment, layout).ok_or(StoreError::Damaged("a table's manifest"))?;
            if index_file.may_hold(key)
                && let Some(id) = files.index(index_file)?.find(key, from).find(|&id| self.is_live(id))
            {
                return Ok(Some(id));
            }
        }
        Ok(None)
    }

    fn newest_older_row(&self, key: &Key, layout: LayoutId, files: &mut OpenFiles) -> Result<Option<RowId>> {
        match self.in_frozen(key, RowId(0)) {
            None => self.in_segments(self.stored.rows.segments.iter().rev(), (layout, key), RowId(0), files),
            found => Ok(found),
        }
    }

    fn oldest_older_row(
        &mut self,
        key: &Key,
        layout: LayoutId,
        files: &mut OpenFiles,
    ) -> Result<Option<RowId>> {
        let from = self.exhausted.get(key).copied().unwrap_or_default();
        let found = self.in_segments(self.stored.rows.segments.iter(), (layout, key), from, files)?;
        let found = found.or_else(|| self.in_frozen(key, from));
        Ok(found.inspect(|id| _ = self.exhausted.insert(key.clone(), RowId(id.0 + 1))))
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
        let segments = &self.stored.rows.segments;
        let segment = segments.get(segments.partition_point(|segment| segment.last_row < id));
        let segment = segment.ok_or(StoreError::Damaged("a table's manifest"))?;
        let extent = files.extent(segment, segment.extent_of(id))?;
        extent.write_row(extent.position(id)?, schema, out);
        Ok(())
    }

    /// Freezes the active memtable for a flush. No earlier one may still be in flight.
    pub(crate) fn freeze(&mut self) -> Frozen {
        let next = Memtable::starting_at(self.active.next_row());
        let memtable = self.frozen.insert(Arc::new(mem::replace(&mut self.active, next))).clone();
        (self.exhausted, self.index_files_handed_over) = (HashMap::new(), self.new_index_files.len());
        Frozen { stored: self.stored.clone(), memtable, new_index_files: self.new_index_files.clone() }
    }

    /// Takes in the result of a flush, and returns the files that are no longer read.
    pub(crate) fn flushed(&mut self, stored: Arc<Stored>) -> Vec<FileName> {
        let kept: HashSet<_> = stored.rows.files().collect();
        let handed_over = self
            .new_index_files
            .drain(..mem::take(&mut self.index_files_handed_over))
            .map(|(_, index_file)| index_file.file_name());
        let unread =
            self.stored.rows.files().chain(handed_over).filter(|name| !kept.contains(name)).collect();
        (self.stored, self.frozen, self.indexed_by) = (stored, None, None);
        unread
    }
}

/// The index files and extents that the applier has read last.
pub(crate) struct OpenFiles {
    directory: Directory,
    indexes: LruCache<FileId, KeyIndex>,
    extents: LruCache<(FileId, usize), Extent>,
}

impl OpenFiles {
    pub(crate) fn new(directory: Directory) -> Self {
        Self { directory, indexes: LruCache::new(OPEN_INDEXES), extents: LruCache::new(OPEN_EXTENTS) }
    }

    /// Unmaps a file, since a mapped one keeps its space after it is deleted.
    pub(crate) fn close(&mut self, file: FileId) {
        self.indexes.pop(&file);
    }

    fn index(&mut self, index_file: &IndexFile) -> Result<&KeyIndex> {
        self.indexes.try_get_or_insert(index_file.file, || {
            KeyIndex::open(index_file.file, &self.directory.map(index_file.file_name())?)
        })
    }

    fn extent(&mut self, segment: &Segment, number: usize) -> Result<&Extent> {
        let read = || Footer::read(&self.directory, segment.file)?.extent(&self.directory, number);
        self.extents.try_get_or_insert((segment.file, number), read)
    }
}
