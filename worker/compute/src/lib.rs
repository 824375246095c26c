//! Filters and aggregates over columns, with PostgreSQL's exact results.
//!
//! Why they are exact. Integers, dates, timestamps and numerics are computed as integers with a scale, and each
//! step is checked. Whatever does not fit, or would be an error in PostgreSQL, makes the step decline: it then has
//! changed nothing, and the caller has PostgreSQL evaluate those rows. So nothing here raises a query's error.
//! Only a sum of floats depends on the order of rows, as it does in PostgreSQL.

mod aggregate;
mod evaluate;
mod groups;
mod inputs;
mod key_filter;
mod key_set;
mod like;
mod numbers;
mod order;
mod selection;
mod skipping;
mod stop;
mod syntax;

pub use aggregate::{Aggregate, Aggregation, Function, Partial};
pub use inputs::{Inputs, Parameter};
pub use key_filter::KeyFilter;
pub use key_set::KeySet;
pub use like::Pattern;
pub use order::{float_order, without_padding};
pub use stop::Stop;
pub use syntax::{Comparison, Expression, Kind, Operator, Predicate, TextTest};

/// How many rows are best evaluated at once: what is computed for them stays in the processor's cache.
pub const CHUNK_ROWS: usize = 2048;
