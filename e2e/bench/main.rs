//! `make bench`: each figure beside its peer's, from the same run. docs/performance.md gives the method.

mod catch_up;
mod chart;
mod cold_reads;
mod ddl;
mod events;
mod first_copy;
mod graph;
mod key_lookup;
mod large_transaction;
mod many_tables;
mod node_start;
mod operator;
mod overhead;
mod partitions;
mod peers;
mod plot;
mod proxy;
mod puts;
mod random_keys;
mod readers;
mod record;
mod report;
mod segments;
mod select;
mod small_cache;
mod soak;
mod stored;
mod sysbench;
mod tpch;
mod turns;
mod under_writes;
mod unreclaimable;
mod visibility;

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};

use crate::report::Row;

/// The fewest paired runs whose median is recorded.
const RUNS: u32 = 3;

#[derive(Clone, Copy, ValueEnum)]
enum Benchmark {
    FirstCopy,
    CatchUp,
    Visibility,
    Overhead,
    Select,
    Tpch,
    NodeStart,
    Graph,
    Proxy,
    Sysbench,
    UnderWrites,
    KeyLookup,
    SmallCache,
    RandomKeys,
    Segments,
    Partitions,
    Puts,
    ManyTables,
    Ddl,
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
    #[arg(long, default_value_t = RUNS, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// How many rows random-keys has, before --shrink
    #[arg(long, default_value_t = 100_000_000, value_parser = clap::value_parser!(u32).range(100_000..=1_000_000_000))]
    rows: u32,
    /// The folder for the charts and their figures. A shrunk run, or one of fewer than 3 runs, leaves it alone
    #[arg(long, value_name = "FOLDER")]
    charts: Option<PathBuf>,
}

/// Gives a benchmark its sizes.
#[derive(Clone, Copy)]
struct Sizes {
    shrink: u32,
    runs: u32,
    rows: u32,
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
    fn name(self) -> String {
        self.to_possible_value().expect("no benchmark is hidden").get_name().to_owned()
    }

    fn run(self, sizes: Sizes, charts: &Path) -> Result<Vec<Row>> {
        let figures = match self {
            Self::FirstCopy => first_copy::run(sizes),
            Self::CatchUp => catch_up::run(sizes),
            Self::Visibility => visibility::run(sizes),
            Self::Overhead => overhead::run(sizes),
            Self::Select => select::run(sizes),
            Self::Tpch => return tpch::run(sizes, charts),
            Self::NodeStart => node_start::run(sizes),
            Self::Graph => return graph::run(sizes),
            Self::Proxy => return proxy::run(sizes),
            Self::Sysbench => sysbench::run(sizes),
            Self::UnderWrites => under_writes::run(sizes),
            Self::KeyLookup => key_lookup::run(sizes),
            Self::SmallCache => small_cache::run(sizes),
            Self::RandomKeys => return random_keys::run(sizes),
            Self::Segments => return segments::run(sizes),
            Self::Partitions => partitions::run(sizes),
            Self::Puts => return puts::run(sizes),
            Self::ManyTables => many_tables::run(sizes),
            Self::Ddl => ddl::run(sizes),
            Self::LargeTransaction => large_transaction::run(sizes),
            Self::Operator => operator::run(sizes),
            Self::Soak => soak::run(sizes, &charts.join("soak.svg")),
        };
        Ok(report::rows(&figures?))
    }
}

fn main() -> Result<()> {
    let Arguments { only, shrink, runs, rows, charts } = Arguments::parse();
    let sizes = Sizes { shrink, runs, rows };
    let chosen = if only.is_empty() { Benchmark::value_variants() } else { &only };
    let names = Vec::from_iter(Benchmark::value_variants().iter().map(|benchmark| benchmark.name()));
    let charts = charts.filter(|_| shrink == 1 && runs >= RUNS);
    let charts = charts.unwrap_or_else(|| tailrace_testkit::cache().join("trial-charts"));
    fs::create_dir_all(&charts).with_context(|| format!("cannot create {}", charts.display()))?;

    let mut rows = Vec::new();
    // The figures taken before a failure are still printed.
    let outcome = chosen.iter().try_for_each(|benchmark| {
        let (name, first) = (benchmark.name(), rows.len());
        println!("Running {name}");
        rows.extend(benchmark.run(sizes, &charts).with_context(|| format!("{name} failed"))?);
        record::update(&charts, &names, &name, &rows[first..])
    });
    if !rows.is_empty() {
        println!("\n{}\n\nThe charts are in {}", report::table(&rows), charts.display());
    }
    outcome
}
