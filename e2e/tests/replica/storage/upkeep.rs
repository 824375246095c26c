//! Compaction, garbage collection, the size of extents, and the log's archive.

use std::{fs, thread::sleep, time::Duration};

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use tailrace_e2e::{TOKEN, api};
use tailrace_proto::SubscribeRequest;
use tailrace_store::{FileKind, Rows};

use super::{Store, await_no_garbage, await_stored, names_in, on_both_stores, stored};
use crate::fixtures::{CHANGE_NOTES, NOTES, mentions, primary_with};

on_both_stores! {
    files_are_kept_for_a_snapshot_and_no_longer
    old_log_files_are_archived_if_asked
}

const LEASE: Duration = Duration::from_secs(4);

fn files_are_kept_for_a_snapshot_and_no_longer(store: &Store) -> Result<()> {
    let primary = primary_with(NOTES)?;
    let mut ingest = store.ingest(&primary, &format!("leaseDuration: {LEASE:?}\n"))?.started()?;
    let first = await_stored(&ingest, "notes", |rows| rows.live_rows == 100)?;
    let segments = store.home(&ingest)?.join("segments");
    ingest.stop()?;
    // What a crash leaves between writing a file and naming it.
    fs::write(segments.join("00000100000fffff.parquet"), "PAR1")?;
    ingest.start()?;
    let node = store.node(&ingest)?.synced()?;
    await_no_garbage(&ingest, &segments)?;

    let are_kept = |rows: &Rows| rows.own_files().all(|name| segments.join(name.to_string()).exists());
    let replace = |old: &Rows| {
        primary.sql("UPDATE notes SET body = body || '!'")?;
        await_stored(&ingest, "notes", |rows| rows.tail.iter().all(|new| !old.tail.contains(new)))
    };
    let reader = node.session()?;
    reader.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM marks")?;
    let second = replace(&first)?;
    sleep(LEASE + Duration::from_secs(1));
    assert!(are_kept(&first));
    assert_eq!(reader.sql("SELECT count(*) FROM notes WHERE body NOT LIKE '%!'")?, "100");
    reader.sql("COMMIT")?;
    await_no_garbage(&ingest, &segments)?;

    // A node that has gone silent keeps its files only as long as its lease lasts.
    node.signal(Signal::SIGSTOP)?;
    replace(&second)?;
    await_no_garbage(&ingest, &segments)?;
    assert!(!are_kept(&second));
    node.signal(Signal::SIGCONT)?;
    node.same_tables()?;
    node.expecting(&["lease"]).finish()?;
    ingest.finish()
}

#[test]
fn a_deletion_that_fails_is_tried_again() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let ingest =
        Store::Volume.ingest(&primary, "leaseDuration: 2s\n")?.expecting(&["cannot delete old files"]);
    let stubborn = ingest.data_dir().join("ingest/segments/0000000000000001.keys");
    fs::create_dir_all(&stubborn)?;
    let ingest = ingest.started()?;
    ingest.until("the deletion fails", || Ok(ingest.log().contains("cannot delete old files")))?;
    primary.sql("DELETE FROM notes")?;
    await_stored(&ingest, "notes", |rows| rows.live_rows == 0)?;

    // A try between these two would find nothing to delete, and be the last.
    ingest.signal(Signal::SIGSTOP)?;
    fs::remove_dir(&stubborn)?;
    fs::write(&stubborn, "")?;
    ingest.signal(Signal::SIGCONT)?;
    await_no_garbage(&ingest, &ingest.data_dir().join("ingest/segments"))?;
    assert_eq!(ingest.log().matches("cannot delete old files").count(), 1);
    ingest.finish()
}

fn old_log_files_are_archived_if_asked(store: &Store) -> Result<()> {
    let primary = primary_with(NOTES)?;
    let mut ingest = store.ingest(&primary, "")?.started()?;
    let log = ingest.data_dir().join("ingest/log");
    // Each start begins a file, and its first checkpoint removes the one before.
    let remove_a_log_file = |ingest: &mut tailrace_e2e::Tailrace| -> Result<Vec<u8>> {
        let before = await_stored(ingest, "notes", |_| true)?;
        primary.sql(CHANGE_NOTES)?;
        await_stored(ingest, "notes", |rows| rows.next_row > before.next_row)?;
        ingest.stop()?;
        let last = log.join(names_in(&log)?.pop_last().unwrap_or_default());
        let contents = fs::read(&last)?;
        ingest.start()?;
        primary.sql(CHANGE_NOTES)?;
        ingest.until("the old log file is gone", || Ok(!last.exists())).map(|()| contents)
    };
    remove_a_log_file(&mut ingest)?;
    let archive = store.home(&ingest)?.join("archive");
    assert!(!archive.exists());

    let mut ingest = store.configure(ingest, "  archiveLog: true\n")?;
    let contents = remove_a_log_file(&mut ingest)?;
    let archived = names_in(&archive)?.into_iter().map(|name| fs::read(archive.join(name)));
    assert_eq!(archived.collect::<Result<Vec<_>, _>>()?, [contents]);
    ingest.finish()
}

