//! The CustomScan that reads a table through one of its indexes.
//!
//! Why it is exact. A condition bounds the scan only where comparing keys is exactly the condition's operator,
//! so the scan finds every row that can match. Only a comparison of integers is left to the keys alone: PostgreSQL
//! checks all other conditions on each row that it finds. It promises an order only as far as keys sort as
//! PostgreSQL does. A partial index is scanned only where PostgreSQL has proved that the query implies its predicate,
//! and the rows that the scan then leaves out all fail that predicate.

mod conditions;
mod execute;
mod plan;
mod ranges;
mod spec;

pub(crate) use execute::{INDEX_SCAN, KEY_LOOKUP};
pub(crate) use plan::add_paths;
pub(crate) use ranges::stored_form;
