//! Stores the list of graphs. It has the records of a table without columns, with the list as that table's contents.

use std::sync::Arc;

use anyhow::Result;
use tailrace_model::{Version, graph::Graph};
use tailrace_store::{
    Contents, Manifest,
    graph_list::{self, ENCODED_ID, EncodedContents},
};

use super::records::{Snapshot, SystemTable};

/// The graphs at the last checkpoint and at the new one.
#[derive(Clone, Copy)]
pub(crate) struct GraphsChange<'a> {
    pub(crate) before: &'a [Graph],
    pub(crate) after: &'a [Graph],
}

impl<'a> GraphsChange<'a> {
    /// Returns the list's record before and after. An empty list has none.
    pub(super) fn contents(self) -> [Option<EncodedContents<'a>>; 2] {
        [self.before, self.after]
            .map(|graphs| (!graphs.is_empty()).then(|| EncodedContents::Graphs(graphs.into())))
    }

    pub(super) fn placeholders(self) -> [Option<Manifest>; 2] {
        [self.before, self.after].map(|graphs| (!graphs.is_empty()).then(placeholder))
    }
}

/// Returns the manifest from which the list's other records are written. Its contents are never stored.
pub(super) fn placeholder() -> Manifest {
    Manifest { schema: Arc::new(graph_list::encoded_schema()), contents: Contents::Excluded }
}

impl Snapshot<'_> {
    pub(super) fn graphs(&self, version: Version) -> Result<Vec<Graph>> {
        let id = SystemTable::TableManifests.id(ENCODED_ID.0);
        let contents = self.find(&id, version, |record| record.decode())?;
        Ok(contents.map(EncodedContents::into_graphs).unwrap_or_default())
    }
}
