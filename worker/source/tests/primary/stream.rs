use rand::{RngExt, SeedableRng, rngs::StdRng};
use tailrace_model::{DurableLsn, Lsn, WireFormat};
use tailrace_source::{
    Session, Stream, StreamEvent,
    pgoutput::{self, Malformed, Message, OldTuple, RelationColumn, Tuple, Value},
};
use tailrace_testkit::major_version;

use crate::support::{PATIENCE, Primary, next_data, parse_all, refused, replica, soon};

fn show(tuple: Tuple<'_>) -> String {
    assert_eq!(tuple.len(), tuple.values().count());
    let values = tuple.values().map(|value| match value {
        Value::Null => "null".to_owned(),
        Value::Unchanged => "unchanged".to_owned(),
        Value::Text(text) => format!("'{}'", String::from_utf8_lossy(text)),
        Value::Binary(bytes) if bytes.len() > 100 => format!("{} bytes", bytes.len()),
        Value::Binary(bytes) => hex::encode(bytes),
    });
    format!("({})", values.collect::<Vec<_>>().join(", "))
}

fn change(message: &Message<'_>) -> Option<String> {
    let old = |old: &OldTuple<'_>| format!("{} {}", if old.whole { "row" } else { "key" }, show(old.tuple));
    Some(match message {
        Message::Insert { new, .. } => format!("insert {}", show(*new)),
        Message::Update { old: None, new, .. } => format!("update to {}", show(*new)),
        Message::Update { old: Some(was), new, .. } => format!("update {} to {}", old(was), show(*new)),
        Message::Delete { old: was, .. } => format!("delete {}", old(was)),
        _ => return None,
    })
}

#[tokio::test]
async fn every_kind_of_change_arrives() {
    let primary = Primary::start(&[]);
    primary.run(
        "CREATE TYPE mood AS ENUM ('ok'); CREATE TABLE keyless (m mood, acl aclitem);
         CREATE TABLE keyed (id smallint PRIMARY KEY, big text, twice int GENERATED ALWAYS AS (id * 2) STORED);
         ALTER TABLE keyed ALTER big SET STORAGE EXTERNAL; SELECT pg_replication_origin_create('afar')",
    );
    let mut stream = primary.follow(WireFormat::Binary).await;
    let printed = primary.run(
        "SELECT FROM pg_replication_origin_session_setup('afar'); BEGIN; SELECT pg_current_xact_id();
         SELECT FROM pg_replication_origin_xact_setup('0/1', to_timestamp(1700000000.25));
         INSERT INTO keyed VALUES (1, repeat('x', 5000000)); UPDATE keyed SET id = 2; UPDATE keyed SET big = NULL;
         DELETE FROM keyed; INSERT INTO keyless VALUES ('ok', '=r/postgres'); UPDATE keyless SET acl = NULL;
         DELETE FROM keyless; TRUNCATE keyed, keyless; COMMIT",
    );
    let messages = primary.drain(&mut stream).await;
    let parsed: Vec<_> = parse_all(&messages).into_iter().map(|parsed| parsed.message).collect();
    // Stored generated columns are published from 18 on.
    let has_twice = major_version() >= 18;
    let [two, four, null] = if has_twice { [", 00000002", ", 00000004", ", null"] } else { [""; 3] };
    let expected = [
        &format!("insert (0001, 5000000 bytes{two})"),
        &format!("update key (0001, null{null}) to (0002, unchanged{four})"),
        &format!("update to (0002, null{four})"),
        &format!("delete key (0002, null{null})"),
        "insert (6f6b, '=r/postgres')",
        "update row (6f6b, '=r/postgres') to (6f6b, null)",
        "delete row (6f6b, null)",
    ];
    assert_eq!(Vec::from_iter(parsed.iter().filter_map(change)), expected);

    let (keyed, keyless) = (primary.table("keyed"), primary.table("keyless"));
    let columns = [(21, true), (25, false)].into_iter().chain(has_twice.then_some((23, false)));
    let columns = columns.map(|(type_oid, in_identity)| RelationColumn { type_oid, in_identity }).collect();
    let relation = Message::Relation { table: keyed, full_identity: false, columns };
    assert_eq!(
        parsed[..3],
        [Message::Begin { xid: printed.trim().parse().unwrap() }, Message::Ignored, relation]
    );
    assert!(parsed.iter().any(
        |each| matches!(each, Message::Relation { table, full_identity: true, .. } if *table == keyless)
    ));
    assert!(parsed.contains(&Message::Truncate { tables: vec![keyed, keyless] }));
    let Some(&Message::Commit { end, committed_at }) = parsed.last() else { panic!("no commit") };
    assert_eq!(committed_at, 1_700_000_000_250_000);

    stream.report(end, DurableLsn::after_sync(end), true).await.unwrap();
    assert!(matches!(soon(stream.next()).await.unwrap(), StreamEvent::Keepalive { sent, .. } if sent >= end));
    primary.until(&format!("SELECT confirmed_flush_lsn = '{end}' FROM pg_replication_slots")).await;
    survives_damage(
        messages.iter().filter(|message| message.len() < 1000).map(|message| &message[..]),
        false,
    );
}

