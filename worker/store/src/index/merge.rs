//! Merges sorted runs into one.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, binary_heap::PeekMut},
    ops::Range,
};

use bytes::Bytes;
use tailrace_model::{RowId, key::Key};

use super::{KeyBlock, SortedRun, leaf_bytes, leaf_id, slice, write::RunWriter};
use crate::{Directory, FileKind, FileSource, Result};

/// The inputs share this much for their reads.
const BUFFER_BYTES: u64 = 16 << 20;

/// Writes the entries of the rows that `keep` accepts. Returns `None` if there is none.
pub fn merge(
    directory: &Directory,
    runs: &[SortedRun],
    wants_filter: bool,
    mut keep: impl FnMut(RowId) -> Result<bool>,
) -> Result<Option<SortedRun>> {
    let read_bytes = BUFFER_BYTES / runs.len().max(1) as u64;
    let mut inputs = Vec::from_iter(runs.iter().map(|run| Input::new(directory, run, read_bytes)));
    let mut heads = BinaryHeap::new();
    for (number, input) in inputs.iter_mut().enumerate() {
        heads.extend(input.next()?.map(|(key, row)| Reverse((key, row, number))));
    }
    let mut writer = RunWriter::new(directory, runs.iter().map(|run| run.entries).sum(), wants_filter);
    while let Some(mut least) = heads.peek_mut() {
        let number = least.0.2;
        let Reverse((key, row, _)) = match inputs[number].next()? {
            Some((key, row)) => std::mem::replace(&mut *least, Reverse((key, row, number))),
            None => PeekMut::pop(least),
        };
        if keep(row)? {
            writer.push(key, row)?;
        }
    }
    writer.finish()
}

/// Reads a run from its start, many leaves at a time.
struct Input<'a> {
    source: &'a Directory,
    run: &'a SortedRun,
    read_bytes: u64,
    /// The parts that are not opened yet. A run of one block counts as one part.
    parts: Range<usize>,
    part: Option<Part>,
    leaf: Option<(KeyBlock, Range<usize>)>,
}

struct Part {
    number: usize,
    fences: KeyBlock,
    leaves: Range<usize>,
    /// What was read last, and from where.
    data: (u64, Bytes),
}

impl<'a> Input<'a> {
    fn new(source: &'a Directory, run: &'a SortedRun, read_bytes: u64) -> Self {
        Self { source, run, read_bytes, parts: 0..run.parts.max(1) as usize, part: None, leaf: None }
    }

    #[inline]
    fn next(&mut self) -> Result<Option<(Key, RowId)>> {
        loop {
            if let Some((leaf, unread)) = &mut self.leaf
                && let Some(at) = unread.next()
            {
                return Ok(Some((leaf.key(at), leaf.row(at))));
            }
            let Some(leaf) = self.next_leaf()? else { return Ok(None) };
            let unread = 0..leaf.count();
            self.leaf = Some((leaf, unread));
        }
    }

    fn next_leaf(&mut self) -> Result<Option<KeyBlock>> {
        loop {
            if let Some(Part { number, fences, leaves, data: (start, data) }) = &mut self.part
                && let Some(leaf) = leaves.next()
            {
                let (file, bytes) = (self.run.file_of(*number), leaf_bytes(fences, leaf));
                if bytes.end > *start + data.len() as u64 {
                    let end =
                        (bytes.start + self.read_bytes).min(fences.row(leaves.end - 1).0).max(bytes.end);
                    let read =
                        self.source.read(FileKind::Leaves.named(file), bytes.start, end - bytes.start)?;
                    (*start, *data) = (bytes.start, read);
                }
                let leaf = slice(data, bytes.start - *start..bytes.end - *start)?;
                return KeyBlock::open(leaf_id(file, bytes.start), &leaf).map(Some);
            }
            let Some(number) = self.parts.next() else { return Ok(None) };
            let file = self.run.file_of(number);
            let name = FileKind::Keys.named(file);
            if self.run.parts == 0 {
                // Format 1 made blocks of a million keys, and many of those would not fit in memory.
                return KeyBlock::open(file, &self.source.map(name)?).map(Some);
            }
            let block = KeyBlock::open(file, &self.source.read_all(name)?)?;
            self.part =
                Some(Part { number, leaves: 0..block.count(), fences: block, data: (0, Bytes::new()) });
        }
    }
}
