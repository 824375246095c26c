//! Catalog snapshots of what changed, folded together, must equal a complete catalog snapshot.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Debug,
};

use tailrace_model::{Delta, WireFormat};
use tailrace_source::{CatalogReader, CatalogSnapshot, Session, install};

use crate::support::{Primary, soon};

pub struct Follower {
    reader: CatalogReader,
    session: Session,
    folded: CatalogSnapshot,
}

#[track_caller]
fn fold<K: Ord + Debug, V: PartialEq + Debug>(
    folded: &mut Delta<K, V>,
    delta: Delta<K, V>,
    expected: Delta<K, V>,
    complete: bool,
    step: &str,
) {
    if complete {
        folded.clear();
    }
    folded.extend(delta);
    folded.retain(|_, value| value.is_some());
    let differing = folded.keys().chain(expected.keys()).filter(|key| folded.get(key) != expected.get(key));
    let differing = BTreeMap::from_iter(differing.map(|key| (key, (folded.get(key), expected.get(key)))));
    assert!(differing.is_empty(), "after {step}: {differing:?}");
}

impl Follower {
    pub async fn start(primary: &Primary) -> Self {
        install(&primary.source).await.unwrap();
        let (mut reader, mut session) =
            (CatalogReader::default(), Session::connect(&primary.source).await.unwrap());
        let folded = reader.read(&mut session, WireFormat::Binary, false).await.unwrap();
        assert!(folded.complete);
        Self { reader, session, folded }
    }

    /// Returns the number of entries that were read, or None if the catalog snapshot was complete.
    async fn check(&mut self, primary: &Primary, step: &str) -> Option<usize> {
        let new = self.read(None).await;
        self.add(new, primary, step).await
    }

    pub async fn read(&mut self, scope: Option<BTreeSet<u32>>) -> CatalogSnapshot {
        soon(self.reader.read_within(&mut self.session, WireFormat::Binary, scope)).await.unwrap()
    }

    /// Folds in a catalog snapshot, after which nothing may be missing.
    pub async fn add(&mut self, new: CatalogSnapshot, primary: &Primary, step: &str) -> Option<usize> {
        let (expected, entries) = (primary.read(WireFormat::Binary).await, new.objects.len());
        fold(&mut self.folded.objects, new.objects, expected.objects, new.complete, step);
        fold(&mut self.folded.tables, new.tables, expected.tables, new.complete, step);
        fold(&mut self.folded.types, new.types, expected.types, new.complete, step);
        fold(&mut self.folded.namespaces, new.namespaces, expected.namespaces, new.complete, step);
        assert_eq!((new.format, new.key), (expected.format, expected.key), "{step}");
        (!new.complete).then_some(entries)
    }
}

