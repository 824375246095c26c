use tailrace_source::{Listing, Session, detach, install};
use tailrace_testkit::{Need, PASSWORD, psql};
use tokio_postgres::error::SqlState;

use crate::support::{Primary, attach, refused, replica};

const IDENTITIES: &str = "
    SELECT coalesce(string_agg(relname || '=' || relreplident::text, ' ' ORDER BY relname), '') FROM pg_class
    WHERE relkind = 'r' AND relnamespace = 'public'::regnamespace";

/// Each case is DDL, and the identities that its tables must have once they are published.
const CASES: &[(&str, &str)] = &[
    ("CREATE TABLE t (a int PRIMARY KEY)", "t=d"),
    ("CREATE TABLE t (a int UNIQUE)", "t=f"),
    ("CREATE TABLE t ()", "t=f"),
    ("CREATE TABLE t AS SELECT 1 AS a; SELECT 1 AS a INTO u", "t=f u=f"),
    ("CREATE TABLE t (a int PRIMARY KEY DEFERRABLE)", "t=f"),
    ("CREATE TABLE t (a int, b int GENERATED ALWAYS AS (a) STORED, PRIMARY KEY (a) INCLUDE (b))", "t=d"),
    (
        "CREATE TABLE t (a int, b int GENERATED ALWAYS AS (a) STORED PRIMARY KEY); ALTER TABLE t ALTER b DROP EXPRESSION",
        "t=d",
    ),
    ("CREATE TABLE t (a int); ALTER TABLE t ADD PRIMARY KEY (a)", "t=d"),
    ("CREATE TABLE t (a int PRIMARY KEY); ALTER TABLE t DROP CONSTRAINT t_pkey", "t=f"),
    ("CREATE TABLE t (a int PRIMARY KEY, b int); ALTER TABLE t DROP a", "t=f"),
    ("CREATE DOMAIN d int; CREATE TABLE t (a d PRIMARY KEY, b int); DROP DOMAIN d CASCADE", "t=f"),
    ("CREATE TABLE t (a int PRIMARY KEY); ALTER TABLE t REPLICA IDENTITY NOTHING", "t=f"),
    ("CREATE TABLE t (a int); ALTER TABLE t REPLICA IDENTITY DEFAULT", "t=f"),
    ("CREATE TABLE t (a int NOT NULL UNIQUE); ALTER TABLE t REPLICA IDENTITY USING INDEX t_a_key", "t=i"),
    (
        "CREATE TABLE t (a int NOT NULL); CREATE UNIQUE INDEX i ON t (a); ALTER TABLE t REPLICA IDENTITY USING INDEX i; DROP INDEX i",
        "t=f",
    ),
    ("CREATE TABLE t (a int PRIMARY KEY); ALTER TABLE t REPLICA IDENTITY USING INDEX t_pkey", "t=i"),
    (
        "CREATE TABLE t (a int PRIMARY KEY); ALTER TABLE t REPLICA IDENTITY FULL; ALTER TABLE t ADD b int",
        "t=f",
    ),
    (
        "CREATE TABLE t (a int); ALTER TABLE ONLY public.\"t\" replica\n identity full; ALTER TABLE t ADD PRIMARY KEY (a)",
        "t=f",
    ),
    (
        "CREATE TABLE t (a int); CREATE TABLE u (a int);
         DO $$ BEGIN EXECUTE format('ALTER TABLE %I REPLICA IDENTITY FULL', 'u');
                     ALTER TABLE t ADD PRIMARY KEY (a); ALTER TABLE u ADD PRIMARY KEY (a); END $$",
        "t=d u=f",
    ),
    ("CREATE UNLOGGED TABLE t (a int)", "t=d"),
    ("CREATE UNLOGGED TABLE t (a int); ALTER TABLE t SET LOGGED", "t=f"),
    ("CREATE TABLE t (a int); ALTER TABLE t SET UNLOGGED", "t=d"),
    ("CREATE TABLE t (a int); ALTER TABLE public.\n t /* was: alter table old */ SET UNLOGGED", "t=d"),
    (
        "CREATE COLLATION c (locale = 'C'); CREATE TABLE t (a text NOT NULL); CREATE UNIQUE INDEX i ON t (a COLLATE c);
         ALTER TABLE t REPLICA IDENTITY USING INDEX i; DROP COLLATION c CASCADE",
        "t=f",
    ),
    ("CREATE TABLE t (a int); alter /* it */ table if exists only public . \"t\" set\n unlogged", "t=d"),
    ("CREATE TABLE t (a int); DO $$ BEGIN EXECUTE 'ALTER TABLE t SET UN' || 'LOGGED'; END $$", "t=d"),
    ("CREATE TABLE t (a int); ALTER TABLE t SET UNLOGGED; ALTER TABLE t SET LOGGED", "t=f"),
    ("CREATE TABLE t (a int PRIMARY KEY); CREATE TABLE u () INHERITS (t)", "t=d u=f"),
    (
        "CREATE TABLE t (a int, b int); CREATE TABLE u (PRIMARY KEY (a)) INHERITS (t); ALTER TABLE t DROP a",
        "t=f u=f",
    ),
    (
        "CREATE TABLE p (a int PRIMARY KEY) PARTITION BY LIST (a);
         CREATE TABLE q PARTITION OF p DEFAULT PARTITION BY LIST (a); CREATE TABLE t PARTITION OF q DEFAULT;
         ALTER TABLE p DROP CONSTRAINT p_pkey",
        "t=f",
    ),
    (
        "CREATE TABLE p (a int PRIMARY KEY) PARTITION BY LIST (a); CREATE TABLE t (a int NOT NULL);
         ALTER TABLE p ATTACH PARTITION t DEFAULT",
        "t=d",
    ),
    ("DROP SCHEMA public; CREATE SCHEMA public CREATE TABLE t (a int)", "t=f"),
];

