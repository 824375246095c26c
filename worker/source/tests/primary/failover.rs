use tailrace_model::WireFormat;
use tailrace_source::{Stream, timeline_end};
use tailrace_testkit::Postgres;

use crate::support::{PATIENCE, Primary, attach, replica, soon};

#[tokio::test]
async fn on_17_a_promoted_standby_has_the_slot_and_the_stream_goes_on() {
    let old = Primary::of(Postgres::start_version(17, &[]).unwrap());
    old.run("CREATE TABLE t (id int PRIMARY KEY); SELECT pg_create_physical_replication_slot('standby')");
    let new =
        Primary::of(old.standby(&["primary_slot_name = standby", "hot_standby_feedback = on"]).unwrap());
    let start = attach(&old.source, "a").await.unwrap();
    // A standby takes a slot only once that has passed what the standby may have vacuumed.
    soon(async {
        while new.run("SELECT count(*) FROM pg_replication_slots WHERE synced AND NOT temporary") == "0" {
            old.run("SELECT pg_log_standby_snapshot()");
            let lsn =
                old.run("SELECT (pg_replication_slot_advance('tailrace_a', pg_current_wal_lsn())).end_lsn");
            new.until(&format!("pg_last_wal_replay_lsn() >= '{lsn}'")).await;
            new.run("SELECT pg_sync_replication_slots()");
        }
    })
    .await;
    old.run("INSERT INTO t VALUES (1)");

    old.control(&["stop"]).unwrap();
    new.control(&["promote"]).unwrap();
    new.run("INSERT INTO t VALUES (2)");
    assert!(timeline_end(&new.source, 1, 2).await.unwrap().is_some_and(|fork| fork > start));
    let id = replica("a");
    let stream = Stream::open(&new.source, &id, start, WireFormat::Binary, PATIENCE).await;
    let messages = new.drain(&mut stream.unwrap()).await;
    assert_eq!(messages.iter().filter(|message| message.starts_with(b"I")).count(), 2);
}