/// Every cut or padded message is refused, and no change of bytes makes the parser panic.
fn survives_damage<'a>(messages: impl Iterator<Item = &'a [u8]>, streaming: bool) {
    let mut random = StdRng::seed_from_u64(1);
    for message in messages {
        for length in 0..message.len() {
            assert_eq!(pgoutput::parse(&message[..length], streaming), Err(Malformed));
        }
        assert_eq!(pgoutput::parse(&[message, &[0]].concat(), streaming), Err(Malformed));
        for _ in 0..2000 {
            let mut damaged = message.to_vec();
            for _ in 0..random.random_range(1..=message.len()) {
                damaged[random.random_range(0..message.len())] = random.random();
            }
            if let Ok(parsed) = pgoutput::parse(&damaged, random.random()) {
                change(&parsed.message);
            }
        }
    }
}

#[tokio::test]
async fn a_large_transaction_is_streamed_with_its_subtransactions() {
    let primary = Primary::start(&["logical_decoding_work_mem = 64kB"]);
    primary.run("CREATE TABLE t (id int PRIMARY KEY)");
    let mut stream = primary.follow(WireFormat::Binary).await;
    let writer = primary
        .session(
            "BEGIN; INSERT INTO t SELECT generate_series(1, 3000); SELECT pg_logical_emit_message(true, 'p', 'c');
             SAVEPOINT s; INSERT INTO t SELECT generate_series(3001, 6000); SELECT pg_switch_wal()",
        )
        .await;
    // Each read is cancelled unless it is ready at once.
    let mut messages = Vec::new();
    soon(async {
        while messages.len() < 4000 {
            match stream.arrived().unwrap() {
                Some(StreamEvent::Data { message, .. }) => messages.push(message),
                _ => tokio::time::sleep(std::time::Duration::from_millis(1)).await,
            }
        }
    })
    .await;
    writer.batch_execute("ROLLBACK TO s; COMMIT").await.unwrap();
    messages.extend(primary.drain(&mut stream).await);

    let parsed = parse_all(&messages);
    let Message::StreamStart { xid, first: true } = parsed[0].message else { panic!("{:?}", parsed[0]) };
    let inserts = |by| {
        parsed
            .iter()
            .filter(move |each| each.subtransaction == Some(by))
            .filter_map(|each| change(&each.message))
    };
    assert!(inserts(xid).eq((1..=3000).map(|id| format!("insert ({id:08x})"))));
    assert!(inserts(xid + 1).count() > 0);
    let sent = |message| parsed.iter().any(|each| each.message == message);
    assert!(sent(Message::StreamAbort { xid, subtransaction: xid + 1 }));
    assert!(sent(Message::Logical { transactional: true, prefix: b"p", content: b"c" }));
    assert!(
        matches!(parsed.last().unwrap().message, Message::StreamCommit { xid: ended, .. } if ended == xid)
    );

    let one_of_each =
        std::collections::BTreeMap::from_iter(messages.iter().map(|message| (message[0], &message[..])));
    survives_damage(one_of_each.into_values(), true);
}

#[tokio::test]
async fn a_type_with_no_binary_form_needs_a_text_stream_with_pinned_settings() {
    let primary = Primary::start(&[]);
    primary.run(
        "CREATE TABLE t (acl aclitem[], at timestamptz, span interval, ratio float8, raw bytea, class regclass);
         ALTER DATABASE app SET DateStyle = German; ALTER DATABASE app SET TimeZone = 'Asia/Tokyo';
         ALTER DATABASE app SET extra_float_digits = -5; ALTER DATABASE app SET bytea_output = escape;
         ALTER DATABASE app SET quote_all_identifiers = on",
    );
    let mut stream = primary.follow(WireFormat::Binary).await;
    primary.run(
        "INSERT INTO t VALUES ('{=r/postgres}', '2020-01-02 03:04+00', '1 day', 1 / 3::float8, 'a', 't')",
    );
    let error = loop {
        if let Err(error) = next_data(&mut stream).await {
            break error;
        }
    };
    assert!(error.needs_text_format(), "{error}");

    primary.until("SELECT NOT active FROM pg_replication_slots").await;
    let mut stream =
        Stream::open(&primary.source, &replica("a"), Lsn(0), WireFormat::Text, PATIENCE).await.unwrap();
    let messages = primary.drain(&mut stream).await;
    assert_eq!(
        Vec::from_iter(parse_all(&messages).iter().filter_map(|parsed| change(&parsed.message))),
        [
            "insert ('{=r/postgres}', '2020-01-02 03:04:00+00', 'P1D', '0.3333333333333333', '\\x61', 'public.t')"
        ]
    );
}

#[tokio::test]
async fn a_used_slot_and_a_crash_are_transient_and_lost_wal_is_not() {
    let primary = Primary::start(&["max_slot_wal_keep_size = 1MB"]);
    let mut stream = primary.follow(WireFormat::Binary).await;
    let replica = replica("a");
    let open = || Stream::open(&primary.source, &replica, Lsn(0), WireFormat::Binary, PATIENCE);
    assert!(refused(open().await, "is active", "Stop the replica").is_transient());

    primary.control(&["restart", "-m", "immediate"]).unwrap();
    assert!(next_data(&mut stream).await.unwrap_err().is_transient());

    primary.run(&"SELECT pg_logical_emit_message(true, '', ''), pg_switch_wal(); CHECKPOINT;".repeat(3));
    assert!(
        Session::connect(&primary.source).await.unwrap().probe(&replica).await.unwrap().slot.unwrap().lost
    );
    assert!(!refused(open().await, "tailrace_a", "need a new copy").is_transient());
}
