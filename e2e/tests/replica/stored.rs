//! What a release has stored opens, whole, in every later one. Each archive in `e2e/stored` is from one release, and
//! never changes. It has ingest's folder, the SQL of the objects on the primary, and the primary's answers.

use std::{env, fs, path::Path, process::Command};

use anyhow::Result;
use tailrace_e2e::{READER, Tailrace, eventually, run_to_end, set_up};
use tailrace_testkit::{Need, PASSWORD, Postgres, output, psql, scratch};

use crate::fixtures::{CHANGE_NOTES, LOST_PRIMARY, NOTES, command, one_problem, primary_with, traces};

const SCHEMA: &str = "
    CREATE TYPE mood AS ENUM ('sad', 'glad');
    CREATE TABLE people (id int PRIMARY KEY, name text UNIQUE, mood mood, paid numeric(8,2), born date, tags text[]);
    INSERT INTO people SELECT g, 'née ' || g, 'glad', g / 4.0, '2000-01-01'::date + g, ARRAY['a', NULL]
    FROM generate_series(1, 200) g;
    CREATE TABLE follows (a int, b int);
    INSERT INTO follows SELECT g, 1 + g * 7 % 200 FROM generate_series(1, 200) g;
    CREATE VIEW glad AS SELECT name FROM people WHERE mood = 'glad';";
const CONFIG: &str = "
graphs:
- name: social
  nodes: [{table: public.people}]
  edges:
  - {table: public.follows, label: follows, from: {column: a, table: public.people}, to: {column: b, table: public.people}}";
/// They end up in bitmaps and in a second segment.
const FLUSHED: &str = "DELETE FROM people WHERE id > 190; UPDATE people SET mood = 'sad' WHERE id % 9 = 0;
                       ALTER TABLE people ADD level int DEFAULT 3";
/// They are only in the log.
const LOGGED: &str = "UPDATE people SET paid = 'NaN' WHERE id = 5; DELETE FROM follows WHERE a = 100";
const QUERIES: &str = "
    SELECT * FROM people ORDER BY id; SELECT * FROM follows ORDER BY a; SELECT count(*) FROM glad;
    SELECT id FROM people WHERE name = 'née 77';";
const WALK: &str = "SELECT count(*) FROM tailrace_graph.traverse('social', 'people', '2', max_depth => 3)";

fn tar(arguments: &[&str], archive: &Path, folder: &Path) -> Result<()> {
    output(Command::new("tar").arg("-C").arg(folder).arg("-f").arg(archive).args(arguments)).map(drop)
}

fn store(archive: &Path) -> Result<()> {
    let primary = primary_with(SCHEMA)?;
    set_up(&primary)?;
    let mut replica = Tailrace::run(&primary)?.with_config(CONFIG)?.synced()?;
    primary.sql(FLUSHED)?;
    replica.sync()?;
    // A start turns RocksDB's log into tables, so that the archive has both.
    replica.stop()?;
    replica.start()?;
    replica.sync()?;
    primary.sql(LOGGED)?;
    replica.sync()?;
    let (folder, walked) = (replica.data_dir(), replica.sql(WALK)?);
    replica.kill()?;
    fs::write(folder.join("queries.sql"), format!("{QUERIES}{WALK}"))?;
    fs::write(folder.join("answers"), format!("{}\n{walked}", primary.sql(QUERIES)?))?;
    fs::write(folder.join("setup.sql"), command(&["setup", "--print", "--role", READER])?.success()?)?;
    fs::write(folder.join("config.yaml"), CONFIG)?;
    let kept = [
        "ingest/catalog",
        "ingest/log",
        "ingest/segments",
        "queries.sql",
        "answers",
        "setup.sql",
        "config.yaml",
    ];
    // RocksDB's own log names this machine and its folders.
    tar(
        &[&["-cz", "--owner=0", "--group=0", "--numeric-owner", "--exclude=LOG*"], &kept[..]].concat(),
        archive,
        &folder,
    )?;
    replica.finish()
}

/// The primary is down, so nothing can be copied again.
fn opens_whole(archive: &Path) -> Result<()> {
    let (absent, unpacked) = (Postgres::start(&[])?, scratch()?);
    absent.control(&["stop"])?;
    tar(&["-xz", "--no-same-owner"], archive, unpacked.path())?;
    let read = |name| fs::read_to_string(unpacked.path().join(name));
    let replica = Tailrace::run(&absent)?.with("--data-dir", unpacked.path().to_string_lossy());
    let replica = replica.with_config(&read("config.yaml")?)?.expecting(LOST_PRIMARY).started()?;
    let (queries, answers) = (read("queries.sql")?, read("answers")?);
    replica.until("it answers as its primary did", || Ok(psql(&replica.uri(), &queries)? == answers))?;
    replica.finish()
}

