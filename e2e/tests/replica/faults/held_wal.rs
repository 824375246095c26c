//! The WAL that a slot holds on the primary is told of, and bounded.

use std::{thread, time::Duration};

use anyhow::Result;
use tailrace_e2e::{Session, TOKEN, Tailrace, api};
use tailrace_testkit::Postgres;

use super::{GAP, await_fault, await_health, count, with_metrics};
use crate::fixtures::{CHANGE_NOTES, LOST_PRIMARY, NOTES, command, mentions, primary_with};

pub const SMALL_LIMIT: &str = "maxRetainedWal: 20Mi\nsourceTimeout: 3s\n";

/// 48 MiB of it, and little for the replica to store.
fn write_wal(primary: &Postgres) -> Result<()> {
    primary.sql(&format!("{CHANGE_NOTES} SELECT pg_switch_wal();").repeat(4)).map(drop)
}

/// Call it while ingest cannot advance. The slot must outlast that while it holds little, and then go.
pub fn gives_up_its_slot(primary: &Postgres, ingest: &Tailrace, fault: &str) -> Result<()> {
    primary.sql(CHANGE_NOTES)?;
    await_fault(ingest, fault)?;
    thread::sleep(Duration::from_secs(6));
    assert_eq!(count(ingest, "SlotGivenUp")?, 0);
    write_wal(primary)?;
    mentions(&await_fault(ingest, "SlotGivenUp")?, &["maxRetainedWal (20Mi)", "copied again"])?;
    let holding = "SELECT count(*) FROM pg_replication_slots WHERE pg_current_wal_lsn() - restart_lsn > 20e6";
    assert_eq!(primary.sql(holding)?, "0");
    Ok(())
}

#[test]
fn a_replica_that_the_primary_refuses_gives_up_its_slot() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = with_metrics(Tailrace::run(&primary)?)?.with_config(SMALL_LIMIT)?;
    let replica = replica.expecting(GAP).expecting(&["synchronous_standby_names"]).synced()?;
    primary.sql(
        "ALTER SYSTEM SET synchronous_commit = local; ALTER SYSTEM SET synchronous_standby_names = '*'; SELECT pg_reload_conf()",
    )?;
    gives_up_its_slot(&primary, &replica, "PrimaryRefused")?;
    primary.sql("ALTER SYSTEM RESET synchronous_standby_names; SELECT pg_reload_conf()")?;
    replica.same_tables()?;
    await_health(&replica)?;
    replica.finish()
}

#[test]
fn neither_a_backlog_nor_a_long_transaction_costs_the_slot() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = with_metrics(Tailrace::run(&primary)?)?.with_config(SMALL_LIMIT)?;
    let mut replica = replica.expecting(LOST_PRIMARY).synced()?;
    let long = Session::connect(&primary.uri())?;
    long.sql("BEGIN; INSERT INTO marks VALUES (-1)")?;
    replica.stop()?;
    write_wal(&primary)?;
    replica.start()?;
    replica.sync()?;
    // Failures at one position, for longer than the guard's patience.
    for _ in 0..8 {
        primary.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_replication")?;
        thread::sleep(Duration::from_secs(1));
    }
    assert!(api::status(replica.api(), TOKEN)?.retained_wal_bytes > 20 << 20);
    long.sql("COMMIT")?;
    replica.same_tables()?;
    assert_eq!((count(&replica, "SlotGivenUp")?, count(&replica, "SlotLost")?), (0, 0));
    replica.finish()
}

#[test]
fn check_and_status_tell_of_unbounded_wal_and_of_idle_slots() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = Tailrace::attach(&primary)?;
    let own = primary.sql("SELECT slot_name FROM pg_replication_slots")?;
    Session::connect(&primary.uri_of("postgres", tailrace_testkit::PASSWORD, "postgres"))?
        .sql("SELECT pg_create_logical_replication_slot('tailrace_forgotten', 'pgoutput')")?;
    primary.sql("SELECT pg_create_logical_replication_slot('someones', 'pgoutput')")?;
    write_wal(&primary)?;
    let advice = || anyhow::Ok(api::status(replica.api(), TOKEN)?.advice.concat());
    replica.until("the status has the idle slot", || Ok(advice()?.contains("32 MB")))?;
    for arguments in [
        &["check", "--source", &primary.uri()][..],
        &["status", "--api", replica.api()],
        &["status", "--json", "--api", replica.api()],
    ] {
        let said = command(arguments)?.success()?;
        mentions(&said, &["max_slot_wal_keep_size is unset", "tailrace_forgotten of the database postgres"])?;
        mentions(&said, &["--replica forgotten"])?;
        assert!(!said.contains("someones") && !said.contains(&format!("{own} of the database")), "{said}");
    }
    primary.sql(
        "SELECT pg_drop_replication_slot('tailrace_forgotten');
         ALTER SYSTEM SET max_slot_wal_keep_size = '10GB'; SELECT pg_reload_conf()",
    )?;
    replica.until("the advice is gone", || Ok(advice()?.is_empty()))?;
    replica.finish()
}
