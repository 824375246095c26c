//! The SQL functions behind `tailrace.wait_for_lsn`, the proxy's wait, and the views of the schema `tailrace`.

use std::{
    sync::atomic::Ordering,
    thread,
    time::{Duration, Instant},
};

use pgrx::{iter::TableIterator, name, pg_extern};
use tailrace_model::Lsn;
use tailrace_shared::{CacheKind, Counters, Reached};
use tailrace_store::{Contents, Readiness};

use crate::{
    error::OrRaise,
    graph,
    nodes::server_text,
    shared::{check_interrupts, reader},
    version,
};

const INTERRUPT_CHECK_INTERVAL: Duration = Duration::from_millis(50);
const GRAPH_CHECK_INTERVAL: Duration = Duration::from_millis(10);

/// A `pg_lsn` is passed as a 64-bit integer is.
#[pg_extern]
fn wait_for_lsn(lsn: i64, timeout_ms: i32) -> bool {
    let deadline = Instant::now() + Duration::from_millis(timeout_ms.max(0) as u64);
    if !await_position(Reached::Settled, Lsn(lsn as u64), deadline) {
        return false;
    }
    while graph::is_building() {
        let Some(left) = deadline.checked_duration_since(Instant::now()) else { return false };
        thread::sleep(left.min(GRAPH_CHECK_INTERVAL));
        check_interrupts();
    }
    true
}

/// Waits for a position on the proxy's behalf, and returns the one that the node then has.
#[pg_extern]
fn reach(lsn: i64, timeout_ms: i32) -> i64 {
    let deadline = Instant::now() + Duration::from_millis(timeout_ms.max(0) as u64);
    await_position(Reached::Visible, Lsn(lsn as u64), deadline);
    reader().control().reached(Reached::Visible).0 as i64
}

fn await_position(kind: Reached, lsn: Lsn, deadline: Instant) -> bool {
    let (control, started) = (reader().control(), Instant::now());
    let mut poll_after = Duration::ZERO;
    while control.reached(kind) < lsn {
        // A role's change fires no trigger, so only a poll can pass the position.
        if kind != Reached::Visible && started.elapsed() >= poll_after {
            reader().request_poll().or_raise();
            poll_after = INTERRUPT_CHECK_INTERVAL + 2 * poll_after;
        }
        let Some(left) = deadline.checked_duration_since(Instant::now()) else { return false };
        control.wait_until(kind, lsn, left.min(INTERRUPT_CHECK_INTERVAL));
        check_interrupts();
    }
    true
}

#[pg_extern]
#[expect(clippy::type_complexity, reason = "pgrx reads the columns from this type")]
fn table_states() -> TableIterator<
    'static,
    (
        name!(schema_name, Vec<u8>),
        name!(table_name, Vec<u8>),
        name!(state, &'static str),
        name!(detail, Option<Vec<u8>>),
        name!(rows, Option<i64>),
    ),
> {
    let manifests = reader().tables(version::of_statement()).or_raise();
    TableIterator::new(manifests.into_iter().filter(|manifest| !manifest.schema.is_system()).map(
        |manifest| {
            let (state, detail) = match &manifest.contents {
                Contents::Rows(_) => ("ready", None),
                Contents::Copying(why) => ("copying", Some(why.clone())),
                // The primary's words may not have been UTF-8, and few encodings have the mark of that.
                Contents::Failed(error) => ("failed", Some(error.replace(char::REPLACEMENT_CHARACTER, "?"))),
                Contents::Excluded => ("excluded", Some("the `tables` setting leaves it out".into())),
            };
            let rows = manifest.rows().map(|rows| rows.live_rows as i64);
            let (namespace, name) =
                (server_text(&manifest.schema.namespace), server_text(&manifest.schema.name));
            (namespace, name, state, detail.as_deref().map(server_text), rows)
        },
    ))
}

#[pg_extern]
#[expect(clippy::type_complexity, reason = "pgrx reads the columns from this type")]
fn index_states() -> TableIterator<
    'static,
    (
        name!(schema_name, Vec<u8>),
        name!(table_name, Vec<u8>),
        name!(index_name, Vec<u8>),
        name!(state, &'static str),
        name!(detail, Option<Vec<u8>>),
    ),
> {
    let manifests = reader().tables(version::of_statement()).or_raise();
    let indexes = manifests
        .iter()
        .flat_map(|manifest| manifest.schema.indexes.iter().map(move |index| (manifest, index)));
    let states = indexes.map(|(manifest, index)| {
        let (state, detail) = match manifest.index_readiness(index) {
            Readiness::Unusable(why) => ("unusable", Some(why)),
            _ if manifest.contents == Contents::Excluded => {
                ("unusable", Some("its table is excluded".into()))
            }
            Readiness::Building => ("not_ready", Some("it is being built".into())),
            Readiness::Ready => ("ready", None),
        };
        let [namespace, table, name] =
            [&manifest.schema.namespace, &manifest.schema.name, &index.name].map(|name| server_text(name));
        (namespace, table, name, state, detail.as_deref().map(server_text))
    });
    TableIterator::new(states.collect::<Vec<_>>())
}

#[pg_extern]
fn node_status()
-> TableIterator<'static, (name!(version, i64), name!(lsn, i64), name!(lag_bytes, i64), name!(serving, bool))>
{
    let (snapshot, control) = (reader().snapshot(version::of_statement()).or_raise(), reader().control());
    let lag_bytes = control.lag_bytes().load(Ordering::SeqCst) as i64;
    TableIterator::once((
        snapshot.version.0 as i64,
        snapshot.lsn.0 as i64,
        lag_bytes,
        control.check_serving().is_ok(),
    ))
}

#[pg_extern]
#[expect(clippy::type_complexity, reason = "pgrx reads the columns from this type")]
fn cache_states() -> TableIterator<
    'static,
    (
        name!(cache, &'static str),
        name!(capacity, i64),
        name!(size, i64),
        name!(entries, i64),
        name!(hits, i64),
        name!(misses, i64),
        name!(fetches, i64),
        name!(evictions, i64),
    ),
> {
    let control = reader().control();
    TableIterator::new(CacheKind::ALL.into_iter().zip(control.hits()).map(|(kind, hits)| {
        let Counters { capacity, size, entries, misses, fetches, evictions } = control.usage().of(kind);
        let [capacity, size, entries, misses, fetches, evictions] =
            [capacity, size, entries, misses, fetches, evictions].map(|it| it.load(Ordering::Relaxed) as i64);
        (kind.name(), capacity, size, entries, hits as i64, misses, fetches, evictions)
    }))
}
