//! Caches far smaller than the data change the speed, and nothing else.

use std::thread;

use anyhow::Result;
use tailrace_e2e::{Order, Session, Tailrace, api, same_rows};
use tailrace_testkit::Postgres;

use crate::fixtures::{joined, primary_with};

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
    replica.finish()
}
