//! The SQL functions behind `tailrace.wait_for_lsn`, `tailrace.tables` and `tailrace.status`.

use std::time::{Duration, Instant};

use pgrx::{iter::TableIterator, name, pg_extern, pg_sys};
use tailrace_model::Lsn;
use tailrace_store::Contents;

use crate::{
    shared::{OrRaise, check_interrupts, reader},
    version,
};

const INTERRUPT_CHECK_INTERVAL: Duration = Duration::from_millis(50);

/// A `pg_lsn` is passed as a 64-bit integer is.
#[pg_extern]
fn wait_for_lsn(lsn: i64, timeout_ms: i32) -> bool {
    let deadline = Instant::now() + Duration::from_millis(timeout_ms.max(0) as u64);
    loop {
        let left = deadline.saturating_duration_since(Instant::now());
        let settled =
            reader().control().wait_until_settled(Lsn(lsn as u64), left.min(INTERRUPT_CHECK_INTERVAL));
        if settled || left.is_zero() {
            return settled;
        }
        check_interrupts();
    }
}

fn statement_version() -> u64 {
    unsafe { version::of(pg_sys::GetActiveSnapshot()) }
}

#[pg_extern]
#[expect(clippy::type_complexity, reason = "pgrx reads the columns from this type")]
fn table_states() -> TableIterator<
    'static,
    (
        name!(schema_name, String),
        name!(table_name, String),
        name!(state, &'static str),
        name!(detail, Option<String>),
        name!(rows, Option<i64>),
    ),
> {
    let roots = reader().tables(statement_version()).or_raise();
    TableIterator::new(roots.into_iter().filter(|root| !root.schema.is_system()).map(|root| {
        let (state, detail) = match &root.contents {
            Contents::Rows(_) => ("ready", None),
            Contents::Copying(why) => ("copying", Some(why.clone())),
            Contents::Failed(error) => ("failed", Some(error.clone())),
            Contents::Excluded => ("excluded", Some("the `tables` setting leaves it out".into())),
        };
        let rows = root.rows().map(|rows| rows.live_rows as i64);
        (root.schema.namespace.clone(), root.schema.name.clone(), state, detail, rows)
    }))
}

#[pg_extern]
fn node_status() -> TableIterator<'static, (name!(version, i64), name!(lsn, i64), name!(serving, bool))> {
    let version = reader().version(statement_version()).or_raise();
    TableIterator::once((version.xid.0 as i64, version.lsn.0 as i64, reader().control().is_serving()))
}
