//! The queries with which a call reads what the projection does not have. They run with the caller's rights.

use serde_json::{Map, Value};
use tailrace_model::{
    graph::{EdgeSet, End, KeyColumn, NodeSet, Shape},
    key::KeyKind,
};

use crate::Set;

pub(crate) fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Quotes a literal. It has no type, so it takes that of the column that it is compared with.
pub(crate) fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', r"\\").replace('\'', "''"))
}

fn text_of(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}

pub(crate) fn all_of(conditions: impl IntoIterator<Item = String>) -> String {
    Vec::from_iter(conditions.into_iter().chain(["true".into()])).join(" AND ")
}

/// Names a column, cast to the key's type if that is an enum. An enum's operators do not take a domain over it.
fn column_like(key: &KeyColumn, alias: &str, name: &str) -> String {
    let cast = if key.kind == KeyKind::Enum { format!("::{}", key.type_name) } else { String::new() };
    format!("{alias}.{}{cast}", identifier(name))
}

pub(crate) fn key_columns(nodes: &NodeSet, alias: &str) -> Vec<String> {
    nodes.key.iter().map(|key| column_like(key, alias, &key.name)).collect()
}

/// Returns the condition that a row is a node. One with a NULL in its key is not.
pub(crate) fn is_node(nodes: &NodeSet, alias: &str) -> String {
    let nullable = key_columns(nodes, alias).into_iter().filter(|_| !nodes.is_primary_key);
    all_of(nullable.map(|column| format!("{column} IS DISTINCT FROM NULL")))
}

/// Whether this end of the edge is that node.
pub(crate) fn is_end(shape: &Shape, end: &End, edge: &str, node: &str) -> String {
    let pairs = shape.nodes[end.nodes].key.iter().zip(&end.columns);
    all_of(pairs.map(|(key, name)| {
        format!("{} = {}", column_like(key, node, &key.name), column_like(key, edge, name))
    }))
}

/// A node's id is its key's text. That of a composite key is a JSON array of such texts.
pub fn id_of(parts: &[impl AsRef<str>]) -> String {
    match parts {
        [only] => only.as_ref().to_owned(),
        _ => format!(
            "[{}]",
            Vec::from_iter(parts.iter().map(|part| Value::from(part.as_ref()).to_string())).join(", ")
        ),
    }
}

/// The condition that a row of `n` has this id.
pub fn has_id(nodes: &NodeSet, id: &str) -> Result<String, String> {
    let parts = match nodes.key.len() {
        1 => vec![id.to_owned()],
        count => {
            let parts = serde_json::from_str::<Vec<Value>>(id).ok().filter(|parts| parts.len() == count);
            let parts = parts.and_then(|parts| parts.iter().map(text_of).collect::<Option<Vec<_>>>());
            let parts = parts.filter(|parts| !parts.iter().any(|part| part.contains('\0')));
            parts.ok_or_else(|| {
                format!("an id of {} is a JSON array of {count} values", nodes.member.sql_name)
            })?
        }
    };
    let equals = |(key, part): (&KeyColumn, String)| {
        // A row needs its type named. Naming others would need the right to use their schemas.
        let cast = if key.kind == KeyKind::Opaque { format!("::{}", key.type_name) } else { String::new() };
        format!("{} = {}{cast}", column_like(key, "n", &key.name), literal(&part))
    };
    Ok(all_of(nodes.key.iter().zip(parts).map(equals)))
}

/// The keys of the nodes, as `n`, that meet the condition.
pub fn keys(nodes: &NodeSet, condition: &str) -> String {
    let (columns, is_node) = (key_columns(nodes, "n").join(", "), is_node(nodes, "n"));
    format!("SELECT {columns} FROM {} n WHERE {condition} AND {is_node}", nodes.member.sql_name)
}

/// Each edge's two keys, as their nodes have them, and its weight.
pub fn edges(shape: &Shape, set: &EdgeSet, is_weighted: bool) -> String {
    let [from, to] = set.ends.each_ref().map(|end| &shape.nodes[end.nodes]);
    let weight =
        set.weight_column.as_ref().filter(|_| is_weighted).map(|name| format!("e.{}", identifier(name)));
    format!(
        "SELECT {}, {}::pg_catalog.float8 FROM {} e JOIN {} a ON {} JOIN {} b ON {}",
        [key_columns(from, "a"), key_columns(to, "b")].concat().join(", "),
        weight.as_deref().unwrap_or("1"),
        set.member.sql_name,
        from.member.sql_name,
        is_end(shape, &set.ends[0], "e", "a"),
        to.member.sql_name,
        is_end(shape, &set.ends[1], "e", "b"),
    )
}

