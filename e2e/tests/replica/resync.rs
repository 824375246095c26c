//! A resync loses and repeats nothing, whatever happens meanwhile.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tailrace_e2e::{Session, TOKEN, Tailrace, api};
use tailrace_proto::TableState;
use tailrace_testkit::Postgres;

use crate::{
    fixtures::{
        CHANGE_NOTES, NOTES, Resync, command, copies_logged, joined, logging_primary_with, mentions,
        primary_with,
    },
    gate::Gate,
};

fn gated(primary: &Postgres) -> Result<(Gate, Tailrace)> {
    let (gate, replica) = Gate::with_replica(primary)?;
    Ok((gate, replica.synced()?))
}

/// Starts a resync, and returns once its copy has a snapshot.
pub fn held_resync(gate: &Gate, replica: &Tailrace, table: &'static str) -> Result<Resync> {
    gate.close(table);
    let resync = Resync::request(replica, table)?;
    gate.await_copy()?;
    Ok(resync)
}

/// For a table that a copy has not finished with, which `sync` might wait for.
fn await_same(primary: &Postgres, replica: &Tailrace, query: &str) -> Result<()> {
    let want = Session::connect(&primary.uri())?.sql(query)?;
    replica.until(&format!("{query} is current"), || Ok(replica.sql(query)? == want))
}

#[test]
fn a_resync_repairs_a_wrong_row() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let (gate, replica) = Gate::with_replica(&primary)?;
    let replica = replica.synced()?;
    gate.garble("the right body", "the wrong body");
    primary.sql("UPDATE notes SET body = 'the right ' || 'body' WHERE id = 7")?;
    replica.sync()?;
    let row = "SELECT body FROM notes WHERE id = 7";
    assert_eq!(replica.sql(row)?, "the wrong body");
    assert!(replica.same_tables().is_err(), "the comparison misses a wrong row");

    command(&["resync", "--api", replica.api(), "notes"])?.success()?;
    replica.same_tables()?;
    assert_eq!(replica.sql(row)?, "the right body");
    replica.finish()
}

/// Such a commit is in the stream, but no snapshot sees it yet.
#[test]
fn a_commit_that_waits_for_a_synchronous_standby_is_not_lost() -> Result<()> {
    const WAITING: &str = "FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND query ~ '^INSERT'";
    let primary =
        Postgres::start(&["synchronous_standby_names = 'never_connects'", "synchronous_commit = local"])?;
    primary.sql(NOTES)?;
    primary.sql("ALTER DATABASE app SET synchronous_commit = on")?;
    let replica = Tailrace::attach(&primary)?;
    let (observer, marks) = (Session::connect(&primary.uri())?, "SELECT count(*) FROM marks");
    thread::scope(|scope| {
        let writer = scope.spawn(|| primary.sql("INSERT INTO marks VALUES (9)"));
        let meanwhile = || {
            replica.until("the commit waits", || {
                Ok(observer.sql(&format!("SELECT count(*) {WAITING}"))? == "1")
            })?;
            let resync = Resync::request(&replica, "marks")?;
            // Time enough for a copy that does not wait to be swapped in.
            let start = Instant::now();
            while start.elapsed() < Duration::from_secs(3) {
                ensure!(replica.sql(marks)? == "3", "the node shows what the primary does not");
                thread::sleep(Duration::from_millis(50));
            }
            Ok(resync)
        };
        let resync = meanwhile();
        observer.sql(&format!("SELECT pg_cancel_backend(pid) {WAITING}"))?;
        joined(writer)?;
        resync?.finish(&replica)
    })?;
    replica.same_tables()?;
    assert_eq!(replica.sql(marks)?, "4");
    replica.finish()
}

#[test]
fn alter_table_during_a_copy_freezes_nothing() -> Result<()> {
    // Large enough to be split over workers.
    let primary = primary_with(&format!(
        "{NOTES} INSERT INTO notes SELECT g, repeat('x', 900) FROM generate_series(101, 30000) g"
    ))?;
    let (gate, replica) = gated(&primary)?;
    for change in
        ["ADD extra int DEFAULT 3", "RENAME extra TO spare", "ALTER spare TYPE bigint", "DROP spare"]
    {
        let resync = held_resync(&gate, &replica, "notes")?;
        // The copy stays at the gate, so this ends only if the copy gives way.
        primary.sql(&format!("SET lock_timeout = '60s'; ALTER TABLE notes {change}; {CHANGE_NOTES}"))?;
        await_same(&primary, &replica, "SELECT sum(n) FROM marks")?;
        if !change.contains("TYPE") {
            await_same(&primary, &replica, "SELECT * FROM notes WHERE id <= 100 ORDER BY id")?;
        }
        gate.open();
        resync.finish(&replica)?;
        replica.sync()?;
        replica.same("SELECT count(*), sum(hashtext(n::text)) FROM notes n")?;
    }
    replica.finish()
}

