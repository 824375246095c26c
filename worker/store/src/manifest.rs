//! A table at a checkpoint: its schema, and the files that hold its rows.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tailrace_model::{
    FileId, IndexSchema, RowId, StorageId, TableSchema,
    key::{KeyLayout, KeyRange, LayoutId},
};

use crate::{FileKind, FileName, Result};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    pub schema: Arc<TableSchema>,
    pub contents: Contents,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Contents {
    Rows(Rows),
    /// There are no valid rows until a copy is in. The text says why one is needed.
    Copying(String),
    /// As `Copying`, but the last copy failed with this error.
    Failed(String),
    Excluded,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Rows {
    pub storage: StorageId,
    /// The storage that the last copy made. It differs from `storage` after a truncation.
    pub copy: StorageId,
    /// Rows from this id on were streamed, so a generated column that is NULL must be computed.
    pub first_streamed: RowId,
    /// Rows from this id on are not in segments yet.
    pub next_row: RowId,
    pub live_rows: u64,
    /// In row-id order, without overlap.
    pub segments: Vec<Segment>,
    /// Bitmaps that together hold the dead rows of `segments`.
    #[serde(rename = "retired")]
    pub dead_rows: Vec<FileId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    pub file: FileId,
    pub rows: u64,
    /// The rows' size before compression.
    pub row_bytes: u64,
    /// How close it is to the nearest of a segment's limits, on a scale that ends at `segment::FULL`.
    pub fill: u64,
    /// The first row of each extent. Never empty.
    pub extents: Vec<RowId>,
    pub last_row: RowId,
    #[serde(rename = "runs")]
    pub index_files: Vec<IndexFile>,
}

/// A segment's keys in one layout, sorted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct IndexFile {
    pub layout: LayoutId,
    pub file: FileId,
    /// Every key is at least this, and below `end`.
    #[serde(with = "hex")]
    pub start: Vec<u8>,
    #[serde(with = "hex")]
    pub end: Vec<u8>,
}

impl IndexFile {
    pub fn file_name(&self) -> FileName {
        FileKind::Keys.named(self.file)
    }

    #[inline]
    pub fn overlaps(&self, range: &KeyRange) -> bool {
        self.start[..] < range.end[..] && range.start[..] < self.end[..]
    }

    pub fn may_hold(&self, key: &[u8]) -> bool {
        &self.start[..] <= key && key < &self.end[..]
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Readiness {
    Ready,
    /// Some segment has no index file for it yet, or the table has no rows to index.
    Building,
    /// It will never be ready, for this reason.
    Unusable(String),
}

impl Manifest {
    pub fn encode(&self) -> Result<Vec<u8>> {
        Ok(serde_json::to_vec(self)?)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        Ok(serde_json::from_slice(bytes)?)
    }

    pub fn index_readiness(&self, index: &IndexSchema) -> Readiness {
        match KeyLayout::of_index(&self.schema, index) {
            Ok(layout) if self.has_index_files(layout.id) => Readiness::Ready,
            Ok(_) => Readiness::Building,
            Err(why) => Readiness::Unusable(why),
        }
    }

    pub fn has_index_files(&self, layout: LayoutId) -> bool {
        self.rows()
            .is_some_and(|rows| rows.segments.iter().all(|segment| segment.index_file(layout).is_some()))
    }

    #[inline]
    pub fn rows(&self) -> Option<&Rows> {
        match &self.contents {
            Contents::Rows(rows) => Some(rows),
            Contents::Copying(_) | Contents::Failed(_) | Contents::Excluded => None,
        }
    }

    /// Lists each stored file that it names, once.
    pub fn files(&self) -> impl Iterator<Item = FileName> {
        self.rows().into_iter().flat_map(Rows::files)
    }
}

impl Rows {
    pub fn files(&self) -> impl Iterator<Item = FileName> {
        let bitmaps = self.dead_rows.iter().map(|&id| FileKind::DeadRows.named(id));
        self.segments.iter().flat_map(Segment::files).chain(bitmaps)
    }
}

impl Segment {
    /// Tells whether a node caches its extents whole, and ahead of their use. Others are fetched by column.
    pub fn is_small(&self) -> bool {
        self.row_bytes <= 1 << 20
    }

    pub fn files(&self) -> impl Iterator<Item = FileName> {
        self.index_files.iter().map(IndexFile::file_name).chain([FileKind::Segment.named(self.file)])
    }

    #[inline]
    pub fn index_file(&self, layout: LayoutId) -> Option<&IndexFile> {
        self.index_files.iter().find(|index_file| index_file.layout == layout)
    }

    #[inline]
    pub fn first_row(&self) -> RowId {
        self.extents.first().copied().unwrap_or_default()
    }

    /// Whether it has every id from its first to its last.
    #[inline]
    pub fn is_consecutive(&self) -> bool {
        self.last_row.0 - self.first_row().0 + 1 == self.rows
    }

    /// Returns the number of the extent that has this row, if the segment does.
    #[inline]
    pub fn extent_of(&self, row: RowId) -> usize {
        self.extents.partition_point(|&first| first <= row).saturating_sub(1)
    }
}