#[tokio::test]
async fn ddl_never_leaves_a_table_that_refuses_writes() {
    let primary = Primary::start(&[]);
    primary.run(
        "CREATE USER someone; ALTER DATABASE app OWNER TO someone; ALTER SCHEMA public OWNER TO someone",
    );
    install(&primary.source).await.unwrap();
    primary.run(
        "CREATE SCHEMA test; GRANT USAGE ON SCHEMA test TO someone;
         CREATE PROCEDURE test.list() LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
             ASSERT NOT EXISTS (
                 SELECT FROM tailrace.publish('a', ARRAY(SELECT oid FROM pg_class WHERE relkind = 'r'), false)
                 WHERE state IS NOT NULL);
         END $$",
    );
    let delete_all =
        "SELECT format('DELETE FROM %I', tablename) FROM pg_tables WHERE schemaname = 'public' \\gexec";
    let surroundings = [
        "BEGIN; SET ROLE someone",
        // After so many commands the triggers take their short cuts.
        "BEGIN; DO $$ BEGIN FOR n IN 1..40 LOOP COMMENT ON SCHEMA public IS ''; END LOOP; END $$",
        "BEGIN ISOLATION LEVEL REPEATABLE READ; SET session_replication_role = replica;
         SET standard_conforming_strings = off; SET quote_all_identifiers = on",
    ];
    let generated_key = "CREATE TABLE t (a int, b int GENERATED ALWAYS AS (a) STORED PRIMARY KEY)";
    let cases = [CASES, &[(generated_key, if Need::Version(18).is_met() { "t=d" } else { "t=f" })]].concat();
    // A replica may come between any two statements, or not before the last.
    for (begin, between) in surroundings.into_iter().flat_map(|it| [(it, ""), (it, " CALL test.list();")]) {
        let run = |(ddl, _): &(&str, &str)| {
            let ddl = ddl.replace(';', &format!(";{between}"));
            format!(
                "{begin}; {ddl};\n{delete_all}\nCALL test.list(); {delete_all}\n{IDENTITIES}; ROLLBACK;\n"
            )
        };
        let found = primary.run(&cases.iter().map(run).collect::<String>());
        assert_eq!(found.lines().count(), cases.len());
        for ((ddl, expected), found) in cases.iter().zip(found.lines()) {
            assert_eq!(found, *expected, "{begin};{between} {ddl}");
        }
    }
    let records = "SELECT count(*) FROM tailrace.choices";
    primary.run_and_list("CREATE TABLE t ()").await;
    assert_eq!(primary.run(records), "1");
    primary.run_and_list("DROP TABLE t").await;
    assert_eq!(primary.run(records), "0");
}

