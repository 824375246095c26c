//! Twenty minutes of steady updates, in which disk use, memory, file count and read latency must level off.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::Path,
    process::Stdio,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tailrace_e2e::{PATIENCE, Process, Session, Tailrace, api, level, pgbench};
use tailrace_testkit::Postgres;

use crate::{
    Sizes,
    peers::Digest,
    plot::{self, Panel},
    record,
    report::{Figure, Unit},
    unreclaimable,
};

const SECONDS: u32 = 1200;
const SECONDS_PER_SAMPLE: u32 = 2;
const ACCOUNTS: u32 = 200_000;
/// It fills a log file in under a third of the run, as the rule needs of a sawtooth.
const RATE: u32 = 300;
const LOOKUPS_PER_SAMPLE: usize = 101;
const MIB: f64 = 1_048_576.0;

/// Moves money within ten accounts. It inserts nothing, so the data keeps its size.
const TRANSFER: &str = r"
\set last 10 * random(1, :accounts / 10)
\set amount random(1, 1000)
UPDATE pgbench_accounts SET abalance = abalance + (aid % 2 * 2 - 1) * :amount WHERE aid > :last::int - 10 AND aid <= :last;
";

#[derive(Default)]
struct Samples {
    log_mib: Vec<f64>,
    stored_mib: Vec<f64>,
    node_mib: Vec<f64>,
    memory_mib: Vec<f64>,
    ingest_files: Vec<f64>,
    node_files: Vec<f64>,
    replica: Latencies,
    primary: Latencies,
}

#[derive(Default)]
struct Latencies {
    lookup_us: Vec<f64>,
    scan_ms: Vec<f64>,
}

pub fn run(sizes: Sizes, plot: &Path) -> Result<Vec<Figure>> {
    // Unlike the other benchmarks' primaries, it vacuums, so that it too stays level.
    let primary = Postgres::start(&["autovacuum_naptime = 10s"])?;
    pgbench::initialize(&primary.uri(), ACCOUNTS / 100_000)?;
    let replica = Tailrace::run(&primary)?.listening("--metrics-listen")?.synced()?;
    let seconds = sizes.of(SECONDS);
    let samples = soak(&primary, &replica, seconds)?;
    record::write(plot, &samples.plot(seconds))?;

    replica.sync()?;
    Digest::of(&primary.uri())?.check("Tailrace", &replica.uri())?;
    let commits = api::metric(replica.flag("--metrics-listen"), "tailrace_commits_total")?;
    ensure!(commits >= 0.9 * f64::from(RATE * seconds), "the load fell short, with {commits} commits");
    replica.finish()?;

    let growing = samples.judge();
    if seconds == SECONDS {
        ensure!(growing.is_empty(), "these did not level off: {}", growing.join(", "));
    } else {
        println!("  A shrunk run is too short for its verdicts to count.");
    }
    Ok(samples.figures())
}

fn soak(primary: &Postgres, replica: &Tailrace, seconds: u32) -> Result<Samples> {
    let script = tempfile::NamedTempFile::new()?;
    fs::write(&script, TRANSFER)?;
    let flags = [
        format!("--file={}", script.path().display()),
        format!("--define=accounts={ACCOUNTS}"),
        format!("--rate={RATE}"),
        format!("--time={seconds}"),
    ];
    let mut writer = pgbench::writer(&primary.uri(), &flags.each_ref().map(String::as_str))?;
    let mut writes = Process::spawn(writer.stdout(Stdio::null()))?;

    // The sessions last, so that what a backend piles up counts too.
    let (on_primary, on_replica) = (Session::connect(&primary.uri())?, replica.session()?);
    let (mut samples, start) = (Samples::default(), Instant::now());
    for turn in 1..=seconds / SECONDS_PER_SAMPLE {
        thread::sleep(
            Duration::from_secs((turn * SECONDS_PER_SAMPLE).into()).saturating_sub(start.elapsed()),
        );
        // A replica that has stalled is level too.
        let lsn = on_primary.sql("SELECT pg_current_wal_lsn()")?;
        let is_current = on_replica.sql(&format!("SELECT tailrace.wait_for_lsn('{lsn}', 10000)"))? == "t";
        ensure!(is_current, "the replica is over 10 s behind");
        samples.measure_space(replica)?;
        samples.replica.measure(&on_replica, turn).context("on the replica")?;
        samples.primary.measure(&on_primary, turn).context("on the primary")?;
    }
    ensure!(writes.wait(PATIENCE)?.success(), "pgbench failed");
    Ok(samples)
}

impl Latencies {
    fn measure(&mut self, session: &Session, seed: u32) -> Result<()> {
        let query = "SELECT aid, bid, abalance FROM pgbench_accounts WHERE aid = $1";
        let statement = session.call(async |client| client.prepare(query).await)?;
        let (mut random, mut times) = (StdRng::seed_from_u64(seed.into()), Vec::new());
        for _ in 0..LOOKUPS_PER_SAMPLE {
            let (id, start) = (random.random_range(1..=i32::try_from(ACCOUNTS)?), Instant::now());
            let row = session.call(async |client| client.query_one(&statement, &[&id]).await)?;
            times.push(start.elapsed().as_secs_f64() * 1e6);
            let answer: (i32, i32) = (row.try_get(0)?, row.try_get(1)?);
            ensure!(answer == (id, (id - 1) / 100_000 + 1), "the key {id} gave {answer:?}");
        }
        self.lookup_us.push(median(&times));

        let start = Instant::now();
        let answer = session.sql("SELECT count(*), sum(abalance) FROM pgbench_accounts")?;
        self.scan_ms.push(start.elapsed().as_secs_f64() * 1e3);
        ensure!(answer == format!("{ACCOUNTS}|0"), "the accounts do not balance: {answer}");
        Ok(())
    }
}

