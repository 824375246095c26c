use tailrace_client::ConnectionInfo;
use tailrace_model::{Lsn, WireFormat};
use tailrace_source::{Session, Stream, check, require};

use crate::support::{PATIENCE, Primary, refused, replica};

async fn misses(uri: &str) -> Vec<&'static str> {
    let requirements = check(&ConnectionInfo::parse(uri).unwrap()).await.unwrap();
    requirements.into_iter().filter(|each| each.problem.is_some()).map(|each| each.name).collect()
}

#[tokio::test]
async fn every_miss_is_named_at_once() {
    let primary = Primary::start(&["wal_level = replica", "max_replication_slots = 0"]);
    primary.run(
        "CREATE USER plain PASSWORD 'plain';
         CREATE DATABASE old ENCODING EUC_JP LOCALE 'C' TEMPLATE template0;
         \\c old
         CREATE SCHEMA tailrace; DROP EXTENSION plpgsql",
    );
    assert_eq!(
        misses(&primary.uri_of("plain", "plain", "old")).await,
        [
            "wal_level",
            "encoding",
            "free replication slot",
            "PL/pgSQL",
            "REPLICATION",
            "BYPASSRLS",
            "the name tailrace is free",
            "read rights",
            "passwords"
        ]
    );
    refused(require(&primary.source, &replica("a")).await, "wal_level is replica", "wal_level = logical");
}

#[tokio::test]
async fn a_standby_is_no_primary() {
    let primary = Primary::start(&[]);
    let standby = primary.standby(&[]).unwrap();
    assert_eq!(misses(&standby.uri()).await, ["not a standby"]);
}

#[tokio::test]
async fn a_replica_counts_its_own_slot_and_sender_as_free() {
    let primary = Primary::start(&["max_replication_slots = 1", "max_wal_senders = 1"]);
    assert_eq!(misses(&primary.uri()).await, [""; 0]);
    primary.until("NOT EXISTS (SELECT FROM pg_stat_replication)").await;
    let _stream = primary.follow(WireFormat::Binary).await;
    assert_eq!(misses(&primary.uri()).await, ["free replication slot", "free WAL sender"]);
    require(&primary.source, &replica("a")).await.unwrap();
    refused(require(&primary.source, &replica("b")).await, "no replication slot", "max_replication_slots");
}

#[tokio::test]
async fn never_becomes_the_synchronous_standby() {
    let primary = Primary::start(&[]);
    drop(primary.follow(WireFormat::Binary).await);
    let session = Session::connect(&primary.source).await.unwrap();
    primary.configure(&["synchronous_standby_names = 'ANY 1 (a, *)'"]).unwrap();
    primary.control(&["reload"]).unwrap();
    primary.until("current_setting('synchronous_standby_names') <> ''").await;

    assert_eq!(misses(&primary.uri()).await, ["synchronous_standby_names"]);
    let stream = Stream::open(&primary.source, &replica("a"), Lsn(0), WireFormat::Binary, PATIENCE).await;
    refused(stream, "ANY 1 (a, *)", "by name");
    refused(session.probe(&replica("a")).await, "ANY 1 (a, *)", "by name");
}