#[test]
fn truncate_and_drop_during_a_copy() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let (gate, replica) = gated(&primary)?;
    for change in [
        "TRUNCATE marks; INSERT INTO marks VALUES (5)",
        "BEGIN; DROP TABLE marks; CREATE TABLE marks (other text); INSERT INTO marks VALUES ('new'); COMMIT",
        "DROP TABLE marks",
    ] {
        let resync = held_resync(&gate, &replica, "marks")?;
        primary.sql(&format!("SET lock_timeout = '60s'; {change}"))?;
        gate.open();
        resync.finish(&replica)?;
        replica.same_tables()?;
    }
    replica.finish()
}

#[test]
fn a_second_request_during_a_copy_gets_a_newer_copy() -> Result<()> {
    let primary = logging_primary_with(NOTES)?;
    let (gate, replica) = gated(&primary)?;
    let first = held_resync(&gate, &replica, "marks")?;
    let copies = copies_logged(&primary, "marks")?;
    primary.sql(CHANGE_NOTES)?;
    let second = Resync::request(&replica, "marks")?;
    primary.sql(CHANGE_NOTES)?;
    await_same(&primary, &replica, "SELECT sum(n) FROM marks")?;
    assert!(!first.is_complete(&replica)? && !second.is_complete(&replica)?);

    gate.open();
    second.finish(&replica)?;
    first.finish(&replica)?;
    assert!(copies_logged(&primary, "marks")? > copies, "a snapshot from before the request served it");
    replica.same_tables()?;
    replica.finish()
}

#[test]
fn a_crash_at_each_step_of_a_resync_loses_nothing() -> Result<()> {
    let primary = primary_with(&format!("{NOTES} CREATE INDEX ON notes (body)"))?;
    let (gate, mut replica) = gated(&primary)?;
    let steps = [
        "after-table-copy",
        "after-copy-swap",
        "before-swap-checkpoint-write",
        "after-swap-checkpoint-write",
    ];
    for failpoint in [""].into_iter().chain(steps) {
        println!("failpoint {failpoint:?}");
        replica.stop()?;
        replica.start_with_failpoint(failpoint)?;
        replica.sync()?;
        let resync = held_resync(&gate, &replica, "notes")?;
        primary.sql(CHANGE_NOTES)?;
        if failpoint.is_empty() {
            replica.kill()?;
            gate.open();
        } else {
            gate.open();
            replica.await_crash()?;
        }
        primary.sql(CHANGE_NOTES)?;
        replica.start()?;
        resync.finish(&replica)?;
        primary.sql(CHANGE_NOTES)?;
        replica.same_tables()?;
        replica
            .same("SELECT id FROM notes WHERE body = 'new'; SELECT * FROM notes WHERE id IN (1, 10, 101)")?;
    }
    replica.finish()
}

#[test]
fn a_crash_after_an_index_is_built_loses_nothing() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let mut replica = Tailrace::attach(&primary)?;
    replica.stop()?;
    replica.start_with_failpoint("after-index-build")?;
    replica.sync()?;
    primary.sql(&format!("CREATE INDEX ON notes (body); {CHANGE_NOTES}"))?;
    replica.await_crash()?;
    primary.sql(CHANGE_NOTES)?;
    replica.start()?;
    replica.same_tables()?;
    replica
        .same("SET enable_seqscan = off; SELECT * FROM notes WHERE body IN ('new', 'note 1', 'note 20++')")?;
    replica.finish()
}

#[test]
fn a_restart_during_the_first_copy_keeps_the_tables_already_copied() -> Result<()> {
    let primary = logging_primary_with(NOTES)?;
    let (gate, mut replica) = Gate::with_replica(&primary)?;
    gate.close("marks");
    replica.start()?;
    gate.await_copy()?;
    replica.until("the other table is on disk", || {
        let tables = api::status(replica.api(), TOKEN)?.tables;
        Ok(tables.iter().any(|table| table.state() == TableState::Ready && table.rows == 100))
    })?;
    replica.kill()?;
    gate.open();
    primary.sql(CHANGE_NOTES)?;
    replica.start()?;
    replica.same_tables()?;
    assert_eq!((copies_logged(&primary, "notes")?, copies_logged(&primary, "marks")?), (1, 2));
    replica.finish()
}

#[test]
fn status_shows_startup_syncing_and_running() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let (gate, mut replica) = Gate::with_replica(&primary)?;
    // The slot cannot be made while this is open.
    let writer = Session::connect(&primary.uri())?;
    writer.sql("BEGIN; INSERT INTO notes VALUES (0, '')")?;
    gate.close("marks");
    replica.start()?;
    let await_state = |state: &str| {
        replica.until(&format!("the state is {state}"), || {
            let json = command(&["status", "--api", replica.api(), "--json"])?.success()?;
            ensure!(serde_json::from_str::<Value>(&json)?["state"] == state, "{json}");
            let text = command(&["status", "--api", replica.api()])?.success()?;
            mentions(text.lines().find(|line| line.starts_with("state")).context("no state")?, &[state])?;
            Ok(true)
        })
    };
    await_state("startup")?;
    writer.sql("COMMIT")?;
    await_state("syncing")?;
    gate.open();
    await_state("running")?;
    replica.finish()
}