/// `TAILRACE_STORE_IN=file` keeps the archive, for a release that changes a format.
#[test]
fn what_this_version_stores_opens_whole() -> Result<()> {
    let folder = scratch()?;
    let archive =
        env::var_os("TAILRACE_STORE_IN").map_or_else(|| folder.path().join("replica.tar.gz"), Into::into);
    store(&archive)?;
    opens_whole(&archive)
}

fn for_each_release(check: impl Fn(&Path) -> Result<()>) -> Result<()> {
    let archives = fs::read_dir("stored")?.collect::<Result<Vec<_>, _>>()?;
    assert!(!archives.is_empty());
    archives.iter().try_for_each(|archive| check(&archive.path().canonicalize()?))
}

#[test]
fn what_each_release_stored_opens_whole() -> Result<()> {
    // Their primary ran 15, and so must a node.
    if Need::Version(15).is_unmet() || Need::Before(16).is_unmet() {
        return Ok(());
    }
    for_each_release(opens_whole)
}

/// A primary with the objects of the release.
fn set_up_by(archive: &Path) -> Result<Postgres> {
    let (primary, unpacked) = (primary_with(NOTES)?, scratch()?);
    tar(&["-xz", "setup.sql"], archive, unpacked.path())?;
    primary.sql(&fs::read_to_string(unpacked.path().join("setup.sql"))?)?;
    primary.sql(&format!("ALTER USER {READER} PASSWORD '{PASSWORD}'"))?;
    Ok(primary)
}

#[test]
fn what_each_release_installed_on_a_primary_is_followed_and_removed() -> Result<()> {
    for_each_release(|archive| {
        let primary = set_up_by(archive)?;
        let replica = Tailrace::run(&primary)?.as_reader(&primary);
        one_problem(
            &run_to_end(&mut replica.command())?.failure()?,
            &["converted"],
            &["tailrace setup --print"],
        )?;
        // A setup for any role converts them, and keeps the rights of the others.
        primary.sql(&command(&["setup", "--print", "--role", "another"])?.success()?)?;
        let replica = replica.synced()?;
        primary.sql(&format!("ALTER TABLE marks ADD b text DEFAULT 'é'; {CHANGE_NOTES}"))?;
        replica.same_tables()?;
        replica.finish()?;
        for primary in [primary, set_up_by(archive)?] {
            command(&["detach", "--source", &primary.uri()])?.success()?;
            assert_eq!(traces(&primary)?, "");
        }
        Ok(())
    })
}

#[test]
fn what_each_release_installed_outlasts_pg_upgrade_and_is_then_removed() -> Result<()> {
    const KEYS: &str = "
        CREATE TABLE coded (code int NOT NULL UNIQUE); ALTER TABLE coded REPLICA IDENTITY USING INDEX coded_code_key;
        CREATE TABLE opted_out (id int PRIMARY KEY); ALTER TABLE opted_out REPLICA IDENTITY NOTHING;
        INSERT INTO coded VALUES (1); INSERT INTO opted_out VALUES (1);";
    const CHANGE_KEYS: &str = "UPDATE coded SET code = code + 1; UPDATE opted_out SET id = id + 1;";
    let chosen = "SELECT string_agg(relreplident, '' ORDER BY relname) FROM pg_class WHERE relname IN ('coded', 'opted_out')";
    for_each_release(|archive| {
        let primary = set_up_by(archive)?;
        primary.sql(KEYS)?;
        let mut replica = Tailrace::run(&primary)?
            .expecting(&["another cluster", "no longer follow from those"])
            .synced()?;
        primary.sql(&format!("{CHANGE_KEYS} {CHANGE_NOTES}"))?;
        replica.same_tables()?;
        replica.stop()?;
        // From 17 on, pg_upgrade wants a slot read to its end, or dropped.
        let drop_slot = "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots";
        eventually("the slot is dropped", || Ok(primary.sql(drop_slot).is_ok()))?;

        let primary = primary.upgraded()?;
        replica.start()?;
        primary.sql(&format!("{CHANGE_KEYS} {CHANGE_NOTES} CREATE TABLE later AS SELECT 1 AS n"))?;
        replica.until("it has the new cluster's rows", || Ok(replica.sql("TABLE later").is_ok()))?;
        primary.sql(&format!("{CHANGE_KEYS} {CHANGE_NOTES}"))?;
        replica.same_tables()?;
        replica.finish()?;

        command(&["detach", "--source", &primary.uri()])?.success()?;
        assert_eq!([traces(&primary)?, primary.sql(chosen)?], ["", "in"]);
        Ok(())
    })
}
