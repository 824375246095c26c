//! Makes a copy give way to a statement that waits for one of its locks.

use std::time::Duration;

use tailrace_client::{ConnectionInfo, ErrorKind, NAME, PgError, Result, Wire};
use tokio::{runtime::Handle, time::sleep};

use super::CopyWorkers;

/// Well within the `lock_timeout` of 100 ms that migrations commonly set.
const PROBE_INTERVAL: Duration = Duration::from_millis(15);
/// `pg_locks` costs as much as the primary has locks. Only it shows a wait for a catalog that the copy has read.
const PROBES_PER_LOCK_QUERY: u32 = 20;

/// Returns once the backend `pid` blocks another session, or once the check for that fails. `locked` is an array of the
/// relations that it has locked.
pub(super) async fn until_blocking(
    source: &ConnectionInfo,
    workers: &CopyWorkers,
    pid: i32,
    locked: &str,
) -> PgError {
    // This takes each lock for a moment, at a fixed cost, and so queues behind whoever waits for ours.
    let probe = format!(
        "SET LOCAL lock_timeout = 1; SELECT count(pg_relation_size(unnest, 'init')) FROM unnest('{locked}'::oid[])"
    );
    // Only waits for a relation count. CREATE INDEX CONCURRENTLY waits for every old snapshot in the database, and
    // nothing queues behind it.
    let lock_query = format!(
        "SELECT FROM pg_locks \
         WHERE CASE WHEN NOT granted AND locktype = 'relation' THEN {pid} = ANY (pg_blocking_pids(pid)) END"
    );
    let blocks_someone = async || -> Result<bool> {
        for _ in 0..PROBES_PER_LOCK_QUERY {
            sleep(PROBE_INTERVAL).await;
            match workers.watching.query(source, &probe).await {
                Ok(_) => {}
                // Whoever is queued for one of these locks waits for ours.
                Err(error) if error.kind() == ErrorKind::Busy => return Ok(true),
                Err(error) => return Err(error),
            }
        }
        Ok(!workers.watching.query(source, &lock_query).await?.is_empty())
    };
    loop {
        match blocks_someone().await {
            Ok(false) => {}
            Ok(true) => return yielded(),
            Err(error) => return error,
        }
    }
}

pub(super) fn yielded() -> PgError {
    PgError::new(ErrorKind::Overtaken, "the copy gave way to a statement that needs the table's lock")
}

/// Ends a backend if its COPY is abandoned. Closing the connection is not enough: behind a proxy that has
/// stopped reading, the backend would go on waiting to send, with its lock, and a cancel does not reach it there.
pub(super) struct BackendGuard(Option<(ConnectionInfo, CopyWorkers, i32)>);

impl BackendGuard {
    pub fn new(source: &ConnectionInfo, workers: &CopyWorkers, wire: &Wire) -> Self {
        Self(Some((source.clone(), workers.clone(), wire.pid)))
    }

    pub fn finish(mut self) {
        self.0 = None;
    }
}

impl Drop for BackendGuard {
    fn drop(&mut self) {
        let (Some((source, workers, pid)), Ok(runtime)) = (self.0.take(), Handle::try_current()) else {
            return;
        };
        let end = format!(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_get_activity({pid})
             WHERE application_name = '{NAME}' AND pg_get_userbyid(usesysid) = session_user AND xact_start IS NOT NULL"
        );
        // If this fails, the closed connection still ends the backend sooner or later.
        runtime.spawn(async move { workers.watching.query(&source, &end).await.map(drop) });
    }
}
