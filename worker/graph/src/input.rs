//! How one stored table's rows become nodes or edges.

use std::fmt::Write;

use tailrace_model::{
    Column, Encoding, RowId, TableId,
    graph::{Covered, EntrySource, Generation, Member, NodeSet, Shape},
    key::{Key, KeyKind, KeyPart},
    numeric::{self, Header, sign},
};
use tailrace_store::{Manifest, Rows, Value};

/// Looks up a table's manifest at the version in question.
pub type Manifests<'a> = &'a dyn Fn(TableId) -> Option<Manifest>;

/// A position in [`Shape::nodes`] or in [`Shape::edges`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Set {
    Nodes(usize),
    Edges(usize),
}

impl Set {
    pub fn all(shape: &Shape) -> impl Iterator<Item = Self> + use<> {
        (0..shape.nodes.len()).map(Self::Nodes).chain((0..shape.edges.len()).map(Self::Edges))
    }

    pub fn member(self, shape: &Shape) -> &Member {
        match self {
            Self::Nodes(at) => &shape.nodes[at].member,
            Self::Edges(at) => &shape.edges[at].member,
        }
    }
}

/// One stored table, as a source of a set's nodes or edges.
pub(crate) struct TableInput {
    pub(crate) table: TableId,
    pub(crate) rows: Rows,
    pub(crate) source: EntrySource,
    /// The columns of each key, and then the weight's.
    pub(crate) columns: Vec<Column>,
}

/// A node's key, or an edge's two keys and its weight.
#[derive(Default)]
pub(crate) struct NodeOrEdge {
    pub(crate) keys: [Key; 2],
    pub(crate) is_edge: bool,
    pub(crate) weight: f64,
}

impl TableInput {
    /// Lists the inputs of the whole projection. The error names a table that has no rows at this version.
    pub(crate) fn all(shape: &Shape, manifests: Manifests<'_>) -> Result<Vec<Self>, String> {
        let leaves = |set: Set| set.member(shape).leaves.iter().flatten().map(move |&leaf| (set, leaf));
        let input = |(set, leaf): (Set, TableId)| {
            manifests(leaf)
                .and_then(|manifest| Self::of(shape, set, &manifest))
                .ok_or_else(|| set.member(shape).sql_name.clone())
        };
        Set::all(shape).flat_map(leaves).map(input).collect()
    }

    pub(crate) fn of(shape: &Shape, set: Set, manifest: &Manifest) -> Option<Self> {
        let (keys, weight, label) = match set {
            Set::Nodes(at) => {
                (vec![(at, Vec::from_iter(shape.nodes[at].key.iter().map(|it| it.name.clone())))], None, "")
            }
            Set::Edges(at) => {
                let edges = &shape.edges[at];
                let ends = edges.ends.iter().map(|end| (end.nodes, end.columns.clone()));
                (ends.collect(), edges.weight_column.as_ref(), edges.member.label.as_str())
            }
        };
        let names = keys.iter().flat_map(|(_, names)| names).chain(weight);
        let columns =
            names.map(|name| manifest.schema.columns.iter().find(|column| column.name == *name).cloned());
        let (columns, rows): (Vec<_>, _) = (columns.collect::<Option<_>>()?, manifest.rows()?.clone());
        let mut parts = columns.iter().map(|column| (column.number, KeyKind::of(column)));
        let keys = keys
            .iter()
            .map(|(at, names)| (shape.nodes[*at].member.table, parts.by_ref().take(names.len()).collect()));
        let keys = keys.collect();
        let source = EntrySource {
            storage: rows.storage,
            keys,
            weight: parts.next().map(|it| it.0),
            label: label.into(),
        };
        Some(Self { table: manifest.schema.id, rows, source, columns })
    }

