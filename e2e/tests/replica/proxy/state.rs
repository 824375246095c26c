//! State that no statement's text shows: it follows its session or pins it, however it was made.

use anyhow::Result;
use tailrace_e2e::Session;

use super::{
    PATIENT, Rig,
    raw::{Raw, parse, query, sync},
};

const READ: &str = "node/read";
const HELD: &str = "primary/session_state";

const CODE: &str = r#"
    CREATE EXTENSION pg_trgm; CREATE ROLE clerk; CREATE SCHEMA sales;
    CREATE FUNCTION stable_limit(real) RETURNS real STABLE LANGUAGE c AS '$libdir/pg_trgm', 'set_limit';
    CREATE FUNCTION alias(text, text, bool) RETURNS text IMMUTABLE LANGUAGE internal AS 'set_config_by_name';
    CREATE FUNCTION fixed() RETURNS text IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RETURN set_config('app.a', 'fixed', false); END $$;
    CREATE FUNCTION with_clause() RETURNS int IMMUTABLE SET app.a = 'x' LANGUAGE sql AS 'SELECT 1';
    CREATE FUNCTION enter() RETURNS void LANGUAGE plpgsql AS $$ BEGIN /* Update it. */ SET ROLE clerk; END $$;
    CREATE FUNCTION quoted() RETURNS void LANGUAGE plpgsql AS $$ BEGIN SET "App"."a" = 'quoted'; END $$;
    CREATE FUNCTION run(code text) RETURNS int LANGUAGE plpgsql AS $$ BEGIN EXECUTE code; RETURN 1; END $$;
    CREATE FUNCTION remember() RETURNS int LANGUAGE plpgsql AS $$ BEGIN EXECUTE 'PREPARE recall AS SELECT 1'; RETURN 1; END $$;
    CREATE FUNCTION logged() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN EXECUTE format('UPDATE %I SET n = n', TG_ARGV[0]); RETURN NULL; END $$;
    CREATE VIEW in_sales AS SELECT set_config('search_path', 'sales, public', false);
    CREATE VIEW locker AS SELECT pg_try_advisory_lock(7);
    CREATE VIEW starter AS SELECT remember();
    CREATE TABLE defaulted (a text DEFAULT set_config('app.a', 'default', false));
    CREATE TABLE audited (id serial); CREATE TRIGGER audit AFTER INSERT ON audited EXECUTE FUNCTION logged('marks');
    CREATE DOMAIN checked AS text CHECK (set_config('app.a', VALUE, false) <> '');"#;

/// What can set a variable of any name, and what reaches that only through the catalog.
const COMPUTING: &str = "
    CREATE FUNCTION put(key text, value text) RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.' || key, value, false) $$;
    CREATE OPERATOR <=> (FUNCTION = put, LEFTARG = text, RIGHTARG = text);
    CREATE FUNCTION putting() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM put('b', 'trigger'); RETURN NULL; END $$;
    CREATE VIEW computed AS SELECT set_config(lower('APP.B'), 'view', false);
    CREATE TABLE parent (id int PRIMARY KEY); INSERT INTO parent VALUES (1), (2);
    CREATE TABLE child (id int REFERENCES parent ON DELETE CASCADE) PARTITION BY LIST (id);
    CREATE TABLE part PARTITION OF child DEFAULT; INSERT INTO child VALUES (1), (2);
    CREATE TRIGGER putting AFTER DELETE ON part FOR EACH ROW EXECUTE FUNCTION putting();";

const PROBES: [&str; 3] = [
    "SELECT current_user, current_setting('search_path'), word % 'poster child' FROM (VALUES ('postgres')) v (word)",
    "SELECT current_setting('app.a', true) IS NULL, current_setting('app.a', true), current_setting('app.b', true),
            current_setting('transaction_log.c', true)",
    "SELECT (SELECT count(*) FROM pg_prepared_statements WHERE from_sql), to_regclass('pg_temp.marks'),
            (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())",
];

/// Runs each step in a new session, which must then be like one on the primary, while another stays untouched.
fn expect_state(rig: &Rig, steps: &[(&str, &str)]) -> Result<()> {
    let (other, untouched) = (rig.proxy.session()?, Session::connect(&rig.primary.uri())?);
    for &(step, route) in steps {
        let (ours, oracle) = (rig.proxy.session()?, Session::connect(&rig.primary.uri())?);
        let run = |session: &Session, id: &str| {
            session.sql(&step.replace("$ID", id))?;
            other.sql("UPDATE marks SET n = n")?;
            PROBES.iter().map(|probe| session.sql(probe)).collect::<Result<Vec<_>>>()
        };
        assert_eq!(run(&ours, "1")?, run(&oracle, "2")?, "after {step}");
        for probe in PROBES {
            assert_eq!(other.sql(probe)?, untouched.sql(probe)?, "after {step}");
        }
        rig.expect_routes(&ours, &[("SELECT 1", route)]).map_err(|error| error.context(step.to_owned()))?;
    }
    Ok(())
}

