//! What is particular to an object store: who reads it, its outages, and its settings.

use std::fs;

use anyhow::{Result, ensure};
use tailrace_e2e::{TOKEN, Tailrace, api, run_to_end};
use tailrace_testkit::S3;

use super::{Store, await_stored, copies_made, names_in};
use crate::{
    faults::{
        GAP, await_fault, await_health, count,
        held_wal::{SMALL_LIMIT, gives_up_its_slot},
    },
    fixtures::{CHANGE_NOTES, NOTES, copy_folder, mentions, one_problem, primary_with},
};

const OUTAGE: &str = "ObjectStoreUnavailable";

impl Store {
    fn s3(&mut self) -> &mut S3 {
        match self {
            Self::Bucket(s3) => s3,
            Self::Volume => unreachable!("these tests have a bucket"),
        }
    }
}

fn refusal(worker: &Tailrace) -> Result<String> {
    run_to_end(&mut worker.command())?.failure()
}

#[test]
fn nodes_read_the_bucket_and_not_ingest() -> Result<()> {
    let (mut store, primary) = (Store::bucket()?, primary_with(NOTES)?);
    // Ingest's cache has every file, so that it has no reason to read one.
    let ingest =
        store.with_credentials(Tailrace::ingest(&primary)?).with_config(&store.s3().config())?.started()?;
    await_stored(&ingest, "notes", |rows| rows.live_rows == 100)?;
    primary.sql(CHANGE_NOTES)?;
    await_stored(&ingest, "notes", |rows| !rows.dead_rows.is_empty())?;
    assert_eq!(store.s3().file_reads(), 0);

    let node = store.node(&ingest)?.synced()?;
    node.same_tables()?;
    assert!(store.s3().file_reads() > 0);
    node.finish()?;
    ingest.finish()
}

#[test]
fn the_volume_holds_no_more_than_the_cache() -> Result<()> {
    const CACHE_BYTES: u64 = 1 << 20;
    let (mut store, primary) = (Store::bucket()?, primary_with(NOTES)?);
    // A segment that is uploaded by its writer, and a run that is fetched again.
    primary.sql(
        "CREATE TABLE noise (id text PRIMARY KEY, n int);
         INSERT INTO noise SELECT (SELECT string_agg(md5(g || '.' || h), '') FROM generate_series(1, 32) h), g
         FROM generate_series(1, 12000) g",
    )?;
    let config = format!("{}  cacheSize: '{CACHE_BYTES}'\n", store.s3().config());
    let replica = store.with_credentials(Tailrace::run(&primary)?).with_config(&config)?.synced()?;
    primary.sql("DELETE FROM noise WHERE n % 100 = 0")?;
    await_stored(&replica, "noise", |rows| rows.live_rows == 11880)?;
    replica.same_tables()?;

    let bytes_in = |home: std::path::PathBuf| -> Result<u64> {
        let folder = home.join("segments");
        names_in(&folder)?.iter().map(|name| Ok(fs::metadata(folder.join(name))?.len())).sum()
    };
    // A merge in the background has its files on the volume until they are uploaded.
    replica.until("the files are in the bucket, and only the cache on the volume", || {
        let (bucket, volume) = (bytes_in(store.home(&replica)?)?, bytes_in(Store::Volume.home(&replica)?)?);
        ensure!(bucket > 16 * CACHE_BYTES && volume <= CACHE_BYTES, "they have {bucket} and {volume} bytes");
        Ok(true)
    })?;
    replica.finish()
}

#[test]
fn an_outage_is_a_fault_that_loses_nothing_and_is_no_damage() -> Result<()> {
    let (mut store, primary) = (Store::bucket()?, primary_with(NOTES)?);
    let mut ingest = store.ingest(&primary, "")?.expecting(&["the object store"]).started()?;
    let node = store.node(&ingest)?.expecting(&["the object store"]).synced()?;
    let recovers = |ingest: &Tailrace| -> Result<()> {
        node.same_tables()?;
        await_health(ingest)?;
        assert_eq!((count(ingest, "FileDamaged")?, count(ingest, "IngestFailed")?), (0, 0));
        Ok(())
    };
    let copies = copies_made(&ingest)?;

    store.s3().stop();
    primary.sql(CHANGE_NOTES)?;
    mentions(&await_fault(&ingest, OUTAGE)?, &["s3://", "connection", "the network"])?;
    store.s3().restart()?;
    recovers(&ingest)?;

    // Now it answers that no object is there, as a gateway to the wrong place would.
    let (objects, away) = (store.s3().objects(), store.s3().objects().with_extension("away"));
    fs::rename(&objects, &away)?;
    mentions(&await_fault(&ingest, OUTAGE)?, &["no longer has"])?;
    primary.sql(CHANGE_NOTES)?;
    // An upload that was under way may have made the folder again.
    fs::create_dir_all(&objects)?;
    copy_folder(&objects.join("."), &away)?;
    fs::remove_dir_all(&objects)?;
    fs::rename(&away, &objects)?;
    recovers(&ingest)?;
    assert_eq!(copies_made(&ingest)?, copies);

    ingest.stop()?;
    store.s3().stop();
    ingest.start()?;
    primary.sql(CHANGE_NOTES)?;
    let metrics = ingest.flag("--metrics-listen");
    ingest.until("the start waits for the store", || Ok(api::metric(metrics, "tailrace_fault")? == 1.0))?;
    store.s3().restart()?;
    recovers(&ingest)?;
    assert_eq!((count(&ingest, OUTAGE)?, copies_made(&ingest)?), (1, 0.0));
    node.finish()?;
    ingest.finish()
}

