//! A table gets into the publication whatever made it, and the primary's statements work before, during and after that.

use anyhow::Result;
use tailrace_e2e::{Session, Tailrace, eventually};
use tailrace_testkit::{Need, Postgres};

use crate::fixtures::{CHANGE_NOTES, NOTES, command, mentions, primary_with};

/// Each table with its identity, and a star if it is published.
const TABLES: &str = "
    SELECT string_agg(concat(relname, '=', relreplident, (SELECT '*' FROM pg_publication_rel WHERE prrelid = c.oid)), ' '
                      ORDER BY relname)
    FROM pg_class c WHERE relkind = 'r' AND relnamespace = 'public'::regnamespace";

fn await_tables(primary: &Postgres, wanted: &str) -> Result<()> {
    eventually(&format!("the tables are {wanted}"), || Ok(primary.sql(TABLES)? == wanted))
}

#[test]
fn a_table_that_no_trigger_saw_takes_writes_and_is_followed() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let mut replica = Tailrace::attach(&primary)?;
    primary.sql("EXPLAIN ANALYZE CREATE TABLE unseen AS SELECT 1 AS n; UPDATE unseen SET n = 2")?;
    replica.same_tables()?;
    replica.stop()?;
    primary.sql("EXPLAIN ANALYZE SELECT 1 AS n INTO meanwhile; UPDATE meanwhile SET n = 2")?;
    replica.start()?;
    replica.same_tables()?;
    primary.sql("UPDATE unseen SET n = 3; UPDATE meanwhile SET n = 3")?;
    replica.same_tables()?;
    assert_eq!(primary.sql(TABLES)?, "marks=f* meanwhile=f* notes=d* unseen=f*");
    replica.finish()
}

#[test]
fn a_writer_that_began_before_its_table_was_published_loses_no_row() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let mut replica = Tailrace::attach(&primary)?;
    replica.stop()?;
    primary.sql("CREATE TABLE busy (id int PRIMARY KEY)")?;
    let writer = Session::connect(&primary.uri())?;
    writer.sql("BEGIN; INSERT INTO busy VALUES (1)")?;
    replica.start()?;
    let waits = "SELECT count(*) > 0 FROM pg_locks WHERE relation = 'busy'::regclass AND NOT granted";
    let observer = Session::connect(&primary.uri())?;
    eventually("the replica asks for the table", || Ok(observer.sql(waits)? == "t"))?;
    writer.sql("INSERT INTO busy VALUES (2); COMMIT; INSERT INTO busy VALUES (3)")?;
    replica.same_tables()?;
    replica.finish()
}

#[test]
fn a_table_that_leaves_the_publication_comes_back_with_what_it_missed() -> Result<()> {
    let primary = primary_with(&format!(
        "{NOTES} CREATE TABLE coded (code int NOT NULL); CREATE UNIQUE INDEX code ON coded (code);
         ALTER TABLE coded REPLICA IDENTITY USING INDEX code; INSERT INTO coded VALUES (1)"
    ))?;
    let mut replica = Tailrace::attach(&primary)?;
    assert_eq!(primary.sql(TABLES)?, "coded=i* marks=f* notes=d*");
    let filter = if Need::Version(15).is_met() { "WHERE (id < 5)" } else { "" };
    for (before, after) in [
        (
            "ALTER TABLE marks SET UNLOGGED; ALTER TABLE notes SET UNLOGGED",
            "ALTER TABLE marks SET LOGGED; ALTER TABLE notes SET LOGGED",
        ),
        ("ALTER PUBLICATION tailrace DROP TABLE notes, marks", ""),
        (&format!("ALTER PUBLICATION tailrace SET TABLE notes {filter}"), ""),
        ("SET default_transaction_isolation = 'repeatable read'; DROP INDEX CONCURRENTLY code", ""),
    ] {
        primary.sql(&format!("{before}; {CHANGE_NOTES} UPDATE coded SET code = code + 1; {after}"))?;
        replica.same_tables()?;
    }
    assert_eq!(primary.sql(TABLES)?, "coded=f* marks=f* notes=d*");

    // No trigger tells of this.
    replica.stop()?;
    primary.sql(&format!(
        "DELETE FROM pg_depend WHERE classid = 'pg_publication_rel'::regclass; DELETE FROM pg_publication_rel; {CHANGE_NOTES}"
    ))?;
    replica.start()?;
    await_tables(&primary, "coded=f* marks=f* notes=d*")?;
    replica.same_tables()?;
    replica.finish()
}

