//! What the applier has read last of the stored files, in order to find changed rows.

use std::{cell::RefCell, num::NonZeroUsize, ops::Range, rc::Rc};

use bytes::Bytes;
use lru::LruCache;
use roaring::RoaringTreemap;
use tailrace_model::{
    FileId, RowId, SizedLru, TableSchema,
    key::{Key, KeyRange},
};
use tailrace_store::{
    Directory, Extent, FileKind, Result, Segment, StoreError,
    index::{self, Blocks, Cursor, KeyBlock, SortedRun, filter},
    segment::Footer,
};

use crate::memory;

const OPEN_MAPS: NonZeroUsize = NonZeroUsize::new(8192).unwrap();
const OPEN_CURSORS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// Rows are read only for the TOAST values that an update leaves out.
const OPEN_SLICES: NonZeroUsize = NonZeroUsize::new(8).unwrap();

pub(crate) struct OpenFiles {
    pub(super) directory: Directory,
    blocks: Maps,
    filters: LruCache<FileId, Bytes>,
    /// Where the last search in each run ended, and its key.
    cursors: LruCache<FileId, (Cursor, Key)>,
    footers: SizedLru<FileId, Rc<Footer>>,
    /// The ids in extents that lack some.
    ids: SizedLru<(FileId, usize), RoaringTreemap>,
    /// By segment, extent and first position.
    slices: LruCache<(FileId, usize, usize), Extent>,
}

/// Index files, each checked when it is mapped.
struct Maps {
    directory: Directory,
    blocks: RefCell<LruCache<FileId, Rc<KeyBlock>>>,
    leaves: RefCell<LruCache<FileId, Bytes>>,
}

impl Blocks for Maps {
    type Error = StoreError;

    fn block(&self, file: FileId) -> Result<Rc<KeyBlock>> {
        let open = || KeyBlock::open(file, &self.directory.map(FileKind::Keys.named(file))?).map(Rc::new);
        self.blocks.borrow_mut().try_get_or_insert(file, open).cloned()
    }

    fn leaf(&self, file: FileId, bytes: Range<u64>) -> Result<Rc<KeyBlock>> {
        let open = || {
            let leaves = self.directory.map(FileKind::Leaves.named(file))?;
            index::verify_leaves(file, &*self.block(file)?, &leaves).map(|()| leaves)
        };
        index::open_leaf(self.leaves.borrow_mut().try_get_or_insert(file, open)?, bytes).map(Rc::new)
    }
}

impl OpenFiles {
    pub(crate) fn new(directory: Directory) -> Self {
        let (blocks, leaves) = (LruCache::sparse(OPEN_MAPS).into(), LruCache::sparse(OPEN_MAPS).into());
        Self {
            blocks: Maps { directory: directory.clone(), blocks, leaves },
            directory,
            filters: LruCache::sparse(OPEN_MAPS),
            cursors: LruCache::new(OPEN_CURSORS),
            footers: SizedLru::default(),
            ids: SizedLru::default(),
            slices: LruCache::new(OPEN_SLICES),
        }
    }

    /// Unmaps a file, since a mapped one keeps its space after it is deleted.
    pub(crate) fn close(&mut self, file: FileId) {
        self.blocks.blocks.get_mut().pop(&file);
        self.blocks.leaves.get_mut().pop(&file);
        self.filters.pop(&file);
        self.cursors.pop(&file);
        self.footers.remove(&file);
    }

    /// Finds the lowest row from an id on that has a key in a run, and that `is_live` accepts. `only` is the range of
    /// that key alone, and its rows below `from` are dead.
    pub(super) fn find(
        &mut self,
        run: &SortedRun,
        only: &KeyRange,
        from: RowId,
        is_live: impl Fn(&mut Self, RowId) -> Result<bool>,
    ) -> Result<Option<RowId>> {
        if run.rows.end <= from || !run.overlaps(only) || !self.passes_filter(run, &only.start)? {
            return Ok(None);
        }
        let mut cursor = match self.cursors.pop(&run.file) {
            // What it has passed is dead. Going over that again for each of many equal rows would take quadratic time.
            Some((cursor, key)) if key == only.start => cursor,
            Some((mut cursor, _)) => cursor.seek(&self.blocks, run, only, true).map(|()| cursor)?,
            None => Cursor::open(&self.blocks, run, only, true)?,
        };
        let found = loop {
            match cursor.peek(&self.blocks, run, only)? {
                Some(id) if id < from => cursor.pass_rows_below(from),
                Some(id) if !is_live(self, id)? => cursor.pass(),
                found => break found,
            }
        };
        self.cursors.put(run.file, (cursor, only.start.clone()));
        Ok(found)
    }

    fn passes_filter(&mut self, run: &SortedRun, key: &[u8]) -> Result<bool> {
        let open = || {
            let file = self.directory.map(FileKind::Filter.named(run.file))?;
            filter::ENVELOPE.verify(run.file, &file).and_then(|()| filter::ENVELOPE.body(&file))
        };
        Ok(!run.has_filter || filter::may_hold(self.filters.try_get_or_insert(run.file, open)?, key))
    }

    fn footer(&mut self, file: FileId) -> Result<Rc<Footer>> {
        if let Some(footer) = self.footers.touch(&file) {
            return Ok(footer.clone());
        }
        let footer = Rc::new(Footer::read(&self.directory, file)?);
        self.footers.insert_within(memory::lookup_bytes() / 4, file, footer.clone(), footer.memory_bytes());
        Ok(footer)
    }

    /// Finds the position in its extent of a row within a segment's range, unless the segment lacks it.
    pub(super) fn position(&mut self, segment: &Segment, id: RowId) -> Result<Option<usize>> {
        let number = segment.extent_of(id);
        if segment.is_consecutive() {
            return Ok(Some((id.0 - segment.extents[number].0) as usize));
        }
        let position = |ids: &RoaringTreemap| ids.contains(id.0).then(|| ids.rank(id.0) as usize - 1);
        if let Some(ids) = self.ids.touch(&(segment.file, number)) {
            return Ok(position(ids));
        }
        let extent = self.footer(segment.file)?.ids(&self.directory, number)?;
        let ids = RoaringTreemap::from_iter(extent.ids()?);
        let (found, bytes) = (position(&ids), 256 + ids.serialized_size() as u64);
        self.ids.insert_within(memory::lookup_bytes(), (segment.file, number), ids, bytes);
        Ok(found)
    }

    /// Replaces `out` with a row of a segment.
    pub(super) fn read_row(
        &mut self,
        segment: &Segment,
        id: RowId,
        schema: &TableSchema,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        const DAMAGED: StoreError = StoreError::Damaged("a segment");
        let (number, at) = (segment.extent_of(id), self.position(segment, id)?.ok_or(DAMAGED)?);
        let (footer, rows) = (self.footer(segment.file)?, segment.slice_with(at));
        let read = || footer.slice(&self.directory, number, rows.clone());
        let slice = self.slices.try_get_or_insert((segment.file, number, rows.start), read)?;
        slice.write_row(slice.position(id)?.ok_or(DAMAGED)?, schema, out);
        Ok(())
    }
}
