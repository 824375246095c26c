//! Turns a subset of GQL into SQL over the graph's tables, so that PostgreSQL evaluates it with the caller's rights.
//!
//! Each node of a pattern is a row of its table. An edge that has a name or properties is one too, and any other is
//! a call of `tailrace_graph.walks`.

#[cfg(test)]
mod fuzz;
mod parse;
mod translate;

use tailrace_model::graph::Shape;

const MAX_BYTES: usize = 16 << 10;
/// Bounds the parser's recursion.
const MAX_BRACKETS: usize = 256;
/// Each use of a parameter is a copy of it.
const MAX_PARAMETER_BYTES: usize = 1 << 20;
pub const MAX_HOPS: u32 = 64;

#[derive(Debug, PartialEq)]
pub enum Refusal {
    /// It is not GQL, or beyond the subset.
    Unsupported(String),
    /// It does not fit the graph or its parameters.
    Invalid(String),
}

/// Translates GQL to a query whose one column is a `jsonb` object for each result. `parameters` is a JSON object.
pub fn to_sql(graph: &str, shape: &Shape, query: &str, parameters: &str) -> Result<String, Refusal> {
    if query.len() > MAX_BYTES || query.matches(['(', '[']).count() > MAX_BRACKETS {
        return Err(Refusal::Unsupported(format!(
            "a query has at most {MAX_BYTES} bytes and {MAX_BRACKETS} brackets"
        )));
    }
    if query.matches('$').count() * parameters.len() > MAX_PARAMETER_BYTES {
        return Err(Refusal::Invalid(format!(
            "the parameters' size times their uses is over {MAX_PARAMETER_BYTES} bytes"
        )));
    }
    let parameters = serde_json::from_str(parameters);
    let parameters = parameters.or(Err(Refusal::Invalid("the parameters are not a JSON object".into())))?;
    let parsed = parse::gql::query(query, query, &parameters).map_err(|error| {
        let found: String = query[error.location.offset..].chars().take(20).collect();
        let found = if found.is_empty() { "the end".into() } else { format!("{found:?}") };
        Refusal::Unsupported(format!("at {found} ({}), expected {}", error.location, error.expected))
    })?;
    translate::translate(graph, shape, parsed).map_err(Refusal::Invalid)
}
