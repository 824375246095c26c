use std::{process::Command, time::Duration};

use tailrace_client::ConnectionInfo;
use tailrace_model::WireFormat;
use tailrace_source::{Detached, Session, detach, install};
use tailrace_testkit::{PASSWORD, output, pg_bin, psql};

use crate::support::{Primary, attach, refused, replica, soon};

pub fn dump(primary: &Primary) -> String {
    let dump = output(Command::new(pg_bin().join("pg_dump")).arg(primary.uri())).unwrap();
    // These lines hold a random key.
    let lines =
        dump.lines().filter(|line| !line.starts_with("\\restrict") && !line.starts_with("\\unrestrict"));
    lines.collect::<Vec<_>>().join("\n")
}

#[tokio::test]
async fn detaching_leaves_what_would_be_there_without_tailrace() {
    let before = r#"
        CREATE TABLE keyless (a int); COMMENT ON TABLE keyless IS 'mine';
        CREATE TABLE opted_out (id int PRIMARY KEY); ALTER TABLE opted_out REPLICA IDENTITY NOTHING;
        CREATE TABLE own_full (a int); ALTER TABLE own_full REPLICA IDENTITY FULL;
        CREATE TABLE "o'dd ""%s" (a int NOT NULL); CREATE UNIQUE INDEX "an index" ON "o'dd ""%s" (a);
        ALTER TABLE "o'dd ""%s" REPLICA IDENTITY USING INDEX "an index";
        CREATE TABLE rebuilt (a int NOT NULL UNIQUE); ALTER TABLE rebuilt REPLICA IDENTITY USING INDEX rebuilt_a_key;
        CREATE TABLE doomed (a int); CREATE TABLE adopted (a int);"#;
    let meanwhile = r#"
        ALTER INDEX "an index" RENAME TO renamed; ALTER TABLE rebuilt ALTER a TYPE bigint;
        CREATE TABLE later (a int); ALTER TABLE own_full ADD PRIMARY KEY (a); DROP TABLE doomed;
        ALTER TABLE adopted REPLICA IDENTITY FULL; ALTER TABLE keyless REPLICA IDENTITY NOTHING;"#;
    let (attached, untouched) = (Primary::start(&[]), Primary::start(&[]));
    attached.run(before);
    untouched.run(&format!("{before}{meanwhile}"));

    let source = &attached.source;
    let (first, second) = tokio::join!(install(source), install(source));
    first.and(second).unwrap();
    let stream = attached.follow(WireFormat::Binary).await;
    attach(source, "b").await.unwrap();
    attached.run_and_list(meanwhile).await;
    assert_eq!(attached.run("SELECT count(*) FROM pg_publication_tables WHERE schemaname = 'tailrace'"), "0");
    let elsewhere = ConnectionInfo::parse(&attached.uri_of("postgres", PASSWORD, "postgres")).unwrap();
    attach(&elsewhere, "elsewhere").await.unwrap();

    refused(detach(source, None).await, "tailrace_a is in use", "Stop the replica");
    let expected = Detached {
        dropped_slots: vec!["tailrace_b".into()],
        remaining_slots: vec!["tailrace_a".into()],
        ..Detached::default()
    };
    assert_eq!(detach(source, Some(&replica("b"))).await.unwrap(), expected);
    assert_ne!(dump(&attached), dump(&untouched));

    drop(stream);
    attached.until("NOT EXISTS (SELECT FROM pg_replication_slots WHERE active)").await;
    assert!(detach(source, None).await.unwrap().uninstalled);
    assert_eq!(dump(&attached), dump(&untouched));
    assert_eq!(attached.run("SELECT slot_name FROM pg_replication_slots"), "tailrace_elsewhere");
    assert_eq!(detach(source, None).await.unwrap(), Detached::default());
}

