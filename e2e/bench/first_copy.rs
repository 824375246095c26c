//! From nothing to a replica that answers.

use std::time::Instant;

use anyhow::Result;
use tailrace_e2e::{Tailrace, run_to_end, tailrace};

use crate::{
    Sizes,
    peers::{self, Digest, LOGICAL, Subscriber, await_answer},
    report::{Figure, Unit},
    turns::await_no_stream,
};

pub fn run(sizes: Sizes) -> Result<Vec<Figure>> {
    let scale = sizes.of(50);
    let accounts = scale * 100_000;
    let (work, unit) = (format!("First copy, pgbench scale {scale}"), Unit::Job(accounts, "rows"));
    let primary = peers::pgbench_primary(scale)?;
    // This also warms the primary's caches for whoever goes first.
    let digest = Digest::of(&primary.uri())?;
    let last_account = format!("SELECT abalance FROM pgbench_accounts WHERE aid = {accounts}");

    let mut figures = Vec::new();
    for _ in 0..sizes.runs() {
        let subscriber = Subscriber::prepare(&primary)?;
        peers::settle(&primary)?;
        let start = Instant::now();
        subscriber.subscribe()?;
        await_answer(&subscriber.server.uri(), &last_account, "0")?;
        let theirs = start.elapsed();
        digest.check(LOGICAL, &subscriber.server.uri())?;
        subscriber.server.sql("DROP SUBSCRIPTION peer")?;
        primary.sql("DROP PUBLICATION peer")?;
        drop(subscriber);

        let mut replica = Tailrace::run(&primary)?;
        peers::settle(&primary)?;
        let start = Instant::now();
        replica.start()?;
        await_answer(&replica.uri(), &last_account, "0")?;
        let ours = start.elapsed();
        digest.check("Tailrace", &replica.uri())?;
        replica.finish()?;
        // So that the next run, too, has to install Tailrace's triggers and publication.
        await_no_stream(&primary)?;
        run_to_end(tailrace(&["detach"])?.env("TAILRACE_SOURCE", primary.uri()))?.success()?;

        figures.push(Figure { work: work.clone(), peer: LOGICAL, unit, ours, theirs, target: Some(3.0) });
    }
    Ok(figures)
}
