//! A table at a checkpoint: its schema, and the files that hold its rows.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tailrace_model::{FileId, RowId, StorageId, TableSchema};

use crate::{FileKind, FileName, Result};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Root {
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
    /// Rows from this id on were streamed, so their generated columns are NULL and must be computed.
    pub first_streamed: RowId,
    /// Rows from this id on are not in segments yet.
    pub next_row: RowId,
    pub live_rows: u64,
    /// In row-id order, without overlap.
    pub segments: Vec<Segment>,
    /// Bitmaps that together hold the retired rows of `segments`.
    pub retired: Vec<FileId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    pub file: FileId,
    pub rows: u64,
    /// The rows' size before compression.
    pub row_bytes: u64,
    /// The first row of each extent. Never empty.
    pub extents: Vec<RowId>,
    pub last_row: RowId,
    #[serde(with = "hex")]
    pub min_key: Vec<u8>,
    #[serde(with = "hex")]
    pub max_key: Vec<u8>,
}

impl Root {
    pub fn encode(&self) -> Result<Vec<u8>> {
        Ok(serde_json::to_vec(self)?)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        Ok(serde_json::from_slice(bytes)?)
    }

    pub fn rows(&self) -> Option<&Rows> {
        match &self.contents {
            Contents::Rows(rows) => Some(rows),
            Contents::Copying(_) | Contents::Failed(_) | Contents::Excluded => None,
        }
    }
}

impl Rows {
    pub fn files(&self) -> impl Iterator<Item = FileName> {
        let bitmaps = self.retired.iter().map(|&id| FileKind::Retired.named(id));
        self.segments.iter().flat_map(Segment::files).chain(bitmaps)
    }
}

impl Segment {
    pub fn files(&self) -> [FileName; 2] {
        [FileKind::Segment.named(self.file), FileKind::Keys.named(self.file)]
    }

    pub fn first_row(&self) -> RowId {
        self.extents.first().copied().unwrap_or_default()
    }

    pub fn may_hold(&self, key: &[u8]) -> bool {
        self.min_key.as_slice() <= key && key <= self.max_key.as_slice()
    }

    /// The extent that has this row, if the segment does.
    pub fn extent_of(&self, row: RowId) -> usize {
        self.extents.partition_point(|&first| first <= row).saturating_sub(1)
    }
}