#[test]
fn extents_have_the_size_that_is_set() -> Result<()> {
    let primary = primary_with(
        "CREATE TABLE pages AS SELECT g AS id, repeat('x', 1010) AS body FROM generate_series(1, 1024) g",
    )?;
    let ingest = Store::Volume.ingest(&primary, "extentSize: 64Ki\n")?.started()?;
    let rows = await_stored(&ingest, "pages", |_| true)?;
    assert_eq!(rows.tail.iter().map(|segment| segment.extents.len()).sum::<usize>(), 16);
    ingest.finish()
}

/// Three large segments come to be half dead by a change of three rows, which is too much work for a flush.
#[test]
fn compaction_goes_on_while_nothing_changes() -> Result<()> {
    let primary = primary_with("CREATE TABLE wide (id int PRIMARY KEY, body text)")?;
    let ingest = Store::Volume.ingest(&primary, "")?.started()?;
    let node = Store::Volume.node(&ingest)?.synced()?;
    for part in 1..=3 {
        let ids = format!("generate_series({part}00, {part}39)");
        primary.sql(&format!("INSERT INTO wide SELECT g, repeat('x', 1000000) FROM {ids} g"))?;
        await_stored(&ingest, "wide", |rows| rows.tail.len() == part)?;
    }
    let stored_rows = |rows: &Rows| rows.tail.iter().map(|segment| segment.rows).sum::<u64>();
    primary.sql("DELETE FROM wide WHERE id % 100 < 19")?;
    assert_eq!(stored_rows(&await_stored(&ingest, "wide", |rows| rows.live_rows == 63)?), 120);
    primary.sql("DELETE FROM wide WHERE id % 100 = 19")?;
    let rows = await_stored(&ingest, "wide", |rows| stored_rows(rows) == 60)?;
    assert_eq!((rows.live_rows, rows.dead_rows), (60, vec![]));
    node.sync()?;
    node.same("SELECT id, length(body) FROM wide ORDER BY id")?;
    node.finish()?;
    ingest.finish()
}

/// Each kind of file that only a large table has is harmed in turn.
#[test]
fn pages_and_runs_of_several_parts_are_kept_repaired_and_deleted() -> Result<()> {
    let primary = primary_with(
        "CREATE TABLE many (id text PRIMARY KEY, n int);
         INSERT INTO many SELECT md5(g::text), g FROM generate_series(1, 3000) g",
    )?;
    let ingest = Store::Volume.ingest(&primary, "  scrubRate: 16Gi\nleaseDuration: 2s\n")?;
    let mut ingest = ingest.with_segment_rows(Some(16)).expecting(&["is damaged"]).started()?;
    let mut rows = await_stored(&ingest, "many", |rows| rows.pages.len() > 10)?;
    let segments = Store::Volume.home(&ingest)?.join("segments");
    ingest.stop()?;
    fs::write(segments.join(rows.pages[0].file_name().to_string()), "harmed")?;
    ingest.start()?;
    rows = await_stored(&ingest, "many", |new| new.copy > rows.copy)?;
    for (round, kind) in [FileKind::Page, FileKind::Leaves, FileKind::Filter].into_iter().enumerate() {
        primary.sql(&format!("UPDATE many SET n = -n WHERE abs(n) % 10 = {round}"))?;
        // A merge may replace the file before the scrub comes by. Ingest may have it mapped, so it gets a new one.
        ingest.until(&format!("harm to a file of the kind {kind:?} is repaired"), || {
            let now = stored(&ingest)?.remove("many").context("it is being copied")?;
            if now.copy > rows.copy {
                rows = now;
                return Ok(true);
            }
            let file = now.own_files().find(|file| file.kind == kind).context("it has no such file yet")?;
            fs::remove_file(segments.join(file.to_string()))?;
            fs::write(segments.join(file.to_string()), "harmed")?;
            Ok(false)
        })?;
    }
    // One of those may have been written just after its deletion.
    ingest.stop()?;
    ingest.start()?;
    let node = Store::Volume.node(&ingest)?.synced()?;
    primary.sql("DELETE FROM many WHERE abs(n) % 4 > 0 AND abs(n) > 1000")?;
    let entries = |rows: &Rows| rows.indexes[0].runs.iter().map(|run| run.entries).sum::<u64>();
    await_stored(&ingest, "many", |rows| rows.live_rows == 1500 && entries(rows) == 1500)?;
    node.same_tables()?;
    node.same("SET enable_seqscan = off; SELECT id FROM many WHERE id = ANY (ARRAY[md5('7'), md5('1001'), md5('1004')])")?;
    primary.sql("DELETE FROM many")?;
    await_stored(&ingest, "many", |rows| rows.own_files().count() == 0)?;
    await_no_garbage(&ingest, &segments)?;
    node.finish()?;
    ingest.finish()
}

#[test]
fn a_node_that_cannot_read_the_manifests_is_refused() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let ingest = Store::Volume.ingest(&primary, "")?.started()?;
    await_stored(&ingest, "notes", |_| true)?;
    let request = SubscribeRequest { node: "old/127.0.0.1:5432".into(), manifest_format: 0 };
    let refusal = api::call(ingest.api(), TOKEN, async |client| client.subscribe(request).await.err())?;
    mentions(refusal.context("it was not refused")?.message(), &["older than ingest", "replace"])?;
    ingest.finish()
}
