//! Seeded schema changes, writes and resyncs, with the primary as the oracle. docs/development.md has the method.

mod compare;
mod draw;
mod objects;
mod rig;
mod run;
mod statements;
mod values;

use std::{collections::BTreeMap, fs, ops::Range, thread, time::Instant};

use anyhow::{Result, ensure};

use self::{rig::Rig, run::Run};
use crate::fixtures::{joined, say, seeds};

const USUAL_SEEDS: Range<u64> = 0..8;
/// Seeds that share their servers.
const BATCH: usize = 50;
const MAX_FAILURES: usize = 5;

/// What the seeds did, to show that they test something.
#[derive(Debug, Default)]
struct Tally {
    /// For each family of statements, how many succeeded and how many were tried.
    statements: BTreeMap<&'static str, (u32, u32)>,
    resyncs: u32,
    /// None if the primary is not made to stream.
    streamed: Option<u32>,
    /// Statements that waited for another session only where Tailrace is attached.
    waits: usize,
    /// Queries for which the node and the primary gave the same rows, and at least one.
    answers: u32,
}

impl Tally {
    fn count(&mut self, family: &'static str, succeeded: bool) {
        let (good, all) = self.statements.entry(family).or_default();
        (*good, *all) = (*good + u32::from(succeeded), *all + 1);
    }

    fn check(&self, seeds: usize) -> Result<()> {
        let (good, all) = self.statements.values().fold((0, 0), |sum, one| (sum.0 + one.0, sum.1 + one.1));
        println!("{good} of {all} statements succeeded: {self:?}");
        ensure!(self.answers > 0, "no rows were compared");
        // Fewer seeds may be unlucky.
        if seeds >= USUAL_SEEDS.count() {
            ensure!(good * 4 >= all * 3, "too few statements succeeded");
            ensure!(
                self.resyncs > 0 && self.streamed != Some(0),
                "nothing was resynced, or nothing streamed"
            );
            for family in statements::FAMILIES.iter().map(|family| family.name) {
                let succeeded = self.statements.get(family).is_some_and(|&(good, _)| good > 0);
                ensure!(succeeded, "no statement of the family {family:?} succeeded");
            }
        }
        Ok(())
    }
}

/// Runs seeds on one set of servers until one fails, which may leave them in any state. Returns that seed.
fn batch(
    seeds: impl Iterator<Item = u64>,
    segment_rows: Option<u32>,
    tally: &mut Tally,
) -> Result<Option<u64>> {
    let mut rig = Rig::start(segment_rows)?;
    for seed in seeds {
        let start = Instant::now();
        let mut run = Run::new(seed, &mut rig, tally)?;
        if let Err(error) = run.play() {
            let log = String::from_utf8_lossy(&fs::read(run.primary_log())?).into_owned();
            let crashes = log.lines().skip_while(|line| !line.starts_with("TRAP")).take(30);
            let script = Vec::from_iter([run.script().as_str()].into_iter().chain(crashes)).join("\n");
            println!("---- seed {seed} ----\n{script}");
            say(format!("TAILRACE_SEEDS={seed} failed: {error:#}"));
            return Ok(Some(seed));
        }
        println!("seed {seed} passed in {:.1?}", start.elapsed());
    }
    if rig.streams {
        *tally.streamed.get_or_insert(0) += rig.streamed_transactions()?;
    }
    rig.replica.finish().map(|()| None)
}

fn lane(seeds: &[u64], segment_rows: Option<u32>) -> Result<()> {
    let (mut left, mut tally, mut failed) = (seeds.iter().copied(), Tally::default(), Vec::new());
    while left.len() > 0 && failed.len() < MAX_FAILURES {
        failed.extend(batch(left.by_ref().take(BATCH), segment_rows, &mut tally)?);
    }
    ensure!(failed.is_empty(), "the seeds {failed:?} failed, and {} were not run", left.len());
    tally.check(seeds.len())
}

#[test]
fn random_migrations_end_as_on_the_primary() -> Result<()> {
    run_seeds(None)
}

#[test]
fn so_they_do_in_tiny_segments() -> Result<()> {
    run_seeds(Some(16))
}

fn run_seeds(segment_rows: Option<u32>) -> Result<()> {
    let seeds = seeds("TAILRACE_SEEDS", USUAL_SEEDS)?;
    // One lane keeps about one core busy.
    let share = seeds.len().div_ceil(thread::available_parallelism()?.get()).max(USUAL_SEEDS.count());
    thread::scope(|scope| {
        let lanes =
            Vec::from_iter(seeds.chunks(share).map(|seeds| scope.spawn(move || lane(seeds, segment_rows))));
        lanes.into_iter().try_for_each(joined)
    })
}
