//! Keys: the bytes by which rows are found and ordered.

mod filter;
mod part;

pub use filter::KeyFilter;
pub use part::KeyPart;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use smallvec::SmallVec;

pub use crate::type_support::KeyKind;
use crate::{IndexPart, IndexSchema, TableSchema, row::Cell};

pub type Key = SmallVec<[u8; 24]>;

/// Names a way of making keys. Indexes that would have the same keys have the same id, and share their files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct LayoutId(pub u64);

/// In a layout with a filter, the first byte of the keys of the rows that pass it.
const PASSES: u8 = 1;
/// The whole key of any other row.
const FAILS: u8 = 0;

/// How a table's rows become keys. It holds positions, so it is good for one schema only.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyLayout {
    pub id: LayoutId,
    /// Empty for a hash of the whole row.
    pub parts: SmallVec<[KeyPart; 4]>,
    /// Sets a partial index's rows apart from the others. It reads columns that `parts` may lack.
    pub filter: Option<Box<KeyFilter>>,
}

impl KeyLayout {
    /// The layout of as many of the index's leading columns as can be used, or why none can.
    pub fn of_index(schema: &TableSchema, index: &IndexSchema) -> Result<Self, String> {
        let parts = index.parts.iter().map_while(|part| Self::part(schema, part));
        let parts: SmallVec<_> = parts.take_while(|part| part.kind != KeyKind::Opaque).collect();
        if !parts.is_empty() {
            let filter = index.predicate.as_ref().and_then(|predicate| KeyFilter::new(schema, predicate));
            return Ok(Self::new(schema, parts, filter));
        }
        let first = index.parts.first().and_then(|part| Some(&schema.columns[schema.position(part.column)?]));
        Err(match first {
            Some(column) if column.generated => format!("column {} is generated", column.name),
            Some(column) => {
                format!("only PostgreSQL can compare the stored values of column {}", column.name)
            }
            None => index.unsupported.clone().unwrap_or_else(|| "its first column is gone".into()),
        })
    }

    /// The layouts of the table's usable indexes, each once.
    pub fn of_indexes(schema: &TableSchema) -> Vec<Self> {
        let mut layouts: Vec<_> =
            schema.indexes.iter().filter_map(|index| Self::of_index(schema, index).ok()).collect();
        layouts.sort_by_key(|layout| layout.id.0);
        layouts.dedup();
        layouts
    }

    /// The layout by which a changed row is found. If it can be, it is an index's.
    pub fn of_identity(schema: &TableSchema) -> Self {
        let is_identity = |layout: &Self| {
            let mut numbers: Vec<_> =
                layout.parts.iter().map(|part| schema.columns[part.at].number).collect();
            numbers.sort_unstable();
            numbers == schema.identity && layout.filter.is_none()
        };
        let mut indexes = schema.indexes.iter().filter_map(|index| Self::of_index(schema, index).ok());
        indexes.find(is_identity).unwrap_or_else(|| {
            let parts = schema
                .identity
                .iter()
                .map(|&column| Self::part(schema, &IndexPart { column, ..IndexPart::default() }));
            Self::new(schema, parts.collect::<Option<_>>().unwrap_or_default(), None)
        })
    }

    /// Every layout in which the table's rows should be indexed.
    pub fn all(schema: &TableSchema) -> Vec<Self> {
        let (mut layouts, identity) = (Self::of_indexes(schema), Self::of_identity(schema));
        layouts.extend((!layouts.contains(&identity)).then_some(identity));
        layouts
    }

    fn part(schema: &TableSchema, part: &IndexPart) -> Option<KeyPart> {
        let at = schema.position(part.column).filter(|&at| !schema.columns[at].generated)?;
        Some(KeyPart {
            at,
            kind: KeyKind::of(&schema.columns[at]),
            descending: part.descending,
            nulls_first: part.nulls_first,
        })
    }

    fn new(schema: &TableSchema, parts: SmallVec<[KeyPart; 4]>, filter: Option<KeyFilter>) -> Self {
        let mut hash = Sha256::new();
        if parts.is_empty() {
            hash.update(schema.columns_dropped.to_be_bytes());
        }
        for part in &parts {
            hash.update(schema.columns[part.at].number.to_be_bytes());
            hash.update([part.kind as u8, part.descending.into(), part.nulls_first.into()]);
        }
        if let Some(filter) = &filter {
            // No column has the number 0.
            hash.update([0, 0]);
            filter.identify(schema, &mut hash);
        }
        let id = hash.finalize().iter().take(8).fold(0, |id, &byte| id << 8 | u64::from(byte));
        Self { id: LayoutId(id), parts, filter: filter.map(Box::new) }
    }

    /// What comes before the parts in the key of each row that the index has on the primary.
    #[inline]
    pub fn prefix(&self) -> Key {
        if self.filter.is_some() { Key::from_slice(&[PASSES]) } else { Key::new() }
    }

