//! Seeded queries, whose answers on a node must be the primary's, as text, with pushdown on and off.
//!
//! Where SQL leaves an answer open, the query closes it:
//! - Of values that are equal but print differently (1.0 and 1.00, 0 and -0, `a` and `A`, a day and 24 hours),
//!   any may stand for a group or be its `min`. There, and only there, the query shows a canonical form.
//! - An ORDER BY leaves no ties between rows that print differently.
//! - Whether an overflow is reached can depend on the plan. So arithmetic is bounded by what the columns hold,
//!   except in `failing.rs`, whose errors are compared by SQLSTATE.
//!
//! One difference is allowed for. A sum or average of floats depends on the order of the rows, which a node does
//! not keep. Only the shape "float sum" adds floats that round, and its results may differ by the most that
//! rounding can explain, which the primary works out from each group's values. Other sums of floats add quarters,
//! which is exact.

mod compare;
mod conditions;
mod dice;
mod draw;
mod failing;
mod joins;
mod nested;
mod numbers;
mod query;
mod rig;
mod shapes;
mod survey;
mod tables;
mod tally;
mod types;

use std::{
    io::{self, Write},
    ops::Range,
    sync::{Mutex, MutexGuard},
    thread,
    time::Instant,
};

use anyhow::{Context, Result, ensure};

use self::{
    compare::{Answer, Servers},
    query::Query,
    rig::{Rig, rows_in_segments},
    survey::Relation,
    tables::Scripts,
    tally::{PUSHED, Tally},
};
use crate::fixtures::{joined, seeds};

const USUAL_SEEDS: Range<u64> = 0..3;
/// Those of each seed. The even ones meet pending rows, and the odd ones find them in segments.
const NUMBERS: Range<u64> = 0..2_000;
/// One query in so many has its plans examined.
const PLAN_SAMPLE: u64 = 9;
/// For each seed, and of seeds.
const MAX_FAILURES: usize = 5;

fn locked<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().expect("nothing panics under this lock")
}

struct Run<'a> {
    seed: u64,
    relations: Vec<Relation>,
    tally: &'a Mutex<Tally>,
    failures: usize,
}

impl Run<'_> {
    fn ask_all(&mut self, servers: &Servers, numbers: impl Iterator<Item = u64>) -> Result<()> {
        for number in numbers {
            let query = Query::draw(&self.relations, self.seed, number);
            let rerun = format!(
                "TAILRACE_QUERY_SEEDS={} TAILRACE_QUERIES={number} make test ONLY=queries::",
                self.seed
            );
            let report = self
                .ask(servers, &query, number.is_multiple_of(PLAN_SAMPLE))
                .with_context(|| format!("at query {number} ({rerun})"))?;
            if let Some(report) = report {
                println!(
                    "---- seed {}, query {number} ----\n{report}\nTo run it again: {rerun}\n",
                    self.seed
                );
                self.failures += 1;
                ensure!(
                    self.failures < MAX_FAILURES,
                    "{MAX_FAILURES} answers differ, and the rest were not tried"
                );
            }
        }
        Ok(())
    }

    /// Returns a report if the answers differ.
    fn ask(&self, servers: &Servers, query: &Query, examine: bool) -> Result<Option<String>> {
        let (answer, report) = servers.compare(query)?;
        locked(self.tally).count(query, &answer);
        if (examine || query.is_parallel) && matches!(answer, Answer::Rows(_)) {
            let (on, off) = (servers.plan(query, "on")?, servers.plan(query, "off")?);
            if examine {
                locked(self.tally).count_plan(&on);
            }
            if query.is_parallel {
                locked(self.tally).count_parallel_plan(query, &on);
            }
            ensure!(
                PUSHED.iter().all(|(step, _)| !off.contains(step)),
                "with pushdown off, the plan is\n{off}"
            );
        }
        Ok(report)
    }
}

fn ask_seed(rig: &Rig, seed: u64, numbers: &[u64], tally: &Mutex<Tally>) -> Result<()> {
    let (pending, flushed_rows) = rig.pending_session()?;
    let primary = &rig.primary_session()?;
    let mut run = Run { seed, relations: rig.survey(primary)?, tally, failures: 0 };
    let half = |parity| numbers.iter().copied().filter(move |number| number % 2 == parity);
    run.ask_all(&Servers { primary, node: &pending }, half(0))?;
    ensure!(rows_in_segments(&pending)? == flushed_rows, "the last wave did not stay pending");
    drop(pending);
    run.ask_all(&Servers { primary, node: &rig.flushed_session()? }, half(1))?;
    ensure!(run.failures == 0, "{} answers differ", run.failures);
    Ok(())
}

fn run_seed(seed: u64, segment_rows: Option<u32>, numbers: &[u64], tally: &Mutex<Tally>) -> Result<()> {
    let rig = Rig::start(seed, segment_rows)?;
    let outcome = ask_seed(&rig, seed, numbers, tally);
    // Too long for every failure.
    if outcome.is_err() && numbers.len() == 1 {
        let Scripts { before_attach, after_attach, flushed, pending } = &rig.scripts;
        println!("{before_attach}\n-- attach\n{after_attach}\n-- flushed\n{flushed}\n-- pending\n{pending}");
    }
    outcome?;
    rig.replica.finish()
}

#[test]
fn random_queries_get_the_primarys_answers() -> Result<()> {
    run_seeds(None)
}

#[test]
fn so_they_do_from_tiny_segments() -> Result<()> {
    run_seeds(Some(48))
}

fn run_seeds(segment_rows: Option<u32>) -> Result<()> {
    let (numbers, seeds) = (seeds("TAILRACE_QUERIES", NUMBERS)?, seeds("TAILRACE_QUERY_SEEDS", USUAL_SEEDS)?);
    let (left, failed, tally) = (Mutex::new(seeds.iter()), Mutex::new(Vec::new()), Mutex::default());
    let next = || locked(&left).next().filter(|_| locked(&failed).len() < MAX_FAILURES);
    let lane = || {
        while let Some(&seed) = next() {
            let start = Instant::now();
            match run_seed(seed, segment_rows, &numbers, &tally) {
                Ok(()) => println!("seed {seed} passed in {:.1?}", start.elapsed()),
                Err(error) => {
                    println!("TAILRACE_QUERY_SEEDS={seed} failed: {error:#}");
                    locked(&failed).push(seed);
                }
            }
        }
    };
    // One more than the cores, since a seed also waits for checkpoints.
    let lanes = thread::available_parallelism()?.get() + 1;
    thread::scope(|scope| Vec::from_iter((0..lanes).map(|_| scope.spawn(lane))).into_iter().for_each(joined));
    let (failed, tally) = (locked(&failed), locked(&tally));
    // Unlike `println!`, this is shown when the test passes too.
    writeln!(io::stderr(), "{} queries were compared: {tally:?}", tally.queries)?;
    ensure!(failed.is_empty(), "the seeds {failed:?} failed");
    // Fewer queries may be unlucky.
    if tally.queries >= USUAL_SEEDS.count() * NUMBERS.count() { tally.check() } else { Ok(()) }
}
