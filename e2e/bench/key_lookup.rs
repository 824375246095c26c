//! The time of one lookup by key, which must not grow with the table.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tailrace_e2e::Session;

use crate::{
    Sizes,
    peers::{self, STANDBY},
    readers::{Reader, Readers},
    report::{Figure, Unit, grouped},
};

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
    let readers = Readers::attach(primary)?;
    let explain = format!("EXPLAIN SELECT amount, label FROM rows_{} WHERE id = 42", tables[2]);
    let plan = readers.tailrace.sql(&explain)?;
    println!("{explain}\n{plan}");
    ensure!(plan.contains("Custom Scan (TailraceKeyLookup)"), "the plan is not a key lookup");

    let mut figures = Vec::new();
    for rows in tables {
        // Each turn has keys of its own, and the two replicas have the same.
        let mut turns = HashMap::new();
        let mut measure = |reader: &Reader, count| {
            let turn = turns.entry(reader.name).and_modify(|turn| *turn += 1).or_insert(0);
            median_lookup(&reader.session()?, rows, sizes.of(count), *turn)
        };
        for reader in readers.both() {
            measure(&reader, 30_000)?;
        }
        for _ in 0..sizes.runs() {
            let (ours, theirs) = readers.in_turns(|reader| measure(reader, 5_000))?;
            let work = format!("Key lookup, {} rows", grouped(rows));
            figures.push(Figure { work, peer: STANDBY, unit: Unit::Lookup, ours, theirs, target: None });
        }
    }
    readers.finish()?;
    Ok(figures)
}

/// Looks up random keys, and checks each answer.
fn median_lookup(session: &Session, rows: u32, count: u32, seed: u64) -> Result<Duration> {
    let query = format!("SELECT amount, label FROM rows_{rows} WHERE id = $1");
    let statement = session.call(async |client| client.prepare(&query).await)?;
    let mut random = StdRng::seed_from_u64(seed);
    let mut times = Vec::new();
    for _ in 0..count {
        let id = random.random_range(1..=i32::try_from(rows)?);
        let start = Instant::now();
        let row = session.call(async |client| client.query_one(&statement, &[&id]).await)?;
        times.push(start.elapsed());
        let answer: (i64, String) = (row.try_get(0)?, row.try_get(1)?);
        ensure!(answer == (i64::from(id) * 7, format!("row {id}")), "the key {id} gave {answer:?}");
    }
    times.sort_unstable();
    Ok(times[times.len() / 2])
}
