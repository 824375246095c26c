//! Caches far smaller than the data change the speed, and nothing else.

use std::{fs, thread};

use anyhow::Result;
use nix::sys::signal::Signal;
use tailrace_e2e::{Order, Session, Tailrace, api, same_rows};
use tailrace_testkit::Postgres;

use crate::fixtures::{CHANGE_NOTES, LOST_INGEST, NOTES, joined, mentions, primary_with};

#[test]
fn a_large_open_transaction_spills_to_disk_and_survives_a_kill() -> Result<()> {
    const SPILLED: &str = "tailrace_write_cache_spilled_bytes_total";
    let primary = Postgres::start(&["logical_decoding_work_mem = 64kB"])?;
    primary
        .sql("CREATE TABLE bulk (id int PRIMARY KEY, body text); INSERT INTO bulk VALUES (0, 'copied');")?;
    let mut replica = Tailrace::run(&primary)?
        .with_config("writeCacheSize: 64Ki")?
        .listening("--metrics-listen")?
        .synced()?;
    let await_spill = |replica: &Tailrace| {
        replica.until("changes spill", || Ok(api::metric(replica.flag("--metrics-listen"), SPILLED)? > 0.0))
    };

    let (kept, doomed) = (Session::connect(&primary.uri())?, Session::connect(&primary.uri())?);
    kept.sql("BEGIN; INSERT INTO bulk SELECT g, md5(g::text) FROM generate_series(1, 30000) g")?;
    doomed.sql("BEGIN; INSERT INTO bulk SELECT -g, 'doomed' FROM generate_series(1, 10000) g")?;
    kept.sql("SAVEPOINT s; DELETE FROM bulk WHERE id BETWEEN 1 AND 20000")?;
    // A small commit flushes the WAL, and overtakes the open transactions.
    primary.sql("UPDATE bulk SET body = 'overtook' WHERE id = 0")?;
    await_spill(&replica)?;
    replica.same_tables()?;
    let streamed = "SELECT stream_txns > 0 FROM pg_stat_replication_slots";
    replica.until("the primary counts a streamed transaction", || Ok(primary.sql(streamed)? == "t"))?;

    replica.kill()?;
    replica.start()?;
    replica.same_tables()?;
    kept.sql("ROLLBACK TO s; UPDATE bulk SET id = id + 100000 WHERE id % 3 = 1; COMMIT")?;
    doomed.sql("ROLLBACK")?;
    replica.same_tables()?;
    await_spill(&replica)?;
    replica.finish()
}

#[test]
fn a_tiny_extent_cache_serves_concurrent_readers() -> Result<()> {
    let primary = primary_with(
        "CREATE TABLE big (id int PRIMARY KEY, body text);
         INSERT INTO big SELECT g, repeat(md5(g::text), 3) FROM generate_series(1, 100000) g;
         ANALYZE;",
    )?;
    let replica = Tailrace::run(&primary)?.with_config("extentCacheSize: 1Mi")?.synced()?;
    // This scan stays open while all that it has read is evicted.
    let patient = replica.session()?;
    let first = patient.rows("BEGIN; DECLARE c CURSOR FOR TABLE big; FETCH 10 c")?;
    let before = Session::connect(&primary.uri())?.rows("TABLE big")?;
    primary.sql("UPDATE big SET body = 'changed' WHERE id % 10 = 0; DELETE FROM big WHERE id % 17 = 0;")?;
    replica.sync()?;

    let queries = [
        "SELECT count(*), sum(hashtext(body)) FROM big",
        "SELECT sum(hashtext(a.body || b.body)) FROM big a JOIN big b ON b.id = 100001 - a.id",
        "SELECT g, (SELECT body FROM big WHERE id = g * 7919 % 100000) FROM generate_series(1, 100) g",
    ];
    thread::scope(|scope| {
        queries.map(|query| scope.spawn(|| replica.same(query))).into_iter().try_for_each(joined)
    })?;
    same_rows("the open cursor", Order::Any, before, [first, patient.rows("FETCH ALL c")?].concat())?;
    replica.same_tables()?;
    drop(patient);
    replica.finish()
}

/// A figure of `tailrace.caches`.
fn figure(node: &Session, cache: &str, column: &str) -> Result<u64> {
    Ok(node.sql(&format!("SELECT {column} FROM tailrace.caches WHERE cache = '{cache}'"))?.parse()?)
}

/// About 12 MB, in a segment that is too large to be fetched ahead.
const BIG: &str = "
    CREATE TABLE big (id int PRIMARY KEY, body text);
    INSERT INTO big SELECT g, repeat(md5(g::text), 12) FROM generate_series(1, 30000) g;
    ANALYZE big;";
