//! The things that a node caches as files, and what each is made from.

use std::{
    hash::{BuildHasher, RandomState},
    num::NonZeroU64,
    ops::Range,
    sync::LazyLock,
};

use bytes::Bytes;
use tailrace_model::{FileId, TableId, graph::Graph};
use tailrace_store::{FileKind, FileName, Manifest, Result};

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
    Slice(FileId, Slice),
    /// The leaf of a sorted run's part that has this offset and length.
    Leaf(FileId, u64, u32),
    /// A stored file that is no segment, as it is.
    File(FileName),
    /// A table's `Contents`, by their digest.
    Manifest(TableId, u64),
    /// A `TableSchema`, by its digest.
    Schema(TableId, u64),
    GraphList(GraphListName),
}

/// Some rows of an extent, with some of their columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Slice {
    pub extent: u16,
    first: u32,
    rows: u16,
    /// A bit for each column's number, modulo 64.
    columns: u64,
}

impl Slice {
    pub(super) fn new(extent: u16, rows: Range<usize>, columns: impl Iterator<Item = i16>) -> Self {
        let columns = columns.fold(0, |bits, number| bits | 1 << (number & 63));
        Self { extent, first: rows.start as u32, rows: rows.len() as u16, columns }
    }

    pub fn rows(self) -> Range<usize> {
        self.first as usize..self.first as usize + usize::from(self.rows)
    }

    pub fn has_column(self, number: i16) -> bool {
        self.columns >> (number & 63) & 1 == 1
    }
}

/// The letters of the stored files that are cached as they are.
const FILE_TAGS: [(FileKind, u8); 6] = [
    (FileKind::Keys, b'K'),
    (FileKind::Leaves, b'V'),
    (FileKind::Filter, b'F'),
    (FileKind::Page, b'M'),
    (FileKind::DeadRows, b'R'),
    (FileKind::Graph, b'G'),
];

impl Cached {
    pub fn kind(self) -> CacheKind {
        match self {
            Self::Manifest(..) | Self::GraphList(_) => CacheKind::Manifests,
            Self::File(FileName { kind: FileKind::Page, .. }) => CacheKind::Manifests,
            Self::Schema(..) => CacheKind::Schemas,
            Self::Extent(..) | Self::Column(..) | Self::Bounds(..) | Self::Slice(..) => CacheKind::Extents,
            Self::Leaf(..) | Self::File(_) => CacheKind::Extents,
        }
    }

    /// Returns the first item that is made from a stored file.
    pub fn first_of(file: FileName) -> Self {
        if file.kind == FileKind::Segment { Self::Extent(file.id, 0) } else { Self::File(file) }
    }

    /// Returns the stored file that the item is made from.
    pub fn file(self) -> Option<FileName> {
        match self {
            Self::Extent(file, _) | Self::Column(file, ..) | Self::Bounds(file, _) | Self::Slice(file, _) => {
                Some(FileKind::Segment.named(file))
            }
            Self::Leaf(file, ..) => Some(FileKind::Leaves.named(file)),
            Self::File(name) => Some(name),
            Self::Manifest(..) | Self::Schema(..) | Self::GraphList(_) => None,
        }
    }

    /// Returns a letter for its kind, its file or digest, and the rest of its name.
    pub(super) fn to_parts(self) -> (u8, u64, u128) {
        match self {
            Self::Extent(file, number) => (b'E', file.0, number.into()),
            Self::Column(file, extent, column) => {
                (b'C', file.0, u128::from(extent) << 16 | u128::from(column as u16))
            }
            Self::Bounds(file, column) => (b'B', file.0, (column as u16).into()),
            Self::Slice(file, Slice { extent, first, rows, columns }) => {
                let place = u64::from(first) << 32 | u64::from(extent) << 16 | u64::from(rows);
                (b'X', file.0, u128::from(columns) << 64 | u128::from(place))
            }
            Self::Leaf(file, offset, length) => (b'Y', file.0, u128::from(length) << 64 | u128::from(offset)),
            Self::File(name) => {
                let tag = FILE_TAGS.iter().find(|(kind, _)| *kind == name.kind).map_or(0, |&(_, tag)| tag);
                (tag, name.id.0, 0)
            }
            Self::Manifest(table, digest) => (b'T', digest, table.0.into()),
            Self::Schema(table, digest) => (b'S', digest, table.0.into()),
            Self::GraphList(name) => (b'L', name.0.get(), 0),
        }
    }

    pub(super) fn from_parts(tag: u8, first: u64, rest: u128) -> Option<Self> {
        let (file, high, low) = (FileId(first), (rest >> 64) as u64, rest as u64);
        Some(match tag {
            b'E' => Self::Extent(file, low as u32),
            b'C' => Self::Column(file, (low >> 16) as u16, low as i16),
            b'B' => Self::Bounds(file, low as i16),
            b'X' => Self::Slice(
                file,
                Slice {
                    extent: (low >> 16) as u16,
                    first: (low >> 32) as u32,
                    rows: low as u16,
                    columns: high,
                },
            ),
            b'Y' => Self::Leaf(file, low, high as u32),
            b'T' => Self::Manifest(TableId(low as u32), first),
            b'S' => Self::Schema(TableId(low as u32), first),
            b'L' => Self::GraphList(GraphListName(NonZeroU64::new(first)?)),
            _ => Self::File(FILE_TAGS.iter().find(|(_, its_own)| *its_own == tag)?.0.named(file)),
        })
    }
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
