//! Ingest's volume fills up, loses part of its log, or is lost.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use nix::unistd::Uid;
use tailrace_e2e::{TOKEN, Tailrace, api, eventually};
use tailrace_testkit::{Postgres, scratch};
use tempfile::TempDir;

use super::{
    GAP, await_fault, await_health, count,
    held_wal::{SMALL_LIMIT, gives_up_its_slot},
    with_metrics,
};
use crate::fixtures::{
    CHANGE_NOTES, LOST_INGEST, NOTES, Resync, copies_logged, copy_folder, logging_primary_with, mentions,
    primary_with,
};

/// A file system in memory, in a mount namespace that ends once its keeper's input closes.
struct SmallDisk {
    keeper: Child,
    mount_point: TempDir,
}

impl SmallDisk {
    fn mount() -> Result<Self> {
        let mount_point = scratch()?;
        let mut keeper = Command::new("unshare")
            // Root needs no user namespace, and gets none in a chroot.
            .args((!Uid::effective().is_root()).then_some("--map-root-user"))
            .args(["--mount", "sh", "-c"])
            .arg(r#"mount -t tmpfs -o size=160m none "$0" && echo mounted && read -r _"#)
            .arg(mount_point.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let said = BufReader::new(keeper.stdout.take().context("no pipe")?).lines().next().transpose()?;
        ensure!(said.as_deref() == Some("mounted"), "this test needs a mount namespace");
        Ok(Self { keeper, mount_point })
    }

    fn path(&self, name: &str) -> PathBuf {
        format!("/proc/{}/root{}/{name}", self.keeper.id(), self.mount_point.path().display()).into()
    }

    fn fill(&self, leaving: u64) -> Result<()> {
        let mut ballast = File::create(self.path("ballast"))?;
        let filled = io::copy(&mut io::repeat(0), &mut ballast);
        ensure!(filled.is_err_and(|error| error.kind() == io::ErrorKind::StorageFull));
        Ok(ballast.set_len(ballast.metadata()?.len() - leaving)?)
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = self.keeper.wait();
    }
}

#[test]
fn ingest_waits_out_a_full_disk_and_nodes_keep_answering() -> Result<()> {
    const MORE: &str = "INSERT INTO notes SELECT (SELECT max(id) FROM notes) + g, \
        (SELECT string_agg(md5(random()::text || g || part), '') FROM generate_series(1, 30) part) FROM generate_series(1, 2000) g";
    let (primary, disk) = (logging_primary_with(NOTES)?, SmallDisk::mount()?);
    let ingest = Tailrace::ingest(&primary)?.with("--data-dir", disk.path("data").display().to_string());
    let ingest = with_metrics(ingest)?.with_config("maxStaleness: 2s")?;
    let mut ingest = ingest.expecting(&["No space left on device"]).started()?;
    let node = Tailrace::serve(&ingest)?.expecting(LOST_INGEST).synced()?;
    let (session, copies) = (node.session()?, copies_logged(&primary, "notes")?);

    // With no room the log fails first. With room for the log alone, a segment does.
    for room in [0, 2_500_000] {
        disk.fill(room)?;
        primary.sql(MORE)?;
        mentions(&await_fault(&ingest, "DiskFull")?, &["grow the volume"])?;
        primary.sql(CHANGE_NOTES)?;
        ingest.until("the status shows the WAL held", || {
            Ok(api::status(ingest.api(), TOKEN)?.retained_wal_bytes > 0)
        })?;
        assert_eq!(session.sql("SELECT count(*) FROM marks")?, "3");
        if room == 0 {
            // Ingest starts over again and again meanwhile, and must not forget how far behind it is.
            let mut last = 0.0;
            ingest.until("the lag has grown to two seconds", || {
                let status = api::status(ingest.api(), TOKEN)?;
                let is_behind = status.primary_lsn > status.applied_lsn && status.lag_seconds > 0.0;
                assert!(is_behind || last == 0.0, "{status:?}");
                last = status.lag_seconds;
                Ok(last > 2.0)
            })?;
            ingest.kill()?;
            ingest.start()?;
            ingest
                .until("ingest starts on the full disk", || api::status(ingest.api(), TOKEN).map(|_| true))?;
        }
        fs::remove_file(disk.path("ballast"))?;
        node.same_tables()?;
        await_health(&ingest)?;
    }
    assert_eq!(copies_logged(&primary, "notes")?, copies);

    disk.fill(500_000)?;
    let resync = Resync::request(&ingest, "notes")?;
    await_fault(&ingest, "DiskFull")?;
    fs::remove_file(disk.path("ballast"))?;
    resync.finish(&ingest)?;
    node.same_tables()?;
    await_health(&ingest)?;
    node.finish()?;
    ingest.finish()
}

#[test]
fn a_disk_that_stays_full_costs_the_slot_and_not_the_primarys_disk() -> Result<()> {
    let (primary, disk) = (primary_with(NOTES)?, SmallDisk::mount()?);
    let ingest = Tailrace::ingest(&primary)?.with("--data-dir", disk.path("data").display().to_string());
    let ingest = with_metrics(ingest)?.with_config(SMALL_LIMIT)?;
    let ingest = ingest.expecting(GAP).expecting(&["No space left on device"]).started()?;
    let node = Tailrace::serve(&ingest)?.expecting(GAP).synced()?;
    disk.fill(0)?;
    primary.sql("INSERT INTO marks SELECT generate_series(1, 5000)")?;
    gives_up_its_slot(&primary, &ingest, "DiskFull")?;
    fs::remove_file(disk.path("ballast"))?;
    node.same_tables()?;
    await_health(&ingest)?;
    node.finish()?;
    ingest.finish()
}

fn newest_log(data_dir: &Path) -> Result<PathBuf> {
    let files = fs::read_dir(data_dir.join("ingest/log"))?.map(|file| Ok(file?.path()));
    files.collect::<Result<Vec<_>>>()?.into_iter().max().context("there is no log")
}

fn await_confirmation(primary: &Postgres) -> Result<()> {
    let lsn = primary.sql("SELECT pg_current_wal_lsn()")?;
    let confirmed = format!("SELECT confirmed_flush_lsn >= '{lsn}' FROM pg_replication_slots");
    eventually("the slot is confirmed", || Ok(primary.sql(&confirmed)? == "t"))
}

#[test]
fn a_torn_log_costs_a_copy_only_if_the_primary_has_let_go_of_what_was_torn() -> Result<()> {
    let primary = logging_primary_with(NOTES)?;
    let mut replica = with_metrics(Tailrace::run(&primary)?)?.expecting(GAP).synced()?;
    let copies = copies_logged(&primary, "notes")?;
    primary.sql(CHANGE_NOTES)?;
    replica.kill()?;
    let log = newest_log(&replica.data_dir())?;
    fs::write(&log, [fs::read(&log)?, b"\x40\0\0\0half a record".into()].concat())?;
    replica.start()?;
    replica.same_tables()?;
    await_health(&replica)?;
    assert_eq!((count(&replica, "LogTorn")?, copies_logged(&primary, "notes")?), (1, copies));

    // An older catalog stands for a checkpoint that has not caught up with the log.
    replica.stop()?;
    let (catalog, older) = (replica.data_dir().join("ingest/catalog"), replica.data_dir().join("older"));
    copy_folder(&catalog, &older)?;
    replica.start()?;
    primary.sql(CHANGE_NOTES)?;
    await_confirmation(&primary)?;
    replica.stop()?;
    fs::remove_dir_all(&catalog)?;
    fs::rename(older, catalog)?;
    let log = newest_log(&replica.data_dir())?;
    let mut bytes = fs::read(&log)?;
    bytes[30] ^= 1;
    fs::write(log, bytes)?;
    replica.start()?;
    replica.same_tables()?;
    await_health(&replica)?;
    assert_eq!((count(&replica, "LogTorn")?, count(&replica, "SlotLost")?), (1, 1));
    replica.finish()
}

/// It gives out again the names of files that the node has cached.
#[test]
fn a_volume_restored_from_a_snapshot_starts_the_nodes_again() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let mut ingest = with_metrics(Tailrace::ingest(&primary)?)?.expecting(GAP).started()?;
    let node = Tailrace::serve(&ingest)?.expecting(GAP).synced()?;
    let (data, snapshot) = (ingest.data_dir(), ingest.data_dir().with_file_name("snapshot"));
    ingest.stop()?;
    copy_folder(&data, &snapshot)?;
    ingest.start()?;
    primary.sql("ALTER TABLE notes ADD extra int; CREATE TABLE born AS SELECT 1 AS n")?;
    node.sync()?;
    Resync::request(&ingest, "notes")?.finish(&ingest)?;
    node.same_tables()?;
    await_confirmation(&primary)?;
    let session = node.session()?;

    ingest.stop()?;
    fs::remove_dir_all(&data)?;
    fs::rename(snapshot, data)?;
    primary.sql(CHANGE_NOTES)?;
    ingest.start()?;
    node.same_tables()?;
    await_health(&ingest)?;
    assert_eq!(count(&ingest, "SlotLost")?, 1);
    assert!(session.sql("SELECT 1").is_err());
    node.finish()?;
    ingest.finish()
}

#[test]
fn a_lost_volume_is_replaced_and_leaves_no_slot_behind() -> Result<()> {
    for given_id in [false, true] {
        let primary = primary_with(NOTES)?;
        let mut ingest = with_metrics(Tailrace::ingest(&primary)?)?.expecting(GAP);
        if given_id {
            ingest.set("--replica-id", "shop");
        }
        ingest.start()?;
        let node = Tailrace::serve(&ingest)?.expecting(GAP).synced()?;
        node.same_tables()?;
        let slot = primary.sql("SELECT slot_name FROM pg_replication_slots")?;

        ingest.kill()?;
        eventually(
            "the slot is idle",
            || Ok(primary.sql("SELECT active FROM pg_replication_slots")? == "f"),
        )?;
        fs::remove_dir_all(ingest.data_dir())?;
        if given_id {
            ingest.set("--data-dir", ingest.data_dir().with_file_name("elsewhere").display().to_string());
        }
        // The new files get the old ones' names, which the node has cached.
        primary.sql("UPDATE notes SET body = 'changed'; DELETE FROM marks WHERE n = 2")?;
        ingest.start()?;
        node.same_tables()?;
        await_health(&ingest)?;
        assert_eq!(count(&ingest, "VolumeLost")?, 1);
        assert_eq!(primary.sql("SELECT slot_name FROM pg_replication_slots")?, slot);
        node.finish()?;
        ingest.finish()?;
    }
    Ok(())
}
