//! Copies one table from the primary into new segments, while the stream flows.

use std::{
    io, mem,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use prometheus::local::LocalIntCounter;
use tailrace_client::PgError;
use tailrace_model::{Lsn, PgSnapshot, RowId, StorageId, TableSchema};
use tailrace_source::{CopyProgress, RowSink};
use tailrace_store::{
    Directory, Rows, Segment,
    segment::{self, SegmentWriter},
};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    failpoint::{self, Step},
    reader::Mail,
    replica::Replica,
};

/// Workers would contend for the metric if they counted each row in it.
const ROWS_PER_COUNT: u64 = 1024;

pub(crate) struct Request {
    pub(crate) schema: Arc<TableSchema>,
    pub(crate) storage: StorageId,
    pub(crate) delay: Duration,
    pub(crate) progress: Arc<CopyProgress>,
}

pub(crate) struct FinishedCopy {
    pub(crate) snapshot: PgSnapshot,
    /// Every commit that the snapshot sees comes before this.
    pub(crate) marker: Lsn,
    storage: StorageId,
    next_row: RowId,
    parts: Vec<Part>,
}

impl FinishedCopy {
    /// From now on the caller answers for the files.
    pub(crate) fn take_rows(&mut self) -> Rows {
        let mut segments: Vec<_> =
            self.parts.iter_mut().flat_map(|part| mem::take(&mut part.segments)).collect();
        segments.sort_by_key(Segment::first_row);
        Rows {
            storage: self.storage,
            copy: self.storage,
            first_streamed: self.next_row,
            next_row: self.next_row,
            live_rows: segments.iter().map(|segment| segment.rows).sum(),
            segments,
            dead_rows: Vec::new(),
        }
    }
}

/// Mails the outcome to the log reader. Dropping the handle cancels the copy.
pub(crate) fn spawn(replica: Arc<Replica>, request: Request) -> AbortOnDropHandle<()> {
    AbortOnDropHandle::new(tokio::spawn(async move {
        tokio::time::sleep(request.delay).await;
        if !request.schema.is_system() {
            failpoint::before(Step::TableCopy);
        }
        let outcome = copy(&replica, &request).await;
        if outcome.is_ok() && !request.schema.is_system() {
            failpoint::after(Step::TableCopy);
        }
        replica.mailbox.send(Mail::Copied { table: request.schema.id, storage: request.storage, outcome });
    }))
}

async fn copy(replica: &Replica, request: &Request) -> Result<FinishedCopy, PgError> {
    let Request { schema, storage, progress, .. } = request;
    if !schema.is_system() {
        replica.lister.list(schema.id).await?;
    }
    let unreserved = Arc::new(AtomicU64::new(0));
    let new_sink = || Sink {
        writer: SegmentWriter::new(replica.files.clone(), schema.clone()),
        files: replica.files.clone(),
        unreserved: unreserved.clone(),
        next_row: 0,
        counted: (!schema.is_system()).then(|| replica.metrics.copied_rows.local()),
    };
    let copied =
        tailrace_source::copy_table(&replica.source, schema, &replica.copy_workers, progress, new_sink)
            .await?;
    let next_row = RowId(unreserved.load(Ordering::SeqCst));
    Ok(FinishedCopy {
        snapshot: copied.snapshot,
        marker: copied.marker,
        storage: *storage,
        next_row,
        parts: copied.parts,
    })
}

/// One worker's share of a copy.
struct Sink {
    writer: SegmentWriter,
    files: Directory,
    /// Each segment reserves ids for as many rows as it could hold, so that the workers' do not overlap.
    unreserved: Arc<AtomicU64>,
    next_row: u64,
    counted: Option<LocalIntCounter>,
}

impl RowSink for Sink {
    type Output = Part;

    fn push(&mut self, row: &[u8]) -> io::Result<()> {
        if self.writer.is_between_segments() {
            self.next_row = self.unreserved.fetch_add(segment::MAX_ROWS, Ordering::SeqCst);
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

    fn finish(self) -> io::Result<Part> {
        if let Some(counted) = &self.counted {
            counted.flush();
        }
        Ok(Part { segments: self.writer.finish()?, files: self.files })
    }
}

/// Segments that are deleted unless their copy is swapped in.
struct Part {
    segments: Vec<Segment>,
    files: Directory,
}

impl Drop for Part {
    fn drop(&mut self) {
        for name in self.segments.iter().flat_map(Segment::files) {
            self.files.discard(name);
        }
    }
}
