//! What Tailrace costs the primary, and what each node costs ingest.

use std::{
    fs, thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use tailrace_e2e::{
    Tailrace, family_of,
    pgbench::{self, SteadyWrites},
};
use tailrace_testkit::Postgres;

use crate::{
    Sizes,
    peers::{self, Digest, LOGICAL, Subscriber},
    report::{Figure, Unit, grouped},
    turns::{Turn, Turns},
};

const PER_SECOND: u32 = 1000;
const ADDED_NODES: u32 = 3;

pub fn run(sizes: Sizes) -> Result<Vec<Figure>> {
    let primary = peers::pgbench_primary(sizes.of(4))?;
    let mut figures = cost_to_the_primary(&primary, sizes)?;
    figures.extend(cost_of_a_node(&primary, sizes)?);
    figures.push(cost_when_idle(&primary, sizes)?);
    Ok(figures)
}

/// The replica shares the machine's cores with the primary, so all its work counts against it.
fn cost_to_the_primary(primary: &Postgres, sizes: Sizes) -> Result<Vec<Figure>> {
    let each = sizes.of(5_000);
    let write = || {
        peers::settle(primary)?;
        let start = Instant::now();
        pgbench::write(&primary.uri(), each).map(|()| start.elapsed() / (4 * each))
    };
    // The first update of a full page costs more than later ones.
    write()?;
    let mut turns = Turns::prepare(primary, Subscriber::prepare(primary)?)?;
    let mut figures = Vec::new();
    for _ in 0..sizes.runs() {
        let write_when_current = |turn: &Turn<'_>| turn.catch_up().and_then(|()| write());
        let logical = turns.of_peer(write_when_current)?;
        let ours = turns.of_tailrace(write_when_current)?;
        for (peer, theirs) in [("no replica", write()?), (LOGICAL, logical)] {
            let work = format!("pgbench on the primary, against {peer}");
            figures.push(Figure { work, peer, unit: Unit::Transaction, ours, theirs, target: None });
        }
    }
    turns.finish()?;
    Ok(figures)
}

fn cost_of_a_node(primary: &Postgres, sizes: Sizes) -> Result<Vec<Figure>> {
    let ingest = Tailrace::ingest(primary)?.started()?;
    let cpu_per_second = |nodes: &[Tailrace]| {
        let writes = SteadyWrites::start(&primary.uri(), PER_SECOND)?;
        let (before, start) = (cpu_time(ingest.pid()?)?, Instant::now());
        thread::sleep(Duration::from_secs(sizes.of(4).into()));
        let used = (cpu_time(ingest.pid()?)? - before).div_f64(start.elapsed().as_secs_f64());
        writes.stop()?;
        let digest = Digest::of(&primary.uri())?;
        nodes.iter().try_for_each(|node| node.sync().and_then(|()| digest.check("Tailrace", &node.uri())))?;
        Ok::<_, anyhow::Error>(used)
    };
    let new_node = || Tailrace::serve(&ingest)?.synced();
    let work =
        format!("Ingest's CPU time for each added node, in a second of {} transactions", grouped(PER_SECOND));
    let (mut nodes, mut figures) = (vec![new_node()?], Vec::new());
    for _ in 0..sizes.runs() {
        let theirs = cpu_per_second(&nodes)?;
        for _ in 0..ADDED_NODES {
            nodes.push(new_node()?);
        }
        let ours = cpu_per_second(&nodes)?.saturating_sub(theirs) / ADDED_NODES;
        nodes.drain(1..).try_for_each(Tailrace::finish)?;
        let peer = "all of ingest, with one node";
        figures.push(Figure { work: work.clone(), peer, unit: Unit::Wait, ours, theirs, target: None });
    }
    nodes.into_iter().chain([ingest]).try_for_each(Tailrace::finish)?;
    Ok(figures)
}

/// Over a minute, so that what a replica does once a minute counts.
fn cost_when_idle(primary: &Postgres, sizes: Sizes) -> Result<Figure> {
    let (tables, grantees) = (sizes.of(1000), 200);
    primary.sql(&format!(
        r"SELECT format('CREATE ROLE r%s', n) FROM generate_series(1, {grantees}) n \gexec
          SELECT format('CREATE TABLE t%s (id int PRIMARY KEY); GRANT SELECT ON t%1$s TO %s', n,
                        (SELECT string_agg('r' || r, ',') FROM generate_series(1, {grantees}) r))
          FROM generate_series(1, {tables}) n \gexec
          VACUUM ANALYZE"
    ))?;
    let replica = Tailrace::attach(primary)?;
    let postmaster = fs::read_to_string(primary.data_dir().join("postmaster.pid"))?;
    let postmaster = postmaster.lines().next().context("postmaster.pid is empty")?.parse()?;
    // The postmaster's time includes that of the children that have ended.
    let used = || family_of(postmaster).filter_map(|pid| cpu_time(pid).ok()).sum::<Duration>();
    let (before, start) = (used(), Instant::now());
    thread::sleep(Duration::from_secs(sizes.of(65).into()));
    let ours = used().saturating_sub(before).div_f64(start.elapsed().as_secs_f64());
    replica.finish()?;
    let work =
        format!("The primary's CPU time in an idle second, with {} grants", grouped(tables * grantees));
    let theirs = Duration::from_millis(10);
    Ok(Figure { work, peer: "1% of a core", unit: Unit::Wait, ours, theirs, target: Some(1.0) })
}

/// Returns the CPU time of all the process's threads, past and present, and of its children that have ended.
pub fn cpu_time(pid: i32) -> Result<Duration> {
    const TICK: Duration = Duration::from_millis(10);
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    // utime, stime, cutime and cstime: see proc_pid_stat(5).
    let fields = stat.rsplit_once(')').context("the process has no name")?.1.split_whitespace();
    Ok(TICK * fields.skip(11).take(4).map(str::parse::<u32>).sum::<Result<u32, _>>()?)
}
