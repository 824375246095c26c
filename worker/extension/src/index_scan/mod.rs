//! The CustomScan that reads a table through one of its indexes.
//!
//! Why it is exact. A condition bounds the scan only where comparing keys is exactly the condition's operator,
//! so the scan finds every row that can match. It removes no condition from the plan, so PostgreSQL still
//! checks each row that it finds, row security included. It promises an order only as far as keys sort as
//! PostgreSQL does.

mod conditions;
mod execute;
mod plan;
mod ranges;
mod spec;

pub(crate) use plan::{add_paths, install};
