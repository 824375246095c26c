//! A session's state follows it or holds it, and never reaches another.

use anyhow::Result;
use tailrace_e2e::Session;
use tailrace_testkit::PASSWORD;

use super::{PATIENT, Rig};
use crate::fixtures::mentions;

const READ: &str = "node/read";
const HELD: &str = "primary/session_state";

/// Every session gets the same connection to each server.
fn one_connection(script: &str) -> Result<Rig> {
    Rig::with(script, "", &format!("{PATIENT}, poolSize: 1"))
}

#[test]
fn settings_follow_their_session_as_on_the_primary() -> Result<()> {
    let rig = one_connection(
        "CREATE ROLE clerk; CREATE SCHEMA sales;
         CREATE FUNCTION sign_in(who text) RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.who', who, false) $$;
         CREATE FUNCTION begin_work() RETURNS void LANGUAGE plpgsql AS $$ BEGIN PERFORM sign_in('nested'); END $$;
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN SET app.last = 'fired'; RETURN NULL; END $$;
         CREATE TRIGGER noted AFTER DELETE ON marks EXECUTE FUNCTION note();
         CREATE FUNCTION purge() RETURNS void LANGUAGE sql AS 'DELETE FROM marks';",
    )?;
    let shared =
        "SELECT current_user, session_user, current_setting('TimeZone'), current_setting('search_path'),
                         current_setting('application_name'), '2001-02-03'::date, 1::float8 / 3";
    let custom = "SELECT current_setting('app.who', true), current_setting('app.last', true), current_setting('work_mem'),
                         current_setting('app.later', true), current_setting('default_transaction_read_only')";
    let (ours, oracle, other) =
        (rig.proxy.session()?, Session::connect(&rig.primary.uri())?, rig.proxy.session()?);
    let untouched = [oracle.sql(shared)?, oracle.sql(custom)?];
    let steps = [
        "SET TIME ZONE 'Asia/Tokyo'; SET DateStyle = German; SET extra_float_digits = -5",
        "SET search_path = sales, \"it's\", public",
        "BEGIN; SET application_name = 'undone'; SET work_mem = '7MB'; ROLLBACK",
        "BEGIN; SET LOCAL app.who = 'briefly'; COMMIT",
        "BEGIN; SAVEPOINT a; SET TimeZone = 'UTC'; ROLLBACK TO a; SET work_mem = '9MB'; COMMIT",
        "SELECT set_config('app.who', E'O''Neil \\\\ é; --', false)",
        "SELECT sign_in('direct')",
        "SELECT begin_work()",
        "DELETE FROM marks",
        "DO $$ BEGIN PERFORM set_config('app.who', 'block', false); END $$",
        "RESET app.last",
        "SELECT purge()",
        "PREPARE named AS SELECT set_config('app.later', $1, false)",
        "EXECUTE named('prepared')",
        "DEALLOCATE named",
        "SET default_transaction_read_only = off",
        "BEGIN READ ONLY; SET LOCAL app.other = 1; COMMIT",
        "SET ROLE clerk",
        "RESET ALL",
        "RESET ROLE; SET SESSION AUTHORIZATION clerk",
        "DISCARD ALL",
    ];
    for step in steps {
        assert_eq!(ours.sql(step)?, oracle.sql(step)?);
        for route in ["", "/* tailrace: primary */"] {
            for (query, untouched) in [shared, custom].iter().zip(&untouched) {
                let query = format!("{route} {query}");
                assert_eq!(other.sql(&query)?, *untouched, "after {step}");
                assert_eq!(ours.sql(&query)?, oracle.sql(&query)?, "after {step}");
            }
        }
        let is_held = step.starts_with("PREPARE") || step.starts_with("EXECUTE");
        rig.expect_routes(&ours, &[(shared, if is_held { HELD } else { READ })])?;
    }
    rig.finish()
}