#[test]
fn state_follows_or_pins_however_it_was_made() -> Result<()> {
    let rig = Rig::with(CODE, "", &format!("{PATIENT}, poolSize: 1"))?;
    expect_state(
        &rig,
        &[
            ("TABLE in_sales", READ),
            ("UPDATE pg_settings SET setting = 'sales, public' WHERE name = 'search_path'", READ),
            ("SELECT set_limit(0.1)", READ),
            ("SELECT stable_limit(0.1)", READ),
            ("SELECT fixed()", READ),
            ("SELECT with_clause()", READ),
            ("SELECT enter()", READ),
            ("SELECT quoted()", READ),
            ("SET transaction_log.c = 1", READ),
            ("INSERT INTO defaulted DEFAULT VALUES", READ),
            ("SELECT 'domain'::checked", READ),
            ("INSERT INTO audited DEFAULT VALUES", READ),
            ("SELECT 1 AS n INTO TEMP marks UNION SELECT 2", HELD),
            ("TABLE starter", HELD),
            ("SELECT alias('app.b', 'alias', false)", HELD),
            ("SELECT run('SE' || 'T app.b = 1')", HELD),
        ],
    )?;
    // The proxy has already read the catalog, and is not told of these.
    rig.primary.sql(COMPUTING)?;
    rig.replica.sync()?;
    expect_state(
        &rig,
        &[
            ("TABLE computed", HELD),
            ("SELECT put('b', 'call')", HELD),
            ("SELECT 'b'::text <=> 'operator'", HELD),
            ("DELETE FROM parent WHERE id = $ID", HELD),
            ("DELETE FROM notes WHERE id = $ID", READ),
        ],
    )?;
    rig.primary.sql(
        "CREATE OR REPLACE FUNCTION enter() RETURNS void LANGUAGE sql AS $$ SELECT put('b', 'new') $$",
    )?;
    expect_state(&rig, &[("SELECT enter()", HELD)])?;

    let session = rig.proxy.session()?;
    let sql = "SELECT set_config($1, $2, false)";
    session.call(async |client| client.execute(sql, &[&"app.bound", &"7"]).await)?;
    let read = "SELECT current_setting('app.bound')";
    rig.expect_routes(&session, &[(read, READ)])?;
    assert_eq!(session.sql(read)?, "7");
    session.sql("TABLE locker")?;
    rig.expect_routes(&session, &[(read, HELD)])?;
    rig.finish()
}

#[test]
fn a_connection_waits_for_its_session_while_the_pool_has_room() -> Result<()> {
    let rig = Rig::with("CREATE TABLE numbered (id serial);", "", &format!("{PATIENT}, poolSize: 2"))?;
    let session = rig.proxy.session()?;
    session.sql("INSERT INTO numbered DEFAULT VALUES")?;
    for _ in 0..5 {
        rig.proxy.sql("INSERT INTO numbered DEFAULT VALUES")?;
        rig.proxy.until("that session is over", || Ok(rig.metric("clients")? == 1.0))?;
    }
    rig.expect_routes(&session, &[("TABLE numbered", READ)])?;
    assert_eq!(session.sql("SELECT lastval(), currval('numbered_id_seq')")?, "1|1");

    // One that has asked for a number itself keeps it when the pool is full, too.
    let asker = rig.proxy.session()?;
    let number = asker.sql("SELECT nextval('numbered_id_seq')")?;
    let writers = (0..4).map(|_| rig.proxy.session()).collect::<Result<Vec<_>>>()?;
    writers.iter().try_for_each(|writer| writer.sql("INSERT INTO numbered DEFAULT VALUES").map(drop))?;
    assert_eq!(asker.sql("SELECT lastval()")?, number);

    let mut raw = Raw::log_in(rig.proxy.flag("--listen"), "app")?;
    raw.ask(&[parse("seven", "SELECT 7"), sync()])?;
    for _ in 0..2 {
        assert!(raw.ask(&[query("EXECUTE seven")])?.contains(&r"D \x00\x01\x00\x00\x00\x017".to_owned()));
    }
    rig.finish()
}
