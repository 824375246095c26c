//! The primary fails over, or is restored.

use std::{fs, path::Path, process::Command};

use anyhow::Result;
use tailrace_e2e::{Tailrace, eventually};
use tailrace_testkit::{Postgres, output, pg_bin};

use super::{GAP, await_fault, await_health, count, with_metrics};
use crate::{
    fixtures::{
        CHANGE_NOTES, NOTES, copies_logged, copy_folder, logging_primary_with, mentions, primary_with,
    },
    gate::{Gate, Line},
};

const LOST_COMMIT: &str = "INSERT INTO notes SELECT g, 'lost' FROM generate_series(500, 600) g";
/// Takes the new history past every position of the old one.
const MORE_WAL: &str = "CREATE TABLE later AS SELECT generate_series(1, 100); SELECT pg_switch_wal(); \
                        INSERT INTO later VALUES (0)";

/// From now on, the old primary's URI reaches the new one.
fn replace(old: &Postgres, new: &Postgres) -> Result<()> {
    old.control(&["stop", "-m", "fast"])?;
    new.configure(&[&format!("port = {}", old.port)])?;
    new.control(&["restart"])
}

fn await_standby(primary: &Postgres) -> Result<()> {
    let replayed = "SELECT bool_or(replay_lsn >= pg_current_wal_lsn()) FROM pg_stat_replication \
                    WHERE application_name <> 'tailrace'";
    eventually("the standby has caught up", || Ok(primary.sql(replayed)? == "t"))
}

fn ends_right(primary: &Postgres, replica: Tailrace, kind: &str) -> Result<()> {
    replica.until(&format!("the fault {kind} has begun"), || Ok(count(&replica, kind)? == 1))?;
    await_health(&replica)?;
    replica.same_tables()?;
    primary.sql(CHANGE_NOTES)?;
    replica.same_tables()?;
    assert_eq!(count(&replica, kind)?, 1);
    replica.finish()
}

#[test]
fn a_switchover_without_the_slot_keeps_sessions_and_copies_again() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = with_metrics(Tailrace::run(&primary)?)?.expecting(GAP).synced()?;
    let (standby, session) = (primary.standby(&[])?, replica.session()?);
    primary.sql(CHANGE_NOTES)?;
    await_standby(&primary)?;
    replace(&primary, &standby)?;
    standby.control(&["promote"])?;
    primary.sql(CHANGE_NOTES)?;
    replica.same_tables()?;
    assert_eq!(session.sql("TABLE notes ORDER BY id")?, primary.sql("TABLE notes ORDER BY id")?);
    assert_eq!(count(&replica, "HistoryChanged")?, 0);
    ends_right(&primary, replica, "SlotLost")
}

/// Patroni and CloudNativePG keep the slot on their standbys, as PostgreSQL 17 does itself.
#[test]
fn a_switchover_with_the_slot_copies_nothing() -> Result<()> {
    let primary = logging_primary_with(NOTES)?;
    let mut replica = with_metrics(Tailrace::run(&primary)?)?.expecting(GAP).synced()?;
    let standby = primary.standby(&["wal_keep_size = 1GB"])?;
    primary.sql(&format!("{CHANGE_NOTES} CHECKPOINT"))?;
    // The standby has WAL only from its base backup on.
    let backup_end = primary.sql("SELECT pg_current_wal_lsn()")?;
    eventually("the slot needs no older WAL", || {
        Ok(primary
            .sql(&format!("CHECKPOINT; SELECT restart_lsn >= '{backup_end}' FROM pg_replication_slots"))?
            == "t")
    })?;
    await_standby(&primary)?;
    let slot = Path::new("pg_replslot").join(primary.sql("SELECT slot_name FROM pg_replication_slots")?);
    let (original, copy) = (primary.data_dir().join(&slot), standby.data_dir().join(&slot));
    // The primary saves the slot by renaming a file, and `cp` fails if that happens under it.
    eventually("the slot is copied", || {
        let _ = fs::remove_dir_all(&copy);
        copy_folder(&original, &copy).map(|()| true)
    })?;
    replace(&primary, &standby)?;
    standby.control(&["promote"])?;
    primary.sql(CHANGE_NOTES)?;
    replica.same_tables()?;
    replica.stop()?;
    primary.sql(CHANGE_NOTES)?;
    replica.start()?;
    replica.same_tables()?;
    await_health(&replica)?;
    assert_eq!(copies_logged(&standby, "notes")?, 0);
    replica.finish()
}

