//! One transaction far larger than the write cache, and one of a tenth of it, each on a new replica.
//!
//! Ingest is stopped while the primary writes, and timed from when its stream flows until the node shows the
//! commit. The node stays up, since its start would pad the small run and so flatter the ratio.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use tailrace_e2e::{Session, Tailrace, api};
use tailrace_testkit::Postgres;

use crate::{
    Sizes,
    peers::{self, LOGICAL, await_answer},
    report::{Figure, Unit, grouped},
    unreclaimable::peak_during,
};

const TABLES: &str = "CREATE TABLE events (id bigint, account int, body text); CREATE TABLE marks (id int)";
const DIGEST: &str = "SELECT count(*), sum(id), sum(account), sum(hashtext(body) # id) FROM events";
const ROWS_PER_STATEMENT: u32 = 250_000;
const STREAMS: &str = "SELECT count(*) FROM pg_stat_replication";
const LONGEST_WAIT: Duration = Duration::from_secs(1800);
const TARGET_BYTES: u64 = 1_000_000_000;
const TARGET_RATIO: f64 = 12.0;

struct Run {
    ours: Duration,
    theirs: Duration,
    peak_bytes: u64,
    spilled_bytes: f64,
}

pub fn run(sizes: Sizes) -> Result<Vec<Figure>> {
    let rows = sizes.of(1_000_000);
    let small = measure(sizes, rows, true)?;
    let large = measure(sizes, rows * 10, false)?;
    ensure!(large.spilled_bytes > 0.0, "the large transaction did not spill");

    let verdict = |is_met| if is_met { "met" } else { "MISSED" };
    for (rows, Run { peak_bytes, spilled_bytes, .. }) in [(rows, &small), (rows * 10, &large)] {
        println!(
            "  {} rows: {} MB spilled, and a peak of {} MB that cannot be reclaimed (target: under 1 GB, {})",
            grouped(rows),
            grouped(spilled_bytes / 1e6),
            grouped(*peak_bytes as f64 / 1e6),
            verdict(*peak_bytes < TARGET_BYTES)
        );
    }
    let ratio = large.ours.div_duration_f64(small.ours);
    let met = verdict(ratio <= TARGET_RATIO);
    println!("  Ten times the rows take {ratio:.1} times as long (target: at most {TARGET_RATIO}, {met})");

    let figure = |rows, peer, ours, theirs| {
        let work = format!("One transaction of {} rows of 300 bytes", grouped(rows));
        Figure { work, peer, unit: Unit::Job(rows, "rows"), ours, theirs, target: None }
    };
    Ok(vec![
        figure(rows, LOGICAL, small.ours, small.theirs),
        figure(rows * 10, "the row above, ten times", large.ours, small.ours * 10),
    ])
}

fn measure(sizes: Sizes, rows: u32, with_peer: bool) -> Result<Run> {
    let primary = peers::primary()?;
    primary.sql(TABLES)?;
    let mut ingest = Tailrace::ingest(&primary)?.listening("--metrics-listen")?;
    if sizes.shrink > 1 {
        ingest = ingest.with_config(&format!("writeCacheSize: {}Mi", sizes.of(256)))?;
    }
    ingest.start()?;
    let node = Tailrace::serve(&ingest)?.expecting(&["cannot follow ingest"]).synced()?;
    ensure!(
        statfs(&ingest.data_dir())?.filesystem_type() != TMPFS_MAGIC,
        "files in a tmpfs are memory too: set TMPDIR to a folder on a disk"
    );
    ingest.stop()?;
    let peer = with_peer.then(|| subscriber(&primary)).transpose()?;
    let digest = write(&primary, rows)?;
    let check = |who: &str, uri: &str| {
        let found = Session::connect(uri)?.sql(DIGEST)?;
        ensure!(found == digest, "{who} has other rows than the primary: {found} and not {digest}");
        Ok(())
    };

    let mut theirs = Duration::ZERO;
    if let Some(peer) = peer {
        settle(&primary)?;
        peer.sql("ALTER SUBSCRIPTION peer ENABLE")?;
        theirs = time_until_shown(&primary, &peer.uri())?;
        check(LOGICAL, &peer.uri())?;
    }

    settle(&primary)?;
    ingest.start()?;
    let uri = node.uri();
    let (ours, peak_bytes) = peak_during([ingest.pid()?, node.pid()?], || {
        let time = time_until_shown(&primary, &uri)?;
        check("Tailrace", &uri).map(|()| time)
    })?;
    let spilled_bytes =
        api::metric(ingest.flag("--metrics-listen"), "tailrace_write_cache_spilled_bytes_total")?;
    node.finish()?;
    ingest.finish()?;
    Ok(Run { ours, theirs, peak_bytes, spilled_bytes })
}

/// With a slot, and not running.
fn subscriber(primary: &Postgres) -> Result<Postgres> {
    primary.sql("CREATE PUBLICATION peer FOR TABLE events, marks")?;
    let peer = Postgres::start(&peers::PEER)?;
    peer.sql(TABLES)?;
    peer.sql(&format!(
        "CREATE SUBSCRIPTION peer CONNECTION '{}' PUBLICATION peer
         WITH (binary, streaming, enabled = false, copy_data = false)",
        primary.uri()
    ))?;
    Ok(peer)
}

/// Commits the transaction, and returns its digest.
fn write(primary: &Postgres, rows: u32) -> Result<String> {
    let session = Session::connect(&primary.uri())?;
    session.sql("BEGIN")?;
    for first in (1..=rows).step_by(ROWS_PER_STATEMENT as usize) {
        let last = rows.min(first + ROWS_PER_STATEMENT - 1);
        session.sql(&format!(
            "INSERT INTO events SELECT g, g % 1000, repeat(md5(g::text), 9) FROM generate_series({first}, {last}) g"
        ))?;
    }
    session.sql("INSERT INTO marks VALUES (1); COMMIT")?;
    session.sql(DIGEST)
}

fn settle(primary: &Postgres) -> Result<()> {
    await_answer(&primary.uri(), STREAMS, "0")?;
    peers::settle(primary)
}

fn time_until_shown(primary: &Postgres, uri: &str) -> Result<Duration> {
    await_answer(&primary.uri(), STREAMS, "1")?;
    let start = Instant::now();
    // On a slow machine this takes longer than one wait allows.
    while let Err(error) = await_answer(uri, "SELECT count(*) FROM marks", "1") {
        if start.elapsed() > LONGEST_WAIT || primary.sql(STREAMS)? == "0" {
            return Err(error);
        }
    }
    Ok(start.elapsed())
}
