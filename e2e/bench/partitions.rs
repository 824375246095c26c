//! A sum over thousands of small partitions.

use std::time::Instant;

use anyhow::{Result, ensure};
use tailrace_e2e::Session;

use crate::{
    Sizes,
    peers::{self, STANDBY},
    readers::{Readers, in_turns},
    report::{Figure, Unit, grouped},
};

const ROWS: u32 = 100;
const SUM: &str = "SELECT sum(amount) FROM parts";
const SUMS_PER_TURN: u32 = 3;

pub fn run(sizes: Sizes) -> Result<Vec<Figure>> {
    let partitions = sizes.of(2000);
    // As on a node.
    let primary = peers::primary_with(&["max_locks_per_transaction = 256"])?;
    primary.sql(&format!(
        r"CREATE TABLE parts (id int PRIMARY KEY, amount int) PARTITION BY RANGE (id);
          SELECT format('CREATE TABLE part%s PARTITION OF parts FOR VALUES FROM (%s) TO (%s)', n, n * {ROWS}, (n + 1) * {ROWS})
          FROM generate_series(0, {partitions} - 1) n \gexec
          INSERT INTO parts SELECT n, hashint4(n) FROM generate_series(0, {partitions} * {ROWS} - 1) n;
          VACUUM ANALYZE"
    ))?;
    let sum = primary.sql(SUM)?;
    let readers = Readers::attach(primary)?;
    // The sessions are kept, since a new one would first have to load each partition's catalog rows.
    let sessions = [readers.tailrace.session()?, Session::connect(&readers.standby.uri())?];
    let turn = |session: &Session| {
        let start = Instant::now();
        for _ in 0..SUMS_PER_TURN {
            let found = session.sql(SUM)?;
            ensure!(found == sum, "the sum is {found}, and not {sum}");
        }
        Ok(start.elapsed() / SUMS_PER_TURN)
    };
    sessions.iter().try_for_each(|session| turn(session).map(drop))?;

    let mut figures = Vec::new();
    for _ in 0..sizes.runs() {
        let (ours, theirs) = in_turns(&sessions, turn)?;
        let work = format!("Sum over {} partitions", grouped(partitions));
        figures.push(Figure { work, peer: STANDBY, unit: Unit::Wait, ours, theirs, target: Some(1.0) });
    }
    drop(sessions);
    readers.finish()?;
    Ok(figures)
}
