//! Lookups and a scan while the primary takes writes. Both replicas follow throughout, so each turn has the same
//! load beside it.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tailrace_e2e::{
    Session,
    pgbench::{BALANCES, SteadyWrites},
};

use crate::{
    Sizes,
    peers::{self, STANDBY},
    readers::{Reader, Readers},
    report::{Figure, Unit, grouped},
    select,
};

const WRITES_PER_SECOND: u32 = 500;
const TRANSACTIONS: &str = "SELECT count(*) FROM pgbench_history";
/// A replica that left its writes for later would read faster for it.
const MOST_SECONDS_BEHIND: u32 = 2;

pub fn run(sizes: Sizes) -> Result<Vec<Figure>> {
    let scale = sizes.of(20);
    let readers = Readers::attach(peers::pgbench_primary(scale)?)?;
    let primary = Session::connect(&readers.primary.uri())?;
    let (writes, start) = (SteadyWrites::start(&readers.primary.uri(), WRITES_PER_SECOND)?, Instant::now());
    let lookups = |reader: &Reader| {
        let time = select::time_per_transaction(&reader.uri, "prepared", sizes.of(2))?;
        check_lag(&primary, reader).map(|()| time)
    };
    let scans = |reader: &Reader| {
        let time = mean_scan(reader)?;
        check_lag(&primary, reader).map(|()| time)
    };
    for reader in readers.both() {
        lookups(&reader)?;
        scans(&reader)?;
    }

    let figure = |work: &str, unit, (ours, theirs)| {
        let work = format!("{work}, under {WRITES_PER_SECOND} write transactions/s");
        Figure { work, peer: STANDBY, unit, ours, theirs, target: None }
    };
    let (select, scan) =
        (format!("`pgbench -S`, scale {scale}"), format!("Sum of {} rows", grouped(scale * 100_000)));
    let mut figures = Vec::new();
    for _ in 0..sizes.runs() {
        figures.push(figure(&select, Unit::Transaction, readers.in_turns(lookups)?));
        figures.push(figure(&scan, Unit::Wait, readers.in_turns(scans)?));
    }

    let rate = primary.sql(TRANSACTIONS)?.parse::<f64>()? / start.elapsed().as_secs_f64();
    writes.stop()?;
    ensure!(rate >= 0.9 * f64::from(WRITES_PER_SECOND), "the load fell short, with {rate:.0} transactions/s");
    readers.settle()?;
    select::check(&readers)?;
    readers.finish()?;
    Ok(figures)
}

/// Sums every table, and checks that each answer is of one moment.
fn mean_scan(reader: &Reader) -> Result<Duration> {
    const SCANS: u32 = 3;
    let (session, start) = (reader.session()?, Instant::now());
    for _ in 0..SCANS {
        let answer = session.sql(BALANCES)?;
        let (sums, _transactions) = answer.rsplit_once('|').context("the answer has one column")?;
        let sums = Vec::from_iter(sums.split('|'));
        ensure!(sums.iter().all(|sum| *sum == sums[0]), "{} has sums that differ: {answer}", reader.name);
    }
    Ok(start.elapsed() / SCANS)
}

fn check_lag(primary: &Session, reader: &Reader) -> Result<()> {
    let committed: u32 = primary.sql(TRANSACTIONS)?.parse()?;
    let behind = committed.saturating_sub(reader.session()?.sql(TRANSACTIONS)?.parse()?);
    ensure!(
        behind <= MOST_SECONDS_BEHIND * WRITES_PER_SECOND,
        "{} is {behind} transactions behind",
        reader.name
    );
    Ok(())
}
