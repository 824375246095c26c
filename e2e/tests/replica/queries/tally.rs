//! What the queries did, to show that they test something.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use super::{compare::Answer, nested, query::Query, shapes::SHAPES};

/// What a plan shows only with pushdown on, and the least percentage of plans that must show it.
pub const PUSHED: [(&str, usize); 3] =
    [("Pushed Filter:", 45), ("TailraceAggregate", 10), ("Join Filter Keys", 12)];
/// The same for what it shows either way.
const OTHER_STEPS: [(&str, usize); 2] = [("Index: ", 1), ("Append", 10)];

/// What the plans of queries with parallel settings show, and the least number of them in 10,000 queries.
const PARALLEL_STEPS: [(&str, usize); 2] = [("Gather", 100), ("Parallel Hash Join", 15)];
/// The same for queries that run nested ones: at all, in a parallel plan, and there while partitions are pruned.
const NESTED: (&str, usize) = ("nested", 400);
const NESTED_IN_PARALLEL: (&str, usize) = ("nested in parallel", 50);
const NESTED_IN_PRUNING: (&str, usize) = ("nested in pruning, with join keys", 10);

#[derive(Debug, Default)]
pub struct Tally {
    pub queries: usize,
    /// For each shape, the answers with a value other than zero or NULL.
    telling: BTreeMap<&'static str, usize>,
    errors: usize,
    /// Errors on the primary in queries that were drawn to have none.
    stray_errors: usize,
    plans: usize,
    steps: BTreeMap<&'static str, usize>,
}

impl Tally {
    pub fn count(&mut self, query: &Query, answer: &Answer) {
        self.queries += 1;
        self.note(NESTED.0, nested::is_in(&query.select.sql));
        match answer {
            Answer::Rows(answers) => {
                let mut values = answers.iter().flatten().flat_map(|row| row.split('|'));
                let tells = values.any(|value| !["0", "<null>"].contains(&value));
                *self.telling.entry(query.shape).or_default() += usize::from(tells);
            }
            Answer::Error { .. } if query.select.may_fail => self.errors += 1,
            Answer::Error { message, .. } => {
                println!("a query failed on the primary with {message}: {}", query.statements().join("; "));
                self.stray_errors += 1;
            }
        }
    }

    pub fn count_plan(&mut self, plan: &str) {
        self.plans += 1;
        for (step, _) in PUSHED.into_iter().chain(OTHER_STEPS) {
            self.note(step, plan.contains(step));
        }
    }

    pub fn count_parallel_plan(&mut self, query: &Query, plan: &str) {
        for (step, _) in PARALLEL_STEPS {
            self.note(step, plan.contains(step));
        }
        let nests = plan.contains("Gather") && nested::is_in(&query.select.sql);
        self.note(NESTED_IN_PARALLEL.0, nests);
        let prunes = plan.contains("Subplans Removed") && plan.contains("Join Filter Keys");
        self.note(NESTED_IN_PRUNING.0, nests && prunes);
    }

    fn note(&mut self, step: &'static str, is_seen: bool) {
        *self.steps.entry(step).or_default() += usize::from(is_seen);
    }

    pub fn check(&self) -> Result<()> {
        ensure!(self.errors > 0, "no error was compared");
        ensure!(self.errors * 20 <= self.queries, "too many queries failed on the primary");
        ensure!(self.stray_errors * 1_000 <= self.queries, "too many queries failed that were drawn not to");
        let weights: usize = SHAPES.iter().map(|shape| shape.weight).sum();
        for shape in &SHAPES {
            let (telling, drawn) =
                (self.telling.get(shape.name).unwrap_or(&0), self.queries * shape.weight / weights);
            ensure!(telling * 4 >= drawn, "too few queries of the shape {:?} found rows", shape.name);
        }
        for (step, percent) in PUSHED.into_iter().chain(OTHER_STEPS) {
            let seen = self.steps.get(step).unwrap_or(&0);
            ensure!(seen * 100 >= self.plans * percent, "under {percent}% of the plans have {step:?}");
        }
        for (step, least) in PARALLEL_STEPS.into_iter().chain([NESTED, NESTED_IN_PARALLEL, NESTED_IN_PRUNING])
        {
            let seen = self.steps.get(step).unwrap_or(&0);
            ensure!(seen * 10_000 >= self.queries * least, "under {least} in 10,000 queries have {step:?}");
        }
        Ok(())
    }
}
