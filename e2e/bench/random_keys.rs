//! One large table with random keys: lookups that are warm, cold and short of cache, and catch-up.

use std::time::Duration;

use anyhow::Result;
use tailrace_e2e::Tailrace;
use tailrace_testkit::Postgres;

use crate::{
    Sizes, cold_reads,
    events::{BY_KEY, Events, HASHES, LARGE_CACHES, LOOKUPS},
    peers::{self, Digest, LIMIT, LOGICAL, STANDBY},
    readers::{Reader, Readers},
    report::{self, Figure, Row, Unit, grouped},
    small_cache, stored,
    turns::{Turn, Turns},
    under_writes::{Load, WRITES_PER_SECOND},
};

pub fn run(sizes: Sizes) -> Result<Vec<Row>> {
    let events = Events { rows: sizes.of(sizes.rows) };
    let primary = events.load()?;
    primary.sql("CREATE EXTENSION pg_prewarm")?;
    let tailrace = Tailrace::run(&primary)?.with_config(LARGE_CACHES)?.started()?;
    let readers = Readers { standby: peers::standby(&primary)?, tailrace, primary };
    stored::await_rest(&readers.tailrace, &readers.primary, "events")?;
    let cold = cold_reads::measure(&events, &readers.primary, &readers.tailrace, sizes)?;
    let mut figures = warm_lookups(&events, &readers, sizes)?;

    let Readers { mut tailrace, standby, primary } = readers;
    let small_caches = small_cache::tenth_of_caches(&tailrace)?;
    tailrace.stop()?;
    let mut tailrace = tailrace.with_config(&small_caches)?.synced()?;
    figures.extend(lookups_in_small_caches(&events, &primary, &tailrace, sizes)?);
    tailrace.stop()?;
    figures.extend(catch_up(&events, &primary, standby, tailrace.with_config("")?.synced()?, sizes)?);
    Ok(report::rows(&figures).into_iter().chain(cold).collect())
}

fn warm_lookups(events: &Events, readers: &Readers, sizes: Sizes) -> Result<Vec<Figure>> {
    let check = || readers.settle().and_then(|()| events.check(&readers.primary, &readers.both()));
    check()?;
    readers.standby.sql("SELECT pg_prewarm(oid) FROM pg_class WHERE relname LIKE 'events%'")?;
    events.warm_up(&readers.tailrace)?;
    readers.settle()?;

    let mut figures = Vec::new();
    let mut measure = |condition: &str, check_lag: &dyn Fn(&Reader) -> Result<()>| {
        for lookup in &LOOKUPS {
            let work = format!("{}, {} rows{condition}", lookup.name, grouped(events.rows));
            for _ in 0..sizes.runs() {
                let (ours, theirs) = readers.in_turns(|reader| {
                    let time = events.time(lookup, &reader.uri)?;
                    check_lag(reader).map(|()| time)
                })?;
                let (work, target) = (work.clone(), Some(1.0));
                figures.push(Figure { work, peer: STANDBY, unit: Unit::Transaction, ours, theirs, target });
            }
        }
        anyhow::Ok(())
    };
    measure("", &|_| Ok(()))?;
    let script = events.update_script()?;
    let load = Load::start(&readers.primary.uri(), &[&script.option()])?;
    measure(&format!(", under {WRITES_PER_SECOND} write transactions/s"), &|reader| load.check_lag(reader))?;
    load.stop()?;
    check()?;
    Ok(figures)
}

fn lookups_in_small_caches(
    events: &Events,
    primary: &Postgres,
    node: &Tailrace,
    sizes: Sizes,
) -> Result<Vec<Figure>> {
    node.until("the small caches are full", || {
        events.time(&BY_KEY, &node.uri())?;
        Ok(node.sql("SELECT sum(evictions) FROM tailrace.caches")? != "0")
    })?;
    let figure = |run| {
        Ok(Figure {
            work: format!("Lookup by key, {} rows, caches a tenth of the data", grouped(events.rows)),
            peer: LIMIT,
            unit: Unit::Lookup,
            ours: events.time_each(&BY_KEY, sizes.of(2000), run, node, primary)?,
            theirs: Duration::from_millis(1),
            target: Some(1.0),
        })
    };
    (0..sizes.runs()).map(figure).collect()
}

fn catch_up(
    events: &Events,
    primary: &Postgres,
    standby: Postgres,
    replica: Tailrace,
    sizes: Sizes,
) -> Result<Vec<Figure>> {
    // The standby has the rows and their indexes, so as the subscriber it needs no copy.
    peers::await_replay(primary, &standby)?;
    standby.control(&["promote"])?;
    primary.sql("CREATE PUBLICATION peer FOR TABLE events, pgbench_history")?;
    standby.sql(&format!(
        "CREATE SUBSCRIPTION peer CONNECTION '{}' PUBLICATION peer WITH (binary, copy_data = false)",
        primary.uri()
    ))?;
    replica.sync()?;
    let mut turns = Turns::of(primary, standby, replica, |uri| Digest::by(HASHES.to_owned(), uri))?;

    let updates = sizes.of(200_000);
    let work =
        format!("Catch-up, {} updates by random keys in {} rows", grouped(updates), grouped(events.rows));
    let (unit, mut figures) = (Unit::Job(updates, "changes"), Vec::new());
    for _ in 0..sizes.runs() {
        events.update(primary, updates)?;
        primary.sql("INSERT INTO pgbench_history VALUES (1)")?;
        let time = |turn: &Turn<'_>| turn.catch_up().map(|()| turn.began.elapsed());
        let (theirs, ours) = (turns.of_peer(time)?, turns.of_tailrace(time)?);
        figures.push(Figure { work: work.clone(), peer: LOGICAL, unit, ours, theirs, target: Some(2.0) });
    }
    turns.finish()?;
    Ok(figures)
}
