//! The stream misses changes, so ingest copies all tables again and swaps them together.

use anyhow::Result;
use tailrace_e2e::{Session, TOKEN, Tailrace, api, eventually};
use tailrace_proto::TableState;
use tailrace_testkit::Postgres;

use super::{GAP, await_fault, await_health, count, with_metrics};
use crate::{
    fixtures::{
        CHANGE_NOTES, LOST_PRIMARY, NOTES, copies_logged, logging_primary_with, mentions, primary_with,
    },
    gate::{Gate, Line},
};

const BOTH_TABLES: &str = "SELECT (SELECT max(id) FROM notes), (SELECT sum(n) FROM marks)";

fn await_idle_slot(primary: &Postgres) -> Result<()> {
    eventually("the slot is idle", || Ok(primary.sql("SELECT active FROM pg_replication_slots")? == "f"))
}

/// Breaks the stream while ingest is cut off, and holds one table's new copy back.
fn repairs(kind: &str, cause: &str, sabotage: impl FnOnce(&Postgres) -> Result<()>) -> Result<()> {
    let primary = primary_with(NOTES)?;
    let (gate, replica) = Gate::with_replica(&primary)?;
    let replica = with_metrics(replica)?.with_config("maxStaleness: 2s")?.expecting(GAP).synced()?;
    let session = replica.session()?;
    let before = session.sql(BOTH_TABLES)?;

    gate.set_line(Line::Cut);
    await_idle_slot(&primary)?;
    sabotage(&primary)?;
    primary.sql(&format!(
        "{CHANGE_NOTES} ALTER TABLE notes ADD extra int DEFAULT 7; CREATE TABLE born (n int)"
    ))?;
    let lsn = primary.sql("SELECT pg_current_wal_lsn()")?;
    gate.close("marks");
    gate.set_line(Line::Sound);
    mentions(&await_fault(&replica, kind)?, &[cause, "copied again"])?;
    gate.await_copy()?;
    replica.until("only the held copy is left", || {
        let tables = api::status(replica.api(), TOKEN)?.tables;
        Ok(matches!(&tables[..], [held] if held.name == "public.marks" && held.state() == TableState::Copying))
    })?;
    primary.sql(CHANGE_NOTES)?;
    // Longer than maxStaleness, which is about a node that hears nothing from ingest.
    assert_eq!(session.sql(&format!("SELECT tailrace.wait_for_lsn('{lsn}', 2500)"))?, "f");
    assert_eq!(session.sql(BOTH_TABLES)?, before);

    gate.open();
    replica.same_tables()?;
    assert_eq!(session.sql(BOTH_TABLES)?, primary.sql(BOTH_TABLES)?);
    await_health(&replica)?;
    primary.sql(CHANGE_NOTES)?;
    replica.same_tables()?;
    assert_eq!(
        (count(&replica, kind)?, primary.sql("SELECT count(*) FROM pg_replication_slots")?),
        (1, "1".into())
    );
    replica.finish()
}

#[test]
fn a_dropped_slot_is_made_again() -> Result<()> {
    repairs("SlotLost", "is gone", |primary| {
        primary.sql("SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots").map(drop)
    })
}

#[test]
fn an_invalidated_slot_is_made_again() -> Result<()> {
    repairs("SlotLost", "lost WAL", |primary| {
        primary.sql("ALTER SYSTEM SET max_slot_wal_keep_size = 0; SELECT pg_reload_conf()")?;
        eventually("the slot is lost", || {
            primary.sql(&format!("{CHANGE_NOTES} SELECT pg_switch_wal(); CHECKPOINT"))?;
            Ok(primary.sql("SELECT wal_status FROM pg_replication_slots")? == "lost")
        })?;
        primary.sql("ALTER SYSTEM RESET max_slot_wal_keep_size; SELECT pg_reload_conf()").map(drop)
    })
}

#[test]
fn a_change_that_the_primary_cannot_send_is_a_gap() -> Result<()> {
    let primary =
        primary_with(&format!("{NOTES} CREATE TYPE parcel AS (weight int); CREATE TABLE shelf ()"))?;
    let replica =
        with_metrics(Tailrace::run(&primary)?)?.expecting(GAP).expecting(&["public.shelf"]).synced()?;
    // The value keeps the form that its type had before.
    primary.sql(&format!(
        "DO $$ DECLARE old parcel := ROW(1); BEGIN
             COMMIT;
             ALTER TYPE parcel ALTER ATTRIBUTE weight TYPE real;
             ALTER TABLE shelf ADD item parcel;
             INSERT INTO shelf VALUES (old);
         END $$;
         DROP TABLE shelf; {CHANGE_NOTES}"
    ))?;
    replica.same_tables()?;
    await_health(&replica)?;
    assert_eq!(count(&replica, "ChangeUnsendable")?, 1);
    mentions(&replica.log(), &["cannot send a change"])?;
    replica.finish()
}

