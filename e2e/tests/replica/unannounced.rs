//! What the stream does not show is published no later than the rows that came after it.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
};

use anyhow::{Result, ensure};
use tailrace_e2e::{Session, Tailrace, api, eventually};
use tailrace_testkit::{PASSWORD, Postgres};

use crate::fixtures::{logging_primary_with, primary_with};

/// Unlike `sync`, this has ingest look for nothing.
fn await_answer(session: &Session, query: &str, unlike: &str) -> Result<String> {
    let mut answer = String::new();
    eventually(query, || {
        answer = session.sql(query).unwrap_or_else(|error| format!("{error:#}"));
        Ok(answer != unlike)
    })?;
    Ok(answer)
}

#[test]
fn a_role_never_reads_a_row_that_was_written_after_it_lost_the_right() -> Result<()> {
    let primary = primary_with(&format!(
        "CREATE ROLE readers; CREATE ROLE bob LOGIN PASSWORD '{PASSWORD}'; CREATE ROLE heir;
         CREATE TABLE secrets (note text); CREATE TABLE clock (round int); GRANT SELECT ON clock TO bob;
         GRANT SELECT ON secrets TO readers; CREATE POLICY none ON secrets USING (false)"
    ))?;
    let replica = Tailrace::attach(&primary)?;
    let (admin, elsewhere) = (
        Session::connect(&primary.uri())?,
        Session::connect(&primary.uri_of("postgres", PASSWORD, "postgres"))?,
    );
    let bob = Session::connect(&replica.uri_of("bob", PASSWORD))?;
    let hide = "UPDATE pg_class SET relrowsecurity = true WHERE relname = 'secrets'";
    for (grant, session, loss) in [
        ("GRANT readers TO bob", &admin, "REVOKE readers FROM bob"),
        ("GRANT readers TO bob", &elsewhere, "REVOKE readers FROM bob"),
        ("ALTER ROLE bob SUPERUSER", &elsewhere, "ALTER ROLE bob NOSUPERUSER"),
        ("ALTER TABLE secrets OWNER TO bob", &admin, "REASSIGN OWNED BY bob TO heir"),
        ("GRANT readers TO bob", &admin, hide),
    ] {
        admin.sql(&format!("DELETE FROM secrets; DELETE FROM clock; {grant}"))?;
        replica.sync()?;
        admin.sql("INSERT INTO secrets VALUES ('before')")?;
        replica.sync()?;
        let query = "SELECT (SELECT string_agg(note, ',') FROM secrets), (SELECT count(*) FROM clock)";
        assert_eq!(bob.sql(query)?, "before|0");
        session.sql(loss)?;
        admin.sql("INSERT INTO secrets VALUES ('after'); INSERT INTO clock VALUES (1)")?;
        // No pause, so that a wrong version that lasts for a moment is met.
        let seen = loop {
            match bob.sql(query).unwrap_or_else(|error| format!("{error:#}")) {
                answer if answer == "before|0" && replica.is_running() => {}
                answer => break answer,
            }
        };
        assert!(seen.contains("permission denied") || seen.starts_with("<null>"), "after {loss}: {seen}");
    }
    replica.finish()
}

#[test]
fn a_change_of_roles_while_ingest_is_stopped_comes_with_the_rows() -> Result<()> {
    let primary = primary_with(&format!(
        "CREATE ROLE readers; CREATE ROLE bob LOGIN PASSWORD '{PASSWORD}' IN ROLE readers;
         CREATE TABLE secrets (note text); GRANT SELECT ON secrets TO readers"
    ))?;
    let mut ingest = Tailrace::ingest(&primary)?.started()?;
    let node = Tailrace::serve(&ingest)?.expecting(&["ingest"]).synced()?;
    let bob = Session::connect(&node.uri_of("bob", PASSWORD))?;
    ingest.stop()?;
    primary.sql("REVOKE readers FROM bob; INSERT INTO secrets VALUES ('after')")?;
    ingest.start()?;
    let seen = await_answer(&bob, "SELECT count(*) FROM secrets", "0")?;
    assert!(seen.contains("permission denied"), "{seen}");
    node.finish()?;
    ingest.finish()
}

