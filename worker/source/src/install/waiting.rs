//! Waiting for other sessions of the primary, without holding anything that they could wait for.

use std::time::Duration;

use tailrace_client::{ConnectionInfo, Result};
use tokio::time::sleep;

use crate::Session;

/// The advisory lock under which replicas install, make slots and detach.
pub(super) const INSTALL_LOCK: i64 = i64::from_be_bytes(*b"tailrace");
const POLL: Duration = Duration::from_millis(50);
/// How long a step is retried while others hold the locks that it needs.
pub(super) const LOCK_RETRY_LIMIT: Duration = Duration::from_secs(30);

/// Takes the install lock, and holds it until [`unlock_install`] or the session's end.
pub(crate) async fn lock_install(session: &Session) -> Result<()> {
    while !session.query_one("SELECT pg_try_advisory_lock($1)", &[&INSTALL_LOCK]).await?.try_get(0)? {
        sleep(POLL).await;
    }
    Ok(())
}

pub(crate) async fn unlock_install(session: &Session) -> Result<()> {
    session.execute("SELECT pg_advisory_unlock($1)", &[&INSTALL_LOCK]).await?;
    Ok(())
}

/// Returns once every transaction that has written anything so far has ended, prepared ones too.
pub(crate) async fn for_writers(session: &Session) -> Result<()> {
    // A snapshot's xmax would not do: a running transaction can be above it.
    let newest: String = session.query_one("SELECT pg_current_xact_id()::text", &[]).await?.try_get(0)?;
    const ENDED: &str = "SELECT pg_snapshot_xmin(pg_current_snapshot()) > $1::text::xid8";
    while !session.query_one(ENDED, &[&newest]).await?.try_get(0)? {
        sleep(POLL).await;
    }
    Ok(())
}

/// Runs a step that waits for open transactions, and logs which one holds it up.
pub(crate) async fn logging_blocker<T>(
    source: &ConnectionInfo,
    goal: &str,
    step: impl Future<Output = Result<T>>,
) -> Result<T> {
    let explain = async {
        sleep(Duration::from_secs(5)).await;
        loop {
            if let Ok(Some(writer)) = oldest_writer(source).await {
                tracing::info!("waiting for {writer} on the primary to end, in order to {goal}");
            }
            sleep(Duration::from_secs(30)).await;
        }
    };
    tokio::select! {
        outcome = step => outcome,
        never = explain => never,
    }
}

async fn oldest_writer(source: &ConnectionInfo) -> Result<Option<String>> {
    const OLDEST: &str = "
        SELECT format('the transaction of process %s', pid), age(backend_xid)
        FROM pg_stat_activity WHERE backend_xid IS NOT NULL
        UNION ALL SELECT format('the prepared transaction %L', gid), age(transaction) FROM pg_prepared_xacts
        ORDER BY 2 DESC LIMIT 1";
    let row = Session::connect(source).await?.query_opt(OLDEST, &[]).await?;
    Ok(row.map(|row| row.try_get(0)).transpose()?)
}
