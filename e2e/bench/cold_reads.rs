//! What a new node's first reads of [`Events`] cost, from an S3 server that is as far away as a real one.

use std::time::Instant;

use anyhow::{Result, ensure};
use tailrace_e2e::{TOKEN, Tailrace, api, eventually};
use tailrace_testkit::{Postgres, S3};

use crate::{
    Sizes,
    events::{BY_KEY, Events, WHOLE_ROW},
    peers::{self, Digest, LIMIT},
    report::{self, Figure, Row, Unit, grouped},
    stored,
};

const LATENCY_MILLIS: u64 = 10;
const SCAN: &str = "SELECT count(*), max(at), sum(account), sum(amount) FROM events";

/// Makes a second replica in S3. `on_volume` is one that has its files on ingest's volume.
pub fn measure(events: &Events, primary: &Postgres, on_volume: &Tailrace, sizes: Sizes) -> Result<Vec<Row>> {
    let s3 = S3::start()?;
    let ingest = stored::ingest_in(&s3, primary)?.started()?;
    stored::await_rest(&ingest, primary, "events")?;
    s3.set_latency(LATENCY_MILLIS);
    let new_node = || anyhow::Ok(stored::with_keys(&s3, Tailrace::serve(&ingest)?));
    let mut rows = lookups(events, primary, &s3, new_node()?, sizes)?;

    let sums = Digest::by(SCAN.to_owned(), &primary.uri())?;
    let first_scan = |node: Tailrace| {
        let node = node.synced()?;
        peers::settle(primary)?;
        let start = Instant::now();
        sums.check("a new node", &node.uri())?;
        let time = start.elapsed();
        node.finish().map(|()| time)
    };
    let mut figures = Vec::new();
    for _ in 0..sizes.runs() {
        figures.push(Figure {
            work: format!("Cold scan from S3, {} rows", grouped(events.rows)),
            peer: "from ingest's volume",
            unit: Unit::Wait,
            ours: first_scan(new_node()?)?,
            theirs: first_scan(Tailrace::serve(on_volume)?)?,
            target: Some(0.5),
        });
    }
    rows.extend(report::rows(&figures));

    // The slot would keep the WAL of all that follows.
    let drop_slot = format!("SELECT pg_drop_replication_slot('{}')", api::status(ingest.api(), TOKEN)?.slot);
    ingest.finish()?;
    eventually("the slot is dropped", || primary.sql(&drop_slot).map(|_| true))?;
    Ok(rows)
}

fn lookups(events: &Events, primary: &Postgres, s3: &S3, node: Tailrace, sizes: Sizes) -> Result<Vec<Row>> {
    let traffic = || [s3.file_reads() as f64, s3.file_bytes() as f64 / 1e6];
    let since = |[requests, megabytes]: [f64; 2]| [traffic()[0] - requests, traffic()[1] - megabytes];
    let before = traffic();
    let node = node.synced()?;
    let [requests, megabytes] = since(before);
    println!("Before its first lookup, the node made {requests} requests for {megabytes:.2} MB");

    let mut seed = 0;
    let mut mean_traffic = |lookup, count| {
        let before = traffic();
        seed += 1;
        events.time_each(lookup, count, seed, &node, primary)?;
        anyhow::Ok(since(before).map(|total| total / f64::from(count)))
    };
    let row = |work: &str, unit, ours, limit, target| {
        Row::of_amounts(
            format!("{work} from S3, {} rows", grouped(events.rows)),
            unit,
            ours,
            LIMIT,
            limit,
            target,
        )
    };
    let [requests, megabytes] = mean_traffic(&BY_KEY, 1)?;
    ensure!(requests > 0.0 && megabytes > 0.0, "the server counted no read for the first lookup");
    let mut rows = vec![
        row("Requests of a new node's first lookup", "requests", requests, 6.0, Some(1.0)),
        row("Bytes of a new node's first lookup", "MB", megabytes, 1.0, Some(1.0)),
    ];
    // Enough to meet the upper levels of every file, and few of the blocks below them.
    mean_traffic(&BY_KEY, events.rows.div_ceil(50_000))?;
    for (work, lookup, target) in [
        ("Requests of a later lookup", &BY_KEY, Some(1.0)),
        ("Requests of a later whole row", &WHOLE_ROW, None),
    ] {
        rows.push(row(work, "requests", mean_traffic(lookup, sizes.of(100))?[0], 2.0, target));
    }
    node.finish()?;
    Ok(rows)
}
