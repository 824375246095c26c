//! The list of a generation's pieces.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use tailrace_model::FileId;
use tailrace_store::Result;

use crate::piece::DAMAGED;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct ProjectionManifest {
    /// A chunk has the entries of 2 to the power of this many vertices.
    pub(crate) chunk_bits: u32,
    pub(crate) vertices: u32,
    /// How many there were after the last full build.
    pub(crate) built_vertices: u32,
    pub(crate) built_rows: u64,
    /// The keys of the first vertices, in their order. The deltas have the rest.
    pub(crate) dictionaries: Vec<PieceInfo>,
    pub(crate) chunks: Vec<Option<PieceInfo>>,
    /// The deltas with their levels, the oldest first.
    pub(crate) deltas: Vec<(usize, PieceInfo)>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct PieceInfo {
    pub(crate) file: FileId,
    pub(crate) entries: usize,
    pub(crate) bytes: u64,
    /// Whether an edge in it has a weight that is negative or NaN.
    #[serde(rename = "has_unfit")]
    pub(crate) has_invalid_weight: bool,
    /// For a chunk: the source that has a node for each of its vertices, and how many those are.
    pub(crate) all_nodes: Option<(usize, u32)>,
}

impl ProjectionManifest {
    pub(crate) fn decode(body: &[u8]) -> Result<Self> {
        serde_json::from_slice(body).ok().filter(|it: &Self| it.chunk_bits < u32::BITS).ok_or(DAMAGED)
    }

    /// Lists the pieces that can have keys, in the order of their vertices.
    pub(crate) fn keyed_parts(&self) -> impl Iterator<Item = &PieceInfo> {
        self.dictionaries.iter().chain(self.deltas.iter().map(|(_, part)| part))
    }

    pub(crate) fn parts(&self) -> impl Iterator<Item = &PieceInfo> {
        self.keyed_parts().chain(self.chunks.iter().flatten())
    }

    pub(crate) fn vertices_of(&self, chunk: usize) -> Range<u32> {
        let edge = |chunk: usize| (chunk << self.chunk_bits).min(self.vertices as usize) as u32;
        edge(chunk)..edge(chunk + 1)
    }
}
