//! State that no statement's text shows: it follows its session or pins it, however it was made.

use std::fs;

use anyhow::Result;
use tailrace_e2e::Session;
use tailrace_testkit::PASSWORD;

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
    CREATE TABLE audited (id serial); CREATE TRIGGER audit AFTER INSERT ON audited EXECUTE FUNCTION logged('marks');"#;
/// A parameter can have it as its type, so with it no statement is proven to make no state.
const DOMAIN: &str = "CREATE DOMAIN checked AS text CHECK (set_config('app.a', VALUE, false) <> '');";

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
            ("SELECT set_limit(0.1)", HELD),
            ("SELECT stable_limit(0.1)", READ),
            ("SELECT fixed()", READ),
            ("SELECT with_clause()", READ),
            ("SELECT enter()", READ),
            ("SELECT quoted()", READ),
            ("SET transaction_log.c = 1", READ),
            ("INSERT INTO defaulted DEFAULT VALUES", READ),
            ("INSERT INTO audited DEFAULT VALUES", READ),
            (
                "CREATE FUNCTION brief() RETURNS void LANGUAGE sql AS 'SET app.b = 1'; SELECT brief(); DROP FUNCTION brief",
                READ,
            ),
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

    rig.primary.sql(DOMAIN)?;
    rig.replica.sync()?;
    expect_state(&rig, &[("SELECT 'domain'::checked", READ)])?;
    rig.finish()
}

const PLAIN: &str = r#"
    CREATE EXTENSION pgcrypto; CREATE EXTENSION citext;
    CREATE TABLE orders (id serial PRIMARY KEY, token bytea DEFAULT gen_random_bytes(4), mail citext, seen timestamptz);
    CREATE TABLE history (id int);
    CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql SET search_path = public AS $$
        BEGIN NEW.seen := now(); INSERT INTO history VALUES (NEW.id); UPDATE history SET id = id; RETURN NEW; END $$;
    CREATE TRIGGER touch BEFORE INSERT OR UPDATE ON orders FOR EACH ROW EXECUTE FUNCTION touch();
    CREATE FUNCTION moving() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN SET search_path = sales, public; RETURN NULL; END $$;
    CREATE VIEW knobs AS SELECT name, setting FROM pg_settings;
    CREATE AGGREGATE putting(text, bool) (SFUNC = set_config, STYPE = text, INITCOND = 'app.b');
    CREATE TABLE head (id int PRIMARY KEY); CREATE TABLE tail (id int REFERENCES head);
    CREATE TRIGGER moving AFTER TRUNCATE OR INSERT ON tail EXECUTE FUNCTION moving();"#;

#[test]
fn only_what_can_make_state_is_followed_by_a_question() -> Result<()> {
    let rig = Rig::new(&format!("{CODE}{PLAIN}"))?;
    let questions = || -> Result<usize> {
        Ok(String::from_utf8_lossy(&fs::read(rig.primary.log_path())?)
            .matches("pg_listening_channels")
            .count())
    };
    let session = rig.proxy.session()?;
    rig.expect_routes(&session, &[("UPDATE marks SET n = n", "primary/write"), ("SELECT 1", READ)])?;
    let before = questions()?;
    for write in [
        "UPDATE marks SET n = n + 1",
        "INSERT INTO orders (mail) VALUES ('a') ON CONFLICT (id) DO UPDATE SET mail = 'b'",
        "BEGIN; SELECT FROM orders WHERE mail = 'A' FOR UPDATE; DELETE FROM orders; COMMIT",
    ] {
        (0..3).try_for_each(|_| session.sql(write).map(drop))?;
        rig.expect_routes(&session, &[("TABLE orders", READ)])?;
        assert_eq!(questions()?, before, "after {write}");
    }
    rig.expect_routes(&session, &[("INSERT INTO tail VALUES (NULL)", "primary/write"), ("SELECT 1", READ)])?;
    assert_eq!(questions()?, before + 1);

    expect_state(
        &rig,
        &[
            ("TABLE in_sales", READ),
            ("UPDATE knobs SET setting = 'sales, public' WHERE name = 'search_path'", READ),
            ("TRUNCATE head CASCADE", READ),
            ("SELECT table_to_xml('in_sales', true, true, '')", READ),
            ("DO $$ BEGIN IF true THEN SET search_path = sales, public; END IF; END $$", READ),
            ("SELECT set_limit(0.1)", HELD),
            ("SELECT stable_limit(0.1) FROM marks FOR SHARE", HELD),
            ("SELECT with_clause() FROM marks FOR SHARE", READ),
            ("SELECT enter()", READ),
            ("INSERT INTO defaulted DEFAULT VALUES", READ),
            ("TABLE starter", HELD),
            ("SELECT putting('aggregate', false) FROM (VALUES (1)) v", HELD),
        ],
    )?;

    // Each change comes just before a write that the proxy knows as plain, and is undone just after it.
    let write = "INSERT INTO history VALUES (NULL)";
    for (change, undo) in [
        (
            "CREATE TRIGGER moving AFTER INSERT ON history EXECUTE FUNCTION moving()",
            "DROP TRIGGER moving ON history",
        ),
        (
            "ALTER TABLE history RENAME TO old; ALTER TABLE tail RENAME TO history",
            "ALTER TABLE history RENAME TO tail; ALTER TABLE old RENAME TO history",
        ),
    ] {
        let (session, direct) = (rig.proxy.session()?, Session::connect(&rig.primary.uri())?);
        rig.expect_routes(&session, &[(write, "primary/write"), ("SELECT 1", READ)])?;
        direct.sql(change)?;
        session.sql(write)?;
        direct.sql(undo)?;
        rig.expect_routes(&session, &[("SELECT 1", READ)])?;
        assert_eq!(session.sql("SELECT current_setting('search_path')")?, "sales, public", "after {change}");
    }
    rig.finish()
}

