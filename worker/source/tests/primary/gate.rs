//! What the gate finds, and what it lets be.

use std::collections::BTreeSet;

use tailrace_model::WireFormat;
use tailrace_source::{CatalogReader, Finding, Gate, Session, Witness};
use tailrace_testkit::in_dialect;

use crate::support::{Primary, soon};

const ANYWHERE: Option<Finding> = Some(Finding { scope: None });

async fn open(primary: &Primary) -> (Gate, Vec<Witness>) {
    let (mut reader, mut session) =
        (CatalogReader::default(), Session::connect(&primary.source).await.unwrap());
    reader.read(&mut session, WireFormat::Binary, true).await.unwrap();
    let mut gate = Gate::open(session).await.unwrap();
    assert_eq!(gate.check(&[], &reader.witnesses()).await.unwrap().1, ANYWHERE);
    (gate, reader.witnesses())
}

#[tokio::test]
async fn it_sees_what_fires_no_event_trigger() {
    let primary = Primary::start(&[]);
    primary.run(
        "CREATE ROLE a; ALTER DEFAULT PRIVILEGES FOR ROLE a GRANT SELECT ON TABLES TO PUBLIC;
         CREATE FOREIGN DATA WRAPPER w; CREATE SERVER s FOREIGN DATA WRAPPER w; CREATE USER MAPPING FOR a SERVER s;
         CREATE TABLE t (id int); ALTER TABLE t OWNER TO a",
    );
    let (mut gate, witnesses) = open(&primary).await;
    let mut check = async || gate.check(&[], &witnesses).await.unwrap().1;

    let _temporary = primary.session("CREATE TEMP TABLE mine (id serial, body text)").await;
    let _another = primary.session("SET ROLE pg_monitor; CREATE TEMP TABLE mine (id serial)").await;
    primary.run("INSERT INTO t VALUES (1); VACUUM FREEZE");
    assert_eq!(check().await, None);
    for change in [
        "CREATE ROLE b",
        "ALTER ROLE b PASSWORD 'x'",
        "GRANT a TO b",
        "REVOKE a FROM b",
        "ALTER ROLE b SET work_mem = 999",
        "ALTER DATABASE app SET work_mem = 999",
        "REVOKE CONNECT ON DATABASE app FROM PUBLIC",
        "GRANT SET ON PARAMETER log_statement TO b",
        "REASSIGN OWNED BY a TO b; ALTER TABLE t OWNER TO a",
        "REASSIGN OWNED BY a TO b",
        "SELECT lo_create(0)",
    ] {
        primary.run(&in_dialect(change));
        assert_eq!([check().await, check().await], [ANYWHERE, None], "{change}");
    }

    primary.run("ALTER SYSTEM SET TimeZone = 'Asia/Tokyo'; SELECT pg_reload_conf()");
    soon(async { while check().await.is_none() {} }).await;
}

#[tokio::test]
async fn it_names_the_tables_with_new_files_or_edited_rows() {
    let primary = Primary::start(&[]);
    primary.run("CREATE TABLE t (id int PRIMARY KEY, label varchar(3))");
    let (mut gate, _) = open(&primary).await;
    let described = [primary.table("t").0];
    for (change, table) in [
        ("INSERT INTO t VALUES (1); VACUUM ANALYZE t", None),
        ("EXPLAIN ANALYZE CREATE TABLE u AS SELECT 1", Some("u")),
        ("VACUUM FULL u", Some("u")),
        ("UPDATE pg_class SET relrowsecurity = true WHERE oid = 't'::regclass", Some("t")),
        ("UPDATE pg_attribute SET atttypmod = 9 WHERE attrelid = 't'::regclass AND attnum = 2", Some("t")),
        ("UPDATE pg_index SET indisvalid = false WHERE indrelid = 't'::regclass", Some("t")),
    ] {
        primary.run(change);
        let finding = table.map(|name| Finding { scope: Some(BTreeSet::from([primary.table(name).0])) });
        assert_eq!(gate.check(&described, &[]).await.unwrap().1, finding, "{change}");
        assert_eq!(gate.check(&described, &[]).await.unwrap().1, None, "after {change}");
    }
}

/// The primary counts the catalog rows that the gate's session reads.
#[tokio::test]
async fn it_reads_no_more_rows_with_more_tables_and_grants() {
    let primary = Primary::start(&[]);
    primary.run("CREATE ROLE a; CREATE ROLE b");
    let rows_read_after = async |from: u32, to: u32| {
        primary.run(&format!(
            "DO $$ BEGIN FOR n IN {from}..{to} LOOP
                 EXECUTE format('CREATE TABLE t%s (id int); GRANT ALL ON t%1$s TO b; ALTER TABLE t%1$s OWNER TO a', n);
             END LOOP; END $$; VACUUM pg_class, pg_shdepend"
        ));
        let (mut gate, witnesses) = open(&primary).await;
        let read = async |gate: &Gate| {
            let query = "SELECT sum(pg_stat_get_xact_tuples_returned(oid))::int8 FROM unnest(ARRAY[
                'pg_class', 'pg_class_oid_index', 'pg_class_tblspc_relfilenode_index', 'pg_shdepend',
                'pg_shdepend_depender_index', 'pg_shdepend_reference_index']::regclass[]) oid";
            gate.session().query_one(query, &[]).await.unwrap().get::<_, i64>(0)
        };
        gate.session().batch_execute("BEGIN").await.unwrap();
        read(&gate).await;
        let before = read(&gate).await;
        gate.check(&[], &witnesses).await.unwrap();
        read(&gate).await - before
    };
    let (few, many) = (rows_read_after(1, 50).await, rows_read_after(51, 600).await);
    assert!(few > 0 && many <= few, "{few} rows, and then {many}");
}

#[tokio::test]
async fn it_starts_no_worker_on_the_primary() {
    let primary = Primary::start(&[]);
    let (mut gate, witnesses) = open(&primary).await;
    // No process can start in a database whose locale is missing.
    primary.run("UPDATE pg_database SET datcollate = 'tlh_AQ.UTF-8' WHERE datname = 'app'");
    assert_eq!(gate.check(&[], &witnesses).await.unwrap().1, ANYWHERE);
}
