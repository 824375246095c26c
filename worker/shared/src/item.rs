//! The things that a node caches as files, and what each is made from.

use std::{
    hash::{BuildHasher, RandomState},
    num::NonZeroU64,
    sync::LazyLock,
};

use bytes::Bytes;
use tailrace_model::{FileId, TableId, graph::Graph};
use tailrace_store::{FileKind, FileName, FileSource, Manifest, Result, dead_rows, graph_file, key_index};

/// Digests are comparable only within the agent's process.
static DIGEST: LazyLock<RandomState> = LazyLock::new(RandomState::new);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CacheKind {
    Manifests,
    Schemas,
    /// The commits that are not in segments yet, by the tables that they change.
    TableIds,
    Extents,
}

impl CacheKind {
    pub const ALL: [Self; 4] = [Self::Manifests, Self::Schemas, Self::TableIds, Self::Extents];

    pub fn name(self) -> &'static str {
        match self {
            Self::Manifests => "roots",
            Self::Schemas => "schemas",
            Self::TableIds => "table_ids",
            Self::Extents => "extents",
        }
    }
}

/// The name of a cached item. A name stands for one content, so a copy is right whenever and wherever it was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Cached {
    /// An extent of a small segment, with all its columns.
    Extent(FileId, u32),
    /// An extent, and the number of one of its columns.
    Column(FileId, u16, i16),
    /// The bounds of the column with this number in each of a segment's extents.
    Bounds(FileId, i16),
    Keys(FileId),
    DeadRows(FileId),
    Graph(FileId),
    /// A table's `Contents`, by their digest.
    Manifest(TableId, u64),
    /// A `TableSchema`, by its digest.
    Schema(TableId, u64),
    GraphList(GraphListName),
}

impl Cached {
    pub fn kind(self) -> CacheKind {
        match self {
            Self::Extent(..) | Self::Column(..) | Self::Bounds(..) => CacheKind::Extents,
            Self::Keys(_) | Self::DeadRows(_) | Self::Graph(_) => CacheKind::Extents,
            Self::Manifest(..) | Self::GraphList(_) => CacheKind::Manifests,
            Self::Schema(..) => CacheKind::Schemas,
        }
    }

    /// Returns the first item that is made from a stored file.
    pub fn first_of(file: FileName) -> Self {
        match file.kind {
            FileKind::Segment => Self::Extent(file.id, 0),
            FileKind::Keys => Self::Keys(file.id),
            FileKind::DeadRows => Self::DeadRows(file.id),
            FileKind::Graph => Self::Graph(file.id),
        }
    }

    /// Returns the stored file that the item is made from.
    pub fn file(self) -> Option<FileName> {
        match self {
            Self::Extent(file, _) | Self::Column(file, ..) | Self::Bounds(file, _) => {
                Some(FileKind::Segment.named(file))
            }
            Self::Keys(file) => Some(FileKind::Keys.named(file)),
            Self::DeadRows(file) => Some(FileKind::DeadRows.named(file)),
            Self::Graph(file) => Some(FileKind::Graph.named(file)),
            Self::Manifest(..) | Self::Schema(..) | Self::GraphList(_) => None,
        }
    }

    pub(super) fn to_parts(self) -> (u8, u64, u32) {
        match self {
            Self::Extent(file, number) => (b'E', file.0, number),
            Self::Column(file, extent, column) => (b'C', file.0, u32::from(extent) << 16 | column as u32),
            Self::Bounds(file, column) => (b'B', file.0, column as u32),
            Self::Keys(file) => (b'K', file.0, 0),
            Self::DeadRows(file) => (b'R', file.0, 0),
            Self::Graph(file) => (b'G', file.0, 0),
            Self::Manifest(table, digest) => (b'T', digest, table.0),
            Self::Schema(table, digest) => (b'S', digest, table.0),
            Self::GraphList(name) => (b'L', name.0.get(), 0),
        }
    }

    pub(super) fn from_parts(tag: u8, long: u64, short: u32) -> Option<Self> {
        Some(match tag {
            b'E' => Self::Extent(FileId(long), short),
            b'C' => Self::Column(FileId(long), (short >> 16) as u16, short as i16),
            b'B' => Self::Bounds(FileId(long), short as i16),
            b'K' => Self::Keys(FileId(long)),
            b'R' => Self::DeadRows(FileId(long)),
            b'G' => Self::Graph(FileId(long)),
            b'T' => Self::Manifest(TableId(short), long),
            b'S' => Self::Schema(TableId(short), long),
            b'L' => Self::GraphList(GraphListName(NonZeroU64::new(long)?)),
            _ => return None,
        })
    }
}

/// Reads an index file, a bitmap or a graph's file, and checks it so that no backend has to.
pub fn read_verified(source: &dyn FileSource, name: FileName) -> Result<Bytes> {
    let envelope = match name.kind {
        FileKind::Keys => key_index::ENVELOPE,
        FileKind::Graph => graph_file::ENVELOPE,
        FileKind::DeadRows | FileKind::Segment => dead_rows::ENVELOPE,
    };
    let contents = source.read_all(name)?;
    envelope.verify(name.id, &contents)?;
    Ok(contents)
}

/// Names the two items that make up a table's manifest. Most checkpoints change only the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ManifestName {
    pub(super) contents: u64,
    pub(super) schema: u64,
}

impl ManifestName {
    /// Returns a manifest's name, and the two items with their contents.
    pub fn of(manifest: &Manifest) -> Result<(Self, [(Cached, Bytes); 2])> {
        let (contents, schema) =
            (serde_json::to_vec(&manifest.contents)?, serde_json::to_vec(&manifest.schema)?);
        let schema_digest = DIGEST.hash_one(&schema);
        // It covers the schema too, since backends keep whole manifests under it.
        let name = Self { contents: DIGEST.hash_one((schema_digest, &contents)), schema: schema_digest };
        let [first, second] = name.items(manifest.schema.id);
        Ok((name, [(first, contents.into()), (second, schema.into())]))
    }

    pub(super) fn items(self, table: TableId) -> [Cached; 2] {
        [Cached::Manifest(table, self.contents), Cached::Schema(table, self.schema)]
    }

    pub(super) fn encode(self) -> Vec<u8> {
        [self.contents, self.schema].map(u64::to_be_bytes).concat()
    }

    pub(super) fn decode(value: &[u8]) -> Option<Self> {
        let both = u128::from_be_bytes(value.try_into().ok()?);
        Some(Self { contents: (both >> 64) as u64, schema: both as u64 })
    }
}

/// Names the item that lists a version's graphs, by its digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct GraphListName(pub(super) NonZeroU64);

impl GraphListName {
    /// Returns the list's name, and the item's contents.
    pub fn of(graphs: &[Graph]) -> Result<(Self, Bytes)> {
        let contents = serde_json::to_vec(graphs)?;
        Ok((Self(NonZeroU64::MIN | DIGEST.hash_one(&contents)), contents.into()))
    }
}
