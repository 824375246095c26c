//! Copies of tables, each as one snapshot saw it.
//!
//! The lock comes before the snapshot, and is held to the end, so no rewrite can hide rows from the snapshot.
//! Every worker uses that snapshot, and their block ranges cover the table without overlap: each visible row
//! is read once. The snapshot is returned, and so the caller knows of each commit whether the copy has it. The
//! marker is written after the copy, so every commit that the copy has is before the marker in the stream.

mod sink;
mod table;
mod watch;
mod workers;

use std::{
    io,
    sync::atomic::{AtomicU64, Ordering},
};

use futures::future::try_join_all;
use sink::SinkThread;
use table::{LockedTable, Route};
use tailrace_client::{ConnectionInfo, EMIT_MARKER, ErrorKind, PgError, Result, Wire};
use tailrace_model::{Lsn, PgSnapshot, TableSchema};
use tokio_util::sync::CancellationToken;
use watch::BackendGuard;
pub use workers::CopyWorkers;

use crate::planning;

/// The primary gathers a `FETCH` before it sends any of it.
const FETCH: &str = "FETCH 5000 FROM tailrace";

/// Takes rows on a thread where it may block. If the copy fails or is cancelled it is dropped unfinished.
pub trait RowSink: Send + 'static {
    type Output: Send + 'static;

    /// `row` is in the form of [`tailrace_model::row`], with all the schema's columns.
    fn push(&mut self, row: &[u8]) -> io::Result<()>;
    fn finish(self) -> io::Result<Self::Output>;
}

#[derive(Debug)]
pub struct Copied<Output> {
    pub snapshot: PgSnapshot,
    /// The position of a message that follows every commit that `snapshot` sees.
    pub marker: Lsn,
    /// One for each worker that took part, and at least one.
    pub parts: Vec<Output>,
}

#[derive(Debug, Default)]
pub struct CopyProgress {
    pub copied_rows: AtomicU64,
    /// The primary's guess.
    pub estimated_rows: AtomicU64,
}

/// Copies a table's own rows. It fails with a transient error if one of `table`'s columns is gone or has another type,
/// or as soon as it blocks another session. Dropping the future ends the copy on the primary.
pub async fn copy_table<S: RowSink>(
    source: &ConnectionInfo,
    table: &TableSchema,
    workers: &CopyWorkers,
    progress: &CopyProgress,
    new_sink: impl Fn() -> S + Send + Sync,
) -> Result<Copied<S::Output>> {
    progress.copied_rows.store(0, Ordering::Relaxed);
    let _permit = workers.copying.permit().await;
    // Boxed, so that each of thousands of waiting copies is small.
    let copied = Box::pin(lead(source, table, workers, progress, &new_sink)).await;
    // The table, its schema or a column is gone, or a materialized view has been emptied.
    let overtaken = ["42P01", "3F000", "42703", "42809", "55000", planning::NAME_IS_TAKEN];
    copied.map_err(|error| error.with_kind_for(&overtaken, ErrorKind::Overtaken))
}

async fn lead<S: RowSink>(
    source: &ConnectionInfo,
    table: &TableSchema,
    workers: &CopyWorkers,
    progress: &CopyProgress,
    new_sink: &(impl Fn() -> S + Sync),
) -> Result<Copied<S::Output>> {
    // Once the table is locked, the lock watcher has no time to log in. A copy that ends before the first probe does
    // not need it.
    let (wire, _) = tokio::join!(workers.copying.connection(source), workers.watching.query(source, ""));
    let mut wire = wire?;
    let pid = wire.pid;
    let locked_table = LockedTable::open(&mut wire, table).await?;
    progress.estimated_rows.store(locked_table.estimated_rows, Ordering::Relaxed);
    let helpers = (locked_table.ranges().min(workers.count as u64) - 1) as usize;
    let exported = if helpers > 0 { locked_table.export(&mut wire).await? } else { String::new() };

    let (next_range, all_taken) = (AtomicU64::new(0), CancellationToken::new());
    let job = Job { source, workers, locked_table: &locked_table, progress, next_range, all_taken };
    let helpers = try_join_all((0..helpers).map(|_| job.help(&exported, new_sink)));
    let (own, helped) = tokio::select! {
        biased;
        // It comes first, since busy workers use up the task's budget, and it would then not run.
        error = watch::until_blocking(source, workers, pid, &locked_table.locked) => return Err(error),
        fed = futures::future::try_join(job.work(&mut wire, new_sink), helpers) => fed?,
    };
    locked_table.close(&mut wire).await?;
    let marker = wire.query_one(EMIT_MARKER).await?.get(0)?;
    // An owner's code may have left prepared statements or advisory locks.
    if locked_table.route != Route::OwnersCursor {
        workers.copying.put_back(wire);
    }

    let parts =
        try_join_all(own.into_iter().chain(helped.into_iter().flatten()).map(SinkThread::finish)).await?;
    Ok(Copied { snapshot: locked_table.snapshot, marker, parts })
}

