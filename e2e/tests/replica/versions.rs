//! Which version a statement, a transaction and a cursor see.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use tailrace_e2e::{Order, Session, Tailrace, same_rows};
use tailrace_testkit::{PASSWORD, in_dialect, psql};

use crate::fixtures::{CHANGE_NOTES, NOTES, await_lock_queue, command, joined, primary_with};

/// Scans both tables, and looks up keys that `CHANGE_NOTES` deletes, updates and inserts.
const EVERYTHING: &str = "
    SELECT * FROM notes ORDER BY id;
    SELECT * FROM marks ORDER BY n;
    SELECT * FROM notes WHERE id IN (1, 10, 101) ORDER BY id;";

#[test]
fn repeatable_read_keeps_one_version_while_read_committed_moves_on() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = Tailrace::attach(&primary)?;
    let (pinned, moving) = (replica.session()?, replica.session()?);
    let before = primary.sql(EVERYTHING)?;
    // The first statement reads no table, yet it fixes the version.
    pinned.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")?;
    moving.sql("BEGIN ISOLATION LEVEL READ COMMITTED")?;
    assert_eq!(moving.sql(EVERYTHING)?, before);

    for _ in 0..3 {
        primary.sql(CHANGE_NOTES)?;
        replica.sync()?;
        assert_eq!(pinned.sql(EVERYTHING)?, before);
        assert_eq!(moving.sql(EVERYTHING)?, primary.sql(EVERYTHING)?);
    }
    moving.sql("COMMIT")?;

    pinned.sql(&in_dialect("SET LOCAL force_parallel_mode = on"))?;
    assert_eq!(pinned.sql(EVERYTHING)?, before, "a parallel worker saw another version");

    // The files under the pinned version are replaced.
    command(&["resync", "--api", replica.api(), "notes", "marks"])?.success()?;
    primary.sql(CHANGE_NOTES)?;
    replica.sync()?;
    assert_eq!(pinned.sql(EVERYTHING)?, before);
    pinned.sql("COMMIT")?;
    assert_eq!(pinned.sql(EVERYTHING)?, primary.sql(EVERYTHING)?);
    replica.finish()
}

/// No query is open between the stable function's two reads, and a newer version is taken there.
#[test]
fn a_stable_function_keeps_its_version_around_a_volatile_one() -> Result<()> {
    let primary = primary_with(&format!(
        "{NOTES}
         CREATE FUNCTION await_row(wanted int) RETURNS bool LANGUAGE plpgsql VOLATILE AS $$ BEGIN
           SET application_name = waiting;
           WHILE NOT EXISTS (SELECT FROM notes WHERE id = wanted) LOOP PERFORM pg_sleep(0.01); END LOOP;
           RETURN true;
         END $$;
         CREATE FUNCTION growth() RETURNS int LANGUAGE plpgsql STABLE AS $$
         DECLARE before int := (SELECT count(*) FROM notes); done bool := await_row(0);
         BEGIN RETURN (SELECT count(*) FROM notes) - before; END $$;"
    ))?;
    let replica = Tailrace::attach(&primary)?;
    let waiting = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'waiting'";
    thread::scope(|scope| {
        let reader = scope.spawn(|| replica.sql("DO $$ BEGIN ASSERT growth() = 0; END $$"));
        replica.until("the function waits", || Ok(replica.sql(waiting)? == "1"))?;
        // Each is a checkpoint, after which the agent drops the versions that nobody holds.
        for _ in 0..2 {
            primary.sql("TRUNCATE marks")?;
            replica.sync()?;
        }
        primary.sql("INSERT INTO notes VALUES (0)")?;
        joined(reader)
    })?;
    replica.finish()
}

#[test]
fn only_a_volatile_function_sees_commits_made_during_its_statement() -> Result<()> {
    let body = "$$
        DECLARE before int := (SELECT max(id) FROM notes);
        BEGIN
          PERFORM pg_advisory_xact_lock_shared(1);
          RETURN (SELECT max(id) FROM notes) - before;
        END $$";
    let primary = primary_with(&format!(
        "{NOTES}
         CREATE FUNCTION stable_growth() RETURNS int LANGUAGE plpgsql STABLE AS {body};
         CREATE FUNCTION volatile_growth() RETURNS int LANGUAGE plpgsql VOLATILE AS {body};"
    ))?;
    let replica = Tailrace::attach(&primary)?;
    for (function, growth) in [("stable_growth", "0"), ("volatile_growth", "1")] {
        let answer = thread::scope(|scope| {
            // The function waits between its two reads, for as long as this session lasts.
            let gate = replica.session()?;
            gate.sql("SELECT pg_advisory_lock(1)")?;
            let reader = scope.spawn(|| replica.sql(&format!("SELECT {function}()")));
            await_lock_queue(&gate, "ShareLock")?;
            primary.sql(CHANGE_NOTES)?;
            replica.sync()?;
            drop(gate);
            joined(reader)
        })?;
        assert_eq!(answer, growth, "{function}");
    }
    replica.finish()
}

