//! `CALL tailrace.detach(...)`, as an administrator with psql runs it.

use tailrace_model::WireFormat;
use tailrace_source::{detach, install};
use tailrace_testkit::{PASSWORD, psql};

use crate::{
    install::dump,
    support::{Primary, attach, refused, replica, soon},
};

const TABLES: &str = "
    CREATE TABLE keyless (a int);
    CREATE TABLE opted_out (id int PRIMARY KEY); ALTER TABLE opted_out REPLICA IDENTITY NOTHING;";
const SLOTS: &str = "SELECT slot_name FROM pg_replication_slots ORDER BY 1";
const CALL: &str = "CALL tailrace.detach('a');";

/// With the idle slot of the replica `a`, and the dump from before.
async fn attached() -> (Primary, String) {
    let primary = Primary::start(&["track_functions = all"]);
    primary.run(TABLES);
    let before = dump(&primary);
    attach(&primary.source, "a").await.unwrap();
    (primary, before)
}

async fn await_wait_for(primary: &Primary, table: &str) {
    let waits = format!("EXISTS (SELECT FROM pg_locks WHERE relation = '{table}'::regclass AND NOT granted)");
    primary.until(&waits).await;
}

#[tokio::test]
async fn it_drops_one_idle_slot_and_the_rest_with_the_last() {
    let (primary, before) = attached().await;
    attach(&primary.source, "b").await.unwrap();
    let stream = primary.follow(WireFormat::Binary).await;
    let pid = primary.run("SELECT active_pid FROM pg_replication_slots WHERE active");
    let (in_use, remedy) =
        (format!("tailrace_a is in use by PID {pid}"), format!("pg_terminate_backend({pid})"));
    let refusal = primary.sql(CALL).unwrap_err().to_string();
    assert!(refusal.contains(&in_use) && refusal.contains(&remedy), "{refusal}");
    refused(detach(&primary.source, Some(&replica("a"))).await, &in_use, "pg_terminate_backend(PID)");

    let installed = dump(&primary);
    primary.run("CALL tailrace.detach('b'); CALL tailrace.detach('b'); CALL tailrace.detach('never_there');");
    assert_eq!((primary.run(SLOTS).as_str(), dump(&primary)), ("tailrace_a", installed));

    // Nothing that the session has set may get in the way, or be changed.
    let settings = "SELECT current_setting('search_path'), current_setting('lock_timeout')";
    let after = primary.run(&format!(
        "SET search_path = public; SET lock_timeout = '1h'; SET default_transaction_isolation = serializable;
         SELECT {remedy}; {CALL} {settings}"
    ));
    assert_eq!((after.as_str(), primary.run(SLOTS).as_str()), ("t\npublic|1h", ""));
    assert_eq!(dump(&primary), before);
    drop(stream);
}

#[tokio::test]
async fn it_refuses_other_roles_bad_ids_and_transaction_blocks() {
    let (primary, _) = attached().await;
    primary.run(&format!("CREATE USER backup REPLICATION PASSWORD '{PASSWORD}' IN ROLE pg_read_all_data"));
    let installed = dump(&primary);
    for (user, script, words) in [
        ("backup", CALL, "only a superuser"),
        ("postgres", "CALL tailrace.detach(NULL)", "not a replica id"),
        ("postgres", "CALL tailrace.detach('<replica id>')", "not a replica id"),
        ("postgres", &format!("BEGIN; {CALL}"), "invalid transaction termination"),
    ] {
        let refusal = psql(&primary.uri_of(user, PASSWORD, "app"), script).unwrap_err().to_string();
        assert!(refusal.contains(words), "{refusal}");
    }
    assert_eq!((primary.run(SLOTS).as_str(), dump(&primary)), ("tailrace_a", installed));
}

#[tokio::test]
async fn a_busy_table_holds_up_neither_its_users_nor_other_tables() {
    let (primary, before) = attached().await;
    let (reader, admin) = (primary.session("BEGIN; SELECT FROM keyless").await, primary.session("").await);
    let meanwhile = async {
        await_wait_for(&primary, "keyless").await;
        primary.session("DELETE FROM keyless").await;
        primary.until("SELECT relreplident = 'n' FROM pg_class WHERE relname = 'opted_out'").await;
        primary.session("DELETE FROM opted_out").await;
        reader.batch_execute("COMMIT").await.unwrap();
    };
    soon(async { tokio::join!(admin.batch_execute(CALL), meanwhile) }).await.0.unwrap();
    assert_eq!(dump(&primary), before);
}