#[test]
fn a_long_outage_costs_the_slot_also_at_a_start() -> Result<()> {
    let (mut store, primary) = (Store::bucket()?, primary_with(NOTES)?);
    let expected = [GAP, &["the object store"]].concat();
    let mut ingest = store.ingest(&primary, SMALL_LIMIT)?.expecting(&expected).started()?;
    let node = store.node(&ingest)?.expecting(&expected).synced()?;
    store.s3().stop();
    gives_up_its_slot(&primary, &ingest, OUTAGE)?;
    store.s3().restart()?;
    node.same_tables()?;
    await_health(&ingest)?;

    ingest.stop()?;
    store.s3().stop();
    primary.sql(&format!("{CHANGE_NOTES} SELECT pg_switch_wal();").repeat(4))?;
    ingest.start()?;
    ingest
        .until("the slot is gone", || Ok(primary.sql("SELECT count(*) FROM pg_replication_slots")? == "0"))?;
    store.s3().restart()?;
    node.same_tables()?;
    await_health(&ingest)?;
    node.finish()?;
    ingest.finish()
}

#[test]
fn a_store_that_cannot_be_used_is_refused_before_the_primary_is_touched() -> Result<()> {
    let (mut store, primary) = (Store::bucket()?, primary_with(NOTES)?);
    let without = store.ingest(&primary, "")?.with_env("AWS_SECRET_ACCESS_KEY", "");
    one_problem(&refusal(&without)?, &["no credentials"], &["AWS_SECRET_ACCESS_KEY"])?;

    let message = refusal(&store.ingest(&primary, "")?.with_env("AWS_SECRET_ACCESS_KEY", "mistyped"))?;
    one_problem(&message, &["403", "SignatureDoesNotMatch"], &["AWS_ACCESS_KEY_ID"])?;
    assert!(!message.contains("mistyped") && !message.contains(store.s3().environment()[0].1), "{message}");

    assert_eq!(primary.sql("SELECT count(*) FROM pg_replication_slots")?, "0");
    Ok(())
}

#[test]
fn a_replica_with_data_changes_its_store_only_with_its_files() -> Result<()> {
    let (mut store, primary) = (Store::bucket()?, primary_with(NOTES)?);
    let stopped = |store: &Store| -> Result<Tailrace> {
        let mut ingest = store.ingest(&primary, "")?.started()?;
        await_stored(&ingest, "notes", |rows| rows.live_rows == 100)?;
        // A table whose copy the stop cuts short is copied at the next start.
        ingest.until("every table is copied", || Ok(api::status(ingest.api(), TOKEN)?.ready))?;
        ingest.stop().map(|()| ingest)
    };
    let of_a_volume = store.configure(stopped(&Store::Volume)?, "")?;
    one_problem(&refusal(&of_a_volume)?, &["on its volume"], &["Remove it", "empty data folder"])?;
    of_a_volume.finish()?;

    let ingest = Store::Volume.configure(stopped(&store)?, "")?;
    one_problem(&refusal(&ingest)?, &["in an object store"], &["as it was", "empty data folder"])?;
    let mut other = Store::bucket()?;
    let mut ingest = other.configure(ingest, "")?;
    one_problem(&refusal(&ingest)?, &["does not have this replica's files"], &["copy all"])?;

    let destination = other.s3().objects();
    fs::create_dir_all(destination.with_file_name(""))?;
    copy_folder(&store.s3().objects(), &destination)?;
    drop(store);
    ingest.start()?;
    primary.sql(CHANGE_NOTES)?;
    let node = other.node(&ingest)?.synced()?;
    node.same_tables()?;
    assert_eq!(copies_made(&ingest)?, 0.0);
    node.finish()?;
    ingest.finish()
}