#[test]
fn a_cursor_keeps_the_version_at_which_it_was_declared() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = Tailrace::attach(&primary)?;
    let queries = ["SELECT * FROM notes", "SELECT * FROM notes WHERE id IN (1, 10, 20, 101)"];
    let (oracle, node) = (Session::connect(&primary.uri())?, replica.session()?);
    for session in [&oracle, &node] {
        session.sql("BEGIN")?;
        for (at, query) in queries.iter().enumerate() {
            session.sql(&format!("DECLARE untouched{at} CURSOR FOR {query}"))?;
            session.sql(&format!("DECLARE begun{at} SCROLL CURSOR FOR {query}; MOVE 2 IN begun{at}"))?;
        }
    }
    primary.sql(CHANGE_NOTES)?;
    replica.sync()?;
    // A new statement in between sees the change, and must not carry the cursors along.
    for step in [
        EVERYTHING,
        "FETCH ALL untouched0",
        "FETCH ALL untouched1",
        "MOVE ALL begun0; FETCH BACKWARD ALL begun0",
        "MOVE ALL begun1; FETCH BACKWARD ALL begun1",
    ] {
        same_rows(step, Order::of(step), oracle.rows(step)?, node.rows(step)?)?;
    }
    drop(node);
    replica.finish()
}

#[test]
fn wait_for_lsn_gives_read_your_writes() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = Tailrace::attach(&primary)?;
    let (writer, reader) = (Session::connect(&primary.uri())?, replica.session()?);
    for turn in 0..20 {
        writer.sql(&format!("UPDATE notes SET body = '{turn}' WHERE id = 1"))?;
        let lsn = writer.sql("SELECT pg_current_wal_lsn()")?;
        assert_eq!(reader.sql(&format!("SELECT tailrace.wait_for_lsn('{lsn}', 60000)"))?, "t");
        assert_eq!(reader.sql("SELECT body FROM notes WHERE id = 1")?, turn.to_string());
    }
    replica.finish()
}

#[test]
fn an_idle_database_keeps_up_and_frees_its_wal() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = Tailrace::attach(&primary)?;
    let elsewhere = primary.uri_of("postgres", PASSWORD, "postgres");
    for wal in
        ["CREATE TABLE other AS SELECT generate_series(1, 1000)", "SELECT pg_switch_wal()", "CHECKPOINT"]
    {
        psql(&elsewhere, wal)?;
        let lsn = primary.sql("SELECT pg_current_wal_lsn()")?;
        assert_eq!(
            replica.sql(&format!("SELECT tailrace.wait_for_lsn('{lsn}', 60000)"))?,
            "t",
            "after {wal}"
        );
        let confirmed = format!("SELECT confirmed_flush_lsn >= '{lsn}' FROM pg_replication_slots");
        replica.until("the slot advances", || Ok(primary.sql(&confirmed)? == "t"))?;
    }
    replica.finish()
}

#[test]
fn wait_for_lsn_times_out_and_can_be_cancelled() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = Tailrace::attach(&primary)?;
    let session = replica.session()?;
    assert_eq!(session.sql("SELECT tailrace.wait_for_lsn('FFFF/0', 0)")?, "f");
    let start = Instant::now();
    assert_eq!(session.sql("SELECT tailrace.wait_for_lsn('FFFF/0', 300)")?, "f");
    assert!(start.elapsed() >= Duration::from_millis(299), "it gave up early");
    session.sql("SET statement_timeout = 100")?;
    assert!(session.refusal("SELECT tailrace.wait_for_lsn('FFFF/0', 3600000)")?.starts_with("57014"));
    replica.finish()
}

#[test]
fn rows_keep_arriving_while_the_schema_changes_without_a_break() -> Result<()> {
    let primary =
        primary_with("CREATE TABLE ticks (id int PRIMARY KEY); CREATE VIEW restless AS SELECT 0 AS n")?;
    let replica = Tailrace::attach(&primary)?;
    let (writer, done) = (Session::connect(&primary.uri())?, AtomicBool::new(false));
    thread::scope(|scope| {
        let migration = scope.spawn(|| {
            let session = Session::connect(&primary.uri())?;
            (1..).take_while(|_| !done.load(Ordering::Relaxed)).try_for_each(|n: u32| {
                session.sql(&format!("CREATE OR REPLACE VIEW restless AS SELECT {n} AS n")).map(drop)
            })
        });
        let ticked = (1..=5).try_for_each(|tick| {
            writer.sql(&format!("INSERT INTO ticks VALUES ({tick})"))?;
            replica.until("the row arrives", || {
                Ok(replica.sql("SELECT max(id) FROM ticks")? == tick.to_string())
            })
        });
        done.store(true, Ordering::Relaxed);
        ticked.and(migration.join().unwrap())
    })?;
    replica.sync()?;
    replica.same("TABLE restless")?;
    replica.finish()
}
