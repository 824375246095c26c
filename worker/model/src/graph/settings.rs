use std::collections::HashSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Problem;

const MAX_GRAPHS: usize = 16;
const MAX_TABLES: usize = 256;
const MAX_NAME_BYTES: usize = 63;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct GraphSettings {
    /// What queries call the graph.
    #[schemars(length(min = 1, max = 63))]
    pub name: String,
    /// The tables whose rows are its nodes.
    #[schemars(length(min = 1, max = 256))]
    pub nodes: Vec<NodeSettings>,
    /// The tables whose rows are its edges: link tables, or node tables with a foreign key.
    #[serde(default)]
    #[schemars(length(max = 256))]
    pub edges: Vec<EdgeSettings>,
    /// Whether foreign keys between its node tables, and tables that link two of them, are edges too.
    #[serde(default)]
    pub discover_edges: bool,
    /// How many generations of its projection are kept. An older one stands in for a damaged one.
    #[serde(default = "default_retained_generations")]
    #[schemars(range(min = 1, max = 16))]
    pub retained_generations: u8,
}

fn default_retained_generations() -> u8 {
    2
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NodeSettings {
    /// `schema.table`, or a table in `public`.
    pub table: String,
    /// The columns that tell its nodes apart. By default, its primary key.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub key: Vec<String>,
    /// What GQL calls its nodes. By default, the table's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
    /// The columns that a call's `filter` may test.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub filter_columns: Vec<String>,
    /// The column that a call's `tenant` must equal.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tenant_column: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct EdgeSettings {
    /// `schema.table`, or a table in `public`.
    pub table: String,
    /// What calls and GQL call its edges. By default, the table's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
    /// The node that each edge leaves.
    pub from: EndSettings,
    /// The node that each edge reaches.
    pub to: EndSettings,
    /// A column of numbers, for `weighted_shortest_path`. Without one, each edge weighs 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weight_column: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct EndSettings {
    /// One of the graph's node tables.
    pub table: String,
    /// The edge table's column that holds the node's key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub column: Option<String>,
    /// In place of `column` for a composite key, in the key's order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub columns: Vec<String>,
}

impl EndSettings {
    pub fn all_columns(&self) -> Vec<String> {
        self.column.iter().chain(&self.columns).cloned().collect()
    }
}

/// What can be checked without the primary's schema.
pub fn validate(graphs: &[GraphSettings]) -> Result<(), Problem> {
    if graphs.len() > MAX_GRAPHS {
        return Err(Problem::new("there are too many graphs", format!("Declare at most {MAX_GRAPHS}.")));
    }
    let mut names = HashSet::new();
    for graph in graphs {
        let mut ends = graph.edges.iter().flat_map(|edge| [&edge.from, &edge.to]);
        let rules = [
            ((1..=MAX_NAME_BYTES).contains(&graph.name.len()), "has no fit name", "Give it 1 to 63 bytes."),
            (names.insert(&graph.name), "is declared twice", "Rename one."),
            (!graph.nodes.is_empty(), "has no nodes", "List a table under `nodes`."),
            (
                graph.nodes.len().max(graph.edges.len()) <= MAX_TABLES,
                "has too many tables",
                "List at most 256 under `nodes`, and as many under `edges`.",
            ),
            (
                ends.all(|end| end.column.is_some() == end.columns.is_empty()),
                "has an edge whose end has no column, or both `column` and `columns`",
                "Give each `from` and `to` one of the two.",
            ),
            (
                (1..=16).contains(&graph.retained_generations),
                "has retainedGenerations out of range",
                "Make it between 1 and 16.",
            ),
        ];
        if let Some((_, cause, fix)) = rules.into_iter().find(|(holds, ..)| !holds) {
            return Err(Problem::new(format!("graph {:?} {cause}", graph.name), fix));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn mistakes_are_named_with_their_graph() {
        let check =
            |graphs| validate(&serde_json::from_value::<Vec<_>>(graphs).unwrap()).map_err(|it| it.cause);
        let good = json!({"name": "g", "nodes": [{"table": "t"}]});
        assert_eq!(check(json!([good])), Ok(()));
        assert_eq!(check(json!([good, good])).unwrap_err(), r#"graph "g" is declared twice"#);
        assert_eq!(check(json!([{"name": "g", "nodes": []}])).unwrap_err(), r#"graph "g" has no nodes"#);
        let edge = json!({"table": "e", "from": {"table": "t", "column": "a"}, "to": {"table": "t"}});
        let cause = check(json!([{"name": "g", "nodes": [{"table": "t"}], "edges": [edge]}])).unwrap_err();
        assert!(cause.contains("has no column"), "{cause}");
    }
}
