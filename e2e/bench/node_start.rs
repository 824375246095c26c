//! From an empty folder to one more replica's first answer, at two sizes.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use tailrace_e2e::{PATIENCE, Session, Tailrace};

use crate::{
    Sizes, peers,
    report::{Figure, Unit, grouped},
};

const NEW_STANDBY: &str = "new standby";
const TOTALS: &str = "SELECT count(*), sum(abalance) FROM pgbench_accounts";

struct Pair {
    node: Duration,
    standby: Duration,
}

pub fn run(sizes: Sizes) -> Result<Vec<Figure>> {
    let (scale, tenth) = (sizes.of(200), sizes.of(20));
    let (small, large) = (measure(tenth, sizes.runs())?, measure(scale, sizes.runs())?);
    let work = |scale: u32| format!("A new node's first answer, {} rows", grouped(scale * 100_000));
    let figure =
        |work, peer, ours, theirs, target| Figure { work, peer, unit: Unit::Wait, ours, theirs, target };
    let runs = small.iter().zip(&large).flat_map(|(small, large)| {
        [
            figure(work(scale), NEW_STANDBY, large.node, large.standby, Some(10.0)),
            figure(work(tenth), NEW_STANDBY, small.node, small.standby, None),
            // The same time, within what two starts on the same data differ by.
            figure(work(scale) + ", by size", "a node on a tenth", large.node, small.node, Some(0.8)),
        ]
    });
    Ok(runs.collect())
}

fn measure(scale: u32, runs: u32) -> Result<Vec<Pair>> {
    let primary = peers::pgbench_primary(scale)?;
    // Each run asks for another account, whose balance no other has.
    let accounts = Vec::from_iter((1..=runs).map(|run| scale * 100_000 / (runs + 1) * run));
    primary
        .sql(&format!("UPDATE pgbench_accounts SET abalance = aid WHERE aid = ANY (ARRAY{accounts:?})"))?;
    let ingest = Tailrace::ingest(&primary)?.started()?;
    let witness = Tailrace::serve(&ingest)?.synced()?;
    witness.same(TOTALS)?;
    witness.finish()?;

    let mut pairs = Vec::new();
    for account in accounts {
        let (lookup, balance) =
            (format!("SELECT abalance FROM pgbench_accounts WHERE aid = {account}"), account.to_string());
        peers::settle(&primary)?;
        let start = Instant::now();
        let server = peers::standby(&primary)?;
        first_answer(&server.uri(), &lookup, &balance)?;
        let standby = start.elapsed();
        drop(server);

        peers::settle(&primary)?;
        pairs.push(Pair { node: time_new_node(&ingest, &lookup, &balance)?, standby });
    }
    ingest.finish()?;
    Ok(pairs)
}

/// Times the span from an empty folder until a new node gives this answer.
pub fn time_new_node(ingest: &Tailrace, query: &str, answer: &str) -> Result<Duration> {
    let start = Instant::now();
    let node = Tailrace::serve(ingest)?.started()?;
    first_answer(&node.uri(), query, answer)?;
    let time = start.elapsed();
    node.finish().map(|()| time)
}

/// Tries to log in until it may. The first answer after that must be right.
fn first_answer(uri: &str, query: &str, answer: &str) -> Result<()> {
    let start = Instant::now();
    let session = loop {
        match Session::connect(uri) {
            Err(_) if start.elapsed() < PATIENCE => thread::sleep(Duration::from_millis(5)),
            session => break session.context("the replica did not start")?,
        }
    };
    let found = session.sql(query)?;
    ensure!(found == answer, "{query} gave {found:?}, and not {answer:?}");
    Ok(())
}
