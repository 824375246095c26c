//! The CustomScans that filter and aggregate on columns, before PostgreSQL sees a row.
//!
//! Why they are exact. Only built-in operators on types whose stored form we know are translated, and text is
//! compared only where the collation compares bytes. Each plan still holds PostgreSQL's own form of what was pushed
//! down, and runs it on all rows that `tailrace_compute` declines. Conditions keep their order, except that one that
//! can neither fail nor leak may go ahead, so row security is checked before anything can observe a hidden row.

mod aggregate;
mod aggregate_plan;
mod class;
mod counts;
mod filter;
mod join_keys;
mod parameters;
mod partials;
mod scan;
mod scan_plan;
mod translate;
mod tree;

pub(crate) use aggregate::AGGREGATE;
pub(crate) use aggregate_plan::add_paths as add_aggregate_paths;
pub(crate) use join_keys::connect as connect_joins;
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};
pub(crate) use scan::SCAN;
pub(crate) use scan_plan::add_paths;

static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(true);

pub(crate) fn define_settings() {
    GucRegistry::define_bool_guc(
        c"tailrace.pushdown",
        c"Lets the planner filter, aggregate and skip rows on columns.",
        c"The answers are the same without it.",
        &ENABLED,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
}