#[test]
fn code_is_known_though_it_is_renamed_or_dropped() -> Result<()> {
    let rig =
        Rig::with(&format!("CREATE EXTENSION pg_trgm; {COMPUTING}"), "", &format!("{PATIENT}, poolSize: 1"))?;
    rig.proxy.sql("UPDATE marks SET n = n")?;
    rig.primary.sql("ALTER VIEW computed RENAME TO renamed")?;
    rig.replica.sync()?;
    expect_state(&rig, &[("TABLE renamed", HELD)])?;

    // The proxy has had no cause to read the catalog while the function was there.
    for (name, end) in [("one", "DROP FUNCTION brief"), ("two", "DO 'BEGIN DROP FUNCTION brief; END'")] {
        let session = rig.proxy.session()?;
        rig.primary.sql(&format!(
            "CREATE FUNCTION brief() RETURNS void LANGUAGE sql AS 'SET app.{name} = 1; SELECT pg_advisory_lock(5)'"
        ))?;
        for step in ["BEGIN", "SELECT brief()", end, "COMMIT"] {
            session.sql(step)?;
        }
        rig.expect_routes(&session, &[("SELECT 1", HELD)])?;
        session.sql("SELECT pg_advisory_unlock(5)")?;
        let read = format!("SELECT current_setting('app.{name}')");
        rig.expect_routes(&session, &[(&read, READ)])?;
        assert_eq!(session.sql(&read)?, "1");
    }
    expect_state(
        &rig,
        &[(
            "CREATE FUNCTION brief(text, text, bool) RETURNS text LANGUAGE internal AS 'set_config_by_name';
             SELECT brief('app.b', 'brief', false); DROP FUNCTION brief",
            HELD,
        )],
    )?;

    rig.primary.sql("UPDATE pg_class SET relname = 'edited' WHERE relname = 'renamed'")?;
    rig.proxy.until("the edit is known", || {
        let session = rig.proxy.session()?;
        session.sql("/* tailrace: primary */ TABLE edited")?;
        Ok(rig.route(&session, "SELECT 1")? == HELD)
    })?;
    rig.finish()
}

#[test]
fn settings_of_extensions_and_real_numbers_stay_exact() -> Result<()> {
    let script = format!(
        "CREATE EXTENSION pg_trgm; CREATE ROLE app LOGIN PASSWORD '{PASSWORD}'; GRANT ALL ON marks TO app;
         ALTER ROLE app SET app.given = 'default';"
    );
    let rig = Rig::with(&script, "", &format!("{PATIENT}, poolSize: 1"))?;
    // The words' similarity is a third, as a float4 has it: 0.33333334.
    let probe =
        "SELECT word % 'abd', current_setting('app.given') FROM (SELECT 'abc' FROM marks LIMIT 1) v (word)";
    let load = "/* tailrace: primary */ SELECT similarity('a', 'b')";
    let cases: [(&[&str], &str); 10] = [
        (&["SET pg_trgm.similarity_threshold = 0.9", "RESET pg_trgm.similarity_threshold"], READ),
        (&["BEGIN; SET LOCAL pg_trgm.similarity_threshold = 0.9; COMMIT"], READ),
        (&[load, "SET pg_trgm.similarity_threshold = 0.9", "RESET ALL"], READ),
        (&["DO 'BEGIN END'", "SET plpgsql.variable_conflict = use_column"], READ),
        (&["SET app.given = ''"], READ),
        (&[load, "SET pg_trgm.similarity_threshold = 0.4; SET random_page_cost = 1.1"], READ),
        (&["SET pg_trgm.similarity_threshold = 0.3333334", load, "SET work_mem = '5MB'"], READ),
        (&[load, "SET pg_trgm.similarity_threshold = 0.3333334"], HELD),
        (&["SET pg_trgm.similarity_threshold = 0.333333", "SELECT set_limit(0.3333334)"], HELD),
        (&["SELECT set_config('cpu_tuple_cost', (1 / 3.0)::text, false)"], HELD),
    ];
    for (steps, route) in cases {
        let connect = || Session::connect(&rig.proxy.uri_of("app", PASSWORD));
        let (ours, oracle) = (connect()?, Session::connect(&rig.primary.uri_of("app", PASSWORD, "app"))?);
        for step in steps {
            assert_eq!(ours.sql(step).ok(), oracle.sql(step).ok(), "{step}");
        }
        for place in ["", "/* tailrace: primary */", ""] {
            assert_eq!(ours.sql(&format!("{place} {probe}"))?, oracle.sql(probe)?, "after {steps:?}");
            // The connections now have the extensions loaded, and get the settings anew.
            ours.sql("SET lock_timeout = '1min'")?;
        }
        rig.expect_routes(&ours, &[(probe, route)]).map_err(|error| error.context(format!("{steps:?}")))?;
        // The next case gets connections on which no extension is loaded.
        ours.sql("SELECT setseed(0)")?;
    }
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
