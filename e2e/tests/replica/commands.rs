//! `tailrace status`, `resync`, `check` and `detach`.

use std::{process::Command, thread};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tailrace_e2e::{Order, TOKEN, Tailrace, api, eventually, pgbench, run_to_end, same_rows, tailrace};
use tailrace_testkit::{Postgres, output, pg_bin};

use crate::fixtures::{
    CHANGE_NOTES, NOTES, command, copies_logged, joined, mentions, one_problem, primary_with,
};

#[test]
fn status_reports_the_slot_the_tables_and_the_nodes() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = Tailrace::attach(&primary)?;
    let second = Tailrace::serve(&replica)?.synced()?;
    let mut status = Value::Null;
    replica.until("both nodes are listed as ready", || {
        status = serde_json::from_str(&command(&["status", "--api", replica.api(), "--json"])?.success()?)?;
        let nodes = status["nodes"].as_array().context("no nodes")?;
        ensure!(nodes.iter().filter(|node| node["ready"] == true).count() == 2, "{status}");
        Ok(true)
    })?;
    let slot = primary.sql("SELECT slot_name FROM pg_replication_slots")?;
    assert_eq!((&status["database"], &status["slot"]), (&"app".into(), &slot.as_str().into()), "{status}");
    assert!(status["ready"] == true && status["connected"] == true, "{status}");
    let tables = status["tables"].as_array().context("no tables")?;
    let mut tables: Vec<_> = tables
        .iter()
        .map(|table| format!("{} {} {}", table["name"], table["state"], table["rows"]))
        .collect();
    tables.sort();
    assert_eq!(tables, [r#""public.marks" "ready" 3"#, r#""public.notes" "ready" 100"#]);

    mentions(&command(&["status", "--api", replica.api()])?.success()?, &[&slot, "public.notes", "lag"])?;
    second.finish()?;
    let address = replica.api().to_owned();
    replica.finish()?;
    one_problem(&command(&["status", "--api", &address])?.failure()?, &[&address], &["--api"])
}

#[test]
fn resync_copies_again_under_writes_while_the_table_keeps_serving() -> Result<()> {
    let primary = Postgres::start(&["log_statement = all"])?;
    pgbench::initialize(&primary.uri(), 1)?;
    let replica = Tailrace::attach(&primary)?;
    let writes = pgbench::SteadyWrites::start(&primary.uri(), 300)?;
    let session = replica.session()?;
    let untouched = copies_logged(&primary, "pgbench_tellers")?;

    for table in ["pgbench_accounts", "pgbench_history", "pgbench_branches"] {
        let copies = copies_logged(&primary, table)?;
        thread::scope(|scope| {
            let resync =
                scope.spawn(|| command(&["resync", "--api", replica.api(), &format!("public.{table}")]));
            loop {
                let swapped = resync.is_finished();
                let answer = session.sql(pgbench::BALANCES)?;
                let sums: Vec<_> = answer.split('|').take(4).collect();
                ensure!(sums == [sums[0]; 4], "{answer} does not balance while {table} is copied");
                if swapped {
                    return joined(resync)?.success();
                }
            }
        })?;
        assert!(copies_logged(&primary, table)? > copies, "{table} was not read again");
    }
    assert_eq!(copies_logged(&primary, "pgbench_tellers")?, untouched);
    writes.stop()?;
    replica.same_tables()?;

    mentions(&command(&["resync", "--api", replica.api(), "public.absent"])?.failure()?, &["public.absent"])?;
    replica.finish()
}

#[test]
fn check_names_every_miss_and_changes_nothing() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let before = everything_on(&primary)?;
    let passed = run_to_end(tailrace(&["check"])?.env("TAILRACE_SOURCE", primary.uri()))?.success()?;
    mentions(&passed, &["wal_level", "advice  max_slot_wal_keep_size"])?;
    assert!(!passed.contains("Fix: "), "{passed}");
    assert_eq!(everything_on(&primary)?, before);

    primary.sql("CREATE ROLE plain LOGIN PASSWORD 'plain'")?;
    mentions(
        &command(&["check", "--source", &primary.uri_of("plain", "plain", "app")])?.failure()?,
        &["plain", "Fix: "],
    )?;

    primary.configure(&[
        "wal_level = replica",
        "max_slot_wal_keep_size = 1GB",
        "max_replication_slots = 0",
        "synchronous_standby_names = '*'",
    ])?;
    primary.control(&["restart"])?;
    let missed = command(&["check", "--source", &primary.uri()])?.failure()?;
    mentions(&missed, &["wal_level", "max_replication_slots", "synchronous_standby_names"])?;
    assert_eq!(missed.matches("Fix: ").count(), 3, "{missed}");
    assert!(!missed.contains("max_slot_wal_keep_size"), "{missed}");
    Ok(())
}

