use std::{
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use tokio::{
    runtime::Handle,
    sync::{Semaphore, SemaphorePermit},
    time::{Instant, sleep},
};

use crate::{
    NAME, Source, SourceError,
    error::{Kind, Result},
    wire::{Mode, Wire},
};

/// How long an unused connection is kept.
const IDLE_LIMIT: Duration = Duration::from_secs(2);
/// How long someone may have to wait for a copy to yield.
const WATCH_INTERVAL: Duration = Duration::from_millis(200);

/// A locked table must not keep a worker from the others, and rows are read in their stored order.
const COPY_SETTINGS: &str = "
    SET lock_timeout = '1s';
    SET max_parallel_workers_per_gather = 0;
    SET synchronize_seqscans = off;
    SET enable_tidscan = on";

/// The connections to one source that its copies share: one for each COPY, and one more that watches for
/// blocked statements.
#[derive(Clone)]
pub struct CopyWorkers(Arc<Pool>);

struct Pool {
    count: usize,
    permits: Semaphore,
    watcher: Semaphore,
    idle: Mutex<Vec<(Wire, Instant)>>,
}

impl Pool {
    fn idle(&self) -> MutexGuard<'_, Vec<(Wire, Instant)>> {
        self.idle.lock().expect("nothing panics while it holds the idle list")
    }
}

impl CopyWorkers {
    /// At most `count` COPY commands run at once, and at least one can.
    pub fn new(count: usize) -> Self {
        let count = count.max(1);
        Self(Arc::new(Pool {
            count,
            permits: Semaphore::new(count),
            watcher: Semaphore::new(1),
            idle: Mutex::default(),
        }))
    }

    pub(super) fn count(&self) -> usize {
        self.0.count
    }

    pub(super) async fn permit(&self) -> SemaphorePermit<'_> {
        self.0.permits.acquire().await.expect("the semaphore is never closed")
    }

    /// The caller holds a permit.
    pub(super) async fn connection(&self, source: &Source) -> Result<Wire> {
        if let Some((wire, _)) = self.0.idle().pop() {
            return Ok(wire);
        }
        let mut wire: Wire = source.open(Mode::Ordinary).await?;
        wire.pid = wire.query_one(&format!("{COPY_SETTINGS}; SELECT pg_backend_pid()")).await?.get(0)?;
        Ok(wire)
    }

    /// `wire` is outside any transaction.
    pub(super) fn put_back(&self, wire: Wire) {
        self.0.idle().push((wire, Instant::now()));
        let pool = Arc::downgrade(&self.0);
        tokio::spawn(async move {
            sleep(IDLE_LIMIT).await;
            if let Some(pool) = pool.upgrade() {
                pool.idle().retain(|(_, since)| since.elapsed() < IDLE_LIMIT);
            }
        });
    }

    /// Returns once the backend `pid` is in someone's way, or once that can no longer be seen.
    pub(super) async fn watch(&self, source: &Source, pid: i32) -> SourceError {
        loop {
            sleep(WATCH_INTERVAL).await;
            match self.blocks_someone(source, pid).await {
                Ok(false) => {}
                Ok(true) => return yielded(),
                Err(error) => return error,
            }
        }
    }

    /// Only waits for a table or an index count. CREATE INDEX CONCURRENTLY waits for every old snapshot in the
    /// database, and nothing queues behind it.
    async fn blocks_someone(&self, source: &Source, pid: i32) -> Result<bool> {
        let _permit = self.0.watcher.acquire().await;
        let mut wire = self.connection(source).await?;
        let waiters = format!(
            "SELECT FROM pg_locks \
             WHERE CASE WHEN NOT granted AND locktype = 'relation' THEN {pid} = ANY (pg_blocking_pids(pid)) END"
        );
        let waiters = wire.query(&waiters).await?;
        self.put_back(wire);
        Ok(!waiters.is_empty())
    }
}

/// Ends a backend if its COPY is abandoned. Closing the connection is not enough: behind a proxy that has
/// stopped reading, the backend would go on waiting to send, with its lock, and a cancel does not reach it there.
pub(super) struct Sending(Option<(Source, i32)>);

impl Sending {
    pub(super) fn new(source: &Source, wire: &Wire) -> Self {
        Self(Some((source.clone(), wire.pid)))
    }

    pub(super) fn finish(mut self) {
        self.0 = None;
    }
}

impl Drop for Sending {
    fn drop(&mut self) {
        const END: &str = "
            SELECT pg_terminate_backend(pid) FROM pg_stat_activity
            WHERE pid = $1 AND application_name = $2 AND usename = session_user AND state = 'active'";
        let (Some((source, pid)), Ok(runtime)) = (self.0.take(), Handle::try_current()) else { return };
        // If this fails, the closed connection still ends the backend sooner or later.
        runtime.spawn(async move {
            Ok::<_, SourceError>(source.connect().await?.execute(END, &[&pid, &NAME]).await?)
        });
    }
}

pub(super) fn yielded() -> SourceError {
    SourceError::new(Kind::Busy, "the copy gave way to a statement that needs the table's lock")
}