#[tokio::test]
async fn each_kind_of_ddl_is_found_without_a_complete_catalog_snapshot() {
    let primary = Primary::start(&["autovacuum = off"]);
    let mut follower = Follower::start(&primary).await;
    for step in [
        "CREATE ROLE staff; CREATE SCHEMA s; CREATE TYPE mood AS ENUM ('a'); CREATE TYPE pair AS (m mood);
         CREATE TABLE s.t (id serial PRIMARY KEY, body text); CREATE TABLE part (p pair); CREATE TABLE plain (a int);
         CREATE FUNCTION f(int) RETURNS int IMMUTABLE RETURN $1; CREATE SEQUENCE counter;
         CREATE TABLE computed (a int, b int GENERATED ALWAYS AS (f(a)) STORED, c int GENERATED ALWAYS AS (a) STORED)",
        "ALTER TABLE s.t ADD n int DEFAULT 7, ADD p part[]; CREATE INDEX i ON plain (a); CREATE TABLE child () INHERITS (plain)",
        "ALTER TABLE s.t RENAME body TO words; ALTER INDEX i RENAME TO j; ALTER TYPE mood ADD VALUE 'b'",
        "ALTER SCHEMA s RENAME TO z; CREATE OR REPLACE FUNCTION f(int) RETURNS int IMMUTABLE RETURN -$1",
        "CREATE DOMAIN d AS int; ALTER TYPE pair ADD ATTRIBUTE x d; ALTER TABLE part RENAME p TO q",
        "ALTER TYPE pair ADD ATTRIBUTE acl aclitem; ALTER TABLE computed ALTER c DROP EXPRESSION",
        "ALTER ROLE staff RENAME TO crew; GRANT SELECT (a) ON plain TO crew; ALTER TABLE part OWNER TO crew",
        "ALTER TYPE pair DROP ATTRIBUTE acl; REASSIGN OWNED BY crew TO postgres; ALTER DATABASE app SET work_mem = 999",
        "DROP INDEX j; DROP TABLE child; ALTER TABLE z.t DROP p; ALTER SEQUENCE counter START 5 RESTART",
        "CREATE VIEW v AS SELECT a, a + 1 AS b FROM plain; CREATE MATERIALIZED VIEW m AS TABLE v WITH NO DATA;
         CREATE RULE r AS ON DELETE TO plain DO NOTHING; COMMENT ON TABLE plain IS 'x'; SELECT lo_create(0);
         CREATE TRIGGER g BEFORE UPDATE ON plain FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()",
        "REFRESH MATERIALIZED VIEW m; DROP RULE r ON plain; DROP TRIGGER g ON plain; COMMENT ON TABLE plain IS NULL",
        "ALTER TABLE z.t ALTER n TYPE text; ALTER TABLE part SET UNLOGGED; TRUNCATE computed; CREATE DATABASE other",
        "VACUUM FREEZE; REINDEX TABLE CONCURRENTLY z.t; ALTER TABLE part SET LOGGED; ALTER TABLE plain ADD PRIMARY KEY (a)",
        "DROP SCHEMA z CASCADE; DROP TYPE mood CASCADE; DROP FUNCTION f CASCADE; DROP OWNED BY crew; DROP ROLE crew;
         DROP SEQUENCE counter; DROP DATABASE other",
    ] {
        primary.run(step);
        assert!(follower.check(&primary, step).await.is_some(), "{step}");
    }
    assert_eq!(follower.check(&primary, "nothing").await, Some(0));
    primary.run("ALTER TABLE plain ADD b int");
    assert_eq!(follower.check(&primary, "one column").await, Some(2));
}

#[tokio::test]
async fn open_transactions_and_temporary_objects_hide_nothing() {
    let primary = Primary::start(&["autovacuum = off"]);
    primary.run("CREATE TABLE t (a int PRIMARY KEY); CREATE TABLE u (a int PRIMARY KEY); CREATE VIEW v AS SELECT 1 AS a");
    let mut follower = Follower::start(&primary).await;
    let slow = primary.session("BEGIN; SAVEPOINT s; ALTER TABLE t ADD early int; RELEASE s").await;
    let old = primary.session("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1").await;
    let other = primary.session("CREATE TEMP TABLE mine (id serial PRIMARY KEY, body text)").await;
    assert_eq!(follower.check(&primary, "a temporary table").await, Some(0));
    for (session, step, is_complete) in [
        (
            &other,
            "ALTER TABLE u ADD b int; CREATE TYPE pg_temp.e AS ENUM ('a'); ALTER TABLE u ADD e pg_temp.e",
            false,
        ),
        (&old, "ALTER TABLE u ADD c int; SAVEPOINT s; DROP TABLE u; ROLLBACK TO s; COMMIT", false),
        (&other, "ALTER TYPE pg_temp.e RENAME VALUE 'a' TO 'b'", false),
        (&slow, "PREPARE TRANSACTION 'slow'", false),
        (&other, "COMMIT PREPARED 'slow'", false),
        (&other, "CREATE OR REPLACE VIEW v AS SELECT count(*)::int AS a FROM tailrace.identities", true),
        (&other, "CREATE OR REPLACE VIEW v AS SELECT 2 AS a", true),
        (&other, "DISCARD TEMP", false),
        (&other, "VACUUM FULL pg_attribute, pg_class, pg_authid", true),
        (&other, "ALTER TABLE t DROP early; CREATE EXTENSION citext", true),
        (&other, "DROP TABLE t", false),
    ] {
        session.batch_execute(step).await.unwrap();
        assert_eq!(follower.check(&primary, step).await.is_none(), is_complete, "{step}");
    }
}
