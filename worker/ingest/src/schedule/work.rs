//! The jobs that the scheduler starts, and their outcomes.

use std::{mem, sync::Arc, time::Duration};

use tailrace_client::PgError;
use tailrace_graph::build;
use tailrace_model::{
    FileId, Lsn, PgSnapshot, RowId, StorageId, TableId, TableSchema, Version, graph::Generation,
    key::KeyLayout,
};
use tailrace_source::CopyProgress;
use tailrace_store::{Directory, IndexFile, Rows, Segment, StoreError};
use tokio_util::sync::CancellationToken;

/// Runs jobs in the background. No call blocks.
pub(crate) trait Jobs {
    fn copy_table(&mut self, job: CopyJob);
    fn build_index_file(&mut self, job: IndexFileJob);
    fn build_graph(&mut self, job: GraphJob);
}

pub(crate) struct CopyJob {
    pub(crate) schema: Arc<TableSchema>,
    /// The id of the new rows, which also tells this copy from others of the table.
    pub(crate) storage: StorageId,
    /// How long to wait before the start.
    pub(crate) delay: Duration,
    pub(crate) progress: Arc<CopyProgress>,
    pub(crate) cancel: CancellationToken,
}

pub(crate) struct CopyOutcome {
    pub(crate) table: TableId,
    pub(crate) storage: StorageId,
    pub(crate) result: Result<FinishedCopy, PgError>,
}

pub(crate) struct FinishedCopy {
    pub(crate) snapshot: PgSnapshot,
    /// Every commit that the snapshot sees comes before this.
    pub(crate) marker: Lsn,
    pub(crate) next_row: RowId,
    pub(crate) parts: Vec<CopiedSegments>,
}

impl FinishedCopy {
    /// Takes the rows, whose files are the caller's to release from now on.
    pub(super) fn take_rows(&mut self, storage: StorageId) -> Rows {
        let mut segments: Vec<_> =
            self.parts.iter_mut().flat_map(|part| mem::take(&mut part.segments)).collect();
        segments.sort_by_key(Segment::first_row);
        Rows {
            storage,
            copy: storage,
            first_streamed: self.next_row,
            next_row: self.next_row,
            live_rows: segments.iter().map(|segment| segment.rows).sum(),
            segments,
            dead_rows: Vec::new(),
        }
    }
}

/// One copy worker's segments. They are deleted unless the copy is swapped in.
pub(crate) struct CopiedSegments {
    pub(crate) segments: Vec<Segment>,
    pub(crate) files: Directory,
}

impl Drop for CopiedSegments {
    fn drop(&mut self) {
        for name in self.segments.iter().flat_map(Segment::files) {
            self.files.discard(name);
        }
    }
}

pub(crate) struct IndexFileJob {
    pub(crate) schema: Arc<TableSchema>,
    pub(crate) segment: Segment,
    pub(crate) layout: KeyLayout,
}

pub(crate) struct IndexFileOutcome {
    pub(crate) table: TableId,
    pub(crate) segment: FileId,
    pub(crate) result: Result<IndexFile, StoreError>,
}

pub(crate) struct GraphJob {
    pub(crate) graph: String,
    pub(crate) build: build::Job,
    /// Keeps the tables' files that the build reads.
    pub(crate) hold: Arc<Version>,
    pub(crate) cancel: CancellationToken,
}

pub(crate) struct GraphOutcome {
    pub(crate) graph: String,
    pub(crate) cancel: CancellationToken,
    /// No file from this one on existed when the job began.
    pub(crate) first_file: FileId,
    pub(crate) result: Result<Vec<Generation>, build::Error>,
}