#[tokio::test]
async fn an_old_snapshot_does_not_hide_a_dropped_key() {
    let primary = Primary::start(&[]);
    install(&primary.source).await.unwrap();
    primary.run_and_list("CREATE TABLE keyed_later (a int)").await;
    let old = primary.session("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1").await;
    primary
        .run_and_list(
            "ALTER TABLE keyed_later ADD PRIMARY KEY (a); CREATE TABLE made_later (a int PRIMARY KEY)",
        )
        .await;
    let drop_keys = "ALTER TABLE keyed_later DROP CONSTRAINT keyed_later_pkey;
                     ALTER TABLE made_later DROP CONSTRAINT made_later_pkey; COMMIT";
    old.batch_execute(drop_keys).await.unwrap();
    assert_eq!(primary.run(IDENTITIES), "keyed_later=f made_later=f");
}

#[tokio::test]
async fn an_old_snapshot_does_not_hide_a_lost_identity() {
    let primary = Primary::start(&[]);
    install(&primary.source).await.unwrap();
    primary.run_and_list("CREATE TABLE t (a int PRIMARY KEY); CREATE UNLOGGED TABLE u (a int)").await;
    let old = primary.session("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1").await;
    primary.run("GRANT SELECT ON t, u TO PUBLIC");
    let script =
        "ALTER TABLE t REPLICA IDENTITY NOTHING; ALTER TABLE u SET LOGGED; DELETE FROM t; DELETE FROM u";
    old.batch_execute(&format!("{script}; COMMIT")).await.unwrap();
    tailrace_source::detach(&primary.source, None).await.unwrap();
    assert_eq!(primary.run(IDENTITIES), "t=n u=d");
}

#[tokio::test]
async fn a_command_on_a_parent_alone_does_not_wait_for_its_child() {
    let primary = Primary::start(&[]);
    install(&primary.source).await.unwrap();
    primary.run_and_list("CREATE TABLE parent (a int); CREATE TABLE child () INHERITS (parent)").await;
    let _holder = primary.session("BEGIN; LOCK child").await;
    for isolation in ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"] {
        for change in [
            "RENAME TO other",
            "SET (fillfactor = 90)",
            "REPLICA IDENTITY NOTHING",
            "ENABLE ROW LEVEL SECURITY",
        ] {
            primary.run(&format!(
                "SET statement_timeout = '60s'; BEGIN ISOLATION LEVEL {isolation}; ALTER TABLE parent {change}; ROLLBACK"
            ));
        }
    }
}

#[tokio::test]
async fn a_restated_identity_does_not_wait_for_a_namesake() {
    let primary = Primary::start(&[]);
    install(&primary.source).await.unwrap();
    primary
        .run_and_list("CREATE SCHEMA other; CREATE TABLE events (a int); CREATE TABLE other.events (a int)")
        .await;
    for (open, table) in
        [("TRUNCATE other.events", "events"), ("GRANT SELECT ON other.events TO PUBLIC", "public.events")]
    {
        let holder = primary.session(&format!("BEGIN; {open}")).await;
        primary.run(&format!("SET statement_timeout = '60s'; ALTER TABLE {table} REPLICA IDENTITY DEFAULT"));
        holder.batch_execute("ROLLBACK").await.unwrap();
    }
}

