//! From nothing to a replica that answers.

use std::time::Instant;

use anyhow::Result;
use tailrace_e2e::Tailrace;

use crate::{
    Sizes,
    peers::{self, Digest, LOGICAL, Subscriber, await_answer},
    report::{Figure, Unit},
};

pub fn run(sizes: Sizes) -> Result<Vec<Figure>> {
    let scale = sizes.of(50);
    let accounts = scale * 100_000;
    let primary = peers::pgbench_primary(scale)?;
    // This also warms the primary's caches for whoever goes first.
    let digest = Digest::of(&primary.uri())?;
    let last_account = format!("SELECT abalance FROM pgbench_accounts WHERE aid = {accounts}");

    let subscriber = Subscriber::prepare(&primary)?;
    peers::settle(&primary)?;
    let start = Instant::now();
    subscriber.subscribe()?;
    await_answer(&subscriber.server.uri(), &last_account, "0")?;
    let theirs = start.elapsed();
    digest.check(LOGICAL, &subscriber.server.uri())?;
    drop(subscriber);

    peers::settle(&primary)?;
    let start = Instant::now();
    let replica = Tailrace::run(&primary)?.started()?;
    await_answer(&replica.uri(), &last_account, "0")?;
    let ours = start.elapsed();
    digest.check("Tailrace", &replica.uri())?;
    replica.finish()?;

    let work = format!("First copy, pgbench scale {scale}");
    Ok(vec![Figure {
        work,
        peer: LOGICAL,
        unit: Unit::Job(accounts, "rows"),
        ours,
        theirs,
        target: Some(3.0),
    }])
}
