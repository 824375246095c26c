//! Others who use the primary's logical decoding.

use anyhow::{Result, ensure};
use tailrace_e2e::{Session, Tailrace, eventually};
use tailrace_testkit::Postgres;

use crate::fixtures::{CHANGE_NOTES, NOTES, command, copies_logged, logging_primary_with, primary_with};

/// What Tailrace's messages have said since the slot `spy` was made, in hex.
const GENUINE: &str = "
    SELECT encode(substring(data FROM position('content:' IN data) + 8), 'hex')
    FROM pg_logical_slot_get_binary_changes('spy', NULL, NULL)
    WHERE position('prefix: tailrace,' IN data) > 0";

#[test]
fn forged_and_replayed_messages_are_ignored() -> Result<()> {
    let primary = logging_primary_with(&format!(
        "{NOTES} CREATE ROLE mallory LOGIN PASSWORD 'm'; GRANT ALL ON notes, marks TO mallory;"
    ))?;
    let replica = Tailrace::attach(&primary)?;
    primary.sql(
        "SELECT FROM pg_create_logical_replication_slot('spy', 'test_decoding');
         ALTER TABLE notes ADD gone int DEFAULT 1;
         ALTER TABLE notes DROP gone;
         ALTER TABLE marks ALTER n TYPE bigint;
         ALTER TABLE marks ADD kept text DEFAULT 'old';",
    )?;
    replica.same_tables()?;
    let genuine = Session::connect(&primary.uri())?.rows(GENUINE)?;
    assert!(genuine.len() >= 4, "{genuine:?}");
    let copies = || anyhow::Ok([copies_logged(&primary, "notes")?, copies_logged(&primary, "marks")?]);
    let before = copies()?;

    let made_up = [
        "''",
        "'\\xff00fe'",
        "'{}'",
        r#"'{"v": 99}'"#,
        r#"format('{"v":1,"rewritten":[%s]}', 'notes'::regclass::oid)::bytea"#,
        "repeat('[', 1000000)::bytea",
    ];
    let mut payloads = made_up.map(str::to_owned).to_vec();
    for hex in &genuine {
        let message = format!("decode('{hex}', 'hex')");
        let retargeted = format!(
            "decode(replace(encode({message}, 'escape'), 'marks'::regclass::oid::text, 'notes'::regclass::oid::text), 'escape')"
        );
        payloads.extend([format!("substring({message} FOR {})", hex.len() / 4), retargeted, message]);
    }
    let mallory = Session::connect(&primary.uri_of("mallory", "m", "app"))?;
    for payload in payloads {
        for transactional in [true, false] {
            mallory.sql(&format!(
                "BEGIN; SELECT pg_logical_emit_message({transactional}, 'tailrace', ({payload})::bytea); {}",
                CHANGE_NOTES.replace("BEGIN;", "")
            ))?;
        }
    }
    replica.same_tables()?;
    assert_eq!(copies()?, before);
    replica.finish()
}

#[test]
fn a_native_subscription_is_undisturbed_by_attach_ddl_and_detach() -> Result<()> {
    let schema = "CREATE TABLE notes (id int PRIMARY KEY, body text);
                  CREATE TABLE marks (n int); ALTER TABLE marks REPLICA IDENTITY FULL;
                  CREATE TABLE events (what text);
                  CREATE TABLE codes (code int NOT NULL UNIQUE, n int);
                  ALTER TABLE codes REPLICA IDENTITY USING INDEX codes_code_key;";
    // With all tables published, any row that Tailrace wrote would stop the subscriber, which lacks its table.
    let primary = primary_with(&format!(
        "{schema} CREATE PUBLICATION theirs FOR ALL TABLES;
         INSERT INTO notes VALUES (1, 'a'), (10, 'b'); INSERT INTO marks VALUES (1); INSERT INTO codes VALUES (1, 1);"
    ))?;
    let subscriber = Postgres::start(&["wal_retrieve_retry_interval = 50ms"])?;
    subscriber.sql(&format!(
        "{schema} CREATE SUBSCRIPTION theirs CONNECTION '{}' PUBLICATION theirs",
        primary.uri()
    ))?;
    let change_and_compare = || {
        primary.sql(&format!(
            "{CHANGE_NOTES} INSERT INTO events VALUES ('x'); UPDATE codes SET code = code + 1;"
        ))?;
        let all = "TABLE notes ORDER BY 1; TABLE marks; TABLE events; TABLE codes;";
        let want = primary.sql(all)?;
        eventually("the subscriber has the same rows", || Ok(subscriber.sql(all)? == want))?;
        let log = std::fs::read_to_string(subscriber.log_path())?;
        ensure!(!log.contains("ERROR"), "the subscriber met an error: {log}");
        subscriber.sql("SELECT pid FROM pg_stat_subscription WHERE relid IS NULL")
    };
    let worker = change_and_compare()?;

    let replica = Tailrace::attach(&primary)?;
    assert_eq!(change_and_compare()?, worker, "after attach");
    for server in [&subscriber, &primary] {
        server.sql(
            "ALTER TABLE notes ADD extra int DEFAULT 5; ALTER TABLE marks ALTER n TYPE bigint;
             CREATE INDEX ON events (what); CREATE VIEW seen AS TABLE notes; CREATE TABLE empty (n int);",
        )?;
    }
    command(&["resync", "--api", replica.api(), "notes"])?.success()?;
    assert_eq!(change_and_compare()?, worker, "after DDL");
    replica.same_tables()?;
    replica.finish()?;

    eventually("the replica is detached", || {
        Ok(command(&["detach", "--source", &primary.uri()])?.status.success())
    })?;
    assert_eq!(change_and_compare()?, worker, "after detach");
    assert_eq!(primary.sql("SELECT slot_name FROM pg_replication_slots")?, "theirs");
    Ok(())
}