    pub fn key(&self, schema: &TableSchema, cells: &[Cell<'_>]) -> Key {
        if self.parts.is_empty() {
            return Key::from_slice(&hash_of_row(schema, cells).to_be_bytes());
        }
        if self.filter.as_ref().is_some_and(|filter| !filter.passes(cells)) {
            return Key::from_slice(&[FAILS]);
        }
        let mut key = self.prefix();
        self.parts.iter().for_each(|part| part.push(&mut key, cells[part.at]));
        key
    }
}

/// A value that equals its column's missing one is left out, so that adding a column changes no row's hash.
pub fn hash_of_row(schema: &TableSchema, cells: &[Cell<'_>]) -> u128 {
    let mut hash = Sha256::new();
    for (column, &cell) in schema.columns.iter().zip(cells) {
        if !column.generated && cell != column.missing.as_deref() {
            hash.update(column.number.to_be_bytes());
            hash.update(cell.map_or(u32::MAX, |value| value.len() as u32).to_be_bytes());
            hash.update(cell.unwrap_or_default());
        }
    }
    hash.finalize().iter().take(16).fold(0, |hash, &byte| hash << 8 | u128::from(byte))
}

/// The keys from `start` up to, and not including, `end`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyRange {
    pub start: Key,
    pub end: Key,
}

impl KeyRange {
    pub fn with_prefix(prefix: Key) -> Self {
        Self { end: after_prefix(&prefix), start: prefix }
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        &self.start[..] <= key && key < &self.end[..]
    }
}

/// The least key that is above all that begin with `prefix`. No key made of parts begins with 0xFF.
pub fn after_prefix(prefix: &[u8]) -> Key {
    let Some(last) = prefix.iter().rposition(|&byte| byte != 0xFF) else { return Key::from_elem(0xFF, 17) };
    let mut after = Key::from_slice(&prefix[..=last]);
    after[last] += 1;
    after
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Column, Comparison, Encoding, Predicate};

    fn table(numbers: &[i16]) -> TableSchema {
        let column = |&number| Column { number, encoding: Encoding::Int16, ..Column::default() };
        TableSchema { columns: numbers.iter().map(column).collect(), ..TableSchema::default() }
    }

    #[test]
    fn a_keyless_row_keeps_its_key_when_a_column_is_added() {
        let (before, mut after) = (table(&[1]), table(&[1, 2]));
        after.columns[1].missing = Some(vec![0, 7]);
        let key = |schema, cells: &[Cell<'_>]| KeyLayout::of_identity(schema).key(schema, cells);
        assert_eq!(KeyLayout::of_identity(&before).id, KeyLayout::of_identity(&after).id);
        assert_eq!(key(&before, &[Some(&[0, 1])]), key(&after, &[Some(&[0, 1]), Some(&[0, 7])]));
        assert_ne!(key(&before, &[Some(&[0, 1])]), key(&after, &[Some(&[0, 1]), None]));
    }

    #[test]
    fn the_identity_shares_its_indexs_layout() {
        let mut schema = table(&[1, 2]);
        schema.identity = vec![1, 2];
        let parts = [2, 1].map(|column| IndexPart { column, ..IndexPart::default() }).to_vec();
        schema.indexes = vec![IndexSchema { parts, ..IndexSchema::default() }];
        assert_eq!(KeyLayout::all(&schema), [KeyLayout::of_index(&schema, &schema.indexes[0]).unwrap()]);
    }

    fn layout_where(schema: &mut TableSchema, predicate: Predicate) -> KeyLayout {
        let parts = vec![IndexPart { column: 1, ..IndexPart::default() }];
        schema.indexes = vec![IndexSchema { parts, predicate: Some(predicate), ..IndexSchema::default() }];
        KeyLayout::of_index(schema, &schema.indexes[0]).unwrap()
    }

    #[test]
    fn the_identity_never_has_a_filter() {
        let mut schema = TableSchema { identity: vec![1], ..table(&[1, 2]) };
        let partial = layout_where(&mut schema, Predicate::IsNull(2));
        let identity = KeyLayout::of_identity(&schema);
        assert!(partial.filter.is_some() && identity.filter.is_none() && identity.id != partial.id);
    }

    #[test]
    fn a_test_that_stored_values_cannot_answer_passes_every_row() {
        let mut schema = table(&[1, 2, 3]);
        schema.columns[1].generated = true;
        schema.columns[2].encoding = Encoding::Text;
        let on_text = Predicate::Compare { column: 3, comparison: Comparison::Equal, value: vec![0, 1] };
        let known = Predicate::IsNull(1);
        let only_known = layout_where(&mut schema, Predicate::All(vec![known.clone()]));
        for unknown in [Predicate::TRUE, Predicate::IsNull(2), on_text, Predicate::IsNull(4)] {
            let both = vec![known.clone(), unknown];
            assert_eq!(layout_where(&mut schema, Predicate::All(both.clone())), only_known);
            assert_eq!(layout_where(&mut schema, Predicate::Any(both)).filter, None);
        }
    }
}
