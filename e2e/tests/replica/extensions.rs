//! Extensions that nodes lack or cannot follow. Each is imitated by what it puts in the catalog.

use anyhow::Result;
use tailrace_e2e::{Tailrace, run_to_end, sqlstate};

use crate::fixtures::{NOTES, command, mentions, one_problem, primary_with, traces};

const TIMESCALE: &str = "
    CREATE EXTENSION seg;
    UPDATE pg_extension SET extname = 'timescaledb' WHERE extname = 'seg';
    CREATE FUNCTION time_bucket(int) RETURNS int LANGUAGE internal AS 'int4abs';
    ALTER EXTENSION timescaledb ADD FUNCTION time_bucket;
    UPDATE pg_proc SET prolang = 13, probin = '$libdir/timescaledb-2.0.0' WHERE proname = 'time_bucket';
    CREATE SCHEMA _timescaledb_catalog;
    CREATE TABLE _timescaledb_catalog.hypertable AS SELECT 'public'::name schema_name, 'readings'::name table_name;
    CREATE SCHEMA _timescaledb_internal;
    CREATE DOMAIN _timescaledb_internal.compressed_data AS bytea;
    CREATE TABLE readings (at int PRIMARY KEY);
    CREATE TABLE _timescaledb_internal._hyper_1_1_chunk (PRIMARY KEY (at), CHECK (at < 10)) INHERITS (readings);
    INSERT INTO _timescaledb_internal._hyper_1_1_chunk VALUES (1), (2);";

#[test]
fn hypertables_are_read_until_rows_are_compressed() -> Result<()> {
    let primary = primary_with(&format!("{NOTES} {TIMESCALE}"))?;
    let checked = command(&["check", "--source", &primary.uri()])?.success()?;
    mentions(&checked, &["hypertables", "the extension timescaledb needs the library", "cannot preload"])?;

    let replica = Tailrace::attach(&primary)?.expecting(&["cannot preload"]);
    let session = replica.session()?;
    assert_eq!(session.sql("PREPARE total AS SELECT sum(at) FROM readings; EXECUTE total")?, "3");
    mentions(&session.refusal("SELECT time_bucket(1)")?, &["58P01", "cannot preload"])?;

    primary.sql(
        "BEGIN;
         CREATE TABLE _timescaledb_internal.compress_hyper_2_2_chunk (at _timescaledb_internal.compressed_data);
         TRUNCATE _timescaledb_internal._hyper_1_1_chunk;
         COMMIT",
    )?;
    replica.sync()?;
    for query in ["EXECUTE total", "TABLE _timescaledb_internal._hyper_1_1_chunk"] {
        mentions(&session.refusal(query)?, &["0A000", "compresses", "Run it on the primary"])?;
    }
    replica.same("TABLE notes")?;
    replica.finish()
}

#[test]
fn check_names_what_nodes_lack_or_cannot_follow() -> Result<()> {
    let primary = primary_with(
        "CREATE EXTENSION citext; CREATE EXTENSION seg; CREATE EXTENSION cube;
         UPDATE pg_proc SET probin = '$libdir/absent' WHERE probin = '$libdir/seg';
         UPDATE pg_proc SET prosrc = 'cube_newer' WHERE proname = 'cube_dim'",
    )?;
    let check = || command(&["check", "--source", &primary.uri()]);
    let advised = check()?.success()?;
    mentions(
        &advised,
        &["advice  the extension seg needs the library $libdir/absent", "cube needs \"cube_newer\""],
    )?;
    assert!(!advised.contains("citext"), "{advised}");

    for (script, cause) in [
        (
            "UPDATE pg_extension SET extname = 'anon' WHERE extname = 'citext';
             INSERT INTO pg_shseclabel VALUES (10, 'pg_authid'::regclass, 'anon', 'MASKED')",
            "unmasked",
        ),
        (
            "CREATE ACCESS METHOD columnar TYPE TABLE HANDLER heap_tableam_handler; CREATE TABLE facts () USING columnar",
            "facts is a columnar table",
        ),
        ("SET allow_system_table_mods = on; CREATE TABLE pg_catalog.pg_dist_partition AS SELECT 1", "Citus"),
    ] {
        primary.sql(script)?;
        mentions(&check()?.failure()?, &["MISSED  extensions can be followed", cause])?;
        for replica in [Tailrace::run(&primary)?, Tailrace::ingest(&primary)?] {
            one_problem(&run_to_end(&mut replica.command())?.failure()?, &[cause], &[])?;
        }
        assert_eq!(traces(&primary)?, "");
    }
    Ok(())
}

#[test]
fn nodes_refuse_tables_while_such_an_extension_is_in_use() -> Result<()> {
    let primary = primary_with(&format!(
        "{NOTES} CREATE EXTENSION citext; UPDATE pg_extension SET extname = 'anon' WHERE extname = 'citext';
         SET allow_system_table_mods = on; CREATE TABLE pg_catalog.pg_dist_partition (id int)"
    ))?;
    let replica = Tailrace::attach(&primary)?;
    let session = replica.session()?;
    session.sql("PREPARE total AS SELECT count(*) FROM notes; EXECUTE total")?;
    for (start, cause, end) in [
        (
            "INSERT INTO pg_shseclabel VALUES (10, 'pg_authid'::regclass, 'anon', 'MASKED')",
            "unmasked",
            "DELETE FROM pg_shseclabel",
        ),
        (
            "CREATE ACCESS METHOD columnar TYPE TABLE HANDLER heap_tableam_handler; CREATE TABLE facts () USING columnar",
            "facts is a columnar table",
            "DROP TABLE facts",
        ),
        ("INSERT INTO pg_dist_partition VALUES (1)", "Citus", "DELETE FROM pg_dist_partition"),
    ] {
        primary.sql(start)?;
        let is_refused = || Ok(session.sql("EXECUTE total").is_err_and(|it| sqlstate(&it) == Some("0A000")));
        replica.until("the node refuses", is_refused)?;
        for query in ["EXECUTE total", "TABLE notes", "TABLE pg_stats"] {
            mentions(&session.refusal(query)?, &["0A000", cause, "Run it on the primary"])?;
        }
        primary.sql(end)?;
        replica.until("the node answers again", || Ok(session.sql("EXECUTE total").is_ok()))?;
    }
    replica.same("TABLE notes")?;
    replica.finish()
}
