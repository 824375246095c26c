//! The time of one lookup by key, which must not grow with the table.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tailrace_e2e::{Session, Tailrace};

use crate::{
    Sizes,
    peers::{self, STANDBY},
    report::{Figure, Unit, grouped},
};

const LOOKUPS: u32 = 30_000;

pub fn run(sizes: Sizes) -> Result<Vec<Figure>> {
    let tables = [100_000, 1_000_000, 5_000_000].map(|rows| sizes.of(rows));
    let primary = peers::primary()?;
    for rows in tables {
        primary.sql(&format!(
            "CREATE TABLE rows_{rows} AS SELECT g AS id, g * 7::bigint AS amount, 'row ' || g AS label
               FROM generate_series(1, {rows}) g;
             ALTER TABLE rows_{rows} ADD PRIMARY KEY (id);
             VACUUM ANALYZE rows_{rows};"
        ))?;
    }
    let measure = |uri: &str| {
        peers::settle(&primary)?;
        let session = Session::connect(uri)?;
        tables
            .iter()
            .map(|&rows| median_lookup(&session, rows, sizes.of(LOOKUPS)))
            .collect::<Result<Vec<_>>>()
    };

    let theirs = measure(&peers::standby(&primary)?.uri())?;

    let replica = Tailrace::attach(&primary)?;
    let explain = format!("EXPLAIN SELECT amount, label FROM rows_{} WHERE id = 42", tables[2]);
    let plan = replica.sql(&explain)?;
    println!("{explain}\n{plan}");
    ensure!(plan.contains("Custom Scan (TailraceKeyLookup)"), "the plan is not a key lookup");
    let ours = measure(&replica.uri())?;
    replica.finish()?;

    let figures = tables.into_iter().zip(ours).zip(theirs).map(|((rows, ours), theirs)| {
        let work = format!("Key lookup, {} rows", grouped(rows));
        Figure { work, peer: STANDBY, unit: Unit::Lookup, ours, theirs, target: None }
    });
    Ok(figures.collect())
}

/// Looks up random keys, the same for every replica, and checks each answer. The first half only warms up.
fn median_lookup(session: &Session, rows: u32, count: u32) -> Result<Duration> {
    let query = format!("SELECT amount, label FROM rows_{rows} WHERE id = $1");
    let statement = session.call(async |client| client.prepare(&query).await)?;
    let mut random = StdRng::seed_from_u64(1);
    let mut times = Vec::new();
    for _ in 0..2 * count {
        let id = random.random_range(1..=i32::try_from(rows)?);
        let start = Instant::now();
        let row = session.call(async |client| client.query_one(&statement, &[&id]).await)?;
        times.push(start.elapsed());
        let answer: (i64, String) = (row.try_get(0)?, row.try_get(1)?);
        ensure!(answer == (i64::from(id) * 7, format!("row {id}")), "the key {id} gave {answer:?}");
    }
    let mut timed = times.split_off(times.len() / 2);
    timed.sort_unstable();
    Ok(timed[timed.len() / 2])
}
