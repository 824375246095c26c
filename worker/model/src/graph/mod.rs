//! Graphs: what users declare, what that means under one schema, and the stored generations of its projection.

mod settings;

use serde::{Deserialize, Serialize};
pub use settings::{EdgeSettings, EndSettings, GraphSettings, NodeSettings, validate};

use crate::{FileId, RowId, StorageId, TableId, key::KeyKind};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Graph {
    pub name: String,
    /// Or why the declaration does not fit this version's schema.
    pub shape: Result<Shape, String>,
    /// Why the last attempt at a generation failed.
    pub failure: Option<String>,
    /// The newest is last, and is the one that is read.
    pub generations: Vec<Generation>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Shape {
    pub nodes: Vec<NodeSet>,
    pub edges: Vec<EdgeSet>,
}

/// The rows of one relation, with those of its partitions and children.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub table: TableId,
    /// Quoted, with its schema.
    pub sql_name: String,
    pub label: String,
    /// The tables that store its rows, or why each call has to read it with SQL.
    pub leaves: Result<Vec<TableId>, String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeSet {
    pub member: Member,
    pub key: Vec<KeyColumn>,
    pub is_primary_key: bool,
    pub filter_columns: Vec<String>,
    pub tenant_column: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyColumn {
    pub name: String,
    /// The type with domains taken off, and its quoted name.
    pub base_type: u32,
    pub type_name: String,
    pub kind: KeyKind,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct EdgeSet {
    pub member: Member,
    /// Where its edges come from, and where they go.
    pub ends: [End; 2],
    pub weight_column: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct End {
    /// A position in [`Shape::nodes`].
    pub nodes: usize,
    /// The edge table's columns that hold that node's key.
    pub columns: Vec<String>,
}

/// A projection of the tables as they were at one checkpoint.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Generation {
    pub number: u64,
    /// The number of the last full build, which it is or goes back to.
    pub built: u64,
    pub origin: BuildKind,
    pub manifest: FileId,
    /// The files that the manifest names. Deltas are by level.
    pub dictionaries: Vec<FileId>,
    pub chunks: Vec<FileId>,
    pub deltas: [Vec<FileId>; 3],
    /// Its entries name their table by a position here.
    pub sources: Vec<Covered>,
    pub bytes: u64,
}

/// The most that it took to make a generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum BuildKind {
    Delta,
    Compaction,
    Repair,
    Build,
}

impl BuildKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Delta => "delta",
            Self::Compaction => "compaction",
            Self::Repair => "repair",
            Self::Build => "build",
        }
    }
}

/// All that decides which entries a stored table's rows give. While it stays equal, entries stay right.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct EntrySource {
    pub storage: StorageId,
    /// One for nodes, and two for edges: the node table, and the number and kind of each column of its key.
    pub keys: Vec<(TableId, Vec<(i16, KeyKind)>)>,
    pub weight: Option<i16>,
    /// Tells apart two kinds of edge on the same columns. Empty for nodes.
    pub label: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Covered {
    pub source: EntrySource,
    /// Each row before this one has its entries, unless it was deleted by then.
    pub next_row: RowId,
    pub live_rows: u64,
    /// At least as many as the dead rows that still have entries.
    pub dead_rows: u64,
}

impl Graph {
    /// Generations share files, so one can come more than once.
    pub fn files(&self) -> impl Iterator<Item = FileId> {
        self.generations.iter().flat_map(Generation::all_files)
    }
}

impl Generation {
    pub fn all_files(&self) -> impl Iterator<Item = FileId> {
        self.deltas.iter().chain([&self.dictionaries, &self.chunks]).flatten().copied().chain([self.manifest])
    }

    /// Of the node tables, and of the edge tables.
    pub fn rows(&self) -> [u64; 2] {
        [1, 2].map(|keys| {
            self.sources.iter().filter(|it| it.source.keys.len() == keys).map(|it| it.live_rows).sum()
        })
    }
}