#[tokio::test]
async fn objects_that_are_not_ours_are_refused_and_kept() {
    let primary = Primary::start(&[]);
    let source = &primary.source;
    primary.run("CREATE PUBLICATION tailrace");
    refused(install(source).await, "publication named tailrace", "Rename it");
    refused(detach(source, None).await, "publication named tailrace", "Rename it");
    primary.run(
        "DROP PUBLICATION tailrace; CREATE USER someone; CREATE SCHEMA tailrace AUTHORIZATION someone;
         COMMENT ON SCHEMA tailrace IS 'Tailrace format 1.'",
    );
    refused(install(source).await, "schema named tailrace", "Rename it");
    primary
        .run("ALTER SCHEMA tailrace OWNER TO postgres; COMMENT ON SCHEMA tailrace IS 'Tailrace format 3.'");
    refused(install(source).await, "has format 3", "version of Tailrace");

    primary.run("DROP SCHEMA tailrace; ALTER DEFAULT PRIVILEGES GRANT ALL ON SCHEMAS TO someone, PUBLIC");
    install(source).await.unwrap();
    assert_eq!(primary.run("SELECT has_schema_privilege('someone', 'tailrace', 'CREATE')"), "f");
}

#[tokio::test]
async fn installing_again_repairs_what_was_disabled_or_dropped() {
    let primary = Primary::start(&[]);
    for damage in ["ALTER EVENT TRIGGER tailrace_ddl DISABLE", "DROP SCHEMA tailrace CASCADE"] {
        install(&primary.source).await.unwrap();
        let key = primary.key().await;
        primary.run_and_list("CREATE TABLE missed (a int PRIMARY KEY)").await;
        primary.run(&format!("{damage}; ALTER TABLE missed REPLICA IDENTITY NOTHING"));
        assert!(primary.sql("DELETE FROM missed").is_err());
        install(&primary.source).await.unwrap();
        primary.run_and_list("CREATE TABLE seen (a int PRIMARY KEY)").await;
        primary.run("ALTER TABLE seen DROP a; DELETE FROM missed; DELETE FROM seen; DROP TABLE missed, seen");
        assert_ne!(primary.key().await, key);
    }
}

#[tokio::test]
async fn attaching_waits_for_open_ddl_and_leaves_a_busy_table_for_later() {
    let primary = Primary::start(&[]);
    primary.run("CREATE TABLE busy (a int)");
    let reader = primary.session("BEGIN; SELECT FROM busy").await;
    let creator = primary.session("BEGIN; CREATE TABLE unseen (a int)").await;
    let meanwhile = async {
        primary.until("EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep')").await;
        creator.batch_execute("COMMIT").await.unwrap();
    };
    soon(async { tokio::join!(attach(&primary.source, "a"), meanwhile) }).await.0.unwrap();
    let published =
        "DELETE FROM busy; DELETE FROM unseen; SELECT tablename FROM pg_publication_tables ORDER BY 1";
    assert_eq!(primary.run(published), "unseen");
    reader.batch_execute("COMMIT").await.unwrap();
    primary.list_tables().await;
    assert_eq!(primary.run(published), "busy\nunseen");

    let _writer = primary.session("BEGIN; INSERT INTO busy VALUES (1)").await;
    soon(install(&primary.source)).await.unwrap();
}

#[tokio::test]
async fn an_attach_that_fails_leaves_nothing_behind() {
    let primary = Primary::start(&["max_replication_slots=1"]);
    primary.run("CREATE TABLE keyless (a int); SELECT FROM pg_create_physical_replication_slot('theirs')");
    let before = dump(&primary);
    refused(attach(&primary.source, "a").await, "slots are in use", "max_replication_slots");
    assert_eq!(dump(&primary), before);
}