/// The block ranges of one copy, which its workers take one at a time.
struct Job<'a> {
    source: &'a ConnectionInfo,
    workers: &'a CopyWorkers,
    locked_table: &'a LockedTable,
    progress: &'a CopyProgress,
    next_range: AtomicU64,
    all_taken: CancellationToken,
}

impl Job<'_> {
    /// Copies ranges on another connection once one is free, unless none is left by then.
    async fn help<S: RowSink>(
        &self,
        exported: &str,
        new_sink: &(impl Fn() -> S + Sync),
    ) -> Result<Option<SinkThread<S>>> {
        let pool = &self.workers.copying;
        let Some(_permit) = self.all_taken.run_until_cancelled(pool.permit()).await else {
            return Ok(None);
        };
        let join = async {
            let mut wire = pool.connection(self.source).await?;
            self.locked_table.join(&mut wire, exported).await?;
            Ok::<_, PgError>(wire)
        };
        let mut wire = match join.await {
            Ok(wire) => wire,
            // The others do its share.
            Err(error) if error.kind() == ErrorKind::OutOfResources => return Ok(None),
            Err(error) => return Err(error),
        };
        let sink_thread = self.work(&mut wire, new_sink).await?;
        self.locked_table.close(&mut wire).await?;
        pool.put_back(wire);
        Ok(sink_thread)
    }

    async fn work<S: RowSink>(
        &self,
        wire: &mut Wire,
        new_sink: &(impl Fn() -> S + Sync),
    ) -> Result<Option<SinkThread<S>>> {
        let Self { source, workers, locked_table, .. } = *self;
        let (mut sink_thread, backend) = (None, BackendGuard::new(source, workers, wire));
        while let Some(range) = self.take_range() {
            let (sink_thread, command) = (
                sink_thread.get_or_insert_with(|| SinkThread::start(new_sink())),
                locked_table.command(range),
            );
            if locked_table.route == Route::Query {
                locked_table.check_planning(source, workers).await?;
            }
            if locked_table.route == Route::OwnersCursor {
                wire.query(&command).await?;
                while self.read(wire, FETCH, 0, sink_thread).await? {}
            } else {
                self.read(wire, &command, 1, sink_thread).await?;
            }
        }
        backend.finish();
        Ok(sink_thread)
    }

    /// Runs a command and passes its rows to the sink. `trailers` of its messages are not rows. Returns false if it
    /// sent nothing.
    async fn read<S: RowSink>(
        &self,
        wire: &mut Wire,
        command: &str,
        mut trailers: u64,
        sink_thread: &mut SinkThread<S>,
    ) -> Result<bool> {
        let script = match wire.stored_encoding() {
            Some(stored) => format!("SET client_encoding = {stored}; {command}; SET client_encoding = UTF8"),
            None => command.to_owned(),
        };
        wire.start(&script).await?;
        let mut has_sent = false;
        while let Some(chunk) = wire.copy_chunk().await? {
            let rows = chunk.count - std::mem::take(&mut trailers);
            self.progress.copied_rows.fetch_add(rows, Ordering::Relaxed);
            sink_thread.send(chunk).await?;
            has_sent = true;
        }
        Ok(has_sent)
    }

    fn take_range(&self) -> Option<u64> {
        let range = self.next_range.fetch_add(1, Ordering::Relaxed);
        if range + 1 >= self.locked_table.ranges() {
            self.all_taken.cancel();
        }
        (range < self.locked_table.ranges()).then_some(range)
    }
}
