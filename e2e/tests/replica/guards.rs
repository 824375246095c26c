//! A node refuses what a hot standby refuses, to a superuser too, and keeps its files to itself.

use anyhow::Result;
use tailrace_e2e::{Session, Tailrace, sqlstate};
use tailrace_testkit::{Need, PASSWORD, in_dialect};

use crate::fixtures::primary_with;

const SCHEMA: &str = "
    CREATE TABLE t (id serial PRIMARY KEY, n int);
    INSERT INTO t (n) VALUES (1), (2);
    CREATE INDEX ranges ON t USING brin (n);
    CREATE MATERIALIZED VIEW m AS TABLE t;
    CREATE FUNCTION write() RETURNS void LANGUAGE sql SECURITY DEFINER AS 'DELETE FROM t';
    ALTER ROLE postgres SET default_transaction_read_only = off;";

const WRITES: &[&str] = &[
    "INSERT INTO t VALUES (3, 3)",
    "UPDATE t SET n = 0",
    "DELETE FROM t",
    "TRUNCATE t",
    "COPY t FROM STDIN",
    "WITH gone AS (DELETE FROM t RETURNING id) TABLE gone",
    "SELECT * FROM t FOR KEY SHARE",
    "SELECT write()",
    "UPDATE pg_authid SET rolsuper = true",
    "CREATE TABLE u ()",
    "CREATE TEMP TABLE u ()",
    "SELECT 1 INTO u",
    "EXPLAIN ANALYZE CREATE TABLE u AS SELECT 1",
    "DROP TABLE m",
    "CREATE ROLE r",
    "GRANT SELECT ON t TO PUBLIC",
    "REFRESH MATERIALIZED VIEW m",
    "VACUUM",
    "ANALYZE t",
    "CLUSTER",
    "REINDEX TABLE t",
    "LISTEN news",
    "NOTIFY news",
    "SELECT pg_notify('news', '')",
    "ALTER SYSTEM SET work_mem = 999",
    "BEGIN; PREPARE TRANSACTION 'x'",
    "COMMIT PREPARED 'x'",
    "BEGIN; LOCK t IN SHARE UPDATE EXCLUSIVE MODE",
    "SELECT nextval('t_id_seq')",
    "SELECT setval('t_id_seq', 9)",
    "SELECT txid_current()",
    "SELECT lo_create(0)",
    "SELECT lo_unlink(1)",
    "SELECT brin_summarize_new_values('ranges')",
    "SELECT pg_replication_origin_create('x')",
    "BEGIN READ WRITE",
    "BEGIN; SET TRANSACTION READ WRITE",
    "SET transaction_read_only = off",
    "SELECT set_config('transaction_read_only', 'off', true)",
    "SET default_transaction_read_only = off; COMMIT; CREATE ROLE r",
    "SET SESSION CHARACTERISTICS AS TRANSACTION READ WRITE; COMMIT; CREATE ROLE r",
    "RESET ALL; COMMIT; CREATE ROLE r",
];

/// From 16 on, PostgreSQL itself refuses these, and to create the function.
const RESETS: &[&str] = &[
    "RESET transaction_read_only",
    "SELECT set_config('transaction_read_only', NULL, false); CREATE ROLE r",
    "SELECT unlocked()",
];
const UNLOCKED: &str =
    "CREATE FUNCTION unlocked() RETURNS int LANGUAGE sql SET transaction_read_only = off AS 'SELECT 1'";

#[test]
fn writes_fail_as_in_a_read_only_transaction() -> Result<()> {
    let primary = primary_with(SCHEMA)?;
    let mut writes = WRITES.to_vec();
    if Need::Version(15).is_met() {
        writes.push("MERGE INTO t USING m ON t.id = m.id WHEN MATCHED THEN DELETE");
    }
    if Need::Before(16).is_met() {
        primary.sql(UNLOCKED)?;
        writes.extend(RESETS);
    }
    let replica = Tailrace::attach(&primary)?;
    let session = replica.session()?;
    for reset in RESETS {
        session.refusal(reset)?;
    }
    for write in writes {
        let refusal = session.refusal(write)?;
        assert!(
            refusal.starts_with("25006") && refusal.contains("read-only transaction"),
            "{write}: {refusal}"
        );
        session.sql("ROLLBACK")?;
    }
    session.sql("DISCARD ALL")?;
    assert_eq!(session.sql("SHOW transaction_read_only; SHOW in_hot_standby")?, "on\non");
    session.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; LOCK t IN ROW EXCLUSIVE MODE; UNLISTEN *; COMMIT")?;
    // A parallel worker takes over its leader's settings through the same checks.
    assert_eq!(session.sql(&in_dialect("SET force_parallel_mode = on; SELECT sum(n) FROM t"))?, "3");
    replica.same_tables()?;
    replica.finish()
}

