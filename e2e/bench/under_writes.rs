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

pub const WRITES_PER_SECOND: u32 = 500;
const TRANSACTIONS: &str = "SELECT count(*) FROM pgbench_history";
/// A replica that left its writes for later would read faster for it.
const MOST_SECONDS_BEHIND: u32 = 2;

pub fn run(sizes: Sizes) -> Result<Vec<Figure>> {
    let scale = sizes.of(20);
    let readers = Readers::attach(peers::pgbench_primary(scale)?)?;
    let load = Load::start(&readers.primary.uri(), &[])?;
    let lookups = |reader: &Reader| {
        let time = select::time_per_transaction(&reader.uri, "prepared", sizes.of(2))?;
        load.check_lag(reader).map(|()| time)
    };
    let scans = |reader: &Reader| {
        let time = mean_scan(reader)?;
        load.check_lag(reader).map(|()| time)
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

    load.stop()?;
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

/// Steady write transactions, each of which adds a row to `pgbench_history`, which is empty at first.
pub struct Load {
    primary: Session,
    writes: SteadyWrites,
    began: Instant,
}

impl Load {
    /// `arguments` are for pgbench.
    pub fn start(uri: &str, arguments: &[&str]) -> Result<Self> {
        let primary = Session::connect(uri)?;
        let writes = SteadyWrites::start_with(uri, WRITES_PER_SECOND, arguments)?;
        Ok(Self { primary, writes, began: Instant::now() })
    }

    pub fn check_lag(&self, reader: &Reader) -> Result<()> {
        let committed: u32 = self.primary.sql(TRANSACTIONS)?.parse()?;
        let behind = committed.saturating_sub(reader.session()?.sql(TRANSACTIONS)?.parse()?);
        ensure!(
            behind <= MOST_SECONDS_BEHIND * WRITES_PER_SECOND,
            "{} is {behind} transactions behind",
            reader.name
        );
        Ok(())
    }

    /// Stops the writes, and fails if they did not keep up their rate.
    pub fn stop(self) -> Result<()> {
        let rate = self.primary.sql(TRANSACTIONS)?.parse::<f64>()? / self.began.elapsed().as_secs_f64();
        self.writes.stop()?;
        ensure!(
            rate >= 0.9 * f64::from(WRITES_PER_SECOND),
            "the load fell short, with {rate:.0} transactions/s"
        );
        Ok(())
    }
}
