//! Collects a segment's keys in one layout, and writes them as an index file.

use std::mem;

use tailrace_model::{
    RowId, TableSchema,
    key::{Key, KeyLayout, after_prefix},
    row::Cell,
};

use crate::{
    Directory, FileKind, IndexFile, KeyIndex, Result,
    failpoint::{self, Step},
};

/// A manifest holds this much of each index file's lowest and highest key.
const BOUND_BYTES: usize = 64;

pub(crate) struct IndexFileBuilder {
    layout: KeyLayout,
    entries: Vec<(Key, RowId)>,
}

impl IndexFileBuilder {
    pub(crate) fn new(layout: KeyLayout) -> Self {
        Self { layout, entries: Vec::new() }
    }

    /// Adds a row's key, and returns the memory that the entry takes.
    pub(crate) fn push(&mut self, schema: &TableSchema, id: RowId, cells: &[Cell<'_>]) -> usize {
        let key = self.layout.key(schema, cells);
        let bytes = size_of::<(Key, RowId)>() + if key.spilled() { key.capacity() } else { 0 };
        self.entries.push((key, id));
        bytes
    }

    /// Writes the entries pushed so far, of which there is at least one.
    pub(crate) fn finish(&mut self, directory: &Directory) -> Result<IndexFile> {
        let mut entries = mem::take(&mut self.entries);
        entries.sort_unstable();
        let file = directory.new_id();
        let contents = KeyIndex::encode(file, &entries)?;
        failpoint::around(Step::IndexFileWrite, || directory.write(FileKind::Keys.named(file), &contents))?;
        let bound = |entry: Option<&(Key, RowId)>| {
            entry.map_or(Vec::new(), |(key, _)| key[..key.len().min(BOUND_BYTES)].to_vec())
        };
        Ok(IndexFile {
            layout: self.layout.id,
            file,
            start: bound(entries.first()),
            end: after_prefix(&bound(entries.last())).to_vec(),
        })
    }
}
