//! Two ingest workers of one replica never both write.

use std::{fs, thread};

use anyhow::Result;
use tailrace_e2e::{TOKEN, Tailrace, api, eventually, run_to_end};
use tailrace_testkit::Postgres;

use super::{Store, await_no_garbage, await_stored, names_in, stored};
use crate::{
    faults::await_health,
    fixtures::{CHANGE_NOTES, NOTES, copy_folder, joined, one_problem, primary_with},
};

const TAKEOVER: &[&str] = &["all tables will be copied again", "not following the primary", "is damaged"];

/// Two stopped workers, of which the second has a copy of the first's data folder.
fn twins(store: &Store, primary: &Postgres) -> Result<[Tailrace; 2]> {
    let mut first = store.ingest(primary, "leaseDuration: 2s\n")?.started()?;
    await_stored(&first, "notes", |rows| rows.live_rows == 100)?;
    first.stop()?;
    let second = store.ingest(primary, "leaseDuration: 2s\n")?.expecting(TAKEOVER);
    copy_folder(&first.data_dir(), &second.data_dir())?;
    Ok([first, second])
}

fn check_replica(store: &Store, primary: &Postgres, ingest: &Tailrace) -> Result<()> {
    primary.sql(CHANGE_NOTES)?;
    let node = store.node(ingest)?.expecting(TAKEOVER).synced()?;
    node.until("the tables are the primary's", || node.same_tables().map(|()| true))?;
    await_health(ingest)?;
    node.finish()
}

#[test]
fn in_a_bucket_the_later_start_ends_the_earlier() -> Result<()> {
    let (store, primary) = (Store::bucket()?, primary_with(NOTES)?);
    let [first, mut second] = twins(&store, &primary)?;
    let (mut command, address) = (first.command(), first.api());
    let message = thread::scope(|scope| {
        let running = scope.spawn(move || run_to_end(&mut command));
        eventually("the first follows the primary", || Ok(api::status(address, TOKEN)?.connected))?;
        primary.sql(CHANGE_NOTES)?;
        second.start()?;
        joined(running)?.failure()
    })?;
    let (_, last) = message.rsplit_once("error: ").unwrap_or_default();
    one_problem(last, &["another ingest worker", "generation 3", "this one 2"], &["one ingest worker"])?;

    check_replica(&store, &primary, &second)?;
    await_no_garbage(&second, &store.home(&second)?.join("segments"))?;
    first.finish()?;
    second.finish()
}

#[test]
fn on_a_volume_the_lock_and_the_slot_keep_a_second_worker_out() -> Result<()> {
    let (store, primary) = (Store::Volume, primary_with(NOTES)?);
    let [mut first, second] = twins(&store, &primary)?;
    first.start()?;
    first.until("the first follows the primary", || Ok(api::status(first.api(), TOKEN)?.connected))?;
    let intruder = Tailrace::ingest(&primary)?.with("--data-dir", first.flag("--data-dir"));
    one_problem(
        &run_to_end(&mut intruder.command())?.failure()?,
        &["another tailrace process"],
        &["--data-dir"],
    )?;

    let sender = || primary.sql("SELECT active_pid FROM pg_replication_slots");
    let first_sender = sender()?;
    let second = second.expecting(&["is active"]).started()?;
    second.until("the second is refused the slot", || Ok(second.log().contains("is active")))?;
    let before = api::status(second.api(), TOKEN)?.applied_lsn;
    check_replica(&store, &primary, &first)?;
    let status = api::status(second.api(), TOKEN)?;
    assert!(!status.connected && status.problem.is_some() && status.applied_lsn == before, "{status:?}");
    assert_eq!(sender()?, first_sender);

    first.finish()?;
    check_replica(&store, &primary, &second)?;
    second.finish()
}

#[test]
fn after_a_lost_volume_no_name_in_the_bucket_is_used_again() -> Result<()> {
    let (store, primary) = (Store::bucket()?, primary_with(NOTES)?);
    let mut ingest = store.ingest(&primary, "leaseDuration: 2s\n")?.expecting(TAKEOVER).started()?;
    await_stored(&ingest, "notes", |rows| rows.live_rows == 100)?;
    let segments = store.home(&ingest)?.join("segments");
    ingest.stop()?;
    let old = names_in(&segments)?;
    fs::remove_dir_all(ingest.data_dir())?;

    ingest.start()?;
    check_replica(&store, &primary, &ingest)?;
    assert_eq!(api::status(ingest.api(), TOKEN)?.generation, 2);
    assert!(
        stored(&ingest)?
            .values()
            .flat_map(|rows| rows.own_files())
            .all(|name| !old.contains(&name.to_string()))
    );
    await_no_garbage(&ingest, &segments)?;
    ingest.finish()
}
