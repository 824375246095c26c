//! Versioned records. A key is a table's number, an id, and the [`Stamp`] from which the value holds. A value
//! begins with a byte that says whether the thing exists, so a delete is one more record.

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tailrace_model::{Lsn, RowId, TableId, Version};

/// The eight system tables, and after them the catalog's own.
#[derive(Clone, Copy)]
pub(super) enum SystemTable {
    /// By table: its schema, without columns and indexes.
    TableNames = 1,
    /// By table: its `Contents`.
    TableManifests,
    /// By table and index: an `IndexSchema`.
    Indexes,
    /// By table and column number: a `Column`.
    Schemas,
    /// By table: its [`Stats`].
    TableStats,
    /// By table and index: an [`IndexName`], which a soft delete has too.
    IndexNames,
    /// By namespace: its name.
    NamespaceNames,
    /// By type: a `UserType`.
    UserTypes,
    /// By name: what nodes mirror, as bytes.
    Objects,
    /// By table: an empty record where a range of existence begins, and a soft delete where it ends.
    Existence,
    /// By table: the changes that a version finalized. Each is a soft delete, so it goes with its version.
    Changes,
    /// By version alone: a `VersionRecord`.
    Versions,
    /// By version alone: the ids of the records that the version wrote.
    Journal,
    /// By version, then the id in `IndexNames`: indexes that are being deleted.
    Dropping,
}

/// A checkpoint's place in the replica's versions and in the primary's WAL.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stamp {
    #[serde(rename = "xid")]
    pub(crate) version: Version,
    pub(crate) lsn: Lsn,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Stats {
    pub(crate) live_rows: u64,
    pub(crate) next_row: RowId,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct IndexName {
    pub(crate) name: String,
    pub(crate) unique: bool,
    pub(crate) state: IndexState,
    /// Why it will not become ready.
    pub(crate) unusable: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum IndexState {
    NotReady,
    Ready,
    BeingDeleted,
    Deleted,
}

impl SystemTable {
    pub(super) fn prefix(self) -> [u8; 1] {
        [self as u8]
    }

    pub(super) fn id(self, id: u32) -> Vec<u8> {
        [&self.prefix()[..], &id.to_be_bytes()].concat()
    }

    pub(super) fn sub_id(self, table: TableId, sub_id: u32) -> Vec<u8> {
        [&self.id(table.0)[..], &sub_id.to_be_bytes()].concat()
    }

    pub(super) fn at(self, version: Version) -> Vec<u8> {
        [&self.prefix()[..], &version.0.to_be_bytes()].concat()
    }
}

/// The zero keeps one name's records together when another name begins with it.
pub(super) fn object_id(name: &str) -> Vec<u8> {
    [&SystemTable::Objects.prefix(), name.as_bytes(), &[0]].concat()
}

/// `None` for an id in another table.
pub(super) fn object_name(id: &[u8]) -> Option<&str> {
    str::from_utf8(id.strip_prefix(&SystemTable::Objects.prefix())?.strip_suffix(&[0])?).ok()
}

pub(super) struct Record<'a> {
    pub(super) id: &'a [u8],
    pub(super) stamp: Stamp,
    pub(super) exists: bool,
    pub(super) value: &'a [u8],
}

impl<'a> Record<'a> {
    fn parse(key: &'a [u8], value: &'a [u8]) -> Result<Self> {
        let parsed = || {
            let (rest, lsn) = key.split_last_chunk()?;
            let (id, version) = rest.split_last_chunk()?;
            let stamp =
                Stamp { version: Version(u64::from_be_bytes(*version)), lsn: Lsn(u64::from_be_bytes(*lsn)) };
            let (&exists, value) = value.split_first()?;
            Some(Self { id, stamp, exists: exists != 0, value })
        };
        parsed().context("the catalog has a damaged record")
    }

    pub(super) fn key(&self) -> Vec<u8> {
        key(self.id, self.stamp)
    }

    pub(super) fn stored_value(&self) -> Vec<u8> {
        [&[u8::from(self.exists)], self.value].concat()
    }

    pub(super) fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        decode(self.value)
    }

    /// The id, or the sub-id if there is one.
    pub(super) fn last_number(&self) -> u32 {
        self.id.last_chunk().copied().map_or(0, u32::from_be_bytes)
    }
}

fn key(id: &[u8], stamp: Stamp) -> Vec<u8> {
    [id, &stamp.version.0.to_be_bytes(), &stamp.lsn.0.to_be_bytes()].concat()
}

pub(super) fn decode<T: DeserializeOwned>(value: &[u8]) -> Result<T> {
    serde_json::from_slice(value).context("the catalog has a damaged value")
}

/// The database at one moment, which no write or trim disturbs.
pub(super) struct Snapshot<'a>(pub(super) rocksdb::Snapshot<'a>);

impl Snapshot<'_> {
    pub(super) fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        self.0.get(key)?.as_deref().map(decode).transpose()
    }

    pub(super) fn scan(
        &self,
        prefix: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        self.scan_from(prefix, prefix, |key, value| visit(key, value).map(|()| true))
    }

    /// Visits the keys with a prefix, from `start` on, for as long as `visit` says so.
    pub(super) fn scan_from(
        &self,
        prefix: &[u8],
        start: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        let mut entries = self.entries(prefix);
        entries.seek(start);
        while let Some((key, value)) = entries.item()
            && visit(key, value)?
        {
            entries.next();
        }
        Ok(entries.status()?)
    }

    /// Without bounds, a step past the prefix would walk over every key that a trim has deleted there.
    pub(super) fn entries(&self, prefix: &[u8]) -> rocksdb::DBRawIterator<'_> {
        let mut options = rocksdb::ReadOptions::default();
        options.set_iterate_range(rocksdb::PrefixRange(prefix));
        self.0.raw_iterator_opt(options)
    }

    /// Visits one id's records from a version on, oldest first, for as long as `visit` says so.
    pub(super) fn records(
        &self,
        id: &[u8],
        from: Version,
        mut visit: impl FnMut(Record<'_>) -> Result<bool>,
    ) -> Result<()> {
        let start = key(id, Stamp { version: from, lsn: Lsn(0) });
        self.scan_from(id, &start, |key, value| visit(Record::parse(key, value)?))
    }

    /// Reads the record that holds for an id at a version, unless it is a soft delete.
    pub(super) fn find<T>(
        &self,
        id: &[u8],
        version: Version,
        read: impl FnOnce(Record<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        let mut entries = self.entries(id);
        entries.seek_for_prev(key(id, Stamp { version, lsn: Lsn(u64::MAX) }));
        entries.status()?;
        let record = entries.item().map(|(key, value)| Record::parse(key, value)).transpose()?;
        record.filter(|record| record.exists).map(read).transpose()
    }

    /// Visits the record that holds at a version for each id with a prefix, soft deletes included.
    pub(super) fn each_at(
        &self,
        prefix: &[u8],
        version: Version,
        mut visit: impl FnMut(Record<'_>) -> Result<()>,
    ) -> Result<()> {
        let (mut held_key, mut held_value) = (Vec::new(), Vec::new());
        self.scan(prefix, |key, value| {
            let record = Record::parse(key, value)?;
            if record.stamp.version <= version {
                if !held_key.is_empty() && !held_key.starts_with(record.id) {
                    visit(Record::parse(&held_key, &held_value)?)?;
                }
                key.clone_into(&mut held_key);
                value.clone_into(&mut held_value);
            }
            Ok(())
        })?;
        if held_key.is_empty() { Ok(()) } else { visit(Record::parse(&held_key, &held_value)?) }
    }
}
