//! Indexes. Each is a few sorted runs of keys with their row ids, which are merged as they pile up.
//!
//! A small run is one block. A large one is a tree with its blocks as **leaves**. Consecutive leaves make a **part**,
//! which is one file. Its **fence keys** are another block, with each leaf's last key and, in place of a row id, the
//! leaf's end in that file. A run of several parts has one more block, with each part's last key.
//!
//! A run may still have entries of rows that are dead, or that no segment has any more.

mod block;
mod builder;
mod cursor;
pub mod filter;
mod merge;
#[cfg(test)]
mod tests;
mod write;

use std::ops::Range;

pub(crate) use block::ENVELOPE;
pub use block::KeyBlock;
pub use builder::RunBuilder;
use bytes::Bytes;
pub use cursor::{Blocks, Cursor, Position};
pub use merge::merge;
use serde::{Deserialize, Serialize};
use tailrace_model::{FileId, RowId, key::KeyRange};

use crate::{FileKind, FileName, Result};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SortedRun {
    /// The first of its files' consecutive ids.
    pub file: FileId,
    /// Zero if it is one block.
    pub parts: u32,
    pub has_filter: bool,
    pub entries: u64,
    /// About the size of its files.
    pub bytes: u64,
    /// Every row id is within this.
    pub rows: Range<RowId>,
    /// Every key is at least this, and below `end`.
    #[serde(with = "hex")]
    pub start: Vec<u8>,
    #[serde(with = "hex")]
    pub end: Vec<u8>,
}

impl SortedRun {
    #[inline]
    pub fn overlaps(&self, range: &KeyRange) -> bool {
        self.start[..] < range.end[..] && range.start[..] < self.end[..]
    }

    /// Tells whether a node fetches it ahead of its use.
    pub fn is_small(&self) -> bool {
        self.bytes <= 1 << 20
    }

    /// The id of a part's leaves and of its fence keys. The one after the last part's is that of the parts' last keys.
    fn file_of(&self, part: usize) -> FileId {
        FileId(self.file.0 + part as u64)
    }

    pub fn files(&self) -> impl Iterator<Item = FileName> {
        let parts = self.parts as usize;
        let keys = (0..parts + usize::from(parts != 1)).map(|at| FileKind::Keys.named(self.file_of(at)));
        let leaves = (0..parts).map(|at| FileKind::Leaves.named(self.file_of(at)));
        keys.chain(leaves).chain(self.has_filter.then(|| FileKind::Filter.named(self.file)))
    }
}

/// Finds where a leaf lies in its part's file.
fn leaf_bytes(fences: &KeyBlock, leaf: usize) -> Range<u64> {
    leaf.checked_sub(1).map_or(0, |before| fences.row(before).0)..fences.row(leaf).0
}

/// A leaf's checksum covers its place too.
pub(crate) fn leaf_id(file: FileId, offset: u64) -> FileId {
    FileId(file.0 ^ offset << 32)
}

fn slice(leaves: &Bytes, bytes: Range<u64>) -> Result<Bytes> {
    let leaf = leaves.get(bytes.start as usize..bytes.end as usize).ok_or(ENVELOPE.damaged())?;
    Ok(leaves.slice_ref(leaf))
}

/// Opens the leaf at these bytes of a part that [`verify_leaves`] has checked.
#[inline]
pub fn open_leaf(leaves: &Bytes, bytes: Range<u64>) -> Result<KeyBlock> {
    KeyBlock::open_verified(&slice(leaves, bytes)?)
}

/// Checks every byte of a part's leaves.
pub fn verify_leaves(file: FileId, fences: &KeyBlock, leaves: &Bytes) -> Result<()> {
    let mut end = 0;
    for bytes in (0..fences.count()).map(|leaf| leaf_bytes(fences, leaf)) {
        end = bytes.end;
        ENVELOPE.verify(leaf_id(file, bytes.start), &slice(leaves, bytes)?)?;
    }
    (end == leaves.len() as u64).then_some(()).ok_or(ENVELOPE.damaged())
}
