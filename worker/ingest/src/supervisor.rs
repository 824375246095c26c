//! Runs the parts that follow the primary, and starts them again whenever one of them fails.
//!
//! Why that is safe. An epoch begins as a new process would, from the last checkpoint and the log, and only once
//! every part of the epoch before it has ended. So recovery from a fault is recovery from a crash.

use std::{
    sync::{Arc, mpsc},
    time::Duration,
};

use anyhow::{Context, Result};
use futures::FutureExt;
use tailrace_model::{Lsn, Problem};
use tailrace_source::{CatalogReader, KnownFiles, Session};
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Instant, sleep, timeout},
};

use crate::{
    applier_thread,
    commit::Committer,
    epoch::Epoch,
    faults::{Failure, Fault, Recovery},
    log::Appender,
    memory,
    primary::{attach, lister, log_writer, monitor},
    scrub,
    time::Backoff,
};

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(5);

/// Runs one epoch after another. Returns when the worker stops, or with an error that trying again cannot repair.
pub(crate) async fn supervise(epochs: watch::Sender<Arc<Epoch>>) -> Result<()> {
    let mut backoff = Backoff::new(2 * FIRST_RETRY, LONGEST_RETRY);
    loop {
        let (epoch, began) = (epochs.borrow().clone(), Instant::now());
        let Err(failure) = run(&epoch).await else { return Ok(()) };
        if epoch.shutdown.is_cancelled() {
            return Ok(());
        }
        recover(&epoch, failure)?;
        let next = Arc::new(epoch.successor()?);
        epochs.send_replace(next.clone());
        drop(epoch);

        if began.elapsed() > LONGEST_RETRY {
            backoff = Backoff::new(FIRST_RETRY, LONGEST_RETRY);
        }
        let retry = backoff.next_delay();
        // WAL that piles up meanwhile must not go unnoticed.
        let measure = async { monitor::poll(&next, &Session::connect(&next.source).await?).await };
        let pause = async { tokio::join!(sleep(retry), timeout(retry, measure)) };
        if next.shutdown.run_until_cancelled(pause).await.is_none() {
            return Ok(());
        }
    }
}

/// Prepares for the next epoch, or returns the error that must end the worker.
fn recover(epoch: &Epoch, failure: Failure) -> Result<()> {
    let is_new = || Ok(epoch.catalog.checkpoint()?.is_none_or(|last| last.version.0 == 0));
    match failure.recovery(is_new) {
        Recovery::Restart => Ok(()),
        Recovery::Retry(fault, problem) => {
            epoch.faults.raise(fault, problem);
            Ok(())
        }
        Recovery::CopyAll(gap) => {
            attach::record_gap(epoch, gap).or_else(|error| recover(epoch, error.into()))
        }
        Recovery::Exit(error) => Err(error),
    }
}

type Parts = JoinSet<Result<(), Failure>>;

/// Runs one epoch. It ends without a failure only when the worker stops.
async fn run(epoch: &Arc<Epoch>) -> Result<(), Failure> {
    let mut parts = Parts::new();
    let mut result = epoch.stop.run_until_cancelled(start(epoch, &mut parts)).await.unwrap_or(Ok(()));
    if result.is_err() {
        epoch.stop.cancel();
    }
    while let Some(ended) = parts.join_next().await {
        epoch.stop.cancel();
        result = result.and(ended.context("a part of ingest panicked").map_err(Failure::Fatal).flatten());
    }
    result
}

async fn start(epoch: &Arc<Epoch>, parts: &mut Parts) -> Result<(), Failure> {
    epoch.storage.await_claim_check().await?;
    let checkpoint = attach::attach(epoch).await?;
    let log_dir = epoch.log_dir();
    let (log, damage) =
        Appender::recover(&log_dir, checkpoint.replay_from, checkpoint.lsn, checkpoint.last_commit)
            .context("cannot open the log")?;
    if let Some(damage) = damage {
        let fix = "The rest was cut off, and is read from the primary again.";
        epoch.faults.raise(Fault::LogTorn, Problem::new(damage.to_string(), fix));
    }
    let log_end = log.lsn();
    epoch.feed.set_minimum_lsn(log_end);
    epoch.link.format.require(checkpoint.format);
    epoch.files.set_key_bytes(memory::segment_key_bytes(&epoch.settings));
    let stored = epoch.catalog.load(checkpoint.version)?;
    let committer = Committer::new(epoch.clone(), log_dir, &checkpoint, &stored)?;
    let files = KnownFiles::new(
        stored.manifests.values().map(|manifest| &*manifest.schema),
        checkpoint.full_scan_xmin,
    );
    let catalog = CatalogReader::new(&epoch.settings.tables, &stored.objects, files);

    let (flushes, queue) = mpsc::sync_channel(1);
    let cursor = log.cursor(checkpoint.replay_from);
    let [for_applier, for_writer, for_faults] = [(); 3].map(|()| epoch.clone());
    parts.spawn_blocking(move || Ok(committer.run(&queue)?));
    parts.spawn_blocking(move || applier_thread::run(&for_applier, &checkpoint, stored, cursor, flushes));
    parts.spawn_blocking(move || log_writer::run(&for_writer, log));
    parts.spawn(monitor::run(epoch.clone(), catalog).map(Ok));
    parts.spawn(lister::run(epoch.clone()).map(Ok));
    tokio::spawn(scrub::run(epoch.clone()));
    if Fault::OF_AN_EPOCH.into_iter().any(|fault| epoch.faults.is_active(fault)) {
        tokio::spawn(epoch.stop.clone().run_until_cancelled_owned(await_recovery(for_faults, log_end)));
    }
    Ok(())
}

/// Ends the fault that ended the epoch before, once this epoch has stored something new, or all that there is.
async fn await_recovery(epoch: Arc<Epoch>, log_end: Lsn) {
    let has_moved = || {
        let (primary, applied) = (epoch.link.primary_lsn(), epoch.applied());
        epoch.link.followed_timeline().is_some()
            && primary > Lsn(0)
            && (applied.lsn > log_end || applied.lag_bytes(primary) == 0)
    };
    while !has_moved() {
        sleep(FIRST_RETRY).await;
    }
    epoch.checkpoint_when_idle().await;
    epoch.faults.clear_all(Fault::OF_AN_EPOCH);
}