/// Every object, role, comment, grant and replica identity on the server, and its slots.
fn everything_on(primary: &Postgres) -> Result<Vec<String>> {
    let dump = output(
        Command::new(pg_bin().join("pg_dumpall")).env("PGPASSWORD", tailrace_testkit::PASSWORD).args([
            "--schema-only",
            "--dbname",
            &primary.uri(),
        ]),
    )?;
    let slots = primary.sql("SELECT slot_name FROM pg_replication_slots")?;
    // The \restrict lines hold a random key.
    Ok(dump
        .lines()
        .chain(slots.lines())
        .filter(|line| !line.contains("restrict "))
        .map(str::to_owned)
        .collect())
}

fn await_idle_slots(primary: &Postgres, count: usize) -> Result<()> {
    let idle = "SELECT count(*) FROM pg_replication_slots WHERE NOT active";
    eventually("the slot is released", || Ok(primary.sql(idle)? == count.to_string()))
}

#[test]
fn detach_leaves_no_trace() -> Result<()> {
    let primary = primary_with(&format!(
        "{NOTES}
         CREATE TABLE chose_full (n int);
         ALTER TABLE chose_full REPLICA IDENTITY FULL;
         CREATE TABLE chose_nothing (id int PRIMARY KEY);
         ALTER TABLE chose_nothing REPLICA IDENTITY NOTHING;
         CREATE TABLE chose_index (id int NOT NULL UNIQUE);
         ALTER TABLE chose_index REPLICA IDENTITY USING INDEX chose_index_id_key;
         CREATE TABLE deferred (id int PRIMARY KEY DEFERRABLE);
         COMMENT ON TABLE marks IS 'The owner''s own words';"
    ))?;
    let before = everything_on(&primary)?;
    let detach = || command(&["detach", "--source", &primary.uri()]);
    let replica = Tailrace::attach(&primary)?;
    let attached = everything_on(&primary)?;
    assert_ne!(attached, before);

    one_problem(&detach()?.failure()?, &[], &["stop"])?;
    same_rows("after a refused detach", Order::Same, attached, everything_on(&primary)?)?;
    primary.sql(CHANGE_NOTES)?;
    replica.same_tables()?;
    replica.finish()?;

    await_idle_slots(&primary, 1)?;
    for _ in 0..2 {
        detach()?.success()?;
        same_rows("after detach", Order::Same, before.clone(), everything_on(&primary)?)?;
    }
    primary.sql(CHANGE_NOTES).map(drop)
}

#[test]
fn two_replicas_share_a_primary_and_leave_one_by_one() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let before = everything_on(&primary)?;
    // Both install at the same time.
    let (first, second) = (Tailrace::run(&primary)?.started()?, Tailrace::run(&primary)?.started()?);
    first.sync()?;
    second.sync()?;
    let installed =
        "SELECT (SELECT count(*) FROM pg_replication_slots), (SELECT count(*) FROM pg_publication)";
    assert_eq!(primary.sql(installed)?, "2|1");
    primary.sql(CHANGE_NOTES)?;

    for (replica, left) in [(first, "1|1"), (second, "0|0")] {
        replica.same_tables()?;
        let id = api::status(replica.api(), TOKEN)?.replica_id;
        replica.finish()?;
        await_idle_slots(&primary, 1)?;
        command(&["detach", "--source", &primary.uri(), "--replica", &id])?.success()?;
        assert_eq!(primary.sql(installed)?, left);
        primary.sql(CHANGE_NOTES)?;
    }
    same_rows("after the last detach", Order::Same, before, everything_on(&primary)?)
}
