//! Both replicas are stopped while one backlog builds up. Then each works it off alone.

use std::time::Instant;

use anyhow::Result;
use tailrace_e2e::{Tailrace, eventually, pgbench};

use crate::{
    Sizes,
    peers::{self, Digest, LOGICAL, Subscriber, await_answer},
    report::{Figure, Unit, grouped},
};

/// The backlog's last transaction marks the first branch.
const LAST_COMMIT: &str = "BEGIN;
    UPDATE pgbench_accounts SET abalance = abalance + 1;
    UPDATE pgbench_branches SET filler = 'last' WHERE bid = 1;
    COMMIT;";
const SEES_LAST_COMMIT: &str = "SELECT count(*) FROM pgbench_branches b, pgbench_accounts WHERE b.bid = 1 AND b.filler = 'last' AND aid = 1";

pub fn run(sizes: Sizes) -> Result<Vec<Figure>> {
    let (scale, transactions) = (sizes.of(10), sizes.of(25_000) * 4);
    let accounts = scale * 100_000;
    let primary = peers::pgbench_primary(scale)?;
    let subscriber = Subscriber::prepare(&primary)?;
    let peer = &subscriber.server;
    subscriber.subscribe()?;
    let mut replica = Tailrace::attach(&primary)?;
    replica.stop()?;
    await_answer(&peer.uri(), "SELECT DISTINCT srsubstate FROM pg_subscription_rel", "r")?;
    peer.sql("ALTER SUBSCRIPTION peer DISABLE; VACUUM ANALYZE; CHECKPOINT;")?;
    eventually("no stream flows", || Ok(primary.sql("SELECT count(*) FROM pg_stat_replication")? == "0"))?;

    pgbench::write(&primary.uri(), transactions / 4)?;
    primary.sql(LAST_COMMIT)?;
    let digest = Digest::of(&primary.uri())?;

    peers::settle(&primary)?;
    let start = Instant::now();
    peer.sql("ALTER SUBSCRIPTION peer ENABLE")?;
    await_answer(&peer.uri(), SEES_LAST_COMMIT, "1")?;
    let theirs = start.elapsed();
    digest.check(LOGICAL, &peer.uri())?;
    drop(subscriber);

    peers::settle(&primary)?;
    let start = Instant::now();
    replica.start()?;
    await_answer(&replica.uri(), SEES_LAST_COMMIT, "1")?;
    let ours = start.elapsed();
    digest.check("Tailrace", &replica.uri())?;
    replica.finish()?;

    let work =
        format!("Catch-up, {} transactions and {} rows updated", grouped(transactions), grouped(accounts));
    // Three updates and an insert in each pgbench transaction.
    let unit = Unit::Job(transactions * 4 + accounts + 1, "changes");
    Ok(vec![Figure { work, peer: LOGICAL, unit, ours, theirs, target: Some(2.0) }])
}
