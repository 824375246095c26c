//! Where each kind of statement runs.

use std::process::Command;

use anyhow::Result;
use nix::sys::signal::Signal;
use tailrace_e2e::{Session, Tailrace, run_to_end};
use tailrace_testkit::{PASSWORD, pg_bin};

use super::{PATIENT, PORT, Rig, port_of};
use crate::fixtures::{NOTES, joined, mentions, primary_with};

const READ: &str = "node/read";

const OBJECTS: &str = "
    CREATE SEQUENCE counter;
    CREATE UNLOGGED TABLE scratch AS SELECT 1 AS a;
    CREATE TABLE audit_log AS SELECT 1 AS a;
    CREATE TABLE parts (a int) PARTITION BY LIST (a);
    CREATE TABLE kept_part PARTITION OF parts FOR VALUES IN (1);
    CREATE TABLE audit_part PARTITION OF parts FOR VALUES IN (2);
    CREATE FUNCTION touch() RETURNS int LANGUAGE sql AS 'INSERT INTO marks VALUES (7) RETURNING n';
    CREATE FUNCTION noisy(int, int) RETURNS bool LANGUAGE sql AS 'SELECT touch() > 0';
    CREATE FUNCTION noisy_sum(int, int) RETURNS int LANGUAGE sql AS 'SELECT $1 + touch()';
    CREATE FUNCTION total() RETURNS bigint STABLE LANGUAGE sql AS 'SELECT count(*) FROM notes';
    CREATE FUNCTION standard() RETURNS bigint STABLE BEGIN ATOMIC SELECT total(); END;
    CREATE FUNCTION of_scratch() RETURNS bigint STABLE BEGIN ATOMIC SELECT count(*) FROM scratch; END;
    CREATE FUNCTION fibs() RETURNS int STABLE LANGUAGE sql AS 'SELECT touch()';
    CREATE FUNCTION opaque() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
    CREATE FUNCTION twice(a int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 2 * a; END';
    CREATE FUNCTION hides(a int) RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS 'BEGIN RETURN (SELECT count(*) FROM scratch); EXCEPTION WHEN OTHERS THEN RETURN -1; END';
    CREATE FUNCTION chance(a float8 DEFAULT random()) RETURNS float8 STABLE LANGUAGE sql AS 'SELECT a';
    CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
    CREATE FOREIGN TABLE outside (a int) SERVER files OPTIONS (filename '/dev/null');
    CREATE OPERATOR === (FUNCTION = noisy, LEFTARG = int, RIGHTARG = int);
    CREATE AGGREGATE noisy_total(int) (SFUNC = noisy_sum, STYPE = int, INITCOND = '0');
    CREATE DOMAIN lucky AS int CHECK (random() < 2);
    CREATE VIEW plain AS SELECT id FROM notes;
    CREATE VIEW shuffled AS SELECT id, random() FROM plain;
    CREATE VIEW locked AS SELECT id FROM notes FOR SHARE;
    CREATE SCHEMA other;
    CREATE VIEW other.plain AS SELECT id FROM shuffled;
    CREATE TABLE guarded AS SELECT 1 AS a;
    ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
    CREATE POLICY by_chance ON guarded USING (random() < 2);
    CREATE ROLE reader;
    GRANT SELECT ON guarded, notes TO reader;";

#[test]
fn only_what_is_proven_goes_to_a_node() -> Result<()> {
    let rig = Rig::with(OBJECTS, "tables: {exclude: ['public.audit_*']}", PATIENT)?;
    let session = rig.proxy.session()?;
    let reads = [
        "SELECT 1",
        "SELECT * FROM notes JOIN plain USING (id) WHERE body LIKE 'note%' || 1 ORDER BY now()",
        "WITH a AS (TABLE marks) SELECT count(*), 'nextval(1); DELETE' FROM a",
        "VALUES (current_user, current_setting('TimeZone'), pg_typeof(1))",
        "SELECT total(), standard(), twice(id) FROM notes",
        "SELECT 1; TABLE kept_part",
        "EXPLAIN ANALYZE TABLE notes",
        "TABLE guarded",
    ];
    rig.expect_routes(&session, &reads.map(|sql| (sql, READ)))?;
    let to_primary: &[(&str, &[&str])] = &[
        (
            "write",
            &[
                "INSERT INTO marks VALUES (1)",
                "WITH gone AS (DELETE FROM marks WHERE n = 1 RETURNING n) TABLE gone",
                "SELECT 1; UPDATE marks SET n = n",
                "EXPLAIN ANALYZE DELETE FROM marks WHERE false",
                "SELECT 1 AS a INTO made",
                "NOTIFY anyone",
            ],
        ),
        (
            "row_lock",
            &["TABLE notes FOR UPDATE", "SELECT * FROM (TABLE notes FOR KEY SHARE) a", "TABLE locked"],
        ),
        ("sequence", &["SELECT nextval('counter')", "TABLE counter"]),
        (
            "volatile_function",
            &[
                "SELECT random()",
                "SELECT touch()",
                "SELECT pg_advisory_xact_lock(1)",
                "TABLE shuffled",
                "SELECT 1 === 2",
                "SELECT fibs()",
                "SELECT chance()",
                "SELECT noisy_total(1)",
                "SELECT 1::lucky",
                "SELECT * FROM notes WHERE false AND EXISTS (SELECT FROM marks ORDER BY clock_timestamp())",
                "SELECT * FROM notes TABLESAMPLE SYSTEM (50)",
            ],
        ),
        ("unknown_function", &["SELECT opaque()"]),
        (
            "table",
            &[
                "TABLE scratch",
                "TABLE audit_log",
                "TABLE outside",
                "TABLE parts",
                "SELECT of_scratch()",
                "SELECT hides(id) FROM notes",
            ],
        ),
        (
            "server_state",
            &[
                "SELECT count(*) FROM pg_stat_activity",
                "SELECT count(*) FROM information_schema.tables",
                "SELECT txid_current()",
                "SELECT pg_backend_pid()",
                "SELECT version()",
                "SHOW max_connections",
            ],
        ),
        (
            "setting",
            &["SELECT current_setting('max_connections')", "SELECT current_setting('app.unset', true)"],
        ),
        ("refused", &["SELECT ctid, xmin FROM notes"]),
    ];
    for (reason, texts) in to_primary {
        texts
            .iter()
            .try_for_each(|sql| rig.expect_routes(&session, &[(sql, &format!("primary/{reason}"))]))?;
    }
    assert_eq!(session.sql("SELECT hides(id) FROM notes LIMIT 1")?, "1");
    assert_eq!(rig.primary.sql("SELECT count(*) FROM marks WHERE n = 7")?, "4");

    // The same text means something else to another role, and under another path.
    rig.expect_routes(
        &session,
        &[
            ("SELECT * FROM parts WHERE a = 1", READ),
            ("TABLE plain", READ),
            ("SET search_path = other, public", "primary/setting"),
            ("TABLE plain", "primary/volatile_function"),
            ("SET ROLE reader", "primary/setting"),
            ("TABLE guarded", "primary/volatile_function"),
            ("TABLE notes", READ),
        ],
    )?;

    let copied = rig.proxy.routes()?["primary/table"];
    rig.proxy.same("COPY scratch TO STDOUT; COPY audit_log TO STDOUT; COPY kept_part TO STDOUT")?;
    assert_eq!(rig.proxy.routes()?["primary/table"], copied + 2);

    let unparsed = rig.proxy.routes()?.get("primary/unparsed").copied();
    mentions(&session.refusal("SELEC 1")?, &["42601"])?;
    // The driver returns at the error, and a statement is counted only once the server is ready again.
    session.sql("SELECT 1")?;
    assert_eq!((unparsed, rig.proxy.routes()?["primary/unparsed"]), (None, 1));
    rig.finish()
}

#[test]
fn a_table_that_is_being_copied_is_read_on_the_primary() -> Result<()> {
    let rig = Rig::new("")?;
    let (session, blocker) = (rig.proxy.session()?, Session::connect(&rig.primary.uri())?);
    // While ingest stands still, the rewrite commits and a lock gets in the way of the copy.
    rig.replica.signal(Signal::SIGSTOP)?;
    session.sql("ALTER TABLE marks ALTER n TYPE bigint")?;
    blocker.sql("BEGIN; LOCK marks")?;
    rig.replica.signal(Signal::SIGCONT)?;
    let copying = "SELECT state FROM tailrace.tables WHERE table_name = 'marks'";
    rig.replica.until("the copy is due", || Ok(rig.replica.sql(copying)? == "copying"))?;
    rig.expect_routes(&session, &[("TABLE notes", READ)])?;
    std::thread::scope(|scope| {
        let read = scope.spawn(|| rig.route(&session, "TABLE marks"));
        let waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND query LIKE 'TABLE marks%'";
        rig.proxy.until("the read waits on the primary", || Ok(rig.primary.sql(waiting)? == "1"))?;
        blocker.sql("COMMIT")?;
        assert_eq!(joined(read)?, "primary/table");
        anyhow::Ok(())
    })?;
    rig.replica.sync()?;
    rig.expect_routes(&session, &[("TABLE marks", READ)])?;
    rig.finish()
}

#[test]
fn only_transactions_that_are_declared_read_only_go_to_a_node() -> Result<()> {
    let rig = Rig::new("")?;
    let session = rig.proxy.session()?;
    let stays = "primary/transaction";
    rig.expect_routes(
        &session,
        &[
            ("BEGIN", stays),
            ("TABLE notes", stays),
            ("COMMIT", stays),
            ("BEGIN ISOLATION LEVEL SERIALIZABLE READ ONLY", stays),
            ("TABLE notes", stays),
            ("COMMIT", stays),
            ("BEGIN READ ONLY", READ),
            ("DECLARE a CURSOR FOR TABLE notes", READ),
            ("FETCH 2 FROM a", READ),
            ("END", READ),
            ("SET default_transaction_read_only = on", "primary/setting"),
            ("BEGIN", READ),
            ("TABLE notes", READ),
            ("ROLLBACK", READ),
            ("BEGIN READ WRITE", stays),
            ("ROLLBACK", stays),
            ("RESET ALL", "primary/setting"),
            ("BEGIN READ ONLY; SET LOCAL app.mood = 'new'; END", "primary/setting"),
            ("SET standard_conforming_strings = off", "primary/setting"),
            ("TABLE notes", "primary/unparsed"),
            ("RESET ALL", "primary/unparsed"),
        ],
    )?;

    // One that has no lasting snapshot moves when it must, with its settings and savepoints.
    rig.expect_routes(
        &session,
        &[
            ("BEGIN READ ONLY", READ),
            ("SET LOCAL app.mood = 'calm'", READ),
            ("SAVEPOINT a", READ),
            ("TABLE notes", READ),
            ("SELECT count(*) FROM pg_locks", "primary/server_state"),
            ("ROLLBACK TO a", stays),
        ],
    )?;
    assert_eq!(
        session.sql("SELECT current_setting('app.mood'), current_setting('transaction_read_only')")?,
        "calm|on"
    );
    mentions(&session.refusal("DELETE FROM notes")?, &["25006"])?;
    session.sql("ROLLBACK")?;
    for _ in 0..2 {
        let began = session.sql("BEGIN READ ONLY").and(session.sql("SELECT current_timestamp"))?;
        assert_eq!(session.sql("SELECT now() FROM pg_database LIMIT 1; COMMIT")?, began);
    }

    rig.expect_routes(
        &session,
        &[("BEGIN READ ONLY ISOLATION LEVEL REPEATABLE READ", READ), ("TABLE marks", READ)],
    )?;
    rig.primary.sql("DELETE FROM marks")?;
    rig.replica.sync()?;
    assert_eq!(session.sql("SELECT count(*) FROM marks WHERE random() < 2")?, "3");
    mentions(
        &session.refusal("SELECT count(*) FROM pg_locks")?,
        &["0A000", "needs the primary", "tailrace.route"],
    )?;
    mentions(&session.refusal("SELECT 1")?, &["25P02"])?;
    rig.expect_routes(&session, &[("ROLLBACK", READ), ("INSERT INTO marks VALUES (1)", "primary/write")])?;
    rig.finish()
}

#[test]
fn a_comment_or_a_setting_overrides_the_route() -> Result<()> {
    let rig = Rig::new("")?;
    let session = rig.proxy.session()?;
    rig.expect_routes(
        &session,
        &[
            ("/* tailrace: primary */ TABLE notes", "primary/override"),
            ("SELECT '/* tailrace: primary */'", READ),
            ("-- tailrace: node\nSELECT random()", "node/override"),
            ("/* tailrace: node */ DELETE FROM marks", "primary/write"),
            ("SET tailrace.route = 'primary'", "primary/setting"),
            ("TABLE notes", "primary/override"),
            ("/* tailrace: node */ TABLE notes", "node/override"),
            ("SET tailrace.route = node", "primary/setting"),
            ("SELECT count(*) FROM pg_stat_activity", "node/override"),
            ("RESET tailrace.route", "primary/setting"),
            ("TABLE notes", READ),
        ],
    )?;
    rig.primary.sql(&format!(
        "CREATE ROLE writer LOGIN PASSWORD '{PASSWORD}'; ALTER ROLE writer SET tailrace.route = 'primary'"
    ))?;
    rig.expect_routes(
        &Session::connect(&rig.proxy.uri_of("writer", PASSWORD))?,
        &[("SELECT 1", "primary/override")],
    )?;
    rig.finish()
}

#[test]
fn a_session_can_ask_why() -> Result<()> {
    let rig = Rig::new("")?;
    let mut psql = Command::new(pg_bin().join("psql"));
    psql.arg("-X").arg(rig.proxy.uri());
    for sql in
        ["SET tailrace.explain_route = on", "SELECT 1", "SELECT random()", "SET tailrace.route = 'nod'"]
    {
        psql.args(["-c", sql]);
    }
    let on_node = format!("ran on the node at {} (read)", rig.replica.flag("--listen"));
    let on_primary = "ran on the primary (volatile_function): it calls a volatile function";
    mentions(&run_to_end(&mut psql)?.stderr, &[&on_node, on_primary, "tailrace.route is ignored"])?;
    rig.finish()
}

#[test]
fn run_has_a_proxy_too_and_graphs_answer_through_it() -> Result<()> {
    let primary = primary_with(&format!("{NOTES} CREATE TABLE links (a int, b int)"))?;
    let config = format!(
        "proxy: {{{PATIENT}}}
graphs:
- name: web
  nodes: [{{table: notes}}]
  edges: [{{table: links, from: {{column: a, table: notes}}, to: {{column: b, table: notes}}}}]"
    );
    let replica = Tailrace::run(&primary)?.with_config(&config)?.listening("--proxy-listen")?;
    let replica = replica.listening("--metrics-listen")?.synced()?;
    replica.await_nodes(1)?;
    let session =
        Session::connect(&replica.uri().replace(replica.flag("--listen"), replica.flag("--proxy-listen")))?;
    session.sql("INSERT INTO links VALUES (1, 2), (2, 3)")?;
    assert_eq!(session.sql("SELECT count(*) FROM tailrace_graph.traverse('web', 'notes', '1')")?, "3");
    let matched = "SELECT count(*) FROM tailrace_graph.gql('web', 'MATCH (a)-[]->(b) RETURN b.body')";
    assert_eq!((session.sql(matched)?.as_str(), session.sql(PORT)?.as_str()), ("2", port_of(&replica)));
    replica.finish()
}

#[test]
fn a_late_refusal_or_a_full_pool_sends_a_read_to_the_primary() -> Result<()> {
    let script = "CREATE FUNCTION late(a int, b int) RETURNS bool IMMUTABLE LANGUAGE plpgsql
                  AS 'BEGIN IF a = b THEN RETURN random() < 2; END IF; RETURN true; END';";
    let rig = Rig::with(script, "", &format!("{PATIENT}, poolSize: 1"))?;
    let (session, occupant) = (rig.proxy.session()?, rig.proxy.session()?);
    let rows =
        |count: u32, more: &str| format!("SELECT repeat('x', 1000){more} FROM generate_series(1, {count}) g");
    rig.expect_routes(
        &session,
        &[
            (&format!("{}; SELECT random()", rows(200, "")), "primary/volatile_function"),
            (&format!("{}; SELECT clock_timestamp()", rows(5000, "")), "primary/pipeline"),
            (&rows(200, ", late(g, 200)"), "primary/volatile_function"),
            (&format!("SELECT 1; {}", rows(5000, "")), READ),
        ],
    )?;
    mentions(&session.refusal("SELECT nothing")?, &["42703"])?;
    occupant.sql("BEGIN READ ONLY")?;
    session.sql("SELECT 1")?;
    assert_eq!(rig.proxy.routes()?["primary/error"], 1);
    rig.expect_routes(&session, &[("TABLE marks", "primary/pool_full")])?;
    occupant.sql("COMMIT")?;
    rig.expect_routes(&session, &[("TABLE marks", READ)])?;
    rig.finish()
}
