//! Both replicas are stopped while one backlog builds up. Then each works it off alone.

use anyhow::Result;
use tailrace_e2e::pgbench;

use crate::{
    Sizes,
    peers::{self, LOGICAL, Subscriber, await_answer},
    report::{Figure, Unit, grouped},
    turns::{Turn, Turns},
};

pub fn run(sizes: Sizes) -> Result<Vec<Figure>> {
    let (scale, transactions) = (sizes.of(10), sizes.of(25_000) * 4);
    let accounts = scale * 100_000;
    let work =
        format!("Catch-up, {} transactions and {} rows updated", grouped(transactions), grouped(accounts));
    // Three updates and an insert in each pgbench transaction.
    let unit = Unit::Job(transactions * 4 + accounts + 1, "changes");
    let primary = peers::pgbench_primary(scale)?;
    let mut turns = Turns::prepare(&primary, Subscriber::prepare(&primary)?)?;

    let mut figures = Vec::new();
    for run in 0..sizes.runs() {
        pgbench::write(&primary.uri(), transactions / 4)?;
        primary.sql(&format!(
            "BEGIN;
             UPDATE pgbench_accounts SET abalance = abalance + 1;
             UPDATE pgbench_branches SET filler = 'run {run}' WHERE bid = 1;
             COMMIT;"
        ))?;
        let sees_last_commit = format!(
            "SELECT count(*) FROM pgbench_branches b, pgbench_accounts
             WHERE b.bid = 1 AND b.filler = 'run {run}' AND aid = 1"
        );
        let time =
            |turn: &Turn<'_>| await_answer(&turn.uri, &sees_last_commit, "1").map(|()| turn.began.elapsed());
        let (theirs, ours) = (turns.of_peer(time)?, turns.of_tailrace(time)?);
        figures.push(Figure { work: work.clone(), peer: LOGICAL, unit, ours, theirs, target: Some(2.0) });
    }
    turns.finish()?;
    Ok(figures)
}
