//! Tells a partial index's rows from the table's other rows.

use sha2::{Digest, Sha256};

use super::{Key, KeyKind, KeyPart};
use crate::{Comparison, Predicate, TableSchema, row::Cell};

/// A [`Predicate`] on the cells of one schema's rows. Every row that passes the predicate passes the filter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeyFilter {
    All(Vec<Self>),
    Any(Vec<Self>),
    Null { at: usize, is_null: bool },
    Compare { part: KeyPart, comparison: Comparison, value: Key },
}

impl KeyFilter {
    /// Leaves out the tests that the stored values cannot answer. Gives `None` if every row would then pass.
    pub(super) fn new(schema: &TableSchema, predicate: &Predicate) -> Option<Self> {
        let position = |column| schema.position(column).filter(|&at| !schema.columns[at].generated);
        match predicate {
            Predicate::All(terms) => {
                let terms = Vec::from_iter(terms.iter().filter_map(|term| Self::new(schema, term)));
                (!terms.is_empty()).then_some(Self::All(terms))
            }
            Predicate::Any(terms) => {
                terms.iter().map(|term| Self::new(schema, term)).collect::<Option<_>>().map(Self::Any)
            }
            Predicate::IsNull(column) => Some(Self::Null { at: position(*column)?, is_null: true }),
            Predicate::IsNotNull(column) => Some(Self::Null { at: position(*column)?, is_null: false }),
            Predicate::Compare { column, comparison, value } => {
                let at = position(*column)?;
                let kind = KeyKind::of(&schema.columns[at]);
                let part = KeyPart { at, kind, descending: false, nulls_first: false };
                (kind != KeyKind::Opaque).then(|| Self::Compare {
                    part,
                    comparison: *comparison,
                    value: key_of(&part, value),
                })
            }
        }
    }

    pub(super) fn passes(&self, cells: &[Cell<'_>]) -> bool {
        match self {
            Self::All(terms) => terms.iter().all(|term| term.passes(cells)),
            Self::Any(terms) => terms.iter().any(|term| term.passes(cells)),
            Self::Null { at, is_null } => cells[*at].is_none() == *is_null,
            Self::Compare { part, comparison, value } => cells[part.at].is_some_and(|cell| {
                let order = key_of(part, cell).cmp(value);
                match comparison {
                    Comparison::Less => order.is_lt(),
                    Comparison::AtMost => order.is_le(),
                    Comparison::Equal => order.is_eq(),
                    Comparison::NotEqual => order.is_ne(),
                    Comparison::AtLeast => order.is_ge(),
                    Comparison::Greater => order.is_gt(),
                }
            }),
        }
    }

    /// Whether it tests the column at this position in the schema.
    pub fn reads(&self, position: usize) -> bool {
        match self {
            Self::All(terms) | Self::Any(terms) => terms.iter().any(|term| term.reads(position)),
            Self::Null { at, .. } | Self::Compare { part: KeyPart { at, .. }, .. } => *at == position,
        }
    }

    /// Adds all that decides which rows pass to a layout's id.
    pub(super) fn identify(&self, schema: &TableSchema, hash: &mut Sha256) {
        match self {
            Self::All(terms) | Self::Any(terms) => {
                hash.update(if matches!(self, Self::All(_)) { b"&" } else { b"|" });
                terms.iter().for_each(|term| term.identify(schema, hash));
                hash.update(b")");
            }
            Self::Null { at, is_null } => {
                hash.update([b'?', (*is_null).into()]);
                hash.update(schema.columns[*at].number.to_be_bytes());
            }
            Self::Compare { part, comparison, value } => {
                hash.update([b'=', *comparison as u8, part.kind as u8]);
                hash.update(schema.columns[part.at].number.to_be_bytes());
                hash.update(value);
            }
        }
    }
}

fn key_of(part: &KeyPart, value: &[u8]) -> Key {
    let mut key = Key::new();
    part.push(&mut key, Some(value));
    key
}