#[tokio::test]
async fn the_users_own_publications_and_event_triggers_keep_working() {
    if Need::Version(15).is_unmet() {
        return;
    }
    let primary = Primary::start(&[]);
    primary.run(
        "CREATE TABLE t (a int, b int); CREATE TABLE u (a int NOT NULL UNIQUE, b int);
         ALTER TABLE u REPLICA IDENTITY USING INDEX u_a_key; CREATE PUBLICATION theirs FOR TABLE t (a), u (a)",
    );
    attach(&primary.source, "a").await.unwrap();
    assert_eq!(primary.run(&format!("DELETE FROM u; {IDENTITIES}")), "t=f u=i");
    // FULL does not go with a list of columns.
    assert_eq!(
        primary.run(&format!("ALTER TABLE t ADD PRIMARY KEY (a); DELETE FROM t; {IDENTITIES}")),
        "t=d u=i"
    );

    primary.run(
        "CREATE FUNCTION forbid() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''no''; END';
         CREATE EVENT TRIGGER forbid ON ddl_command_start WHEN TAG IN ('ALTER TABLE', 'ALTER PUBLICATION')
         EXECUTE FUNCTION forbid()",
    );
    primary.run_and_list("CREATE TABLE v ()").await;
    primary.run("DELETE FROM v; ALTER EVENT TRIGGER forbid ENABLE ALWAYS; CREATE TABLE w ()");
    let (session, table) = (primary.session("").await, primary.table("w").0);
    let Listing::Failed(error) = session.list(&replica("a"), &[table], false).await.unwrap()[&table].clone()
    else {
        panic!("it got past the trigger")
    };
    refused(Err::<(), _>(error), "the primary said: no", "");
    primary.run("DELETE FROM w");
}

#[tokio::test]
async fn an_audit_trigger_that_needs_the_users_search_path_stops_nothing() {
    let primary = Primary::start(&[]);
    attach(&primary.source, "a").await.unwrap();
    primary
        .run_and_list(
            "CREATE TABLE log (tag text); CREATE TABLE t (a int PRIMARY KEY); CREATE TABLE u (a int);
             CREATE FUNCTION audit() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO log VALUES (tg_tag); END';
             CREATE EVENT TRIGGER audit ON ddl_command_end EXECUTE FUNCTION audit(); ALTER EVENT TRIGGER audit ENABLE ALWAYS",
        )
        .await;
    let script = format!(
        "{DROP_KEY}; DELETE FROM t; ALTER TABLE u SET UNLOGGED; SELECT count(*) FROM log; {IDENTITIES}"
    );
    assert_eq!(primary.run(&script), "2\nlog=f t=f u=d");
    assert_eq!(primary.run("SELECT evtenabled FROM pg_event_trigger WHERE evtname = 'audit'"), "A");
    assert!(detach(&primary.source, None).await.unwrap().uninstalled);
    assert_eq!(primary.run(IDENTITIES), "log=d t=d u=d");
    attach(&primary.source, "a").await.unwrap();
    assert_eq!(
        primary
            .run(&format!("SELECT evtenabled FROM pg_event_trigger WHERE evtname = 'audit'; {IDENTITIES}")),
        "A\nlog=f t=f u=d"
    );
}

#[tokio::test]
async fn setting_a_table_unlogged_waits_for_no_other() {
    let primary = Primary::start(&[]);
    primary.run("CREATE TABLE t (a int); CREATE TABLE u (a int)");
    attach(&primary.source, "a").await.unwrap();
    let loader = primary.session("BEGIN; ALTER TABLE t SET UNLOGGED").await;
    primary
        .run("SET lock_timeout = '30s'; ALTER TABLE u SET UNLOGGED; ALTER TABLE u SET LOGGED; DELETE FROM u");
    loader.batch_execute("COMMIT").await.unwrap();
    primary.list_tables().await;
    assert_eq!(
        primary.run(&format!("SELECT tablename FROM pg_publication_tables; {IDENTITIES}")),
        "u\nt=d u=f"
    );
    assert!(detach(&primary.source, None).await.unwrap().uninstalled);
}

#[tokio::test]
async fn only_its_owner_can_have_a_table_unlisted() {
    let primary = Primary::start(&[]);
    primary.run(
        "CREATE TABLE theirs (a int NOT NULL UNIQUE); ALTER TABLE theirs REPLICA IDENTITY USING INDEX theirs_a_key;
         CREATE USER someone; CREATE TABLE mine (); ALTER TABLE mine OWNER TO someone;
         CREATE FUNCTION helper() RETURNS int SECURITY DEFINER RETURN 1;
         CREATE PROCEDURE load() LANGUAGE plpgsql SECURITY DEFINER AS 'BEGIN ALTER TABLE theirs SET UNLOGGED; END'",
    );
    attach(&primary.source, "a").await.unwrap();
    let listed = "SELECT count(*) FROM pg_publication_tables WHERE tablename = 'theirs'";
    let mention =
        "DO $$ BEGIN ALTER TABLE mine /* helper review: alter table theirs set unlogged */ ADD a int; END $$";
    assert_eq!(primary.run(&format!("SET SESSION AUTHORIZATION someone; {mention}; {listed}")), "1");
    assert_eq!(primary.run(&format!("SET SESSION AUTHORIZATION someone; CALL load(); {listed}")), "0");
}

