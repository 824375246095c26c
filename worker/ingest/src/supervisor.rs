//! Runs the parts that follow the primary, and starts them again whenever one of them fails.
//!
//! Why that is safe. An epoch begins as a new process would, from the last checkpoint and the log, and only once
//! every part of the epoch before it has ended. So recovery from a fault is recovery from a crash.

use std::{
    sync::{Arc, mpsc},
    time::Duration,
};

use anyhow::{Context, Result};
use tailrace_client::PgError;
use tailrace_model::{Lsn, Problem};
use tailrace_source::{CatalogReader, KnownFiles, Session};
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Instant, sleep, timeout},
};

use crate::{
    attach,
    committer::Committer,
    continuity::Gap,
    faults::{Fatal, Fault},
    lister,
    log::LogWriter,
    monitor,
    reader::Reader,
    replica::Replica,
    storage,
    stream::{self, Silence},
};

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(5);

/// Returns when the worker stops, or with an error that trying again cannot repair.
pub(crate) async fn supervise(epochs: watch::Sender<Arc<Replica>>) -> Result<()> {
    let mut retry = FIRST_RETRY;
    loop {
        let (replica, began) = (epochs.borrow().clone(), Instant::now());
        let Err(error) = run(&replica).await else { return Ok(()) };
        if replica.shutdown.is_cancelled() {
            return Ok(());
        }
        react(&replica, error)?;
        let next = Arc::new(replica.successor()?);
        epochs.send_replace(next.clone());
        drop(replica);

        retry = if began.elapsed() > LONGEST_RETRY { FIRST_RETRY } else { LONGEST_RETRY.min(retry * 2) };
        // WAL that piles up meanwhile must not go unnoticed.
        let measure = async { monitor::poll(&next, &Session::connect(&next.source).await?).await };
        let pause = async { tokio::join!(sleep(retry), timeout(retry, measure)) };
        if next.shutdown.run_until_cancelled(pause).await.is_none() {
            return Ok(());
        }
    }
}

/// Makes a fault of the error, or gives it back if it must end the worker.
fn react(replica: &Replica, error: anyhow::Error) -> Result<()> {
    if error.chain().any(|link| link.is::<Fatal>() || link.is::<tokio::task::JoinError>()) {
        return Err(error);
    }
    if error.is::<attach::NewIdentity>() {
        return Ok(());
    }
    let is_new =
        || Ok::<_, anyhow::Error>(replica.catalog.checkpoint()?.is_none_or(|last| last.version.0 == 0));
    let (fault, problem) = if let Some(gap) = error.downcast_ref::<Gap>() {
        return attach::record_gap(replica, gap.clone()).or_else(|error| react(replica, error));
    } else if let Some(problem) = storage::outage(&error) {
        (Fault::ObjectStoreUnavailable, problem)
    } else if let Some(Silence(problem)) = error.downcast_ref() {
        (Fault::PrimarySilent, problem.clone())
    } else if let Some(refusal) = error.downcast_ref::<PgError>() {
        // The login worked at the start, so the password is being changed.
        if !(refusal.is_transient() || refusal.refused_the_login()) && is_new()? {
            return Err(error);
        }
        (Fault::of_the_primary(refusal), refusal.problem())
    } else if let Some(problem) = error.downcast_ref::<Problem>() {
        (Fault::PrimaryRefused, problem.clone())
    } else {
        Fault::of_failure(format!("{error:#}"))
    };
    replica.faults.raise(fault, problem);
    Ok(())
}

/// Ends without an error only when the worker stops.
async fn run(replica: &Arc<Replica>) -> Result<()> {
    let mut parts = JoinSet::new();
    let mut result = replica.stop.run_until_cancelled(start(replica, &mut parts)).await.unwrap_or(Ok(()));
    if result.is_err() {
        replica.stop.cancel();
    }
    while let Some(ended) = parts.join_next().await {
        replica.stop.cancel();
        result = result.and(ended.context("a part of ingest panicked").flatten());
    }
    result
}

async fn start(replica: &Arc<Replica>, parts: &mut JoinSet<Result<()>>) -> Result<()> {
    replica.storage.await_claim_check().await?;
    let checkpoint = attach::attach(replica).await?;
    let log_dir = replica.log_dir();
    let (log, damage) = LogWriter::recover(&log_dir, &checkpoint).context("cannot open the log")?;
    if let Some(damage) = damage {
        let fix = "The rest was cut off, and is read from the primary again.";
        replica.faults.raise(Fault::LogTorn, Problem::new(damage.to_string(), fix));
    }
    let log_end = log.lsn();
    replica.feed.set_minimum_lsn(log_end);
    replica.format.require(checkpoint.format);
    replica.files.set_key_bytes(crate::memory::segment_key_bytes(&replica.settings));
    let stored = replica.catalog.load(checkpoint.version)?;
    let committer = Committer::new(replica.clone(), log_dir, &checkpoint, &stored)?;
    let files =
        KnownFiles::new(stored.manifests.values().map(|manifest| &*manifest.schema), checkpoint.counted);
    let catalog = CatalogReader::new(&replica.settings.tables, &stored.objects, files);

    let (jobs, queue) = mpsc::sync_channel(1);
    let cursor = log.cursor(checkpoint.replay_from);
    let [for_reader, for_stream, for_faults] = [(); 3].map(|()| replica.clone());
    parts.spawn_blocking(move || committer.run(&queue));
    parts.spawn_blocking(move || Reader::new(for_reader, checkpoint, stored, cursor, jobs)?.run());
    parts.spawn_blocking(move || stream::run(&for_stream, log));
    parts.spawn(monitor::run(replica.clone(), catalog));
    parts.spawn(lister::run(replica.clone()));
    if Fault::OF_A_EPOCH.into_iter().any(|fault| replica.faults.is_active(fault)) {
        tokio::spawn(replica.stop.clone().run_until_cancelled_owned(await_recovery(for_faults, log_end)));
    }
    Ok(())
}

/// Ends the fault that ended the epoch before, once this epoch has stored something new, or all that there is.
async fn await_recovery(replica: Arc<Replica>, log_end: Lsn) {
    let has_moved = || {
        let status = replica.status.lock();
        status.followed_timeline.is_some()
            && status.primary_lsn > Lsn(0)
            && (status.applied_lsn > log_end || status.lag_bytes() == 0)
    };
    while !has_moved() {
        sleep(FIRST_RETRY).await;
    }
    replica.checkpoint_when_idle().await;
    replica.faults.clear_all(Fault::OF_A_EPOCH);
}
