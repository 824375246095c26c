//! One table in 10,000 segments and in 10. No cost may follow their number.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use prost::Message;
use tailrace_e2e::{TOKEN, Tailrace, api};
use tailrace_proto::{RenewLeaseRequest, SubscribeRequest, event::Kind};
use tailrace_testkit::Postgres;

use crate::{
    Sizes,
    events::{BY_KEY, Events, LARGE_CACHES, LOOKUPS},
    node_start,
    overhead::cpu_time,
    peers,
    readers::{Reader, in_turns},
    report::{self, Figure, Row, Unit, grouped},
    stored,
};

const SMALL_SEGMENT_ROWS: u32 = 1024;
const PEER: &str = "few segments";
/// At most twice the cost.
const TARGET: Option<f64> = Some(0.5);

pub fn run(sizes: Sizes) -> Result<Vec<Row>> {
    let events = Events { rows: sizes.of(10_000) * SMALL_SEGMENT_ROWS };
    let primary = events.load()?;
    let replica = |segment_rows: u32| {
        let replica = Tailrace::run(&primary)?.with_env("TAILRACE_SEGMENT_ROWS", segment_rows.to_string());
        replica.with_config(LARGE_CACHES)?.started()
    };
    let pair = [replica(SMALL_SEGMENT_ROWS)?, replica(events.rows / 10)?];
    let [many, few] = pair.each_ref().map(|replica| stored::await_rest(replica, &primary, "events"));
    let (many, few) = (many?, few?);
    let segments = format!("{} segments against {few}", grouped(many));
    ensure!(many >= 5 * few, "there is nothing to compare, with {segments}");
    let check = || {
        pair.iter().try_for_each(Tailrace::sync)?;
        let readers = [("many segments", &pair[0]), (PEER, &pair[1])];
        events.check(&primary, &readers.map(|(name, replica)| Reader { name, uri: replica.uri() }))
    };
    check()?;
    pair.iter().try_for_each(|replica| events.warm_up(replica))?;
    peers::settle(&primary)?;

    let figure = |work: &str, unit, (ours, theirs)| Figure {
        work: format!("{work}, {segments}"),
        peer: PEER,
        unit,
        ours,
        theirs,
        target: TARGET,
    };
    let mut figures = Vec::new();
    for run in 0..sizes.runs() {
        for lookup in &LOOKUPS {
            let times = in_turns(&pair, |replica| events.time(lookup, &replica.uri()))?;
            figures.push(figure(lookup.name, Unit::Transaction, times));
        }
        let times = in_turns(&pair, |replica| mean_planning(&events, replica))?;
        figures.push(figure("Planning a lookup", Unit::Lookup, times));
        let lookup = events.draw(&BY_KEY, 1, run).concat();
        let answer = primary.sql(&lookup)?;
        let times = in_turns(&pair, |replica| node_start::time_new_node(replica, &lookup, &answer))?;
        figures.push(figure("A new node's first answer", Unit::Wait, times));
    }
    for _ in 0..sizes.runs() {
        let times = cpu_per_update(&events, &primary, &pair, sizes.of(20_000))?;
        figures.push(figure("CPU time of a replicated update", Unit::Lookup, times));
    }
    let mut rows = report::rows(&figures);
    let size = |replica| checkpoint_size(&events, &primary, replica);
    let work = format!("A checkpoint's size, {segments}");
    rows.push(Row::of_amounts(work, "bytes", size(&pair[0])?, PEER, size(&pair[1])?, TARGET));

    check()?;
    pair.into_iter().try_for_each(Tailrace::finish)?;
    Ok(rows)
}

/// Returns the mean planning time of the lookups, in a session that has planned each before.
fn mean_planning(events: &Events, node: &Tailrace) -> Result<Duration> {
    let (session, mut times) = (node.session()?, Vec::new());
    for lookup in &LOOKUPS {
        for (at, query) in events.draw(lookup, 50, 0).iter().enumerate() {
            let plan = session.sql(&format!("EXPLAIN (SUMMARY) {query}"))?;
            let millis =
                plan.lines().find_map(|line| line.strip_prefix("Planning Time: ")?.strip_suffix(" ms"));
            let millis: f64 = millis.context("the plan has no planning time")?.parse()?;
            times.extend((at > 0).then(|| Duration::from_secs_f64(millis / 1e3)));
        }
    }
    Ok(times.iter().sum::<Duration>() / u32::try_from(times.len())?)
}

/// Both replicas follow the same updates at once, so their CPU time is compared, and not the time that passes.
fn cpu_per_update(
    events: &Events,
    primary: &Postgres,
    pair: &[Tailrace; 2],
    updates: u32,
) -> Result<(Duration, Duration)> {
    let used = || anyhow::Ok((cpu_time(pair[0].pid()?)?, cpu_time(pair[1].pid()?)?));
    let before = used()?;
    events.update(primary, updates)?;
    pair.iter().try_for_each(await_checkpoint)?;
    let after = used()?;
    Ok(((after.0 - before.0) / updates, (after.1 - before.1) / updates))
}

/// Waits until a checkpoint has all that the primary has committed.
fn await_checkpoint(replica: &Tailrace) -> Result<()> {
    replica.sync()?;
    let version: u64 = replica.sql("SELECT version FROM tailrace.status")?.parse()?;
    replica.until("a checkpoint has the updates", || Ok(stored::newest_checkpoint(replica)? >= version))
}

/// Updates ten rows in one transaction, and returns the size of the checkpoint that a subscriber then gets for it.
fn checkpoint_size(events: &Events, primary: &Postgres, replica: &Tailrace) -> Result<f64> {
    await_checkpoint(replica)?;
    api::call(replica.api(), TOKEN, async |client| {
        // Without it, subscribing would keep every file.
        let lease = RenewLeaseRequest { node: "bench".into(), oldest_xid: u64::MAX, ..Default::default() };
        client.renew_lease(lease).await?;
        let mut batches = client
            .subscribe(SubscribeRequest { node: "bench".into(), ..Default::default() })
            .await?
            .into_inner();
        // A subscription begins with a checkpoint of all tables.
        batches.message().await?;
        events.update(primary, 10)?;
        let (mut commit, mut bytes) = (None, 0);
        loop {
            for event in batches.message().await?.context("the subscription ended")?.events {
                match event.kind {
                    Some(Kind::Commit(first)) => commit = commit.or(Some(first.xid)),
                    Some(Kind::Checkpoint(page)) if commit.is_some_and(|commit| page.xid >= commit) => {
                        bytes += page.encoded_len();
                        if !page.continued {
                            return Ok(bytes as f64);
                        }
                    }
                    _ => {}
                }
            }
        }
    })?
}
