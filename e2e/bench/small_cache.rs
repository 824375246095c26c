//! A node whose caches are a tenth of the data, beside one whose caches hold it all.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tailrace_e2e::{Session, Tailrace};
use tailrace_testkit::Postgres;

use crate::{
    Sizes, peers,
    report::{Figure, Unit, grouped},
};

const PEER: &str = "large caches";
const SCAN: &str = "SELECT count(*), sum(amount), sum(hashtext(label)) FROM items";
/// The least that the settings allow.
const SMALLEST: [(&str, u64); 4] = [
    ("rootCacheSize", 64 << 10),
    ("schemaCacheSize", 64 << 10),
    ("tableIdCacheSize", 64 << 10),
    ("extentCacheSize", 1 << 20),
];

struct Times {
    scan: Duration,
    lookups_of_few: Duration,
    lookups_of_all: Duration,
}

pub fn run(sizes: Sizes) -> Result<Vec<Figure>> {
    let (rows, lookups) = (sizes.of(10_000_000), sizes.of(2000));
    let primary = peers::primary()?;
    primary.sql(&format!(
        "CREATE TABLE items AS SELECT g AS id, g * 7::bigint AS amount, repeat(md5(g::text), 2) AS label
           FROM generate_series(1, {rows}) g;
         ALTER TABLE items ADD PRIMARY KEY (id);
         VACUUM ANALYZE items;"
    ))?;

    let large = Tailrace::attach(&primary)?;
    let theirs = measure(&primary, &large, rows, lookups)?;
    let config = tenth_of_caches(&large)?;
    large.finish()?;

    let small = Tailrace::run(&primary)?.with_config(&config)?.synced()?;
    let ours = measure(&primary, &small, rows, lookups)?;
    println!(
        "cache|capacity|size|entries|hits|misses|fetches|evictions\n{}",
        small.sql("TABLE tailrace.caches")?
    );
    ensure!(
        small.sql("SELECT sum(evictions) FROM tailrace.caches")? != "0",
        "the small caches evicted nothing"
    );
    primary.sql("UPDATE items SET amount = 0 WHERE id % 1000 = 0; DELETE FROM items WHERE id % 1001 = 0;")?;
    small.sync()?;
    small.same(SCAN)?;
    small.finish()?;

    let figure = |work: &str, unit, ours, theirs| {
        let work = format!("{work} of {} rows, caches a tenth of the data", grouped(rows));
        Figure { work, peer: PEER, unit, ours, theirs, target: None }
    };
    Ok(vec![
        figure("Scan", Unit::Job(rows, "rows"), ours.scan, theirs.scan),
        figure("Key lookup in 2%", Unit::Lookup, ours.lookups_of_few, theirs.lookups_of_few),
        figure("Key lookup in all", Unit::Lookup, ours.lookups_of_all, theirs.lookups_of_all),
    ])
}

/// Returns the settings that give each cache a tenth of what this node uses, which must hold all that it has read.
pub fn tenth_of_caches(large: &Tailrace) -> Result<String> {
    ensure!(
        large.sql("SELECT sum(evictions) FROM tailrace.caches")? == "0",
        "the large caches are too small"
    );
    let mut config = String::new();
    for ((setting, least), size) in
        SMALLEST.into_iter().zip(large.session()?.rows("SELECT size FROM tailrace.caches")?)
    {
        config += &format!("{setting}: {}Ki\n", least.max(size.parse::<u64>()? / 10) >> 10);
    }
    Ok(config)
}

/// Does everything twice and checks every answer. The first time only warms up.
fn measure(primary: &Postgres, replica: &Tailrace, rows: u32, lookups: u32) -> Result<Times> {
    peers::settle(primary)?;
    let (session, sums) = (replica.session()?, primary.sql(SCAN)?);
    let scan = || {
        let start = Instant::now();
        let found = session.sql(SCAN)?;
        ensure!(found == sums, "the scan gave {found}, and not {sums}");
        Ok(start.elapsed())
    };
    let look_up = |keys| mean_lookup(&session, keys, lookups, 1).and(mean_lookup(&session, keys, lookups, 2));
    Ok(Times {
        scan: scan().and(scan())?,
        lookups_of_few: look_up(rows / 50)?,
        lookups_of_all: look_up(rows)?,
    })
}

/// The mean, since a median would hide the misses.
fn mean_lookup(session: &Session, keys: u32, count: u32, seed: u64) -> Result<Duration> {
    let statement =
        session.call(async |client| client.prepare("SELECT amount FROM items WHERE id = $1").await)?;
    let (mut random, start) = (StdRng::seed_from_u64(seed), Instant::now());
    for _ in 0..count {
        let id = random.random_range(1..=i32::try_from(keys)?);
        let amount: i64 =
            session.call(async |client| client.query_one(&statement, &[&id]).await)?.try_get(0)?;
        ensure!(amount == i64::from(id) * 7, "the key {id} gave {amount}");
    }
    Ok(start.elapsed() / count)
}