/// Returns a query that reads nothing, and fails unless the caller may read what the projection has of this set.
pub fn access_check(shape: &Shape, set: Set, is_weighted: bool) -> String {
    let columns: Vec<_> = match set {
        Set::Nodes(at) => shape.nodes[at].key.iter().map(|column| identifier(&column.name)).collect(),
        Set::Edges(at) => {
            let EdgeSet { ends, weight_column, .. } = &shape.edges[at];
            let weight = weight_column.iter().filter(|_| is_weighted);
            ends.iter().flat_map(|end| &end.columns).chain(weight).map(|name| identifier(name)).collect()
        }
    };
    format!("SELECT {} FROM {} WHERE false", columns.join(", "), set.member(shape).sql_name)
}

/// For each set of nodes, the condition on `n` that it belongs to the tenant, if it has one.
pub fn tenant_conditions(shape: &Shape, tenant: Option<&str>) -> Result<Vec<Option<String>>, String> {
    if tenant.is_some() && shape.nodes.iter().all(|nodes| nodes.tenant_column.is_none()) {
        return Err("a tenant is given, but none of the graph's tables has a tenantColumn".into());
    }
    let condition = |nodes: &NodeSet| {
        Some(format!("n.{} = {}", identifier(nodes.tenant_column.as_ref()?), literal(tenant?)))
    };
    Ok(shape.nodes.iter().map(condition).collect())
}

/// For each set of nodes, the condition on `n` that it passes a filter. The filter tests a column wherever that is
/// among the `filterColumns`.
pub fn filter_conditions(shape: &Shape, filter: Option<&str>) -> Result<Vec<Option<String>>, String> {
    let tests: Map<_, _> =
        serde_json::from_str(filter.unwrap_or("{}")).or(Err("the filter is not a JSON object"))?;
    let mut conditions = vec![Vec::new(); shape.nodes.len()];
    for (name, test) in tests {
        let condition = test_of(&format!("n.{}", identifier(&name)), &test).ok_or_else(|| {
            format!("the filter of {name} is not a value, a list, null, or an object of eq, ne, lt, lte, gt and gte")
        })?;
        let tested =
            shape.nodes.iter().zip(&mut conditions).filter(|(nodes, _)| nodes.filter_columns.contains(&name));
        if tested.map(|(_, conditions)| conditions.push(condition.clone())).count() == 0 {
            return Err(format!("the filter tests {name}, which is not among the graph's filterColumns"));
        }
    }
    Ok(conditions.into_iter().map(|all| (!all.is_empty()).then(|| all_of(all))).collect())
}

fn test_of(column: &str, test: &Value) -> Option<String> {
    const OPERATORS: [(&str, &str); 6] =
        [("eq", "="), ("ne", "<>"), ("lt", "<"), ("lte", "<="), ("gt", ">"), ("gte", ">=")];
    let value = |value: &Value| text_of(value).map(|text| literal(&text));
    Some(match test {
        Value::Null => format!("{column} IS NULL"),
        Value::Array(list) if list.is_empty() => "false".into(),
        Value::Array(list) => {
            format!("{column} IN ({})", list.iter().map(value).collect::<Option<Vec<_>>>()?.join(", "))
        }
        Value::Object(bounds) => {
            let bound = |(name, other): (&String, _)| {
                Some(format!("{column} {} {}", OPERATORS.iter().find(|it| it.0 == name)?.1, value(other)?))
            };
            all_of(bounds.iter().map(bound).collect::<Option<Vec<_>>>()?)
        }
        _ => format!("{column} = {}", value(test)?),
    })
}

/// The condition on `n` that a column matches. `exact` compares as its type does, and the others its text.
pub fn search_condition(
    column: &str,
    value: &str,
    mode: &str,
    is_case_sensitive: bool,
) -> Result<String, String> {
    let (column, plain) =
        (identifier(column), value.replace('\\', r"\\").replace('%', r"\%").replace('_', r"\_"));
    let pattern = match mode {
        "exact" if is_case_sensitive => return Ok(format!("n.{column} = {}", literal(value))),
        "exact" => plain,
        "prefix" => format!("{plain}%"),
        "contains" => format!("%{plain}%"),
        _ => return Err(format!("the mode {mode:?} is not exact, prefix or contains")),
    };
    let operator = if is_case_sensitive { "LIKE" } else { "ILIKE" };
    Ok(format!("n.{column}::pg_catalog.text {operator} {}", literal(&pattern)))
}
