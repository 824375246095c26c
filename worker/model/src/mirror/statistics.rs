//! The entries for the planner's statistics.
//!
//! A value is the OID of the column's type, and then the row of `pg_statistic` in PostgreSQL's binary form for
//! records. A row that ends after [`SUMMARY_COLUMNS`] has no common values and no histogram.

use std::fmt;

/// The columns of `pg_statistic` that hold none of a table's values.
pub const SUMMARY_COLUMNS: [&str; 6] =
    ["starelid", "staattnum", "stainherit", "stanullfrac", "stawidth", "stadistinct"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct StatisticsKey {
    pub relation: u32,
    pub column: i16,
    /// Whether the rows of the relation's children count.
    pub inherited: bool,
}

impl StatisticsKey {
    pub const PREFIX: &str = "statistics/";

    pub fn parse(key: &str) -> Option<Self> {
        let mut parts = key.strip_prefix(Self::PREFIX)?.split('/');
        Some(Self {
            relation: parts.next()?.parse().ok()?,
            column: parts.next()?.parse().ok()?,
            inherited: parts.next()?.parse().ok()?,
        })
    }
}

impl fmt::Display for StatisticsKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}{}/{}/{}", Self::PREFIX, self.relation, self.column, self.inherited)
    }
}

pub struct StatisticsEntry<'a> {
    /// The type that the column had when it was analyzed.
    pub column_type: u32,
    /// The row's columns in order, each in its binary form or null.
    pub fields: Vec<Option<&'a [u8]>>,
}

impl<'a> StatisticsEntry<'a> {
    pub fn value(column_type: u32, record: &[u8]) -> Vec<u8> {
        [&column_type.to_be_bytes(), record].concat()
    }

    pub fn parse(mut value: &'a [u8]) -> Option<Self> {
        let (column_type, count) = (word(&mut value)?, word(&mut value)?);
        let field = |_| {
            let _field_type = word(&mut value)?;
            match word(&mut value)? {
                u32::MAX => Some(None),
                length => value.split_off(..length as usize).map(Some),
            }
        };
        Some(Self { column_type, fields: (0..count).map(field).collect::<Option<_>>()? })
    }
}

fn word(bytes: &mut &[u8]) -> Option<u32> {
    Some(u32::from_be_bytes(bytes.split_off(..4)?.try_into().ok()?))
}
