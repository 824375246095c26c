//! `make bench`: each figure beside its peer's, from the same run. docs/performance.md gives the method.

mod catch_up;
mod first_copy;
mod key_lookup;
mod large_transaction;
mod many_tables;
mod operator;
mod peers;
mod plot;
mod report;
mod select;
mod small_cache;
mod soak;
mod unreclaimable;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};

use crate::report::Figure;

#[derive(Clone, Copy, ValueEnum)]
enum Benchmark {
    FirstCopy,
    CatchUp,
    Select,
    KeyLookup,
    SmallCache,
    ManyTables,
    LargeTransaction,
    Operator,
    Soak,
}

/// Measures Tailrace beside PostgreSQL's own replicas.
#[derive(Parser)]
struct Arguments {
    /// The benchmarks to run [default: all]
    only: Vec<Benchmark>,
    /// Divides every size and duration, to try a benchmark out
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=50))]
    shrink: u32,
    /// How many paired runs give each median
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// Where `soak` writes its plot
    #[arg(long, default_value = "soak.svg")]
    plot: PathBuf,
}

/// Gives a benchmark its sizes.
#[derive(Clone, Copy)]
struct Sizes {
    shrink: u32,
    runs: u32,
}

impl Sizes {
    fn of(self, full: u32) -> u32 {
        full.div_ceil(self.shrink)
    }

    fn runs(self) -> u32 {
        self.runs
    }
}

impl Benchmark {
    fn run(self, sizes: Sizes, plot: &Path) -> Result<Vec<Figure>> {
        let name = self.to_possible_value().expect("no benchmark is hidden");
        println!("Running {}", name.get_name());
        match self {
            Self::FirstCopy => first_copy::run(sizes),
            Self::CatchUp => catch_up::run(sizes),
            Self::Select => select::run(sizes),
            Self::KeyLookup => key_lookup::run(sizes),
            Self::SmallCache => small_cache::run(sizes),
            Self::ManyTables => many_tables::run(sizes),
            Self::LargeTransaction => large_transaction::run(sizes),
            Self::Operator => operator::run(sizes),
            Self::Soak => soak::run(sizes, plot),
        }
        .with_context(|| format!("{} failed", name.get_name()))
    }
}

fn main() -> Result<()> {
    let Arguments { only, shrink, runs, plot } = Arguments::parse();
    let chosen = if only.is_empty() { Benchmark::value_variants() } else { &only };
    let mut figures = Vec::new();
    // The figures taken before a failure are still printed.
    let outcome = chosen.iter().try_for_each(|benchmark| {
        benchmark.run(Sizes { shrink, runs }, &plot).map(|more| figures.extend(more))
    });
    if !figures.is_empty() {
        println!("\n{}", report::table(&report::rows(&figures)));
    }
    outcome
}
