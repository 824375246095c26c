//! `pgbench -S -M prepared`, on replicas that have followed updates.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tailrace_e2e::{Session, Tailrace, pgbench};
use tailrace_testkit::output;

use crate::{
    Sizes,
    peers::{self, Digest, STANDBY},
    report::{Figure, Unit},
};

/// pgbench drops its answers, so its lookup is checked apart, on every account that was updated.
const UPDATED_BALANCES: &str = "
    SELECT sum(aid::bigint * (SELECT abalance FROM pgbench_accounts a WHERE a.aid = h.aid)) FROM pgbench_history h";

pub fn run(sizes: Sizes) -> Result<Vec<Figure>> {
    let scale = sizes.of(20);
    let primary = peers::pgbench_primary(scale)?;
    let standby = peers::standby(&primary)?;
    let replica = Tailrace::attach(&primary)?;
    pgbench::write(&primary.uri(), sizes.of(5_000))?;
    replica.sync()?;
    peers::await_replay(&primary, &standby)?;
    let (digest, balances) = (Digest::of(&primary.uri())?, primary.sql(UPDATED_BALANCES)?);

    let measure = |who: &str, uri: &str| {
        peers::settle(&primary)?;
        digest.check(who, uri)?;
        ensure!(Session::connect(uri)?.sql(UPDATED_BALANCES)? == balances, "{who} looks up wrong balances");
        time_per_transaction(uri, sizes.of(5))?;
        time_per_transaction(uri, sizes.of(15))
    };
    // Tailrace goes first, so that no restart tidies up what the updates left. The standby idles meanwhile.
    let ours = measure("Tailrace", &replica.uri())?;
    replica.finish()?;
    let theirs = measure(STANDBY, &standby.uri())?;

    let work = format!("`pgbench -S -M prepared`, scale {scale}, after updates");
    Ok(vec![Figure { work, peer: STANDBY, unit: Unit::Transaction, ours, theirs, target: Some(1.0) }])
}

fn time_per_transaction(uri: &str, seconds: u32) -> Result<Duration> {
    let arguments = ["--select-only", "--protocol=prepared", "--no-vacuum", "--client=4", "--jobs=2"];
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