#[test]
fn a_commit_that_waits_for_a_synchronous_standby_is_not_shown() -> Result<()> {
    let primary = primary_with("CREATE TABLE t (n int PRIMARY KEY)")?;
    let replica = Tailrace::attach(&primary)?;
    let admin = Session::connect(&primary.uri())?;
    let require = |standby: &str| {
        primary.sql(&format!(
            "ALTER SYSTEM SET synchronous_standby_names = '{standby}'; SELECT pg_reload_conf()"
        ))
    };
    require("absent")?;
    // Commits wait only once the checkpointer has the setting. The node might lag behind one that did not wait.
    primary.sql("CHECKPOINT")?;
    thread::scope(|scope| {
        // It commits once the setting has reached the primary's processes, and then waits.
        let writer = scope.spawn(|| {
            eventually("a commit waits", || {
                let began =
                    primary.sql("DELETE FROM t; INSERT INTO t VALUES (1); SHOW synchronous_standby_names")?;
                Ok(began.is_empty())
            })
        });
        let waits = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
        eventually("a commit waits", || Ok(admin.sql(waits)? == "1"))?;
        let (visible, end) =
            (admin.sql("SELECT count(*) FROM t")?, admin.sql("SELECT pg_current_wal_lsn()")?);
        eventually("the commit is sent", || {
            Ok(admin.sql(&format!("SELECT sent_lsn >= '{end}' FROM pg_stat_replication"))? == "t")
        })?;
        let reached = replica.sql(&format!("SELECT tailrace.wait_for_lsn('{end}', 500)"));
        let shown = replica.sql("SELECT count(*) FROM t");
        require("")?;
        ensure!((reached?, shown?) == ("f".into(), visible), "the node shows the commit");
        writer.join().expect("the writer does not panic")
    })?;
    replica.same_tables()?;
    replica.finish()
}

#[test]
fn a_unique_index_that_is_being_dropped_hides_no_row() -> Result<()> {
    let primary = primary_with(
        "CREATE TABLE users (id int PRIMARY KEY, badge int); CREATE UNIQUE INDEX one_badge ON users (badge);
         INSERT INTO users SELECT n, n FROM generate_series(1, 5000) n; ANALYZE users",
    )?;
    let replica = Tailrace::attach(&primary)?;
    let ready = "SELECT bool_and(state = 'ready') FROM tailrace.indexes";
    replica.until("the index is built", || Ok(replica.sql(ready)? == "t"))?;
    let (admin, node) = (Session::connect(&primary.uri())?, replica.session()?);
    let reader = || {
        let session = Session::connect(&primary.uri())?;
        session.sql("BEGIN; SELECT count(*) FROM users").map(|_| session)
    };
    thread::scope(|scope| {
        let first = reader()?;
        let dropper = scope.spawn(|| primary.sql("DROP INDEX CONCURRENTLY one_badge"));
        await_answer(&admin, "SELECT count(*) FROM pg_locks WHERE NOT granted", "0")?;
        let second = reader()?;
        drop(first);
        await_answer(&admin, "SELECT indislive FROM pg_index WHERE indexrelid = 'one_badge'::regclass", "t")?;
        admin.sql("INSERT INTO users VALUES (9999, 7)")?;
        let query = "SELECT count(*), (SELECT count(*) FROM users) FROM users WHERE badge = 7";
        let seen = await_answer(&node, query, "1|5000")?;
        drop(second);
        ensure!(seen == "2|5001", "{seen}");
        dropper.join().expect("the dropper does not panic")
    })?;
    replica.finish()
}

fn copies(replica: &Tailrace) -> Result<f64> {
    replica.same_tables()?;
    api::metric(replica.flag("--metrics-listen"), "tailrace_table_copies_total")
}

/// Swaps two tables' files, as code in C does after it has filled a new one.
fn swap(one: &str, other: &str) -> String {
    format!(
        "UPDATE pg_class c SET relfilenode = o.relfilenode FROM pg_class o
         WHERE (c.oid, o.oid) IN (('{one}'::regclass, '{other}'::regclass), ('{other}'::regclass, '{one}'::regclass));"
    )
}

fn refill(value: u32) -> String {
    format!("BEGIN; CREATE TABLE new AS SELECT {value} AS n; {} DROP TABLE new; COMMIT;", swap("t", "new"))
}

#[test]
fn a_table_is_copied_for_a_new_file_only_if_that_has_other_rows() -> Result<()> {
    let primary: Postgres = primary_with(
        "CREATE TABLE t AS SELECT generate_series(1, 100) AS n; CREATE TABLE empty (n int);
         CREATE TABLE keyed (id int PRIMARY KEY); INSERT INTO keyed VALUES (2), (1); CREATE SCHEMA repack",
    )?;
    let mut replica = Tailrace::run(&primary)?.listening("--metrics-listen")?.synced()?;
    let repacked = format!("repack.table_{}", primary.sql("SELECT 't'::regclass::oid")?);
    primary.sql(&format!("CREATE TABLE {repacked} AS TABLE t; CREATE TABLE other AS SELECT 7 AS n"))?;
    let before = copies(&replica)?;
    for harmless in [
        &format!("BEGIN; {} DROP TABLE {repacked}; COMMIT", swap("t", &repacked)),
        "VACUUM FULL t, empty",
        "CLUSTER keyed USING keyed_pkey",
        "TRUNCATE keyed; INSERT INTO keyed VALUES (3); BEGIN; SAVEPOINT s; TRUNCATE keyed; INSERT INTO keyed VALUES (4); END",
    ] {
        primary.sql(harmless)?;
        assert_eq!(copies(&replica)?, before, "{harmless}");
    }
    for change in [refill(1), format!("TRUNCATE t; {}", refill(2)), swap("t", "other")] {
        primary.sql(&change)?;
        replica.same_tables()?;
    }
    replica.stop()?;
    primary.sql(&format!("{} VACUUM FULL t; GRANT SELECT ON t TO PUBLIC", refill(3)))?;
    replica.start()?;
    replica.same_tables()?;
    replica.finish()
}

