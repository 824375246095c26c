//! What a lookup fetches, and that its answer is the same whichever part of that a node has.

use anyhow::Result;
use tailrace_e2e::{Session, Tailrace};

use super::{Store, await_stored, on_both_stores};
use crate::fixtures::primary_with;

on_both_stores! {
    a_cold_lookup_fetches_a_leaf_and_a_slice
}

/// About 30 MB, with keys in no order. Some columns have NULLs, a dictionary or a scale.
const EVENTS: &str = "
    CREATE TABLE events (id uuid PRIMARY KEY, n int, kind text, amount numeric(9, 2), body text);
    INSERT INTO events SELECT md5(g::text)::uuid, g, 'kind ' || g % 7, nullif(g % 1000, 0) / 4.0, repeat(md5(g || '.'), 3)
    FROM generate_series(1, 200000) g;
    ANALYZE events;";

fn cached_bytes(node: &Session) -> Result<u64> {
    Ok(node.sql("SELECT size FROM tailrace.caches WHERE cache = 'extents'")?.parse()?)
}

fn lookups(columns: &str, numbers: impl Iterator<Item = u32>) -> String {
    numbers.map(|n| format!("SELECT {columns} FROM events WHERE id = md5('{n}')::uuid;")).collect()
}

fn a_cold_lookup_fetches_a_leaf_and_a_slice(store: &Store) -> Result<()> {
    let primary = primary_with(EVENTS)?;
    let ingest = store.ingest(&primary, "")?.started()?;
    await_stored(&ingest, "events", |rows| rows.indexes[0].runs.len() < 3)?;
    let node = store.node(&ingest)?.synced()?;
    let session = node.session()?;
    let before = cached_bytes(&session)?;
    node.same(&lookups("*", [123_456].into_iter()))?;
    let fetched = cached_bytes(&session)?.saturating_sub(before);
    assert!((1..400_000).contains(&fetched), "{fetched}");

    // These meet slices with other columns, then whole columns beside slices, and at last whole parts.
    primary.sql("ALTER TABLE events ADD extra int DEFAULT 7")?;
    node.sync()?;
    for columns in ["n", "amount, n, extra", "*"] {
        node.same(&format!("BEGIN; {} COMMIT", lookups(columns, (0..120).map(|n| n * 1777))))?;
    }
    primary.sql("DELETE FROM events WHERE n % 3 > 0; UPDATE events SET kind = NULL WHERE n % 30 = 0")?;
    await_stored(&ingest, "events", |rows| {
        rows.tail.iter().map(|segment| segment.rows).sum::<u64>() < 80_000
    })?;
    node.sync()?;
    node.same(&lookups("*", (0..120).map(|n| n * 1777)))?;
    node.same("SELECT * FROM events ORDER BY id DESC LIMIT 2000")?;
    node.finish()?;
    ingest.finish()
}

/// The node remembers where the dead entries end, which must not hide them from an older version.
#[test]
fn a_queues_deleted_head_is_passed_only_in_the_versions_that_lack_it() -> Result<()> {
    let primary = primary_with(
        "CREATE TABLE queue (id int PRIMARY KEY); INSERT INTO queue SELECT generate_series(1, 20000); ANALYZE queue",
    )?;
    let replica = Tailrace::run(&primary)?.with_segment_rows(Some(64)).synced()?;
    let (node, oracle) = (replica.session()?, Session::connect(&primary.uri())?);
    node.sql("SET enable_seqscan = off; BEGIN")?;
    node.sql("DECLARE old CURSOR FOR SELECT id FROM queue ORDER BY id")?;
    let polls =
        ["ORDER BY id", "ORDER BY id DESC", "WHERE id > 150 ORDER BY id", "WHERE id < 300 ORDER BY id"];
    for deleted in [100, 200, 3000, 3001] {
        primary.sql(&format!("DELETE FROM queue WHERE id <= {deleted} OR id > 20000 - {deleted}"))?;
        replica.sync()?;
        for poll in polls.repeat(2).into_iter().map(|poll| format!("SELECT id FROM queue {poll} LIMIT 2")) {
            assert_eq!(node.sql(&poll)?, oracle.sql(&poll)?, "{poll}");
        }
    }
    assert_eq!(node.rows("FETCH ALL old")?, Vec::from_iter((1..=20_000).map(|id| id.to_string())));
    drop(node);
    replica.finish()
}
