//! A catalog snapshot within the scope of the real DDL messages must find all that their commands wrote.

use std::collections::BTreeSet;

use tailrace_testkit::major_version;

use crate::{ddl_messages::Listener, increments::Follower};

const SCHEMA: &str = "
    CREATE SCHEMA s; CREATE ROLE staff; CREATE TABLE first (); ALTER TABLE first OWNER TO staff;
    CREATE TYPE mood AS ENUM ('a'); CREATE TABLE people (id int PRIMARY KEY, name varchar(9) UNIQUE);
    CREATE TABLE pets (id int, owner varchar(9) REFERENCES people (name), age int, m mood);
    CREATE VIEW ages AS SELECT age FROM pets; CREATE STATISTICS st ON id, age FROM pets";

/// Runs each step, and checks the catalog snapshot and whether it kept to a scope.
async fn play(steps: &[(&str, bool)]) {
    let mut listener = Listener::start(&["autovacuum = off"], SCHEMA).await;
    let mut follower = Follower::start(&listener.primary).await;
    for &(step, is_scoped) in steps {
        listener.primary.run(step);
        let scopes: Option<Vec<_>> =
            listener.ddl_messages().await.into_iter().map(|ddl_message| ddl_message.scope).collect();
        let catalog = follower.read(scopes.map(|scopes| BTreeSet::from_iter(scopes.concat()))).await;
        assert_eq!(catalog.scope.is_some(), is_scoped, "{step}");
        follower.add(catalog, &listener.primary, step).await;
    }
}

#[tokio::test]
async fn common_commands_are_read_without_a_full_scan() {
    let steps = [
        "ALTER TABLE people ADD born date DEFAULT '2000-01-01' CHECK (born > '1900-01-01'), ADD notes text",
        "CREATE TABLE visits (id serial PRIMARY KEY, n int GENERATED ALWAYS AS IDENTITY, who int REFERENCES people)",
        "CREATE INDEX by_who ON visits (who); COMMENT ON INDEX by_who IS 'x'; COMMENT ON COLUMN visits.n IS 'y'",
        "ALTER TABLE people ALTER name TYPE text, ALTER id TYPE bigint; ALTER TABLE people DISABLE TRIGGER ALL",
        "ALTER TABLE visits RENAME TO calls; ALTER TABLE calls SET SCHEMA s; ALTER TABLE s.calls OWNER TO staff",
        "DROP INDEX s.by_who; ALTER TABLE s.calls DROP CONSTRAINT visits_pkey, ALTER n DROP IDENTITY",
        "CREATE TABLE cats () INHERITS (pets); CREATE TABLE copy AS TABLE people",
        "ALTER TABLE pets RENAME id TO tag; ALTER TABLE pets ADD CHECK (tag > 0); CREATE INDEX CONCURRENTLY ON pets (m)",
        "ALTER TABLE cats NO INHERIT pets",
        "CREATE TABLE p (a int PRIMARY KEY) PARTITION BY LIST (a); CREATE TABLE r (a int REFERENCES p)",
        "CREATE TABLE q PARTITION OF p DEFAULT PARTITION BY LIST (a); CREATE TABLE leaf (a int NOT NULL)",
        "ALTER TABLE q ATTACH PARTITION leaf FOR VALUES IN (1)",
        "CREATE INDEX ON p ((a + 1)); ALTER TABLE p ADD b text",
        "ALTER TABLE q DETACH PARTITION leaf",
        "CREATE TABLE guest (a int NOT NULL, b text)",
        "ALTER TABLE q ATTACH PARTITION guest DEFAULT; ALTER TABLE p RENAME b TO c; ALTER TABLE q DETACH PARTITION guest",
        "CREATE INDEX rebuilt ON guest (c); REINDEX INDEX CONCURRENTLY rebuilt",
        "DROP TABLE q CASCADE",
        "TRUNCATE people CASCADE; REINDEX TABLE CONCURRENTLY people; ALTER TABLE pets ADD weight int",
        "ALTER TABLE copy SET UNLOGGED; ALTER SEQUENCE s.visits_id_seq OWNED BY NONE RESTART 7",
        "DROP TABLE people CASCADE",
    ];
    // From 17 on REINDEX fires the trigger, whose DDL message of it has no scope.
    let is_scoped = |step: &str| major_version() < 17 || !step.contains("REINDEX");
    play(&steps.map(|step| (step, is_scoped(step)))).await;
}

#[tokio::test]
async fn a_full_scan_finds_what_a_scope_cannot_vouch_for() {
    play(&[
        ("CREATE TABLE _people ()", false),
        ("CREATE ROLE newcomer; ALTER TABLE pets OWNER TO newcomer", false),
        ("ALTER TABLE people OWNER TO newcomer", true),
        ("ALTER TABLE pets DROP age CASCADE", false),
        ("ALTER TABLE people_pkey RENAME TO people_key", false),
        ("ALTER TABLE pets RENAME CONSTRAINT pets_owner_fkey TO owned", false),
        ("ALTER TABLE pets ADD a int; GRANT SELECT ON people TO staff", false),
        ("VACUUM FULL pg_attribute; ALTER TABLE pets ADD b int", false),
        ("ALTER TABLE pets ADD c int", true),
        ("ALTER TABLE first SET SCHEMA tailrace", false),
        (
            "SELECT format('CREATE TABLE heir%s () INHERITS (pets)', n) FROM generate_series(1, 350) n \\gexec",
            false,
        ),
    ])
    .await;
}

#[tokio::test]
async fn a_temporary_dependent_is_left_out() {
    let listener = Listener::start(&["autovacuum = off"], SCHEMA).await;
    let (primary, mut follower) = (&listener.primary, Follower::start(&listener.primary).await);
    let _open = primary.session("CREATE TEMP VIEW mine AS TABLE people; ALTER TABLE people ADD n int").await;
    let catalog = follower.read(Some([primary.table("people").0].into())).await;
    follower.add(catalog, primary, "a temporary view").await;
}

#[tokio::test]
async fn a_full_scan_makes_up_for_what_a_scope_left_out() {
    let listener = Listener::start(&["autovacuum = off"], SCHEMA).await;
    let (primary, mut follower) = (&listener.primary, Follower::start(&listener.primary).await);
    primary.run("ALTER TABLE people ADD n int; DROP SCHEMA s");
    let catalog = follower.read(Some([primary.table("pets").0].into())).await;
    assert!(catalog.scope.is_some() && catalog.objects.is_empty(), "{catalog:?}");
    let catalog = follower.read(None).await;
    assert!(follower.add(catalog, primary, "the census").await.is_some());
}
