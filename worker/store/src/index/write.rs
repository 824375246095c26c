//! Writes entries, which come in order, as one sorted run.

use std::mem;

use tailrace_model::{
    FileId, RowId,
    key::{Key, after_prefix},
};

use super::{KeyBlock, SortedRun, filter, leaf_id};
use crate::{
    Directory, FileKind, FileName, Result,
    failpoint::{self, Step},
};

/// A manifest holds this much of each run's lowest and highest key.
const BOUND_BYTES: usize = 64;
/// About what a row id takes in a block.
const ROW_BYTES: usize = 4;
/// A run of up to this many leaves' size is one block.
const LEAVES_IN_A_BLOCK: usize = 16;
/// A filter is read whole, which a larger run's would not repay.
const MAX_FILTERED_ENTRIES: u64 = 4 << 20;

type Entries = Vec<(Key, RowId)>;

/// Dropping it unfinished deletes what it wrote.
pub(super) struct RunWriter {
    directory: Directory,
    run: SortedRun,
    /// The entries that are in no leaf yet, and their size.
    entries: Entries,
    entry_bytes: usize,
    /// The part being filled, and its fence keys.
    leaves: Vec<u8>,
    fences: Entries,
    /// The last key of each part.
    parts: Entries,
    filter: Option<Vec<u64>>,
    written: Vec<FileName>,
}

impl RunWriter {
    /// Prepares for at most this many entries.
    pub(super) fn new(directory: &Directory, most: u64, wants_filter: bool) -> Self {
        // Each leaf has an entry, and each part but the last has all its leaves.
        let file = directory.new_ids(most / directory.sizes().fan_out() as u64 + 2);
        let run = SortedRun {
            file,
            parts: 0,
            has_filter: false,
            entries: 0,
            bytes: 0,
            rows: RowId(u64::MAX)..RowId(0),
            start: Vec::new(),
            end: Vec::new(),
        };
        Self {
            directory: directory.clone(),
            run,
            entries: Vec::new(),
            entry_bytes: 0,
            leaves: Vec::new(),
            fences: Vec::new(),
            parts: Vec::new(),
            filter: (wants_filter && most <= MAX_FILTERED_ENTRIES).then(|| filter::empty(most)),
            written: Vec::new(),
        }
    }

    #[inline]
    pub(super) fn push(&mut self, key: Key, row: RowId) -> Result<()> {
        let (run, leaf_bytes) = (&mut self.run, self.directory.sizes().leaf_bytes());
        if run.entries == 0 {
            run.start = bound(&key).to_vec();
        }
        run.entries += 1;
        run.rows = run.rows.start.min(row)..run.rows.end.max(RowId(row.0 + 1));
        if let Some(words) = &mut self.filter {
            filter::insert(words, &key);
        }
        self.entry_bytes += key.len() + ROW_BYTES;
        self.entries.push((key, row));
        if self.entry_bytes >= LEAVES_IN_A_BLOCK * leaf_bytes { self.write_leaves() } else { Ok(()) }
    }

    /// Divides the waiting entries evenly among leaves.
    fn write_leaves(&mut self) -> Result<()> {
        let (mut entries, sizes) = (mem::take(&mut self.entries), self.directory.sizes());
        let leaves = mem::take(&mut self.entry_bytes).div_ceil(sizes.leaf_bytes()).max(1);
        for leaf in entries.chunks(entries.len().div_ceil(leaves).max(1)) {
            let id = leaf_id(self.run.file_of(self.parts.len()), self.leaves.len() as u64);
            self.leaves.extend(KeyBlock::encode(id, leaf)?);
            self.fences.push((leaf[leaf.len() - 1].0.clone(), RowId(self.leaves.len() as u64)));
            if self.fences.len() == sizes.fan_out() {
                self.write_part()?;
            }
        }
        entries.clear();
        self.entries = entries;
        Ok(())
    }

    fn write_part(&mut self) -> Result<()> {
        let (file, fences) = (self.run.file_of(self.parts.len()), mem::take(&mut self.fences));
        let Some((last, _)) = fences.last() else { return Ok(()) };
        self.parts.push((last.clone(), RowId(0)));
        let leaves = mem::take(&mut self.leaves);
        self.write(FileKind::Leaves.named(file), &leaves)?;
        self.write_block(file, &fences)
    }

    fn write_block(&mut self, file: FileId, entries: &[(Key, RowId)]) -> Result<()> {
        self.write(FileKind::Keys.named(file), &KeyBlock::encode(file, entries)?)
    }

    fn write(&mut self, name: FileName, contents: &[u8]) -> Result<()> {
        failpoint::around(Step::IndexFileWrite, || self.directory.write(name, contents))?;
        self.written.push(name);
        self.run.bytes += contents.len() as u64;
        Ok(())
    }

    /// Returns `None` if there was no entry.
    pub(super) fn finish(mut self) -> Result<Option<SortedRun>> {
        let last = self.entries.last().or(self.fences.last()).or(self.parts.last());
        let Some((last, _)) = last else { return Ok(None) };
        self.run.end = after_prefix(bound(last)).to_vec();
        let file = self.run.file;
        if self.fences.is_empty() && self.parts.is_empty() {
            let entries = mem::take(&mut self.entries);
            self.write_block(file, &entries)?;
        } else {
            self.write_leaves()?;
            self.write_part()?;
            let parts = mem::take(&mut self.parts);
            self.run.parts = parts.len() as u32;
            if parts.len() > 1 {
                self.write_block(self.run.file_of(parts.len()), &parts)?;
            }
            if let Some(words) = self.filter.take() {
                let contents = filter::ENVELOPE.seal(file, |body| {
                    body.extend(words.iter().flat_map(|word| word.to_le_bytes()));
                    Ok(())
                })?;
                self.write(FileKind::Filter.named(file), &contents)?;
                self.run.has_filter = true;
            }
        }
        self.written.clear();
        Ok(Some(self.run.clone()))
    }
}

fn bound(key: &[u8]) -> &[u8] {
    &key[..key.len().min(BOUND_BYTES)]
}

impl Drop for RunWriter {
    fn drop(&mut self) {
        self.written.iter().for_each(|&name| self.directory.discard(name));
    }
}
