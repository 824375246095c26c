use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, Instant},
};

use tokio::time::{sleep, timeout};
use tokio_postgres::Client;

use super::{ask, connect, pair};

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

async fn until_the_agent_waits(observer: &Client) {
    let waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted AND mode = 'AccessExclusiveLock'";
    while ask(observer, waiting).await == "0" {
        sleep(Duration::from_millis(5)).await;
    }
}

#[tokio::test]
async fn only_changes_that_a_query_could_notice_wait_for_it() {
    let (primary, mut node) = pair(
        "CREATE ROLE staff;
         CREATE TABLE parent (id int) PARTITION BY LIST (id);
         CREATE TABLE child PARTITION OF parent DEFAULT;
         CREATE TABLE t (id int PRIMARY KEY, n int CONSTRAINT positive CHECK (n > 0));
         CREATE VIEW v AS SELECT 1 AS one",
    )
    .await;
    node.mirror.locker.grace = PATIENCE * 2;
    let (reader, observer) = (connect(&node.uri()).await.unwrap(), connect(&node.uri()).await.unwrap());
    let hold = "BEGIN; LOCK t, v, ONLY parent IN ACCESS SHARE MODE";

    assert_eq!(ask(&reader, hold).await, "");
    primary
        .sql(
            "GRANT SELECT, UPDATE (n) ON t TO staff; COMMENT ON TABLE t IS 'x'; CREATE INDEX i ON t (n);
             CREATE TABLE other (id int REFERENCES t); ANALYZE; ALTER ROLE staff RENAME TO crew",
        )
        .unwrap();
    timeout(PATIENCE, node.follow(&primary)).await.unwrap();
    assert_eq!(ask(&reader, "COMMIT").await, "");

    for change in [
        "ALTER TABLE t ADD extra int",
        "ALTER TABLE t DROP CONSTRAINT positive",
        "DROP INDEX i",
        "CREATE POLICY p ON t USING (false)",
        "CREATE OR REPLACE VIEW v AS SELECT 2 AS one",
        "ALTER TABLE child RENAME TO kid",
        "DROP TABLE t CASCADE",
    ] {
        assert_eq!(ask(&reader, hold).await, "");
        primary.sql(change).unwrap();
        let (difference, published) = (node.difference(&primary).await, AtomicBool::new(false));
        let apply = node.mirror.apply(difference, false, || published.store(true, Ordering::SeqCst));
        let release = async {
            timeout(PATIENCE, until_the_agent_waits(&observer)).await.expect(change);
            assert!(!published.load(Ordering::SeqCst), "{change}");
            assert_eq!(ask(&reader, "COMMIT").await, "");
        };
        tokio::join!(apply, release).0.unwrap();
        assert!(published.into_inner(), "{change}");
    }
}

#[tokio::test]
async fn a_session_in_the_way_is_cancelled_and_others_get_through_meanwhile() {
    let (primary, mut node) = pair("CREATE VIEW v AS SELECT 1 AS n").await;
    let (idle, busy) = (connect(&node.uri()).await.unwrap(), connect(&node.uri()).await.unwrap());
    let bystander = connect(&node.uri()).await.unwrap();
    for holder in [&idle, &busy] {
        assert_eq!(ask(holder, "BEGIN; TABLE v").await, "1");
    }
    primary.sql("CREATE OR REPLACE VIEW v AS SELECT 2 AS n").unwrap();

    // The attempt is abandoned, which must leave the mirror fit for the next.
    node.mirror.locker.grace = PATIENCE * 2;
    let queued = async {
        until_the_agent_waits(&bystander).await;
        ask(&bystander, "TABLE v").await
    };
    tokio::select! {
        () = node.follow(&primary) => panic!("the change did not wait"),
        answer = timeout(PATIENCE, queued) => assert_eq!(answer.unwrap(), "1"),
    }

    node.mirror.locker.grace = Duration::from_secs(1);
    let (difference, started) = (node.difference(&primary).await, Instant::now());
    let apply = timeout(PATIENCE, node.mirror.apply(difference, false, || {}));
    let (answer, applied) = tokio::join!(ask(&busy, "SELECT pg_sleep(600)"), apply);
    applied.unwrap().unwrap();
    assert!(started.elapsed() >= node.mirror.locker.grace, "the query did not get its time");
    assert_eq!(answer, "error 40001");
    assert!(ask(&idle, "TABLE v").await.starts_with("error"));
    assert_eq!(ask(&bystander, "TABLE v").await, "2");
}
