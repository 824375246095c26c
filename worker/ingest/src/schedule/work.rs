//! The jobs that the scheduler starts, and their outcomes.

use std::{cmp::Reverse, mem, sync::Arc, time::Duration};

use tailrace_client::PgError;
use tailrace_graph::build;
use tailrace_model::{
    FileId, Lsn, PgSnapshot, RowId, StorageId, TableId, TableSchema, Version, graph::Generation,
};
use tailrace_source::CopyProgress;
use tailrace_store::{Directory, Index, Rows, Written};
use tokio_util::sync::CancellationToken;

use crate::rows::{Edit, Failed, Stored, Task, Upkeep};

/// Runs jobs in the background. No call blocks.
pub(crate) trait Jobs {
    fn copy_table(&mut self, job: CopyJob);
    fn keep_up(&mut self, job: UpkeepJob);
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
        let mut rows = Rows {
            storage,
            copy: storage,
            first_streamed: self.next_row,
            next_row: self.next_row,
            ..Rows::default()
        };
        for Written { segments, runs } in self.parts.iter_mut().map(|part| mem::take(&mut part.written)) {
            rows.tail.extend(segments);
            for (layout, run) in runs {
                match rows.indexes.iter_mut().find(|index| index.layout == layout) {
                    Some(index) => index.runs.push(run),
                    None => rows.indexes.push(Index { layout, runs: vec![run], missing: Vec::new() }),
                }
            }
        }
        rows.tail.sort_by_key(|segment| segment.first_row());
        // Each worker ends with a small run, which is not to pass for a new one.
        rows.indexes.iter_mut().for_each(|index| index.runs.sort_by_key(|run| Reverse(run.entries)));
        rows.live_rows = rows.tail.iter().map(|segment| segment.rows).sum();
        rows
    }
}

/// One copy worker's files. They are deleted unless the copy is swapped in.
pub(crate) struct CopiedSegments {
    pub(crate) written: Written,
    pub(crate) files: Directory,
}

impl Drop for CopiedSegments {
    fn drop(&mut self) {
        for name in self.written.files() {
            self.files.discard(name);
        }
    }
}

/// One task runs in each lane at a time, so that no merge of hours holds up the small ones or a new index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    Indexing,
    SmallMerges,
    LargeMerges,
}

pub(crate) struct UpkeepJob {
    pub(crate) lane: Lane,
    pub(crate) schema: Arc<TableSchema>,
    pub(crate) stored: Arc<Stored>,
    pub(crate) task: Task,
}

impl UpkeepJob {
    pub(crate) fn run(self, files: &Directory, is_cancelled: &dyn Fn() -> bool) -> UpkeepOutcome {
        let Self { lane, schema, stored, task } = self;
        let result = Upkeep { schema: &schema, stored: &stored, files, is_cancelled }.run(task);
        UpkeepOutcome { lane, table: schema.id, storage: stored.rows.storage, result }
    }
}

pub(crate) struct UpkeepOutcome {
    pub(crate) lane: Lane,
    pub(crate) table: TableId,
    pub(crate) storage: StorageId,
    pub(crate) result: Result<Edit, Failed>,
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
