//! Copies one table from the primary into new segments, while the stream flows.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use prometheus::local::LocalIntCounter;
use tailrace_client::PgError;
use tailrace_model::RowId;
use tailrace_source::RowSink;
use tailrace_store::{
    Directory, TableWriter,
    failpoint::{self, Step},
};

use crate::{
    epoch::Epoch,
    schedule::{CopiedSegments, CopyJob, CopyOutcome, FinishedCopy, Input},
};

/// Workers would contend for the metric if they counted each row in it.
const ROWS_PER_COUNT: u64 = 1024;

/// Waits out the job's delay, copies the table, and mails the outcome to the scheduler.
pub(super) async fn run(epoch: Arc<Epoch>, job: CopyJob) {
    tokio::time::sleep(job.delay).await;
    if !job.schema.is_system() {
        failpoint::before(Step::TableCopy);
    }
    let result = copy(&epoch, &job).await;
    if result.is_ok() && !job.schema.is_system() {
        failpoint::after(Step::TableCopy);
    }
    epoch.schedule(Input::Copied(CopyOutcome { table: job.schema.id, storage: job.storage, result }));
}

async fn copy(epoch: &Epoch, CopyJob { schema, progress, .. }: &CopyJob) -> Result<FinishedCopy, PgError> {
    if !schema.is_system() {
        epoch.link.listings.list(schema.id).await?;
    }
    let unreserved = Arc::new(AtomicU64::new(0));
    let new_sink = || Sink {
        writer: TableWriter::new(&epoch.files, schema, false),
        files: epoch.files.clone(),
        unreserved: unreserved.clone(),
        next_row: 0,
        counted: (!schema.is_system()).then(|| epoch.metrics.copied_rows.local()),
    };
    let copied =
        tailrace_source::copy_table(&epoch.source, schema, &epoch.copy_workers, progress, new_sink).await?;
    let next_row = RowId(unreserved.load(Ordering::SeqCst));
    Ok(FinishedCopy { snapshot: copied.snapshot, marker: copied.marker, next_row, parts: copied.parts })
}

/// One worker's share of a copy.
struct Sink {
    writer: TableWriter,
    files: Directory,
    /// Each segment reserves ids for as many rows as it could hold, so that the workers' do not overlap.
    unreserved: Arc<AtomicU64>,
    next_row: u64,
    counted: Option<LocalIntCounter>,
}

impl RowSink for Sink {
    type Output = CopiedSegments;

    fn push(&mut self, row: &[u8]) -> io::Result<()> {
        if self.writer.is_between_segments() {
            self.next_row = self.unreserved.fetch_add(self.files.sizes().segment_rows, Ordering::SeqCst);
        }
        self.writer.push(RowId(self.next_row), row)?;
        self.next_row += 1;
        if let Some(counted) = &self.counted {
            counted.inc();
            if counted.get() >= ROWS_PER_COUNT {
                counted.flush();
            }
        }
        Ok(())
    }

    fn finish(self) -> io::Result<CopiedSegments> {
        if let Some(counted) = &self.counted {
            counted.flush();
        }
        Ok(CopiedSegments { written: self.writer.finish()?, files: self.files })
    }
}
