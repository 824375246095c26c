//! What expressions read: columns and parameters.

use tailrace_shared::SharedError;
use tailrace_store::Vector;

use crate::{KeySet, Pattern};

/// What expressions read. Each is asked for only once a row needs it.
pub trait Inputs {
    fn column(&self, at: usize) -> Result<&Vector, SharedError>;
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
    /// The strings of an array that are not NULL, sorted, and whether any is NULL.
    Texts(Vec<Vec<u8>>, bool),
    Pattern(Pattern),
    /// Only PostgreSQL can work with it.
    Unfit,
}
