//! Watches the primary for what its stream does not tell: its position, its catalog, its roles and statistics.

use std::{collections::BTreeSet, convert::Infallible, mem, sync::Arc, time::Duration};

use anyhow::Result;
use tailrace_model::Problem;
use tailrace_source::{CatalogReader, Probe, Reading, Session, SourceError};
use tokio::time::{Instant, sleep};

use crate::{faults::Fault, reader::Mail, replica::Replica};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// A complete reading catches what nothing reports, and refreshes sequences.
const COMPLETE_INTERVAL: Duration = Duration::from_secs(60);
/// Keeps a burst of schema changes from having the catalog read without a break.
const READING_PAUSE: Duration = Duration::from_millis(2);
const LOGIN_RETRY: Duration = Duration::from_secs(5);

pub(crate) async fn run(replica: Arc<Replica>) -> Result<()> {
    let keep_watching = async {
        // It outlasts a session, so that the statistics are not fetched again.
        let mut catalog = CatalogReader::new(&replica.settings.tables);
        loop {
            let Err(error) = watch(&replica, &mut catalog).await;
            // The log writer reports a primary that is away.
            if error.is_transient() {
                replica.lag.lock().answered_at = None;
            } else {
                let Problem { cause, fix } = error.problem();
                let problem = Problem::new(format!("cannot read the primary's catalog: {cause}"), fix);
                replica.faults.raise(Fault::CatalogUnreadable, problem);
            }
            sleep(POLL_INTERVAL).await;
        }
    };
    replica.stop.run_until_cancelled(keep_watching).await;
    Ok(())
}

async fn watch(replica: &Replica, catalog: &mut CatalogReader) -> Result<Infallible, SourceError> {
    let mut session = replica.source.connect().await?;
    let (mut read_completely, mut last_digest) = (None::<Instant>, String::new());
    let (mut is_requested, mut repaired_at) = (false, Instant::now());
    // Changed tables, which a trigger that failed may have left without an identity.
    let (mut unchecked, mut checked_at) = (BTreeSet::new(), Instant::now());
    loop {
        if let Some(probe) = poll(replica, &session).await? {
            let complete = read_completely.is_none_or(|at| at.elapsed() > COMPLETE_INTERVAL);
            let retries_login =
                replica.faults.is_active(Fault::LoginRefused) && repaired_at.elapsed() > LOGIN_RETRY;
            // If only an administrator can repair it, the reading must still tell that the triggers are not whole.
            let mut repaired = Ok(());
            if complete || retries_login {
                repaired = repair(replica).await;
                repaired_at = Instant::now();
            }
            if complete {
                read_completely = Some(Instant::now());
            }
            let scope = replica.catalog_scope.lock().clone().filter(|_| is_requested);
            let reads = mem::take(&mut is_requested)
                || complete
                || tailrace_source::unlogged_changes_digest(&session).await? != last_digest;
            let mut pass_on = |mut reading: Reading| {
                unchecked.append(&mut reading.touched);
                read_completely.take_if(|_| reading.key.is_none());
                last_digest.clone_from(&reading.digest);
                replica.format.follow(&reading);
                replica.mailbox.send(Mail::Catalog(Box::new(reading)));
                if repaired.is_ok() {
                    replica.faults.clear(Fault::CatalogUnreadable);
                }
            };
            let format = || replica.format.get();
            if complete {
                pass_on(catalog.read(&mut session, format(), true).await?);
            } else if reads {
                pass_on(catalog.read_within(&mut session, format(), scope).await?);
            }
            // In a reading of their own, so that no schema change waits for them.
            if let Some(reading) = catalog.read_statistics(&mut session, format()).await? {
                pass_on(reading);
            }
            repaired?;
            replica.mailbox.send(Mail::Polled(probe.wal_lsn));
            if reads {
                sleep(READING_PAUSE).await;
            }
            // Without a key, the repair that comes next sees to all tables.
            if read_completely.is_some() && !unchecked.is_empty() && checked_at.elapsed() >= POLL_INTERVAL {
                let tables = Vec::from_iter(mem::take(&mut unchecked));
                unchecked.extend(tailrace_source::keep_writable(&session, &tables).await?);
                checked_at = Instant::now();
            }
        }
        is_requested |= tokio::select! {
            biased;
            () = replica.compare_catalogs.notified() => true,
            () = replica.poll.notified() => false,
            () = sleep(POLL_INTERVAL) => false,
        };
    }
}

/// This logs in anew. A refusal must not end the monitor's own session, which could not be opened again.
async fn repair(replica: &Replica) -> Result<(), SourceError> {
    match tailrace_source::install(&replica.source).await {
        Err(error) if replica.faults.note_refused_login(&error) => Ok(()),
        outcome => outcome.map(|()| replica.faults.clear(Fault::LoginRefused)),
    }
}

/// Notes the primary's position. `None` unless a stream that is known to continue the log comes from there.
pub(crate) async fn poll(replica: &Replica, session: &Session) -> Result<Option<Probe>, SourceError> {
    // A probe is refused when the primary could choose our stream as its synchronous standby.
    let refused = |error: &SourceError| {
        if !error.is_transient() {
            replica.disconnect.notify_one();
        }
    };
    let probe = session.probe(&replica.identity.replica).await.inspect_err(refused)?;
    if !replica.identity.is_of(&probe) {
        return Ok(None);
    }
    let mut status = replica.status.lock();
    status.primary_lsn = probe.wal_lsn;
    let kept_from = probe.slot.as_ref().and_then(|slot| slot.restart_lsn).unwrap_or(probe.wal_lsn);
    status.retained_wal_bytes = probe.wal_lsn.0.saturating_sub(kept_from.0);
    replica.metrics.retained_wal_bytes.set(status.retained_wal_bytes as i64);
    replica.metrics.lag_bytes.set(status.lag_bytes() as i64);
    replica.metrics.lag_seconds.set(status.lag_seconds());
    let followed_timeline = status.followed_timeline;
    drop(status);
    replica.lag.lock().answered_at = Some(Instant::now().into_std());
    // So that the time counts even while no node asks.
    replica.measure_lag();
    let Some(timeline) = followed_timeline else { return Ok(None) };
    if timeline != probe.timeline || probe.slot.is_none() {
        // The stream hangs on to a primary that has been replaced.
        replica.disconnect.notify_one();
        return Ok(None);
    }
    replica.mailbox.send(Mail::Visible(probe.snapshot.clone()));
    Ok(Some(probe))
}
