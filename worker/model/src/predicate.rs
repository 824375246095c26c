//! The part of a partial index's predicate that needs no PostgreSQL.

use serde::{Deserialize, Serialize};

/// A test of a row, with columns by their numbers. It has no NOT, so putting [`Self::TRUE`] in place of any part only
/// lets more rows pass.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Predicate {
    All(Vec<Self>),
    Any(Vec<Self>),
    IsNull(i16),
    IsNotNull(i16),
    /// Fails for NULL. The value is in the column's binary form, except that an integer may have any width.
    /// Only a type whose keys sort as its values do is compared for more than equality.
    Compare {
        column: i16,
        comparison: Comparison,
        value: Vec<u8>,
    },
}

impl Predicate {
    pub const TRUE: Self = Self::All(Vec::new());
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Comparison {
    Less,
    AtMost,
    Equal,
    NotEqual,
    AtLeast,
    Greater,
}

impl Comparison {
    /// The comparison that holds where this one does not.
    #[must_use]
    pub fn negated(self) -> Self {
        match self {
            Self::Less => Self::AtLeast,
            Self::AtMost => Self::Greater,
            Self::Equal => Self::NotEqual,
            Self::NotEqual => Self::Equal,
            Self::AtLeast => Self::Less,
            Self::Greater => Self::AtMost,
        }
    }

    /// The same comparison with its operands swapped.
    #[must_use]
    pub fn commuted(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::AtMost => Self::AtLeast,
            Self::Equal | Self::NotEqual => self,
            Self::AtLeast => Self::AtMost,
            Self::Greater => Self::Less,
        }
    }
}
