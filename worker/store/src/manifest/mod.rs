//! A table at a checkpoint: its schema, and the files that hold its rows.
//!
//! A manifest is stored and sent whole at each checkpoint that changes its table, so it stays small: all but the newest
//! segments are in pages, which are files of their own, and a sorted run of any size is one entry.

mod format_1;
mod page;

use std::{ops::Range, sync::Arc};

pub(crate) use page::ENVELOPE as PAGE_ENVELOPE;
pub use page::SegmentPage;
use serde::{Deserialize, Serialize};
use tailrace_model::{
    FileId, IndexSchema, RowId, StorageId, TableSchema,
    key::{KeyLayout, LayoutId},
};

use crate::{FileKind, FileName, FileSource, Result, Segment, index::SortedRun};

/// The version of the encoding, which a node names when it subscribes.
pub const MANIFEST_FORMAT: u32 = 2;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    pub schema: Arc<TableSchema>,
    pub contents: Contents,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "format_1::AnyContents")]
pub enum Contents {
    /// Format 1 has another name here, so neither reader can take the other's for its own.
    #[serde(rename = "Stored")]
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
    /// The segments are those of the pages and then those of the tail, in row-id order and without overlap.
    pub pages: Vec<SegmentPage>,
    pub tail: Vec<Arc<Segment>>,
    /// Bitmaps that together hold the dead rows of the segments.
    pub dead_rows: Vec<FileId>,
    pub indexes: Vec<Index>,
}

/// The keys of a table's rows in one layout.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Index {
    pub layout: LayoutId,
    /// Oldest first. Each live row that is not `missing` is in exactly one.
    pub runs: Vec<SortedRun>,
    /// The rows that were stored before the index existed, and have not been indexed yet.
    pub missing: Vec<Range<RowId>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Readiness {
    Ready,
    /// Some rows are not indexed yet, or the table has no rows to index.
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
        self.rows().is_some_and(|rows| rows.runs(layout).is_some())
    }

    #[inline]
    pub fn rows(&self) -> Option<&Rows> {
        match &self.contents {
            Contents::Rows(rows) => Some(rows),
            Contents::Copying(_) | Contents::Failed(_) | Contents::Excluded => None,
        }
    }
}

impl Rows {
    #[inline]
    pub fn index(&self, layout: LayoutId) -> Option<&Index> {
        self.indexes.iter().find(|index| index.layout == layout)
    }

    /// Returns the sorted runs in a layout, if they have every row.
    #[inline]
    pub fn runs(&self, layout: LayoutId) -> Option<&[SortedRun]> {
        if self.pages.is_empty() && self.tail.is_empty() {
            return Some(&[]);
        }
        self.index(layout).filter(|index| index.missing.is_empty()).map(|index| &index.runs[..])
    }

    /// The size of the stored rows before compression, dead ones included.
    pub fn row_bytes(&self) -> u64 {
        let in_pages = self.pages.iter().map(|page| page.row_bytes);
        in_pages.chain(self.tail.iter().map(|segment| segment.row_bytes)).sum()
    }

    /// Returns an upper bound on the stored rows whose ids are at least `first`.
    pub fn rows_from(&self, first: RowId) -> u64 {
        let pages = self.pages.iter().map(|page| (page.rows, page.last_row));
        let all = pages.chain(self.tail.iter().map(|segment| (segment.rows, segment.last_row)));
        all.map(|(rows, last)| rows.min((last.0 + 1).saturating_sub(first.0))).sum()
    }

    /// Lists the files that it names itself, which leaves out the segments in pages.
    pub fn own_files(&self) -> impl Iterator<Item = FileName> {
        let runs = self.indexes.iter().flat_map(|index| &index.runs).flat_map(SortedRun::files);
        let bitmaps = self.dead_rows.iter().map(|&id| FileKind::DeadRows.named(id));
        let pages = self.pages.iter().map(SegmentPage::file_name);
        runs.chain(self.tail.iter().map(|segment| segment.file_name())).chain(bitmaps).chain(pages)
    }

    /// Lists each of the table's files, once. A page that is damaged hides its segments, and a check of the page itself
    /// tells of that.
    pub fn read_files(&self, source: &dyn FileSource) -> Result<Vec<FileName>> {
        let mut files = Vec::from_iter(self.own_files());
        for page in &self.pages {
            match page.read(source) {
                Err(error) if error.is_damage() => {}
                segments => files.extend(segments?.iter().map(|segment| segment.file_name())),
            }
        }
        Ok(files)
    }
}
