//! Seeded kills of every process, under load and under audit. docs/development.md has the method.

mod audit;
mod disk;
mod load;
mod plan;
mod rig;
mod strike;
mod watch;

use std::{
    collections::BTreeMap,
    fmt,
    sync::atomic::{AtomicUsize, Ordering},
    thread,
    time::Instant,
};

use anyhow::{Context, Error, Result, bail, ensure};
use rand::{SeedableRng, rngs::StdRng};
use tailrace_e2e::eventually;
use tailrace_store::failpoint::Step;

use self::{
    plan::{CYCLE, Kill, Variant},
    rig::Rig,
};
use crate::fixtures::{joined, say, seeds};

#[derive(Default)]
struct Tally {
    kinds: BTreeMap<String, u32>,
    points: BTreeMap<String, u32>,
    answers: u64,
}

impl Tally {
    fn count(&mut self, kind: &str) {
        *self.kinds.entry(kind.to_owned()).or_default() += 1;
    }

    fn kills(&self) -> u32 {
        self.kinds.values().sum()
    }

    fn add(&mut self, other: Self) {
        for (sums, counts) in [(&mut self.kinds, other.kinds), (&mut self.points, other.points)] {
            counts.into_iter().for_each(|(name, count)| *sums.entry(name).or_default() += count);
        }
        self.answers += other.answers;
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (title, counts) in [("By kind", &self.kinds), ("By failpoint", &self.points)] {
            writeln!(f, "{title}:")?;
            counts.iter().try_for_each(|(name, count)| writeln!(f, "{count:6}  {name}"))?;
        }
        write!(f, "{} kills, and {} audited answers, in the seeds that passed", self.kills(), self.answers)
    }
}

fn play(seed: u64) -> Result<Tally> {
    let mut random = StdRng::seed_from_u64(seed);
    let rounds = plan::rounds(seed, &mut random);
    let mut rig = Rig::new(Variant::of(seed), (seed + seed / CYCLE).is_multiple_of(2), random, None)?;
    for (number, round) in rounds.iter().enumerate() {
        rig.play(round).with_context(|| format!("in round {number}, {round:?}"))?;
    }
    rig.finish()
}

#[test]
fn no_kill_loses_repeats_or_reorders_a_commit() -> Result<()> {
    let (seeds, next) = (seeds("TAILRACE_KILL_SEEDS", 0..CYCLE)?, AtomicUsize::new(0));
    let lane = || {
        let mut outcomes = Vec::new();
        while let Some(&seed) = seeds.get(next.fetch_add(1, Ordering::Relaxed)) {
            let (start, outcome) = (Instant::now(), play(seed));
            let name = format!("TAILRACE_KILL_SEEDS={seed} ({:?})", Variant::of(seed));
            match &outcome {
                Ok(tally) => say(format!("{name} passed {} kills in {:.0?}", tally.kills(), start.elapsed())),
                Err(error) => say(format!("{name} failed: {error:#}")),
            }
            outcomes.push((seed, outcome));
        }
        outcomes
    };
    // A lane spends much of its time waiting.
    let lanes = thread::available_parallelism()?.get() + 1;
    let outcomes: Vec<_> = thread::scope(|scope| {
        Vec::from_iter((0..lanes).map(|_| scope.spawn(lane))).into_iter().flat_map(joined).collect()
    });

    let (mut tally, mut failed) = (Tally::default(), Vec::new());
    for (seed, outcome) in outcomes {
        outcome.map_or_else(|_| failed.push(seed), |more| tally.add(more));
    }
    say(&tally);
    ensure!(failed.is_empty(), "the seeds {failed:?} failed");
    Ok(())
}

/// Cuts the power again and again just after `step`, while the syncs of some paths do not count.
fn await_harm(paths: &str, step: Step, complaints: &str) -> Result<()> {
    let is_its_harm =
        |harm: &Error| complaints.split('|').any(|complaint| format!("{harm:#}").contains(complaint));
    let mut rig = Rig::new(Variant::PowerCuts, false, StdRng::seed_from_u64(0), Some(paths))?;
    rig.play(&[]).context("before any cut")?;
    for _ in 0..20 {
        if let Err(harm) = rig.play(&[Kill::At(step.points()[1], 2)]) {
            // An auditor can suffer from a fault a moment before ingest names it.
            let is_named = || Ok(is_its_harm(&harm) || rig.check().is_err_and(|harm| is_its_harm(&harm)));
            return eventually(complaints, is_named)
                .with_context(|| format!("without the syncs of {paths}: {harm:#}"));
        }
    }
    bail!("no cut did any harm without the syncs of {paths}")
}

#[test]
fn a_power_cut_shows_up_a_missing_sync() -> Result<()> {
    let omissions = [
        ("*.parquet", Step::CheckpointWrite, "damaged"),
        ("*/segments", Step::CheckpointWrite, "damaged"),
        ("/log/*.log", Step::SlotConfirmation, "is ahead of the log"),
        // The catalog is lost, or goes back to a checkpoint that the files and the node have left.
        ("/catalog/*.log", Step::CheckpointWrite, "copied again|damaged|no longer kept|no kill explains"),
    ];
    thread::scope(|scope| {
        let cuts = omissions
            .map(|(paths, step, complaints)| scope.spawn(move || await_harm(paths, step, complaints)));
        cuts.into_iter().try_for_each(joined)
    })
}