impl Samples {
    fn measure_space(&mut self, replica: &Tailrace) -> Result<()> {
        let folder = replica.data_dir();
        let (log, ingest) = (folder.join("ingest/log"), folder.join("ingest"));
        let [log, stored, node] =
            [usage(&log, Path::new("")), usage(&ingest, &log), usage(&folder.join("node"), Path::new(""))];
        ensure!(
            [log, stored, node].iter().all(|&(files, _)| files > 0.0),
            "a folder of the replica is empty"
        );
        self.log_mib.push(log.1 / MIB);
        self.stored_mib.push(stored.1 / MIB);
        self.node_mib.push(node.1 / MIB);
        self.ingest_files.push(log.0 + stored.0);
        self.node_files.push(node.0);
        self.memory_mib.push(unreclaimable::bytes(&[replica.pid()?]) as f64 / MIB);
        Ok(())
    }

    /// Prints each verdict, and returns the measures that still grow. The log is judged apart from the rest,
    /// since its swings could hide a leak there.
    fn judge(&self) -> Vec<&'static str> {
        let ratios =
            |ours: &[f64], theirs: &[f64]| Vec::from_iter(ours.iter().zip(theirs).map(|(a, b)| a / b));
        let measures = [
            ("ingest's log, MiB", &self.log_mib),
            ("ingest's segments and catalog, MiB", &self.stored_mib),
            ("the node's disk, MiB", &self.node_mib),
            ("unreclaimable memory, MiB", &self.memory_mib),
            ("ingest's files", &self.ingest_files),
            ("the node's files", &self.node_files),
            ("a lookup's time over the primary's", &ratios(&self.replica.lookup_us, &self.primary.lookup_us)),
            ("a scan's time over the primary's", &ratios(&self.replica.scan_ms, &self.primary.scan_ms)),
        ];
        println!("  {:36} {:>12} {:>12}", "90th percentile of", "middle third", "last third");
        let mut growing = Vec::new();
        for (name, samples) in measures {
            let ([middle, last], is_level) = (level::late_levels(samples), level::levels_off(samples));
            println!("  {name:36} {middle:12.2} {last:12.2}  {}", if is_level { "level" } else { "GROWING" });
            growing.extend((!is_level).then_some(name));
        }
        growing
    }

    fn plot(&self, seconds: u32) -> String {
        let (ours, theirs) = (&self.replica, &self.primary);
        let panels = [
            Panel {
                title: "Disk, MiB",
                lines: vec![
                    ("log", &self.log_mib),
                    ("segments and catalog", &self.stored_mib),
                    ("node", &self.node_mib),
                ],
            },
            Panel { title: "Unreclaimable memory, MiB", lines: vec![("all processes", &self.memory_mib)] },
            Panel { title: "Files", lines: vec![("ingest", &self.ingest_files), ("node", &self.node_files)] },
            Panel {
                title: "Key lookup, µs",
                lines: vec![("Tailrace", &ours.lookup_us), ("primary", &theirs.lookup_us)],
            },
            Panel {
                title: "Full scan, ms",
                lines: vec![("Tailrace", &ours.scan_ms), ("primary", &theirs.scan_ms)],
            },
        ];
        plot::svg(&panels, f64::from(seconds) / 60.0)
    }

    fn figures(&self) -> Vec<Figure> {
        let (ours, theirs) = (&self.replica, &self.primary);
        let figure = |work: &str, unit, per_second: f64, both: [&[f64]; 2]| {
            let [ours, theirs] =
                both.map(|all| Duration::from_secs_f64(median(&all[all.len() * 2 / 3..]) / per_second));
            Figure {
                work: format!("{work}, in the last third of the soak"),
                peer: "the primary",
                unit,
                ours,
                theirs,
                target: None,
            }
        };
        vec![
            figure("Key lookup", Unit::Lookup, 1e6, [&ours.lookup_us, &theirs.lookup_us]),
            figure("Full scan", Unit::Wait, 1e3, [&ours.scan_ms, &theirs.scan_ms]),
        ]
    }
}

fn median(samples: &[f64]) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[sorted.len() / 2]
}

/// The files under a folder, and the bytes of disk that they take. One that goes meanwhile does not count.
fn usage(folder: &Path, except: &Path) -> (f64, f64) {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten().filter(|entry| entry.path() != except);
    let each = entries.filter_map(|entry| {
        let metadata = entry.metadata().ok()?;
        Some(if metadata.is_dir() {
            usage(&entry.path(), except)
        } else {
            (1.0, metadata.blocks() as f64 * 512.0)
        })
    });
    each.fold((0.0, 0.0), |sum, one| (sum.0 + one.0, sum.1 + one.1))
}
