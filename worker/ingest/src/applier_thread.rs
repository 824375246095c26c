//! The one thread on which the applier and the scheduler take turns.

use std::{
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

use tailrace_model::TableList;

use crate::{
    apply::{self, Applier},
    catalog::{Checkpoint, Loaded},
    epoch::{Epoch, Mail},
    faults::Failure,
    jobs::Spawner,
    log::Cursor,
    rows::Flush,
    schedule::{self, Scheduler},
};

const IDLE_WAIT: Duration = Duration::from_millis(100);

/// Applies the log from a checkpoint on, until the epoch ends.
pub(crate) fn run(
    epoch: &Arc<Epoch>,
    checkpoint: &Checkpoint,
    loaded: Loaded,
    cursor: Cursor,
    committer: mpsc::SyncSender<Flush>,
) -> Result<(), Failure> {
    let mut applier = Applier::new(applier_context(epoch, committer), checkpoint, loaded, cursor)?;
    let mut scheduler = Scheduler::new(scheduler_context(epoch), Spawner::new(epoch.clone()), &mut applier);
    let mut wait = Duration::ZERO;
    while !epoch.stop.is_cancelled() {
        match turn(epoch.mailbox.collect(wait), &mut applier, &mut scheduler) {
            Ok(is_idle) => wait = if is_idle { IDLE_WAIT } else { Duration::ZERO },
            // The committer has its own error to report.
            Err(_) if applier.has_lost_committer() => break,
            Err(failure) => return Err(failure),
        }
    }
    Ok(())
}

/// Handles mail, applies some of the log, and schedules. True if there is nothing to do until more of either comes.
fn turn(mail: Vec<Mail>, applier: &mut Applier, scheduler: &mut Scheduler<Spawner>) -> Result<bool, Failure> {
    for mail in mail {
        match mail {
            Mail::Catalog(catalog, request) => applier.add_catalog_snapshot(*catalog, request)?,
            Mail::Polled(lsn) => applier.note_poll(lsn),
            Mail::Unlisted(tables) => applier.note_unlisted(&tables),
            Mail::Checkpoint(done) => applier.request_checkpoint(done),
            Mail::Scheduler(input) => scheduler.handle(input, applier)?,
        }
    }
    // The next commit may take long, and copies that are already outdated should not go on meanwhile.
    scheduler.follow_events(applier);
    let caught_up = applier.begin_turn()?;
    scheduler.run(applier)?;
    Ok(applier.end_turn(caught_up)?)
}

fn applier_context(epoch: &Epoch, committer: mpsc::SyncSender<Flush>) -> apply::Context {
    let mut exclusions = epoch.settings.tables.patterns().expect("the settings were validated");
    exclusions.retain(|pattern| pattern.list == TableList::Exclude);
    apply::Context {
        files: epoch.files.clone(),
        storage_ids: epoch.storage_ids.clone(),
        write_cache: epoch.write_cache.clone(),
        committer,
        feed: epoch.feed.clone(),
        link: epoch.link.clone(),
        exclusions,
        graph_settings: epoch.graphs.clone(),
        applied: epoch.applied.clone(),
        status: epoch.status.clone(),
        faults: epoch.faults.clone(),
        metrics: epoch.metrics.clone(),
        clock: Arc::new(Instant::now),
        stop: epoch.stop.clone(),
    }
}

fn scheduler_context(epoch: &Epoch) -> schedule::Context {
    schedule::Context {
        link: epoch.link.clone(),
        resyncs: epoch.resyncs.clone(),
        storage_ids: epoch.storage_ids.clone(),
        feed: epoch.feed.clone(),
        leases: epoch.leases.clone(),
        status: epoch.status.clone(),
        faults: epoch.faults.clone(),
        metrics: epoch.metrics.clone(),
        clock: Arc::new(Instant::now),
        stop: epoch.stop.clone(),
    }
}