const SUM_OF_BIG: &str = "SELECT count(*), sum(hashtext(body)) FROM big";

#[test]
fn with_every_cache_a_tenth_of_its_data_old_and_new_versions_are_right() -> Result<()> {
    const TABLES: usize = 160;
    let each = |sql: &str| String::from_iter((0..TABLES).map(|n| sql.replace('#', &n.to_string())));
    let primary = primary_with(&format!(
        "{BIG} CREATE TYPE mood AS ENUM ('sad', 'glad'); {}",
        each("CREATE TABLE t# (id int PRIMARY KEY, m mood); INSERT INTO t# VALUES (#, 'glad');")
    ))?;
    let config = "{extentCacheSize: 1Mi, rootCacheSize: 64Ki, schemaCacheSize: 64Ki, tableIdCacheSize: 64Ki,
                   extentSize: 128Ki, prefetchThreads: 2}";
    let replica = Tailrace::run(&primary)?.with_config(config)?.listening("--metrics-listen")?.synced()?;
    let everything = format!("{SUM_OF_BIG}; {}", each("SELECT id, m FROM t# ORDER BY id;"));
    let (old, node, before) = (replica.session()?, replica.session()?, primary.sql(&everything)?);
    // It reads nothing until its manifests and schemas have been replaced, and have left the caches.
    old.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")?;

    for change in [
        "UPDATE big SET body = 'over the size of the cache' || body WHERE id % 30 = 0",
        "UPDATE t1 SET m = 'sad'",
        "ALTER TABLE t2 ADD extra int DEFAULT 7; INSERT INTO t2 VALUES (-2, 'sad')",
        &each("UPDATE t# SET id = id + 1000;"),
    ] {
        primary.sql(change)?;
        replica.sync()?;
        assert_eq!(node.sql(&everything)?, primary.sql(&everything)?, "after {change:.40}");
        assert_eq!(node.sql("SELECT cache FROM tailrace.caches WHERE size > capacity")?, "");
    }
    assert_eq!(old.sql(&everything)?, before);
    replica.same_tables()?;

    for cache in ["roots", "schemas", "extents"] {
        for column in ["entries", "hits", "misses", "fetches", "evictions"] {
            assert!(figure(&node, cache, column)? > 0, "{cache} has no {column}");
        }
    }
    assert!(figure(&node, "table_ids", "misses")? > 0);
    let evictions = || api::metric(replica.flag("--metrics-listen"), "tailrace_node_cache_evictions_total");
    let in_view = "SELECT sum(evictions) FROM tailrace.caches";
    replica
        .until("the metric agrees with the view", || Ok(evictions()?.to_string() == node.sql(in_view)?))?;
    drop(old);
    replica.finish()
}

#[test]
fn the_stream_fills_the_caches_and_replaced_items_leave_them() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = Tailrace::attach(&primary)?;
    let node = replica.session()?;
    let entries = || node.sql("SELECT entries FROM tailrace.caches WHERE cache IN ('roots', 'schemas')");
    let tables =
        node.sql("SELECT count(*) FROM pg_class c JOIN pg_am a ON a.oid = relam AND amname = 'tailrace'")?;
    primary.sql(CHANGE_NOTES)?;
    primary.sql("ALTER TABLE notes ADD seen boolean")?;
    replica.sync()?;
    replica.until("each table has one root and one schema", || {
        Ok(entries()? == format!("{tables}\n{tables}"))
    })?;

    let misses = "SELECT sum(misses) FROM tailrace.caches WHERE cache IN ('roots', 'schemas')";
    let before = node.sql(misses)?;
    replica.same_tables()?;
    assert_eq!(node.sql(misses)?, before);
    assert_eq!(node.sql("SELECT sum(evictions) FROM tailrace.caches")?, "0");
    replica.finish()
}

#[test]
fn concurrent_misses_fetch_once_and_each_can_be_cancelled() -> Result<()> {
    let primary = primary_with(BIG)?;
    let ingest = Tailrace::ingest(&primary)?.started()?;
    let replica = Tailrace::serve(&ingest)?.expecting(LOST_INGEST).synced()?;
    let node = replica.session()?;
    let extents = |column| figure(&node, "extents", column);
    let (misses, fetches, entries) = (extents("misses")?, extents("fetches")?, extents("entries")?);

    ingest.signal(Signal::SIGSTOP)?;
    let cancelled = replica.session()?.refusal(&format!("SET statement_timeout = 500; {SUM_OF_BIG}"))?;
    assert!(cancelled.starts_with("57014"), "{cancelled}");
    thread::scope(|scope| {
        let readers = [(); 4].map(|()| scope.spawn(|| replica.same(SUM_OF_BIG)));
        let all_wait = replica.until("all wait for one extent", || Ok(extents("misses")? >= misses + 4));
        ingest.signal(Signal::SIGCONT)?;
        readers.into_iter().try_for_each(joined).and(all_wait)
    })?;
    assert_eq!(extents("fetches")? - fetches, extents("entries")? - entries);
    assert!(extents("misses")? - misses > extents("fetches")? - fetches);
    replica.finish()?;
    ingest.finish()
}

