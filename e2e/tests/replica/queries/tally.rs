//! What the queries did, to show that they test something.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use super::{compare::Answer, query::Query, shapes::SHAPES};

/// What a plan shows only with pushdown on, and the least percentage of plans that must show it.
pub const PUSHED: [(&str, usize); 3] =
    [("Pushed Filter:", 45), ("TailraceAggregate", 10), ("Join Filter Keys", 12)];
/// The same for what it shows either way.
const OTHER_STEPS: [(&str, usize); 2] = [("Index: ", 1), ("Append", 10)];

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
            *self.steps.entry(step).or_default() += usize::from(plan.contains(step));
        }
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
        Ok(())
    }
}