    /// Finds what a generation covers of this table, with its position among the generation's sources.
    pub(crate) fn covered_by<'a>(&self, generation: Option<&'a Generation>) -> Option<(usize, &'a Covered)> {
        generation?.sources.iter().enumerate().find(|(_, covered)| covered.source == self.source)
    }

    /// Returns an upper bound on the live rows in segments that the generation lacks.
    pub(crate) fn unprojected_rows(&self, generation: Option<&Generation>) -> u64 {
        let first = self.covered_by(generation).map_or(RowId(0), |(_, covered)| covered.next_row);
        self.rows.rows_from(first).min(self.rows.live_rows)
    }

    /// Fills `item` from a row's values. Returns false if a key has a NULL, so that the row is no node or edge.
    pub(crate) fn read(&self, values: &[Value<'_>], item: &mut NodeOrEdge) -> bool {
        let mut values = values.iter().zip(&self.columns);
        for ((table, parts), key) in self.source.keys.iter().zip(&mut item.keys) {
            begin_key(key, *table);
            for (&(_, kind), (value, column)) in parts.iter().zip(&mut values) {
                if *value == Value::Null {
                    return false;
                }
                value.with_cell(column.encoding, |cell| part(kind).push(key, cell));
            }
        }
        item.is_edge = self.source.keys.len() == 2;
        item.weight = values.next().map_or(1.0, |(&value, column)| weight(value, column.encoding));
        true
    }
}

fn begin_key(key: &mut Key, table: TableId) {
    key.clear();
    key.extend_from_slice(&table.0.to_be_bytes());
}

fn part(kind: KeyKind) -> KeyPart {
    KeyPart { at: 0, kind, descending: false, nulls_first: false }
}

/// The key of a node that is in the projection, from its columns as they are stored.
pub fn key_of_cells(nodes: &NodeSet, cells: impl Iterator<Item = Key>) -> Key {
    let mut key = Key::new();
    begin_key(&mut key, nodes.member.table);
    nodes.key.iter().zip(cells).for_each(|(column, cell)| part(column.kind).push(&mut key, Some(&cell)));
    key
}

/// Where a node's id begins in what [`key_of_text`] gives, or an integer in the other kind of key.
pub(crate) const KEY_HEAD_BYTES: usize = 5;

/// The key of a node that is not in the projection, from its id. No part of another key begins with 0xFF.
pub fn key_of_text(nodes: &NodeSet, id: &[u8]) -> Key {
    let mut key = Key::new();
    begin_key(&mut key, nodes.member.table);
    key.push(0xFF);
    key.extend_from_slice(id);
    key
}

/// Converts a value to a weight. NULL becomes infinity, so no path leads over that edge.
fn weight(value: Value<'_>, encoding: Encoding) -> f64 {
    match (value, encoding) {
        (Value::Word(bits), Encoding::Float32) => f32::from_bits(bits as u32).into(),
        (Value::Word(bits), Encoding::Float64) => f64::from_bits(bits as u64),
        (Value::Word(integer), _) => integer as f64,
        _ => value.with_cell(encoding, |cell| cell.map_or(f64::INFINITY, numeric)),
    }
}

/// By way of its text, as PostgreSQL converts it.
fn numeric(binary: &[u8]) -> f64 {
    let Some((Header { weight, sign, .. }, digits)) = numeric::read(binary) else { return f64::NAN };
    let sign = match sign {
        sign::POSITIVE => "",
        sign::NEGATIVE => "-",
        sign::INFINITY => return f64::INFINITY,
        _ => return f64::NAN,
    };
    let mut text = format!("{sign}0.");
    digits.iter().for_each(|digit| _ = write!(text, "{digit:04}"));
    format!("{text}0e{}", 4 * (i32::from(weight) + 1)).parse().unwrap_or(f64::NAN)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numeric_weights_are_the_nearest_floats() {
        for (units, scale, expected) in
            [(0, 2, 0.0), (1, 1, 0.1), (-1_234_567, 2, -12_345.67), (3, 9, 3e-9), (70_000, 0, 7e4)]
        {
            assert_eq!(weight(Value::Decimal(units, scale), Encoding::Binary), expected);
        }
        assert_eq!(weight(Value::Null, Encoding::Int32), f64::INFINITY);
        assert!(numeric(&[0, 0, 0, 0, 0xC0, 0, 0, 0]).is_nan());
    }
}
