//! Watches the primary for what its stream does not tell: its position, its catalog, and its roles.

use std::{convert::Infallible, sync::Arc, time::Duration};

use anyhow::Result;
use tailrace_source::{Session, SourceError};
use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use crate::{reader::Mail, replica::Replica};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Catches what neither a trigger nor the poll reports, and refreshes sequences.
const COMPARISON_INTERVAL: Duration = Duration::from_secs(60);
/// Keeps a burst of schema changes from having the catalog read without a break.
const COMPARISON_PAUSE: Duration = Duration::from_millis(20);

pub(crate) async fn run(replica: Arc<Replica>) -> Result<()> {
    let keep_watching = async {
        loop {
            let Err(error) = watch(&replica).await;
            // The log writer reports a primary that is away.
            if !error.is_transient() {
                let problem = error.problem();
                if replica.status.lock().catalog_problem.replace(problem.clone()).as_ref() != Some(&problem) {
                    warn!("cannot read the primary's catalog: {}. {}", problem.cause, problem.fix);
                }
            }
            sleep(POLL_INTERVAL).await;
        }
    };
    replica.stop.run_until_cancelled(keep_watching).await;
    Ok(())
}

async fn watch(replica: &Replica) -> Result<Infallible, SourceError> {
    let mut session = replica.source.connect().await?;
    let mut compared: Option<(Instant, String)> = None;
    let mut requested = false;
    loop {
        if poll(replica, &session).await? {
            let digest = tailrace_source::unlogged_changes_digest(&session).await?;
            let is_due = compared
                .as_ref()
                .is_none_or(|(at, seen)| at.elapsed() > COMPARISON_INTERVAL || *seen != digest);
            if requested || is_due {
                let format = *replica.format.borrow();
                let state = tailrace_source::read_catalog(&mut session, format).await?;
                replica.require_format(state.format);
                replica.mailbox.send(Mail::Catalog(Box::new(state)));
                replica.status.lock().catalog_problem = None;
                compared = Some((Instant::now(), digest));
                sleep(COMPARISON_PAUSE).await;
            }
        }
        requested = timeout(POLL_INTERVAL, replica.compare_catalogs.notified()).await.is_ok();
    }
}

/// False if this is not the database that the replica follows.
async fn poll(replica: &Replica, session: &Session) -> Result<bool, SourceError> {
    let probe = session.probe(&replica.identity.replica).await?;
    if !replica.identity.is_of(&probe) {
        return Ok(false);
    }
    let mut status = replica.status.lock();
    status.primary_lsn = probe.wal_lsn;
    let kept_from = probe.slot.and_then(|slot| slot.restart_lsn).unwrap_or(probe.wal_lsn);
    status.retained_wal_bytes = probe.wal_lsn.0.saturating_sub(kept_from.0);
    replica.metrics.retained_wal_bytes.set(status.retained_wal_bytes as i64);
    replica.metrics.lag_bytes.set(status.lag_bytes() as i64);
    replica.metrics.lag_seconds.set(status.lag_seconds());
    replica.mailbox.send(Mail::Visible(probe.snapshot));
    Ok(true)
}