#[test]
fn row_security_by_a_variable_holds_on_nodes() -> Result<()> {
    let rig = one_connection(&format!(
        "CREATE ROLE app LOGIN PASSWORD '{PASSWORD}'; GRANT SELECT ON notes TO app;
         ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON notes USING (id = current_setting('app.tenant', true)::int);"
    ))?;
    let connect = || Session::connect(&rig.proxy.uri_of("app", PASSWORD));
    let (first, second, none) = (connect()?, connect()?, connect()?);
    first.sql("SET app.tenant = 1")?;
    second
        .call(async |client| client.execute("SELECT set_config('app.tenant', $1, false)", &[&"2"]).await)?;
    for _ in 0..3 {
        for (session, rows, route) in
            [(&first, "1", READ), (&second, "2", READ), (&none, "", "primary/setting")]
        {
            assert_eq!(session.sql("SELECT id FROM notes")?, rows);
            rig.expect_routes(session, &[("SELECT id FROM notes", route)])?;
        }
    }
    rig.finish()
}

#[test]
fn state_that_cannot_move_holds_a_session_for_as_long_as_it_lasts() -> Result<()> {
    let rig =
        one_connection("CREATE FUNCTION take() RETURNS void LANGUAGE sql AS 'SELECT pg_advisory_lock(2)';")?;
    let (session, other) = (rig.proxy.session()?, rig.proxy.session()?);
    let cases = [
        ("CREATE TEMP TABLE notes AS SELECT 5 AS a", "TABLE notes", "5", "DROP TABLE notes"),
        (
            "SELECT pg_advisory_lock(1)",
            "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'",
            "1",
            "SELECT pg_advisory_unlock(1)",
        ),
        (
            "SELECT take()",
            "SELECT objid FROM pg_locks WHERE locktype = 'advisory'",
            "2",
            "SELECT pg_advisory_unlock_all()",
        ),
        ("LISTEN news", "SELECT pg_listening_channels()", "news", "UNLISTEN *"),
        ("PREPARE six AS SELECT 6", "EXECUTE six", "6", "DEALLOCATE six"),
        ("DECLARE a CURSOR WITH HOLD FOR SELECT 7", "FETCH a", "7", "CLOSE a"),
    ];
    for (make, query, answer, undo) in cases {
        session.sql(make)?;
        rig.expect_routes(&other, &[("UPDATE marks SET n = n", "primary/write"), ("TABLE notes", READ)])?;
        rig.expect_routes(&session, &[("TABLE marks", HELD)])?;
        assert_eq!((session.sql(query)?.as_str(), rig.metric("pinned_clients")?), (answer, 1.0));
        session.sql(undo)?;
        rig.expect_routes(&session, &[("TABLE marks", READ)])?;
    }
    session.sql("BEGIN; CREATE TEMP TABLE brief (a int) ON COMMIT DROP; COMMIT")?;
    rig.expect_routes(&session, &[("TABLE marks", READ)])?;

    session.sql("SELECT setseed(0.5)")?;
    rig.expect_routes(&session, &[("TABLE marks", HELD)])?;

    session.sql("SELECT pg_advisory_lock(3)")?;
    drop(session);
    rig.proxy.until("the lock goes with its session", || {
        Ok(other.sql("SELECT pg_try_advisory_xact_lock(3)")? == "t")
    })?;
    rig.finish()
}

#[test]
fn a_sequences_last_value_is_the_sessions_own_or_an_error() -> Result<()> {
    let rig = one_connection("CREATE SEQUENCE ids;")?;
    let (session, other) = (rig.proxy.session()?, rig.proxy.session()?);
    session.sql("SELECT nextval('ids')")?;
    assert_eq!(session.sql("SELECT lastval()")?, "1");
    let third = rig.proxy.session()?;
    other.sql("SELECT nextval('ids')")?;
    mentions(&third.refusal("SELECT currval('ids')")?, &["55000"])?;
    assert_eq!(session.sql("SELECT currval('ids')")?, "1");
    rig.finish()
}

#[test]
fn many_sessions_share_few_connections() -> Result<()> {
    let rig = Rig::with("", "", &format!("{PATIENT}, poolSize: 3"))?;
    let sessions = (0..20).map(|_| rig.proxy.session()).collect::<Result<Vec<_>>>()?;
    let mut backends = std::collections::BTreeSet::new();
    for session in &sessions {
        backends.insert(session.sql("BEGIN; UPDATE marks SET n = n + 1; SELECT pg_backend_pid(); COMMIT")?);
    }
    assert!(backends.len() <= 3, "{backends:?}");
    assert_eq!((sessions[0].sql("SELECT max(n) FROM marks")?.as_str(), rig.metric("clients")?), ("22", 20.0));
    rig.finish()
}

