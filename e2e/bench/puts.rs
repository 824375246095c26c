//! The PUTs that the same writes cost when they are spread over 200 tables, and over 2.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use tailrace_e2e::{Tailrace, pgbench::SteadyWrites};
use tailrace_testkit::S3;

use crate::{Sizes, peers, report::Row, select::Script, stored};

const WRITES_PER_SECOND: u32 = 400;

pub fn run(sizes: Sizes) -> Result<Vec<Row>> {
    let tables = sizes.of(200);
    let primary = peers::primary()?;
    primary.sql(&format!(
        r"SELECT format('CREATE TABLE t%s (id int PRIMARY KEY, amount int); CREATE INDEX ON t%1$s (amount)', n)
          FROM generate_series(1, {tables}) n \gexec"
    ))?;
    let s3 = S3::start()?;
    let ingest = stored::ingest_in(&s3, &primary)?.started()?;
    let node = stored::with_keys(&s3, Tailrace::serve(&ingest)?).synced()?;

    let puts_per_minute = |tables: u32| {
        // With few keys, some writes are updates, which also change the bitmaps of dead rows.
        let script = Script::new(&format!(
            "\\set table random(1, {tables})
             \\set id random(1, 100)
             INSERT INTO t:table VALUES (:id, random() * 1e6) ON CONFLICT (id) DO UPDATE SET amount = excluded.amount"
        ))?;
        // A prepared statement cannot name its table by a variable.
        let arguments = [&script.option(), "--protocol=simple"];
        let writes = SteadyWrites::start_with(&primary.uri(), WRITES_PER_SECOND, &arguments)?;
        thread::sleep(Duration::from_secs(sizes.of(4).into()));
        let (before, start) = (s3.puts(), Instant::now());
        // A whole number of the intervals between checkpoints.
        thread::sleep(Duration::from_secs(2) * sizes.of(8));
        let rate = (s3.puts() - before) as f64 * 60.0 / start.elapsed().as_secs_f64();
        writes.stop()?;
        ensure!(rate > 0.0, "the server counted no PUT");
        node.same_tables().map(|()| rate)
    };
    let (theirs, ours) = (puts_per_minute(2)?, puts_per_minute(tables)?);
    node.finish()?;
    ingest.finish()?;
    let work = format!("PUTs a minute, with {tables} tables being written");
    Ok(vec![Row::of_amounts(work, "PUTs", ours, "2 tables", theirs, Some(0.5))])
}
