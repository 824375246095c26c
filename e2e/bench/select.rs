//! `pgbench -S -M prepared`, on replicas that have followed updates.

use std::{fs, time::Duration};

use anyhow::{Context, Result, ensure};
use tailrace_e2e::pgbench;
use tailrace_testkit::output;
use tempfile::NamedTempFile;

use crate::{
    Sizes,
    peers::{self, Digest, STANDBY},
    readers::Readers,
    report::{Figure, Unit},
};

/// pgbench drops its answers, so its lookup is checked apart, on every account that was updated.
const UPDATED_BALANCES: &str = "
    SELECT sum(aid::bigint * (SELECT abalance FROM pgbench_accounts a WHERE a.aid = h.aid)) FROM pgbench_history h";

pub fn run(sizes: Sizes) -> Result<Vec<Figure>> {
    let scale = sizes.of(20);
    let readers = Readers::attach(peers::pgbench_primary(scale)?)?;
    pgbench::write(&readers.primary.uri(), sizes.of(5_000))?;
    readers.settle()?;
    check(&readers)?;
    for reader in readers.both() {
        time_per_transaction(&reader.uri, "prepared", sizes.of(3))?;
    }

    let work = format!("`pgbench -S -M prepared`, scale {scale}, after updates");
    let mut figures = Vec::new();
    for _ in 0..sizes.runs() {
        let (ours, theirs) =
            readers.in_turns(|reader| time_per_transaction(&reader.uri, "prepared", sizes.of(3)))?;
        let (work, target) = (work.clone(), Some(1.0));
        figures.push(Figure { work, peer: STANDBY, unit: Unit::Transaction, ours, theirs, target });
    }
    readers.finish()?;
    Ok(figures)
}

/// Checks that both replicas have the primary's rows, and find them by key.
pub fn check(readers: &Readers) -> Result<()> {
    let (digest, balances) = (Digest::of(&readers.primary.uri())?, readers.primary.sql(UPDATED_BALANCES)?);
    for reader in readers.both() {
        digest.check(reader.name, &reader.uri)?;
        ensure!(
            reader.session()?.sql(UPDATED_BALANCES)? == balances,
            "{} looks up wrong balances",
            reader.name
        );
    }
    Ok(())
}

pub fn time_per_transaction(uri: &str, protocol: &str, seconds: u32) -> Result<Duration> {
    time_of(uri, "--select-only", protocol, seconds)
}

/// Times pgbench. `work` is the option that chooses its script.
pub fn time_of(uri: &str, work: &str, protocol: &str, seconds: u32) -> Result<Duration> {
    let arguments = [work, "--protocol", protocol, "--no-vacuum", "--client=4", "--jobs=2"];
    let printed = output(
        pgbench::command(uri, &[&arguments[..], &["--time", &seconds.to_string()]].concat())?
            .env("LC_ALL", "C"),
    )?;
    let rate =
        printed.lines().find_map(|line| line.strip_prefix("tps = ")?.split(' ').next()?.parse::<f64>().ok());
    Ok(Duration::try_from_secs_f64(
        1.0 / rate.with_context(|| format!("pgbench printed no rate: {printed}"))?,
    )?)
}

/// A script for pgbench, in a file that lasts as long as this does.
pub struct Script(NamedTempFile);

impl Script {
    pub fn new(text: &str) -> Result<Self> {
        let file = NamedTempFile::new()?;
        fs::write(&file, text)?;
        Ok(Self(file))
    }

    /// Returns the option that chooses this script.
    pub fn option(&self) -> String {
        format!("--file={}", self.0.path().display())
    }
}