#[tokio::test]
async fn an_extensions_tables_get_an_identity_and_it_gets_nothing_of_ours() {
    let primary = Primary::start(&[]);
    install(&primary.source).await.unwrap();
    // No extension that ships with PostgreSQL has a table, so one is made from within such a script.
    primary.run(
        "CREATE FUNCTION add_table() RETURNS event_trigger LANGUAGE plpgsql AS $$
         BEGIN CREATE TABLE IF NOT EXISTS public.member (a int); DELETE FROM public.member; END $$;
         CREATE EVENT TRIGGER add_table ON ddl_command_end WHEN TAG IN ('CREATE FUNCTION')
         EXECUTE FUNCTION add_table();
         CREATE EXTENSION moddatetime; DROP EVENT TRIGGER add_table",
    );
    let members =
        "SELECT pg_describe_object(classid, objid, 0) FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
                   WHERE extname = 'moddatetime' AND classid <> 'pg_type'::regclass ORDER BY 1";
    assert_eq!(primary.run(members), "function moddatetime()\ntable member");
    primary.list_tables().await;
    assert_eq!(primary.run(IDENTITIES), "member=f");
    detach(&primary.source, None).await.unwrap();
    assert_eq!(primary.run(IDENTITIES), "member=d");
}

#[tokio::test]
async fn a_broken_trigger_warns_and_lets_the_statement_through() {
    let primary = Primary::start(&[]);
    install(&primary.source).await.unwrap();
    primary.run_and_list("CREATE TABLE t (a int)").await;
    primary.sql("ALTER VIEW tailrace.identities RENAME TO broken; ALTER TABLE t ADD b int").unwrap();
    assert!(
        std::fs::read_to_string(primary.log_path()).unwrap().contains("WARNING:  Tailrace cannot examine")
    );
}

#[tokio::test]
async fn the_users_own_subscription_keeps_its_index() {
    let primary = Primary::start(&[]);
    let table = "CREATE TABLE t (a int NOT NULL UNIQUE); ALTER TABLE t REPLICA IDENTITY USING INDEX t_a_key;";
    let upstream = primary.uri_of("postgres", PASSWORD, "postgres");
    let publish = "INSERT INTO t VALUES (1); CREATE PUBLICATION theirs FOR TABLE t;
                   SELECT FROM pg_create_logical_replication_slot('theirs', 'pgoutput')";
    psql(&upstream, &format!("{table} {publish}")).unwrap();
    install(&primary.source).await.unwrap();
    primary.run_and_list(&format!(
        "{table} CREATE SUBSCRIPTION theirs CONNECTION '{upstream}' PUBLICATION theirs WITH (create_slot = false)"
    )).await;
    assert_eq!(primary.run(IDENTITIES), "t=i");
    primary.until("SELECT srsubstate = 'r' FROM pg_subscription_rel").await;
    psql(&upstream, "UPDATE t SET a = 2").unwrap();
    primary.until("SELECT a = 2 FROM t").await;
    assert_eq!(primary.run(&format!("DROP SUBSCRIPTION theirs; {IDENTITIES}")), "t=i");
}

const DROP_KEY: &str = "ALTER TABLE t DROP CONSTRAINT t_pkey";
const SOMEONE_WAITS: &str = "EXISTS (SELECT FROM pg_stat_activity WHERE wait_event_type = 'Lock'
                                     AND clock_timestamp() > query_start + interval '1.5 s')";

/// A primary with a keyed table, and a session that has granted a privilege on it and not committed.
async fn with_an_open_grant() -> (Primary, Session) {
    let primary = Primary::start(&[]);
    install(&primary.source).await.unwrap();
    primary.run_and_list("CREATE TABLE t (a int PRIMARY KEY)").await;
    let granter = primary.session("BEGIN; GRANT SELECT ON t TO PUBLIC").await;
    (primary, granter)
}