#[tokio::test]
async fn a_replica_that_attaches_midway_keeps_all_that_it_needs() {
    let (primary, before) = attached().await;
    let (reader, admin) = (primary.session("BEGIN; SELECT FROM keyless").await, primary.session("").await);
    let meanwhile = async {
        primary.until("SELECT relreplident = 'n' FROM pg_class WHERE relname = 'opted_out'").await;
        attach(&primary.source, "b").await.unwrap();
        reader.batch_execute("COMMIT").await.unwrap();
    };
    soon(async { tokio::join!(admin.batch_execute(CALL), meanwhile) }).await.0.unwrap();
    assert_eq!(primary.run(&format!("{SLOTS}; SELECT pubname FROM pg_publication")), "tailrace_b\ntailrace");
    primary.run("CREATE TABLE new (a int); DELETE FROM new; DELETE FROM keyless; DELETE FROM opted_out");
    primary.run("DROP TABLE new; CALL tailrace.detach('b')");
    assert_eq!(dump(&primary), before);
}

#[tokio::test]
async fn it_removes_nothing_while_a_replica_without_a_slot_has_the_turn() {
    let (primary, _) = attached().await;
    let sleeps = |command| {
        format!("EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND query ^@ '{command}')")
    };
    // A repair waits for this transaction, within its turn.
    primary.run("ALTER EVENT TRIGGER tailrace_drop DISABLE");
    let (writer, admin) = (primary.session("BEGIN; CREATE TABLE t (a int)").await, primary.session("").await);
    let call = async {
        primary.until(&sleeps("DO")).await;
        admin.batch_execute(CALL).await
    };
    let meanwhile = async {
        primary.until(&sleeps("CALL")).await;
        assert_eq!(primary.run(&format!("{SLOTS}; SELECT pubname FROM pg_publication")), "tailrace");
        writer.batch_execute("COMMIT").await.unwrap();
    };
    let (made, called, ()) =
        soon(async { tokio::join!(attach(&primary.source, "b"), call, meanwhile) }).await;
    made.unwrap();
    called.unwrap();
    assert_eq!(primary.run(&format!("{SLOTS}; SELECT pubname FROM pg_publication")), "tailrace_b\ntailrace");
    primary.run("DELETE FROM t; DELETE FROM keyless");
}

#[tokio::test]
async fn a_cancelled_call_keeps_no_lock_and_can_be_repeated() {
    let (primary, before) = attached().await;
    let (reader, admin) = (primary.session("BEGIN; SELECT FROM keyless").await, primary.session("").await);
    let meanwhile = async {
        await_wait_for(&primary, "keyless").await;
        primary
            .until("SELECT bool_and(pg_cancel_backend(pid)) FROM pg_stat_activity WHERE query ~ '^CALL'")
            .await;
    };
    let cancelled = soon(async { tokio::join!(admin.batch_execute(CALL), meanwhile) }).await.0.unwrap_err();
    assert_eq!(cancelled.code().unwrap().code(), "57014");
    assert_eq!(primary.run("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'"), "0");
    reader.batch_execute("COMMIT").await.unwrap();
    admin.batch_execute(CALL).await.unwrap();
    assert_eq!(dump(&primary), before);
}

#[tokio::test]
async fn the_command_does_without_it_and_a_repair_brings_it_back() {
    for damage in
        ["DROP PROCEDURE tailrace.detach", "DROP PUBLICATION tailrace", "DROP SCHEMA tailrace CASCADE"]
    {
        let primary = Primary::start(&[]);
        let before = dump(&primary);
        attach(&primary.source, "a").await.unwrap();
        primary.run(damage);
        let detached = detach(&primary.source, Some(&replica("a"))).await.unwrap();
        assert!(detached.uninstalled && detached.dropped_slots == ["tailrace_a"], "{damage}: {detached:?}");
        assert_eq!(dump(&primary), before);
    }

    let (primary, before) = attached().await;
    let key = primary.key().await;
    primary.run("DROP PROCEDURE tailrace.detach");
    install(&primary.source).await.unwrap();
    assert_eq!(primary.key().await, key);
    primary.run(CALL);
    assert_eq!(dump(&primary), before);
}
