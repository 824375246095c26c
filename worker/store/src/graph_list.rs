//! Encodes and decodes the list of a replica's graphs.
//!
//! The catalog's records and the gRPC messages carry the list as the manifest of a table that no primary has. Only
//! code that reads or writes those formats needs this module.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use tailrace_model::{TableId, TableSchema, graph::Graph};

use crate::Result;

/// The table id under which the list is encoded.
pub const ENCODED_ID: TableId = TableId(1);

/// What stands in the place of a table's [`crate::Contents`].
#[derive(PartialEq, Serialize, Deserialize)]
pub enum EncodedContents<'a> {
    Graphs(Cow<'a, [Graph]>),
}

impl EncodedContents<'_> {
    pub fn into_graphs(self) -> Vec<Graph> {
        let Self::Graphs(graphs) = self;
        graphs.into_owned()
    }
}

#[derive(Serialize, Deserialize)]
struct EncodedManifest<'a> {
    schema: TableSchema,
    contents: EncodedContents<'a>,
}

/// Returns what stands in the place of a table's schema.
pub fn encoded_schema() -> TableSchema {
    let (namespace, name) = ("tailrace_graph".into(), "graphs".into());
    TableSchema { id: ENCODED_ID, namespace, name, ..TableSchema::default() }
}

/// Encodes the list for a gRPC message. An empty list has no bytes, like a table that is gone.
pub fn encode(graphs: &[Graph]) -> Result<Vec<u8>> {
    if graphs.is_empty() {
        return Ok(Vec::new());
    }
    let contents = EncodedContents::Graphs(graphs.into());
    Ok(serde_json::to_vec(&EncodedManifest { schema: encoded_schema(), contents })?)
}

pub fn decode(bytes: &[u8]) -> Result<Vec<Graph>> {
    if bytes.is_empty() {
        return Ok(Vec::new());
    }
    Ok(serde_json::from_slice::<EncodedManifest<'_>>(bytes)?.contents.into_graphs())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_list_has_the_form_of_a_manifest() {
        let graphs =
            [Graph { name: "g".into(), shape: Err("why".into()), failure: None, generations: vec![] }];
        let schema = serde_json::to_string(&encoded_schema()).unwrap();
        let graph = r#"{"name":"g","shape":{"Err":"why"},"failure":null,"generations":[]}"#;
        let encoded = format!(r#"{{"schema":{schema},"contents":{{"Graphs":[{graph}]}}}}"#);
        assert_eq!(encode(&graphs).unwrap(), encoded.as_bytes());
        assert_eq!(decode(encoded.as_bytes()).unwrap(), graphs);
        assert_eq!(decode(&encode(&[]).unwrap()).unwrap(), []);
    }
}