#[test]
fn a_stream_that_keeps_being_cancelled_at_one_position_is_no_gap() -> Result<()> {
    let primary = logging_primary_with(NOTES)?;
    let replica = with_metrics(Tailrace::run(&primary)?)?.expecting(LOST_PRIMARY).synced()?;
    let copies = copies_logged(&primary, "notes")?;
    for signal in ["pg_cancel_backend", "pg_terminate_backend"].repeat(4) {
        let failures = count(&replica, "PrimaryUnreachable")?;
        replica.until("the stream ends", || {
            primary
                .sql(&format!("SELECT {signal}(pid) FROM pg_stat_replication WHERE state = 'streaming'"))?;
            Ok(count(&replica, "PrimaryUnreachable")? > failures)
        })?;
        await_health(&replica)?;
    }
    replica.same_tables()?;
    assert_eq!(copies_logged(&primary, "notes")?, copies);
    replica.finish()
}

#[test]
fn a_table_created_or_rewritten_during_the_first_copy_does_not_hold_up_the_others() -> Result<()> {
    let primary = primary_with(&format!("{NOTES} CREATE TABLE slow_one AS SELECT 1 AS n"))?;
    let (gate, replica) = Gate::with_replica(&primary)?;
    gate.close("slow_");
    let replica = replica.started()?;
    gate.await_copy()?;
    primary.sql(
        "CREATE MATERIALIZED VIEW slow_two AS SELECT 1 AS n; ALTER TABLE slow_one ALTER n TYPE bigint",
    )?;
    replica.until("the node answers", || Ok(replica.sql("SELECT count(*) FROM notes")? == "100"))?;
    gate.open();
    replica.same_tables()?;
    replica.finish()
}

#[test]
fn a_dropped_publication_or_event_trigger_is_made_again() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = with_metrics(Tailrace::run(&primary)?)?.expecting(GAP).synced()?;
    let writer = Session::connect(&primary.uri())?;
    let gaps =
        || Ok::<_, anyhow::Error>(count(&replica, "SetupAltered")? + count(&replica, "PublicationLost")?);
    for (earlier, script) in [
        "DROP PUBLICATION tailrace; UPDATE notes SET body = 'unpublished'",
        "DROP EVENT TRIGGER tailrace_rewrite; ALTER TABLE marks ALTER n TYPE int USING n * 10",
        "DROP EVENT TRIGGER tailrace_ddl; ALTER TABLE notes ADD extra int DEFAULT 7",
        "DROP SCHEMA tailrace CASCADE; ALTER TABLE notes DROP extra",
    ]
    .into_iter()
    .enumerate()
    {
        writer.sql(script)?;
        replica.same_tables()?;
        primary.sql(CHANGE_NOTES)?;
        replica.same_tables()?;
        await_health(&replica)?;
        assert!(gaps()? > earlier as u64, "{script}");
    }
    replica.finish()
}

#[test]
fn a_crash_while_a_gap_is_repaired_shows_no_table_before_the_others() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let mut ingest = with_metrics(Tailrace::ingest(&primary)?)?.expecting(GAP).started()?;
    let node = Tailrace::serve(&ingest)?.expecting(GAP).synced()?;
    let session = node.session()?;
    let before = session.sql(BOTH_TABLES)?;
    ingest.stop()?;
    await_idle_slot(&primary)?;
    primary.sql(&format!(
        "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots; {CHANGE_NOTES}"
    ))?;
    let after = primary.sql(BOTH_TABLES)?;
    for point in ["before-slot-creation", "after-slot-creation", "after-table-copy", "after-copy-swap"] {
        ingest.start_with_failpoint(point)?;
        ingest.await_crash()?;
        assert_eq!(session.sql(BOTH_TABLES)?, before, "{point}");
    }
    ingest.start()?;
    node.until("the node moves on", || {
        let answer = session.sql(BOTH_TABLES)?;
        assert!(answer == before || answer == after, "{answer}");
        Ok(answer == after)
    })?;
    node.same_tables()?;
    node.finish()?;
    ingest.finish()
}
