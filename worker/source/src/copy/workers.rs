use std::{
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use tailrace_client::{ConnectionInfo, ErrorKind, Mode, Result, Row, Wire};
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::{Instant, sleep},
};

/// How long an unused connection is kept.
const IDLE_LIMIT: Duration = Duration::from_secs(2);

/// A locked table must not keep a worker from the others, and rows are read in their stored order.
const COPY_SETTINGS: &str = "
    SET lock_timeout = '1s';
    SET max_parallel_workers_per_gather = 0;
    SET synchronize_seqscans = off;
    SET enable_tidscan = on";

/// The connections to one source that its copies share: one for each COPY, and one more that watches for
/// blocked statements.
#[derive(Clone)]
pub struct CopyWorkers {
    pub(super) count: usize,
    pub(super) copying: Arc<Pool>,
    pub(super) watching: Arc<Pool>,
}

impl CopyWorkers {
    /// At most `count` COPY commands run at once, and at least one can.
    pub fn new(count: usize) -> Self {
        let pool = |size| Arc::new(Pool { permits: Semaphore::new(size), idle: Mutex::default() });
        let count = count.max(1);
        Self { count, copying: pool(count), watching: pool(1) }
    }
}

pub(super) struct Pool {
    permits: Semaphore,
    idle: Mutex<Vec<(Wire, Instant)>>,
}

impl Pool {
    fn idle(&self) -> MutexGuard<'_, Vec<(Wire, Instant)>> {
        self.idle.lock().expect("nothing panics while it holds the idle list")
    }

    pub async fn permit(&self) -> SemaphorePermit<'_> {
        self.permits.acquire().await.expect("the semaphore is never closed")
    }

    /// Returns an idle connection, or opens one. The caller holds a permit.
    pub async fn connection(&self, source: &ConnectionInfo) -> Result<Wire> {
        if let Some((wire, _)) = self.idle().pop() {
            return Ok(wire);
        }
        let mut wire = Wire::connect(source, Mode::Ordinary).await?;
        wire.pid = wire.query_one(&format!("{COPY_SETTINGS}; SELECT pg_backend_pid()")).await?.get(0)?;
        Ok(wire)
    }

    /// Keeps a connection for reuse. It must be outside any transaction.
    pub fn put_back(self: &Arc<Self>, wire: Wire) {
        self.idle().push((wire, Instant::now()));
        let pool = Arc::downgrade(self);
        tokio::spawn(async move {
            sleep(IDLE_LIMIT).await;
            if let Some(pool) = pool.upgrade() {
                pool.idle().retain(|(_, since)| since.elapsed() < IDLE_LIMIT);
            }
        });
    }

    /// Runs a script outside any transaction, and returns its rows.
    pub async fn query(self: &Arc<Self>, source: &ConnectionInfo, script: &str) -> Result<Vec<Row>> {
        let _permit = self.permit().await;
        let mut wire = self.connection(source).await?;
        let rows = wire.query(script).await;
        if rows.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::Busy) {
            self.put_back(wire);
        }
        rows
    }
}
