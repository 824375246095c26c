//! Filters and aggregates over columns, with PostgreSQL's exact results.
//!
//! Why they are exact. Integers, dates, timestamps and numerics are computed as integers with a scale, and each
//! step is checked. Whatever does not fit, or would be an error in PostgreSQL, makes the step decline: it then has
//! changed nothing, and the caller has PostgreSQL evaluate those rows. So nothing here raises a query's error.
//! Only a sum of floats depends on the order of rows, as it does in PostgreSQL.

mod aggregate;
mod expression;
mod groups;
mod key_filter;
mod key_set;
mod like;
mod predicate;
mod selection;
mod skipping;

pub use aggregate::{Aggregate, Aggregation, Function, Partial};
pub use expression::{Expression, Kind, Operator};
pub use key_filter::KeyFilter;
pub use key_set::KeySet;
pub use like::Pattern;
pub use predicate::{Comparison, Predicate, TextTest};
use tailrace_store::{StoreError, Vector};

/// How many rows are best evaluated at once: what is computed for them stays in the processor's cache.
pub const CHUNK_ROWS: usize = 2048;

/// What expressions read. Each is asked for only once a row needs it.
pub trait Inputs {
    fn column(&self, at: usize) -> Result<&Vector, StoreError>;
    fn parameter(&self, number: usize) -> &Parameter;
}

/// A value that is the same for all rows.
pub enum Parameter {
    Null,
    /// Units and scale, or a float's bits.
    Number(i64, u8),
    /// The elements of an array that are not NULL, with their common scale, and whether any is NULL.
    Numbers(KeySet, u8, bool),
    Text(Vec<u8>),
    /// Likewise, sorted.
    Texts(Vec<Vec<u8>>, bool),
    Pattern(Pattern),
    /// Only PostgreSQL can work with it.
    Unfit,
}

#[derive(Debug)]
pub enum Stop {
    /// PostgreSQL has to evaluate these rows.
    Declined,
    Failed(StoreError),
}

impl From<StoreError> for Stop {
    fn from(error: StoreError) -> Self {
        Self::Failed(error)
    }
}

/// An integer that compares as PostgreSQL compares the float: NaN is highest, and the two zeros are equal.
#[inline]
pub fn float_order(bits: i64) -> i64 {
    match bits & i64::MAX {
        magnitude if magnitude > f64::INFINITY.to_bits() as i64 => i64::MAX,
        magnitude if bits < 0 => -magnitude,
        magnitude => magnitude,
    }
}

/// `char(n)` without the blanks at its end, which do not count.
#[inline]
pub fn without_padding(text: &[u8]) -> &[u8] {
    &text[..text.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1)]
}