#[test]
fn after_a_failover_that_lost_commits_no_node_shows_them() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let (gate, replica) = Gate::with_replica(&primary)?;
    let replica = with_metrics(replica)?.expecting(GAP).synced()?;
    let standby = primary.standby(&[])?;
    standby.control(&["promote"])?;
    standby.sql(MORE_WAL)?;
    primary.sql(&format!("SELECT pg_switch_wal(); {LOST_COMMIT}"))?;
    replica.same_tables()?;
    let session = replica.session()?;

    gate.close("marks");
    replace(&primary, &standby)?;
    mentions(&await_fault(&replica, "HistoryChanged")?, &["timeline 2"])?;
    replica.until("the old sessions are ended", || Ok(session.sql("SELECT 1").is_err()))?;
    gate.await_copy()?;
    assert!(replica.sql("SELECT count(*) FROM notes").is_err());
    gate.open();
    ends_right(&primary, replica, "HistoryChanged")
}

/// The system id and the timeline are as they were.
#[test]
fn a_primary_put_back_from_its_files_is_noticed_even_once_it_is_ahead_again() -> Result<()> {
    let streamed = "INSERT INTO marks SELECT generate_series(1, 5000)";
    let without_slot =
        &format!("SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots; {MORE_WAL}");
    for (lost, since, cause) in [
        (LOST_COMMIT, "", "went back"),
        (LOST_COMMIT, MORE_WAL, "not what was read"),
        (streamed, MORE_WAL, "not what was read"),
        (LOST_COMMIT, without_slot, "without the slot"),
    ] {
        let primary = Postgres::start(&["logical_decoding_work_mem = 64kB"])?;
        primary.sql(NOTES)?;
        let (gate, replica) = Gate::with_replica(&primary)?;
        let replica = with_metrics(replica)?.expecting(GAP).synced()?;
        let (data, backup) = (primary.data_dir(), primary.data_dir().with_extension("backup"));
        primary.control(&["stop"])?;
        copy_folder(&data, &backup)?;
        primary.control(&["start"])?;
        primary.sql(lost)?;
        replica.same_tables()?;

        gate.set_line(Line::Cut);
        primary.control(&["stop"])?;
        fs::remove_dir_all(&data)?;
        fs::rename(backup, data)?;
        primary.control(&["start"])?;
        primary.sql(since)?;
        gate.set_line(Line::Sound);
        replica.until("the log names the cause", || Ok(replica.log().contains(cause)))?;
        ends_right(&primary, replica, "HistoryChanged")?;
    }
    Ok(())
}

#[test]
fn a_dump_restored_into_a_new_cluster_is_followed_and_another_database_is_not() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = with_metrics(Tailrace::run(&primary)?)?.expecting(GAP).synced()?;
    let dump = output(Command::new(pg_bin().join("pg_dump")).arg(primary.uri()))?;
    primary.sql(LOST_COMMIT)?;
    replica.sync()?;

    let restored = Postgres::start_unrelated()?;
    restored.sql("CREATE TABLE takes_the_oids (a text, b text); DROP TABLE takes_the_oids")?;
    replace(&primary, &restored)?;
    mentions(&await_fault(&replica, "PrimaryRefused")?, &["another database"])?;
    assert_eq!(primary.sql("SELECT count(*) FROM pg_replication_slots")?, "0");
    primary.sql(&dump)?;
    ends_right(&primary, replica, "HistoryChanged")
}