#[test]
fn a_new_session_gets_its_roles_new_defaults() -> Result<()> {
    let rig = Rig::new("")?;
    let style = "SELECT current_setting('IntervalStyle')";
    assert_eq!(rig.proxy.sql(style)?, "postgres");
    rig.primary.sql("ALTER ROLE postgres SET IntervalStyle = iso_8601")?;
    assert_eq!(rig.proxy.sql(style)?, "iso_8601");
    rig.replica.sync()?;
    rig.expect_routes(&rig.proxy.session()?, &[(style, READ)])?;
    assert_eq!(rig.proxy.sql(style)?, "iso_8601");
    rig.finish()
}

#[test]
fn a_prepared_statement_keeps_its_own_sessions_constants() -> Result<()> {
    let rig = one_connection("")?;
    let prepare = |zone: &str| {
        let session = rig.proxy.session()?;
        session.sql(&format!("SET TimeZone = '{zone}'"))?;
        let sql = "SELECT extract(epoch FROM timestamptz '1970-01-02')::int";
        let statement = session.call(async |client| client.prepare(sql).await)?;
        anyhow::Ok((session, statement))
    };
    for ((session, statement), hours) in [prepare("UTC")?, prepare("Asia/Tokyo")?].iter().zip([24, 15]) {
        assert_eq!(
            session.call(async |client| client.query_one(statement, &[]).await?.try_get::<_, i32>(0))?,
            hours * 3600
        );
    }
    rig.finish()
}

#[test]
fn settings_that_a_server_refuses_cost_others_nothing() -> Result<()> {
    let rig = one_connection(
        "CREATE ROLE brief; SET allow_in_place_tablespaces = on; CREATE TABLESPACE fast LOCATION '';",
    )?;
    let (session, other) = (rig.proxy.session()?, rig.proxy.session()?);
    let backends = || {
        [" primary", " node"]
            .map(|route| other.sql(&format!("/* tailrace:{route} */ SELECT pg_backend_pid()")).ok())
    };
    session.sql("SET default_tablespace = fast")?;
    rig.expect_routes(&session, &[("TABLE marks", "primary/node_error")])?;
    session.sql("SET ROLE brief")?;
    let before = backends();
    rig.primary.sql("DROP ROLE brief")?;
    mentions(&session.refusal("RESET ROLE")?, &["28000", "no longer hold", "brief"])?;
    assert_eq!(backends(), before);
    rig.finish()
}

#[test]
fn no_plan_carries_one_sessions_values_to_another() -> Result<()> {
    let rig = one_connection(
        "CREATE FUNCTION tenant() RETURNS int IMMUTABLE LANGUAGE sql AS $$ SELECT current_setting('app.tenant')::int $$;
         CREATE FUNCTION marked() RETURNS bigint IMMUTABLE LANGUAGE sql AS 'SELECT count(*) FROM marks';",
    )?;
    let prepare = |tenant: i32| {
        let session = rig.proxy.session()?;
        session.sql(&format!("SET app.tenant = {tenant}"))?;
        let texts = ["SELECT tenant()", "/* tailrace: primary */ SELECT tenant()"];
        let statements = texts.map(|sql| session.call(async |client| client.prepare(sql).await));
        anyhow::Ok((tenant, session, statements.into_iter().collect::<Result<Vec<_>>>()?))
    };
    for (tenant, session, statements) in [prepare(1)?, prepare(2)?] {
        for statement in &statements {
            assert_eq!(
                session.call(async |client| client.query_one(statement, &[]).await?.try_get::<_, i32>(0))?,
                tenant
            );
        }
        for count in 0..10 {
            session.sql(if count == 0 { "DELETE FROM marks" } else { "INSERT INTO marks VALUES (1)" })?;
            assert_eq!(
                session.sql("SELECT tenant(), marked() FROM notes WHERE id = 1")?,
                format!("{tenant}|{count}")
            );
        }
    }
    rig.finish()
}
