//! Copies of tables, each as one snapshot saw it.
//!
//! The lock comes before the snapshot, and is held to the end, so no rewrite can hide rows from the snapshot.
//! Every worker uses that snapshot, and their block ranges cover the table without overlap: each visible row
//! is read once. The snapshot is returned, and so the caller knows of each commit whether the copy has it. The
//! marker is written after the copy, so every commit that the copy has is before the marker in the stream.

mod feed;
mod view;
mod watch;
mod workers;

use std::{
    io,
    sync::atomic::{AtomicU64, Ordering},
};

use feed::Feed;
use futures::future::try_join_all;
use tailrace_client::{ConnectionInfo, EMIT_MARKER, ErrorKind, PgError, Result, Wire};
use tailrace_model::{Lsn, PgSnapshot, TableSchema};
use tokio_util::sync::CancellationToken;
use view::{Route, View};
use watch::Backend;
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

/// Copies a table's own rows. It gives up with a transient error if one of `table`'s columns is gone or has
/// another type, or as soon as it blocks someone. Dropping the future ends the copy on the primary.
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
    copied.map_err(|error| error.reading(&overtaken, ErrorKind::Overtaken))
}

async fn lead<S: RowSink>(
    source: &ConnectionInfo,
    table: &TableSchema,
    workers: &CopyWorkers,
    progress: &CopyProgress,
    new_sink: &(impl Fn() -> S + Sync),
) -> Result<Copied<S::Output>> {
    // Once the table is locked the watcher has no time to log in. A copy that ends before it looks can do without it.
    let (wire, _) = tokio::join!(workers.copying.connection(source), workers.watching.query(source, ""));
    let mut wire = wire?;
    let pid = wire.pid;
    let view = View::open(&mut wire, table).await?;
    progress.estimated_rows.store(view.estimated_rows, Ordering::Relaxed);
    let helpers = (view.ranges().min(workers.count as u64) - 1) as usize;
    let exported = if helpers > 0 { view.export(&mut wire).await? } else { String::new() };

    let (next_range, all_taken) = (AtomicU64::new(0), CancellationToken::new());
    let job = Job { source, workers, view: &view, progress, next_range, all_taken };
    let helpers = try_join_all((0..helpers).map(|_| job.help(&exported, new_sink)));
    let (own, helped) = tokio::select! {
        biased;
        fed = futures::future::try_join(job.work(&mut wire, new_sink), helpers) => fed?,
        error = watch::until_in_the_way(source, workers, pid, &view.locked) => return Err(error),
    };
    view.close(&mut wire).await?;
    let marker = wire.query_one(EMIT_MARKER).await?.get(0)?;
    // An owner's code may have left prepared statements or advisory locks.
    if view.route != Route::OwnersCursor {
        workers.copying.put_back(wire);
    }

    let parts = try_join_all(own.into_iter().chain(helped.into_iter().flatten()).map(Feed::finish)).await?;
    Ok(Copied { snapshot: view.snapshot, marker, parts })
}

/// The block ranges of one copy, which its workers take one at a time.
struct Job<'a> {
    source: &'a ConnectionInfo,
    workers: &'a CopyWorkers,
    view: &'a View,
    progress: &'a CopyProgress,
    next_range: AtomicU64,
    all_taken: CancellationToken,
}

impl Job<'_> {
    /// Joins in when a worker is free, unless nothing is left by then.
    async fn help<S: RowSink>(
        &self,
        exported: &str,
        new_sink: &(impl Fn() -> S + Sync),
    ) -> Result<Option<Feed<S>>> {
        let pool = &self.workers.copying;
        let Some(_permit) = self.all_taken.run_until_cancelled(pool.permit()).await else {
            return Ok(None);
        };
        let join = async {
            let mut wire = pool.connection(self.source).await?;
            self.view.join(&mut wire, exported).await?;
            Ok::<_, PgError>(wire)
        };
        let mut wire = match join.await {
            Ok(wire) => wire,
            // The others do its share.
            Err(error) if error.kind() == ErrorKind::OutOfResources => return Ok(None),
            Err(error) => return Err(error),
        };
        let feed = self.work(&mut wire, new_sink).await?;
        self.view.close(&mut wire).await?;
        pool.put_back(wire);
        Ok(feed)
    }

    async fn work<S: RowSink>(
        &self,
        wire: &mut Wire,
        new_sink: &(impl Fn() -> S + Sync),
    ) -> Result<Option<Feed<S>>> {
        let Self { source, workers, view, .. } = *self;
        let (mut feed, backend) = (None, Backend::new(source, workers, wire));
        while let Some(range) = self.take_range() {
            let (feed, command) = (feed.get_or_insert_with(|| Feed::start(new_sink())), view.command(range));
            if view.route == Route::Query {
                view.check_planning(source, workers).await?;
            }
            if view.route == Route::OwnersCursor {
                wire.query(&command).await?;
                while self.read(wire, FETCH, 0, feed).await? {}
            } else {
                self.read(wire, &command, 1, feed).await?;
            }
        }
        backend.finish();
        Ok(feed)
    }

    /// Feeds what the command sends, of which so many messages are no rows. False if it sent nothing.
    async fn read<S: RowSink>(
        &self,
        wire: &mut Wire,
        command: &str,
        mut trailers: u64,
        feed: &mut Feed<S>,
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
            feed.send(chunk).await?;
            has_sent = true;
        }
        Ok(has_sent)
    }

    fn take_range(&self) -> Option<u64> {
        let range = self.next_range.fetch_add(1, Ordering::Relaxed);
        if range + 1 >= self.view.ranges() {
            self.all_taken.cancel();
        }
        (range < self.view.ranges()).then_some(range)
    }
}