#[test]
fn an_excluded_tables_rows_stay_on_the_primary_while_no_replica_wants_them() -> Result<()> {
    let primary = primary_with(&format!("{NOTES} CREATE TABLE secrets (word text)"))?;
    let mut replica = Tailrace::run(&primary)?.with_config("tables: {exclude: ['secret*']}")?.synced()?;
    primary.sql(
        "SELECT pg_create_logical_replication_slot('tap', 'pgoutput');
         BEGIN; CREATE TABLE secret_too (word text); ALTER TABLE secret_too RENAME TO plain; COMMIT",
    )?;
    replica.stop()?;
    primary.sql("CREATE TABLE secret_three (word text); ALTER TABLE secret_three RENAME TO other")?;
    replica.start()?;
    replica.sync()?;
    assert_eq!(primary.sql(TABLES)?, "marks=f* notes=d* other=d plain=d secrets=d");
    let sent = primary.sql(
        "INSERT INTO secrets VALUES ('hush'); INSERT INTO plain VALUES ('hush'); INSERT INTO notes VALUES (0, 'aloud');
         SELECT encode(data, 'escape') FROM pg_logical_slot_get_binary_changes(
             'tap', NULL, NULL, 'proto_version', '1', 'publication_names', 'tailrace')",
    )?;
    assert!(sent.contains("aloud") && !sent.contains("hush"), "{sent}");

    primary.sql("ALTER TABLE marks RENAME TO secret_marks")?;
    await_tables(&primary, "notes=d* other=d plain=d secret_marks=d secrets=d")?;
    let mut second = Tailrace::attach(&primary)?;
    primary.sql("UPDATE secrets SET word = 'shared'; ALTER TABLE secrets ADD n int")?;
    replica.sync()?;
    second.same_tables()?;
    assert_eq!(primary.sql(TABLES)?, "notes=d* other=f* plain=f* secret_marks=f* secrets=f*");
    mentions(&replica.session()?.refusal("TABLE secrets")?, &["excluded"])?;
    second.stop()?;
    second.finish()?;
    replica.finish()
}

#[test]
fn a_transaction_makes_as_many_tables_with_the_same_locks() -> Result<()> {
    let primary = primary_with("")?;
    let tables = String::from_iter((0..200).map(|n| format!("CREATE TABLE t{n} (id int);")));
    let locks = || -> Result<u32> {
        let count = "SELECT count(*) FROM pg_locks WHERE pid = pg_backend_pid()";
        Ok(primary.sql(&format!("BEGIN; {tables} {count}; ROLLBACK"))?.parse()?)
    };
    let alone = locks()?;
    let replica = Tailrace::attach(&primary)?;
    assert!(locks()? < alone + 40, "{alone} and {}", locks()?);
    replica.finish()
}

#[test]
fn a_table_that_cannot_have_an_identity_takes_writes_and_is_refused_on_nodes() -> Result<()> {
    if Need::Version(18).is_unmet() {
        return Ok(());
    }
    let primary = primary_with(NOTES)?;
    let replica = Tailrace::run(&primary)?.expecting(&["cannot copy"]).synced()?;
    primary.sql(
        "CREATE TABLE doubled (a int, b int GENERATED ALWAYS AS (a * 2) VIRTUAL); INSERT INTO doubled VALUES (1);
         UPDATE doubled SET a = 2; ALTER TABLE marks ADD b int GENERATED ALWAYS AS (n * 2) VIRTUAL; UPDATE marks SET n = 3",
    )?;
    replica.sync()?;
    for table in ["doubled", "marks"] {
        mentions(&replica.session()?.refusal(&format!("TABLE {table}"))?, &["primary key"])?;
        mentions(&command(&["check", "--source", &primary.uri()])?.success()?, &[table, "virtual"])?;
        primary.sql(&format!("DELETE FROM {table}; ALTER TABLE {table} ADD id int PRIMARY KEY"))?;
    }
    replica.until("both are served", || Ok(replica.sql("TABLE doubled; TABLE marks").is_ok()))?;
    replica.finish()
}

/// TimescaleDB asks the catalog whether a table is published, and so does this stand-in for `create_hypertable`.
#[test]
fn an_empty_table_is_published_late_where_it_may_become_a_hypertable() -> Result<()> {
    let primary = primary_with(
        "CREATE SCHEMA _timescaledb_catalog;
         CREATE TABLE _timescaledb_catalog.hypertable (schema_name name, table_name name PRIMARY KEY);
         CREATE EXTENSION moddatetime",
    )?;
    let replica = Tailrace::ingest(&primary)?.started()?;
    eventually("it follows", || Ok(primary.sql("SELECT active FROM pg_replication_slots")? == "t"))?;
    primary.sql(
        "UPDATE pg_extension SET extname = 'timescaledb' WHERE extname = 'moddatetime';
         CREATE TABLE series (at int PRIMARY KEY); CREATE TABLE filled AS SELECT 1 AS n",
    )?;
    await_tables(&primary, "filled=f* series=d")?;
    primary.sql("INSERT INTO _timescaledb_catalog.hypertable VALUES ('public', 'series')")?;
    await_tables(&primary, "filled=f* series=d*")?;
    replica.finish()
}