#[tokio::test]
async fn an_owner_can_dump_vacuum_and_measure_the_database_and_can_be_dropped() {
    let primary = Primary::start(&[]);
    primary.run(&format!(
        "CREATE USER owner PASSWORD '{PASSWORD}'; ALTER DATABASE app OWNER TO owner;
         CREATE ROLE passing; ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO passing;
         CREATE TABLE keyless (a int); ALTER TABLE keyless OWNER TO owner"
    ));
    attach(&primary.source, "a").await.unwrap();
    let uri = primary.uri_of("owner", PASSWORD, "app");
    for (program, options) in [("pg_dump", &[][..]), ("vacuumdb", &["--analyze", "--jobs=2"])] {
        output(Command::new(pg_bin().join(program)).args(options).args(["-d", &uri])).unwrap();
    }
    let sizes = "SELECT sum(pg_total_relation_size(format('%I.%I', schemaname, relname))) >= 0 FROM pg_stat_user_tables";
    assert_eq!(psql(&uri, sizes).unwrap(), "t");
    primary.run("ALTER DEFAULT PRIVILEGES REVOKE ALL ON FUNCTIONS FROM passing; DROP ROLE passing");
}

#[tokio::test]
async fn a_restored_dump_takes_writes_and_can_be_attached() {
    let (primary, restored) = (Primary::start(&[]), Primary::start(&[]));
    primary.run("CREATE TABLE keyless (a int); CREATE TABLE keyed (a int PRIMARY KEY)");
    attach(&primary.source, "a").await.unwrap();
    restored.run(&dump(&primary));
    let writes = "DELETE FROM keyless; DELETE FROM keyed; DELETE FROM later";
    restored.run(&format!(
        "ALTER TABLE keyed DROP CONSTRAINT keyed_pkey; EXPLAIN ANALYZE CREATE TABLE later AS SELECT 1; {writes}"
    ));
    attach(&restored.source, "a").await.unwrap();
    assert_eq!(restored.run(&format!("{writes}; SELECT count(*) FROM pg_publication_tables")), "3");
}

#[tokio::test]
async fn detaching_waits_for_ddl_that_the_triggers_saw() {
    let primary = Primary::start(&[]);
    install(&primary.source).await.unwrap();
    primary
        .run_and_list("CREATE TABLE late (a int PRIMARY KEY); CREATE TABLE later (a int PRIMARY KEY)")
        .await;
    let creator = primary.session("BEGIN; ALTER TABLE late DROP a").await;
    let meanwhile = async {
        primary.until("EXISTS (SELECT FROM pg_locks WHERE NOT granted)").await;
        creator.batch_execute("ALTER TABLE later DROP a; COMMIT").await.unwrap();
    };
    assert!(
        soon(async { tokio::join!(detach(&primary.source, None), meanwhile) }).await.0.unwrap().uninstalled
    );
    assert_eq!(primary.run("SELECT relreplident FROM pg_class WHERE relname LIKE 'late%'"), "d\nd");
}

#[tokio::test]
async fn a_slot_is_made_once_and_returned_after_the_open_transactions() {
    let primary = Primary::start(&[]);
    let start = attach(&primary.source, "a").await.unwrap();
    assert_eq!(primary.run("SELECT pubname, puballtables FROM pg_publication"), "tailrace|f");

    primary.run("BEGIN; CREATE TABLE t (); PREPARE TRANSACTION 'open'");
    let mut again = Box::pin(attach(&primary.source, "a"));
    assert!(tokio::time::timeout(Duration::from_secs(1), &mut again).await.is_err());
    primary.run("COMMIT PREPARED 'open'");
    assert_eq!(soon(again).await.unwrap(), start);
}