#[test]
fn what_a_node_cannot_do_or_keeps_to_itself_is_refused() -> Result<()> {
    let primary = primary_with(
        "CREATE EXTENSION file_fdw;
         CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
         CREATE FOREIGN TABLE version (line text) SERVER files OPTIONS (filename 'PG_VERSION');
         CREATE FUNCTION alias(text) RETURNS text LANGUAGE internal AS 'pg_read_file_all';
         SELECT lo_from_bytea(77777, 'x');",
    )?;
    let replica = Tailrace::attach(&primary)?;
    for (statement, code) in [
        ("COPY (SELECT 1) TO '/dev/null'", "42501"),
        ("COPY (SELECT 1) TO PROGRAM 'true'", "42501"),
        ("SELECT pg_read_file('PG_VERSION')", "42501"),
        ("SELECT alias('PG_VERSION')", "42501"),
        ("SELECT * FROM pg_ls_dir('.')", "42501"),
        ("SELECT pg_stat_file('PG_VERSION')", "42501"),
        ("SELECT lo_import('PG_VERSION')", "42501"),
        ("SELECT lo_export(77777, 'exported')", "42501"),
        ("TABLE version", "42501"),
        ("LOAD 'auto_explain'", "42501"),
        ("SET ROLE pg_tailrace", "42501"),
        ("SET SESSION AUTHORIZATION pg_tailrace", "42501"),
        ("SELECT tailrace.mirror_lock(1)", "42501"),
        ("SELECT lo_get(77777)", "0A000"),
        ("TABLE pg_largeobject", "0A000"),
        ("TABLE pg_largeobject_metadata", "0A000"),
        ("BEGIN ISOLATION LEVEL SERIALIZABLE", "0A000"),
        ("SET default_transaction_isolation = serializable; COMMIT; SELECT 1", "0A000"),
        ("BEGIN ISOLATION LEVEL REPEATABLE READ; SET TRANSACTION SNAPSHOT '00000003-00000002-1'", "0A000"),
    ] {
        let refusal = replica.session()?.refusal(statement)?;
        assert!(refusal.starts_with(code), "{statement}: {refusal}");
    }
    let as_agent = Session::connect(&replica.uri_of("pg_tailrace", PASSWORD)).err();
    assert_eq!(as_agent.as_ref().and_then(sqlstate), Some("28000"));
    replica.finish()
}

#[test]
fn what_would_come_from_the_nodes_own_transactions_or_blocks_is_refused() -> Result<()> {
    let primary = primary_with(
        "CREATE TABLE t AS SELECT pg_current_xact_id() AS writer;
         CREATE FUNCTION alias(xid) RETURNS int LANGUAGE internal IMMUTABLE AS 'xid_age';
         CREATE VIEW settled AS SELECT * FROM t WHERE writer < pg_snapshot_xmin(pg_current_snapshot());",
    )?;
    let replica = Tailrace::attach(&primary)?;
    let proxy = Tailrace::proxy(&replica)?.started()?;
    proxy.await_nodes(1)?;
    let session = replica.session()?;
    // Through the proxy, these give what they give on the primary.
    let steady = [
        "TABLE settled",
        "SELECT txid_visible_in_snapshot(writer::text::int8, txid_current_snapshot()) FROM t",
        "SELECT pg_xact_status(writer), txid_status(writer::text::int8) FROM t",
        "SELECT age(xid(writer)) > 0 FROM t",
        "SELECT alias(xid(writer)) > 0 FROM t",
        "SELECT mxid_age('1')",
        "TABLE pg_prepared_xacts",
        "SELECT * FROM t TABLESAMPLE BERNOULLI (50) REPEATABLE (1)",
    ];
    let others = [
        "SELECT pg_xact_commit_timestamp(xid(writer)) FROM t",
        "SELECT pg_xact_commit_timestamp_origin('3')",
        "SELECT pg_last_committed_xact()",
        "SELECT pg_get_multixact_members('1')",
        "SELECT next_xid FROM pg_control_checkpoint()",
        "SELECT pg_export_snapshot()",
    ];
    for query in steady.into_iter().chain(others) {
        let refusal = session.refusal(query)?;
        assert!(refusal.starts_with("0A000") && refusal.contains("on the primary"), "{query}: {refusal}");
    }
    for query in steady {
        assert_eq!(proxy.sql(query)?, primary.sql(query)?, "{query}");
    }
    replica.same("SELECT pg_visible_in_snapshot(writer, '1:2:'), pg_current_xact_id_if_assigned() FROM t")?;
    proxy.finish()?;
    replica.finish()
}

#[test]
fn adminpack_writes_no_file() -> Result<()> {
    if Need::Before(17).is_unmet() {
        return Ok(());
    }
    let primary = primary_with("CREATE EXTENSION adminpack")?;
    let replica = Tailrace::attach(&primary)?;
    let refusal = replica.session()?.refusal("SELECT pg_file_write('written', '', false)")?;
    assert!(refusal.starts_with("42501"), "{refusal}");
    replica.finish()
}

#[test]
fn ending_every_session_spares_the_agents() -> Result<()> {
    let primary = primary_with("")?;
    let replica = Tailrace::attach(&primary)?;
    let (administrator, victim) = (replica.session()?, replica.session()?);
    let agents = "SELECT pid FROM pg_stat_activity WHERE usename = 'pg_tailrace' ORDER BY 1";
    let before = administrator.rows(agents)?;
    assert!(!before.is_empty());
    administrator.sql(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
         WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()",
    )?;
    replica.until("the other client is gone", || Ok(victim.sql("SELECT 1").is_err()))?;

    primary.sql("CREATE VIEW later AS SELECT 1")?;
    replica.sync()?;
    assert_eq!(administrator.sql("TABLE later")?, "1");
    assert_eq!(administrator.rows(agents)?, before);
    replica.finish()
}