#[test]
fn backends_refuse_while_the_heartbeat_is_gone() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = Tailrace::attach(&primary)?;
    let (node, count) = (replica.session()?, "SELECT count(*) FROM notes");
    assert_eq!(node.sql(count)?, "100");
    replica.signal(Signal::SIGSTOP)?;
    replica.until("it stops serving", || Ok(node.sql("SELECT serving FROM tailrace.status")? == "f"))?;
    mentions(&node.refusal(count)?, &["55000", "agent has stopped", "restart"])?;
    replica.signal(Signal::SIGCONT)?;
    replica.until("the same session reads again", || Ok(node.sql(count)? == "100"))?;
    replica.finish()
}

#[test]
fn a_version_is_dropped_after_max_snapshot_age() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = Tailrace::run(&primary)?.with_config("maxSnapshotAge: 2s")?.synced()?;
    let old = replica.session()?;
    old.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE notes; SAVEPOINT s")?;
    primary.sql(CHANGE_NOTES)?;
    replica.until("the version is dropped", || Ok(old.sql("TABLE notes").is_err()))?;
    mentions(&old.refusal("ROLLBACK TO s; TABLE notes")?, &["72000", "raise maxSnapshotAge"])?;
    // A checkpoint without the change may have replaced that version.
    replica.sync()?;
    assert_eq!(old.sql("ROLLBACK; SELECT max(id) FROM notes")?, "101");
    replica.finish()
}

#[test]
fn a_version_that_outlived_its_lease_says_so() -> Result<()> {
    let primary = primary_with(BIG)?;
    let ingest = Tailrace::ingest(&primary)?.with_config("leaseDuration: 2s")?.started()?;
    let replica = Tailrace::serve(&ingest)?.expecting(LOST_INGEST).synced()?;
    let old = replica.session()?;
    old.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")?;
    let files = fs::read_dir(ingest.data_dir().join("ingest/segments"))?.collect::<Result<Vec<_>, _>>()?;
    // A replaced file may be deleted meanwhile.
    let of_big = files.iter().max_by_key(|file| file.metadata().map_or(0, |it| it.len())).unwrap().path();

    replica.signal(Signal::SIGSTOP)?;
    primary.sql("TRUNCATE big")?;
    ingest.until("the old rows are deleted", || Ok(!of_big.exists()))?;
    replica.signal(Signal::SIGCONT)?;
    replica.sync()?;
    mentions(&old.refusal(SUM_OF_BIG)?, &["72000", "raise leaseDuration"])?;
    replica.same(SUM_OF_BIG)?;
    drop(old);
    replica.finish()?;
    ingest.finish()
}

#[test]
fn new_cache_settings_that_fail_are_tried_again() -> Result<()> {
    const LEFT_OUT: &str = "goes on without ingest's new settings";
    let primary = primary_with(
        "CREATE TABLE big AS SELECT repeat(md5(g::text), 3) body FROM generate_series(1, 50000) g",
    )?;
    let mut ingest = Tailrace::ingest(&primary)?.with_config("")?.started()?;
    let node = Tailrace::serve(&ingest)?.expecting(LOST_INGEST).expecting(&[LEFT_OUT]).synced()?;
    assert_eq!(node.sql("SELECT count(body) FROM big")?, "50000");
    // A smaller cache then fails to delete them.
    for file in fs::read_dir(node.sql("SHOW tailrace.shared_dir")?)? {
        let file = file?;
        if file.file_name().as_encoded_bytes().starts_with(b"C-") {
            fs::remove_file(file.path())?;
        }
    }
    ingest.stop()?;
    fs::write(ingest.flag("--config"), "extentCacheSize: 1Mi")?;
    ingest.start()?;
    node.until("it has tried again", || Ok(node.log().contains("has ingest's new settings now")))?;
    assert_eq!(node.log().matches(LEFT_OUT).count(), 1);
    node.finish()?;
    ingest.finish()
}