#[tokio::test]
async fn the_key_is_private_and_outlasts_all_but_a_repair() {
    let primary = Primary::start(&[]);
    primary.run("CREATE USER someone; ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO someone, PUBLIC");
    install(&primary.source).await.unwrap();
    let key = primary.key().await;
    assert_eq!(primary.run("SELECT has_table_privilege('someone', 'tailrace.signing_key', 'SELECT')"), "f");
    let secret = primary.run("SELECT encode(key, 'hex') FROM tailrace.signing_key");
    assert!(!dump(&primary).contains(&secret));
    assert_eq!(format!("{key:?}"), "SigningKey(..)");

    primary.run("VACUUM FULL");
    primary.control(&["restart", "-m", "immediate"]).unwrap();
    install(&primary.source).await.unwrap();
    assert_eq!(primary.key().await, key);

    primary.run("DROP PUBLICATION tailrace");
    install(&primary.source).await.unwrap();
    assert_ne!(primary.key().await, key);
    let key = primary.key().await;

    // The new key must wait for the DDL that was missed, also if the repair is interrupted.
    primary.run("ALTER EVENT TRIGGER tailrace_drop DISABLE");
    let missed = primary.session("BEGIN; CREATE TABLE t ()").await;
    tokio::select! {
        _ = install(&primary.source) => panic!("it did not wait"),
        () = primary.until("EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep')") => {}
    }
    let mut session = Session::connect(&primary.source).await.unwrap();
    let catalog =
        tailrace_source::CatalogReader::default().read(&mut session, Default::default(), true).await;
    assert_eq!(catalog.unwrap().key, None);
    missed.batch_execute("COMMIT").await.unwrap();
    install(&primary.source).await.unwrap();
    assert_ne!(primary.key().await, key);
}

#[tokio::test]
async fn a_member_of_pg_read_all_data_can_dump_the_database_and_cannot_read_the_key() {
    let primary = Primary::start(&[]);
    primary.run(&format!("CREATE USER analyst BYPASSRLS PASSWORD '{PASSWORD}' IN ROLE pg_read_all_data"));
    install(&primary.source).await.unwrap();
    let secret = primary.run("ANALYZE; SELECT encode(key, 'hex') FROM tailrace.signing_key");
    let uri = primary.uri_of("analyst", PASSWORD, "app");
    assert_eq!(psql(&uri, "SELECT count(*) FROM tailrace.signing_key").unwrap(), "0");
    for query in
        ["SELECT sealed::text FROM tailrace.secret", "SELECT FROM tailrace.secret WHERE sealed::text < 'k'"]
    {
        assert!(format!("{:#}", psql(&uri, query).unwrap_err()).contains("permission denied"), "{query}");
    }
    let seen = [
        // What COPY would print, where it can read a materialized view.
        primary.run("TABLE tailrace.secret"),
        primary.run("SELECT encode(xml_send(sealed), 'escape') FROM tailrace.secret"),
        psql(&uri, "TABLE pg_statistic; TABLE pg_statistic_ext_data; TABLE pg_description").unwrap(),
        output(Command::new(pg_bin().join("pg_dump")).arg(&uri)).unwrap(),
    ];
    assert!(secret.len() == 64 && !seen.concat().contains(&secret));
}

/// A replica copies all tables again when its key is no longer the primary's.
#[tokio::test]
async fn converting_the_first_format_keeps_the_key_unless_the_triggers_were_disabled() {
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/../../e2e/stored/0.1.0.tar.gz");
    let setup = output(Command::new("tar").args(["-xzOf", archive, "setup.sql"])).unwrap();
    let primary = Primary::start(&[]);
    install(&primary.source).await.unwrap();
    let fresh = dump(&primary);
    for (damage, keeps_key) in [("", true), ("ALTER EVENT TRIGGER tailrace_drop DISABLE", false)] {
        detach(&primary.source, None).await.unwrap();
        primary.run(&setup);
        let key = primary.key().await;
        primary.run(&format!("DROP OWNED BY tailrace_reader; {damage}"));
        install(&primary.source).await.unwrap();
        assert_eq!(primary.key().await == key, keeps_key);
        primary.run("COMMENT ON MATERIALIZED VIEW tailrace.secret IS NULL; DELETE FROM tailrace.scratch");
        assert_eq!(dump(&primary), fresh);
    }
}