#[tokio::test]
async fn dropping_a_key_waits_for_an_open_grant() {
    for isolation in ["READ COMMITTED", "REPEATABLE READ"] {
        let (primary, granter) = with_an_open_grant().await;
        let migration = primary.session("SET lock_timeout = 0").await;
        let script = format!("BEGIN ISOLATION LEVEL {isolation}; {DROP_KEY}; DELETE FROM t; COMMIT");
        let commit = async {
            primary.until(SOMEONE_WAITS).await;
            granter.batch_execute("COMMIT").await
        };
        tokio::try_join!(migration.batch_execute(&script), commit).unwrap();
        assert_eq!(primary.run(IDENTITIES), "t=f");
        assert_eq!(primary.run(&format!("ALTER TABLE t ADD PRIMARY KEY (a); {IDENTITIES}")), "t=d");
    }
}

#[tokio::test]
async fn a_key_stays_if_its_drop_times_out_or_deadlocks() {
    // From 18 on, GRANT locks the table, so the command waits before any trigger does.
    if Need::Before(18).is_unmet() {
        return;
    }
    let (primary, granter) = with_an_open_grant().await;
    let migration = primary.session("SET lock_timeout = '300ms'").await;
    let error = migration.batch_execute(DROP_KEY).await.unwrap_err();
    assert_eq!(error.code(), Some(&SqlState::LOCK_NOT_AVAILABLE), "{error:?}");

    migration.batch_execute("SET lock_timeout = 0").await.unwrap();
    let write = async {
        primary.until(SOMEONE_WAITS).await;
        granter.batch_execute("SET deadlock_timeout = '1min'; DELETE FROM t; COMMIT").await.unwrap();
    };
    let (dropped, ()) = tokio::join!(migration.batch_execute(DROP_KEY), write);
    assert_eq!(dropped.unwrap_err().code(), Some(&SqlState::T_R_DEADLOCK_DETECTED));
    assert_eq!(primary.run(&format!("DELETE FROM t; {IDENTITIES}")), "t=d");
}

#[tokio::test]
async fn a_table_that_the_triggers_missed_is_made_writable_once_it_is_free() {
    let primary = Primary::start(&[]);
    install(&primary.source).await.unwrap();
    primary.run_and_list("CREATE TABLE keyed (a int PRIMARY KEY); CREATE TABLE t (a int PRIMARY KEY)").await;
    primary.run(&format!(
        "ALTER EVENT TRIGGER tailrace_ddl DISABLE; ALTER EVENT TRIGGER tailrace_drop DISABLE; {DROP_KEY}"
    ));
    let (session, tables) = (primary.session("").await, [primary.table("t").0, primary.table("keyed").0]);
    let pending = async || session.review(&replica("a"), None, Some(&tables)).await.unwrap().pending;
    let granter = primary.session("BEGIN; GRANT SELECT ON t TO PUBLIC").await;
    assert_eq!([pending().await, pending().await], [&tables[..1]; 2]);
    granter.batch_execute("COMMIT").await.unwrap();
    assert_eq!([pending().await, pending().await], [&tables[..1], &[]]);
    assert_eq!(primary.run(&format!("DELETE FROM t; {IDENTITIES}")), "keyed=d t=f");
}

#[tokio::test]
async fn restating_an_identity_outlasts_an_open_grant() {
    let primary = Primary::start(&[]);
    install(&primary.source).await.unwrap();
    primary.run_and_list("CREATE TABLE t (a int)").await;
    for isolation in ["READ COMMITTED", "REPEATABLE READ"] {
        let granter = primary.session("BEGIN; GRANT SELECT ON t TO PUBLIC").await;
        let migration =
            primary.session(&format!("BEGIN ISOLATION LEVEL {isolation}; SET lock_timeout = 0")).await;
        let commit = async {
            primary.until(SOMEONE_WAITS).await;
            granter.batch_execute("COMMIT").await
        };
        let script = "ALTER TABLE t REPLICA IDENTITY DEFAULT; DELETE FROM t; COMMIT";
        tokio::try_join!(migration.batch_execute(script), commit).unwrap();
        assert_eq!(primary.run(IDENTITIES), "t=f");
    }
}