#[test]
fn a_stream_of_findings_does_not_hold_nodes_back() -> Result<()> {
    let primary = primary_with("CREATE ROLE busy; CREATE TABLE t (n int); CREATE TABLE staging (n int)")?;
    let replica = Tailrace::attach(&primary)?;
    let (node, is_over) = (replica.session()?, AtomicBool::new(false));
    thread::scope(|scope| {
        let churn = scope.spawn(|| {
            let session = Session::connect(&primary.uri())?;
            while !is_over.load(SeqCst) {
                session
                    .sql("ALTER ROLE busy CONNECTION LIMIT 5; TRUNCATE staging; INSERT INTO t VALUES (1)")?;
            }
            Ok(())
        });
        let moves =
            (0..5).try_fold("0".to_owned(), |seen, _| await_answer(&node, "SELECT count(*) FROM t", &seen));
        is_over.store(true, SeqCst);
        moves.and(churn.join().expect("the writer does not panic"))
    })?;
    replica.same_tables()?;
    replica.finish()
}

#[test]
fn a_sequence_shows_the_primarys_value_or_is_refused() -> Result<()> {
    let primary = primary_with("CREATE SEQUENCE ids")?;
    let replica = Tailrace::run(&primary)?.expecting(&["primary"]).synced()?;
    let (admin, node) = (Session::connect(&primary.uri())?, replica.session()?);
    node.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; PREPARE last AS SELECT last_value FROM ids")?;
    // Most calls write no WAL.
    for query in ["EXECUTE last", "SELECT last_value FROM pg_sequences"].repeat(2) {
        assert_eq!(admin.sql("SELECT nextval('ids')")?, node.sql(query)?);
    }
    node.sql("COMMIT")?;
    primary.control(&["stop"])?;
    let refusal = node.refusal("EXECUTE last")?;
    assert!(refusal.starts_with("0A000") && refusal.contains("on the primary"), "{refusal}");
    replica.finish()
}

#[test]
fn a_function_asks_for_its_own_sequence_and_a_list_for_all_at_once() -> Result<()> {
    let primary = logging_primary_with(
        "DO $$ BEGIN FOR n IN 1..300 LOOP EXECUTE format('CREATE SEQUENCE s%s; SELECT setval(''s%1$s'', %1$s)', n); END LOOP; END $$;
         CREATE SEQUENCE locked; CREATE ROLE stranger;
         CREATE FUNCTION inlined(regclass) RETURNS bigint LANGUAGE sql AS 'SELECT pg_sequence_last_value($1)'",
    )?;
    let replica = Tailrace::attach(&primary)?;
    let (admin, node) = (Session::connect(&primary.uri())?, replica.session()?);
    let logged = |text: &str| anyhow::Ok(std::fs::read_to_string(primary.log_path())?.matches(text).count());
    admin.sql("BEGIN; DROP SEQUENCE locked")?;
    replica.same(
        "SELECT pg_sequence_last_value('s1'), inlined('s2');
         SELECT last_value FROM pg_sequences WHERE sequencename = 's3';
         SET jit = on; SET jit_above_cost = 0; SELECT pg_sequence_last_value('s4')",
    )?;
    assert_eq!(logged("is_called FROM")?, 4);
    replica.same("SELECT sequencename, last_value FROM pg_sequences WHERE sequencename <> 'locked'")?;
    let round_trips = logged("SET LOCAL lock_timeout = 200")?;
    assert!(round_trips < 60, "{round_trips}");
    let refusal = node.refusal("TABLE pg_sequences")?;
    assert!(refusal.starts_with("0A000") && refusal.contains("locked"), "{refusal}");
    admin.sql("ROLLBACK; SELECT nextval(seqrelid) FROM pg_sequence")?;
    replica.same("TABLE pg_sequences; SET ROLE stranger; TABLE pg_sequences")?;
    let peek = "SET ROLE stranger; SELECT pg_sequence_last_value('s1')";
    assert_eq!(node.sql(peek).ok(), admin.sql(peek).ok());
    replica.finish()
}
