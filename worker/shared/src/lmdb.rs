//! The layout of the LMDB database. A key begins with a letter for its kind; numbers are big-endian.
//!
//! | Key | Value |
//! |---|---|
//! | `v` snapshot number | a [`crate::NodeSnapshot`] |
//! | `t` table, snapshot number | the name of the table's manifest from that snapshot on; empty once it is gone |
//! | `r` prefix, row id | version, then the pending row |
//! | `k` prefix, layout, the start of the key, row id | version, then the rest of the key |
//! | `x` prefix, row id | the version that deleted it |

use bytes::Buf;
use heed::{Database, Env, EnvFlags, EnvOpenOptions, types::Bytes};
use smallvec::SmallVec;
use tailrace_model::{MAX_BACKENDS, RowId, StorageId, TableId, Version, key::LayoutId};

use crate::{Paths, Result, error::DAMAGED};

/// Address space only. What is in use is bounded by the publisher.
const MAP_BYTES: usize = 16 << 30;

/// LMDB's keys are short, so only this much of an index key goes in one.
pub(super) const KEY_HEAD_BYTES: usize = 256;

#[derive(Clone)]
pub(super) struct Lmdb {
    pub(super) env: Env,
    pub(super) entries: Database<Bytes, Bytes>,
}

impl Lmdb {
    /// Creates the database. On a full disk, a write to a hole in a map kills the process. So the lock file, which
    /// LMDB writes through a map, has no holes, and the data is not written through one.
    pub(super) fn create(paths: &Paths) -> Result<Self> {
        const READER_SLOT_BYTES: usize = 64;
        std::fs::write(paths.lmdb().join("lock.mdb"), vec![0; (MAX_BACKENDS + 64) * READER_SLOT_BYTES])?;
        // Nothing here outlives the agent, so nothing is synced.
        Self::open(paths, EnvFlags::NO_SYNC)
    }

    pub(super) fn open(paths: &Paths, flags: EnvFlags) -> Result<Self> {
        let mut options = EnvOpenOptions::new();
        options.map_size(MAP_BYTES).max_readers(MAX_BACKENDS as u32);
        // SAFETY: callers pass `NO_SYNC` or `READ_ONLY`. Neither turns locking off, and no data has to survive a crash.
        unsafe { options.flags(flags) };
        // SAFETY: only LMDB writes these files, under its own locks.
        let env = unsafe { options.open(paths.lmdb()) }?;
        // An exited backend's slot stays taken until someone frees it.
        let txn = env.read_txn().or_else(|_| env.clear_stale_readers().and_then(|_| env.read_txn()))?;
        let entries = env.open_database(&txn, None)?.ok_or(DAMAGED)?;
        txn.commit()?;
        Ok(Self { env, entries })
    }
}

pub(super) type EntryKey = SmallVec<[u8; 64]>;

fn join(parts: &[&[u8]]) -> EntryKey {
    let mut key = EntryKey::new();
    parts.iter().for_each(|part| key.extend_from_slice(part));
    key
}

pub(super) fn snapshot_key(number: u64) -> EntryKey {
    join(&[b"v", &number.to_be_bytes()])
}

pub(super) const MANIFESTS: &[u8] = b"t";

pub(super) fn manifest_key(table: TableId, number: u64) -> EntryKey {
    join(&[MANIFESTS, &table.0.to_be_bytes(), &number.to_be_bytes()])
}

pub(super) fn parse_manifest_key(key: &[u8]) -> Option<(TableId, u64)> {
    let mut key = key.strip_prefix(MANIFESTS)?;
    Some((TableId(key.try_get_u32().ok()?), key.try_get_u64().ok()?))
}

/// The key prefix of the pending changes of one table's storage in one subscription.
#[derive(Clone, Copy)]
pub(super) struct PendingPrefix {
    pub(super) subscription: u32,
    pub(super) storage: StorageId,
}

impl PendingPrefix {
    fn entry(self, kind: &[u8], layout: &[u8], key: &[u8], row: &[u8]) -> EntryKey {
        join(&[kind, &self.subscription.to_be_bytes(), &self.storage.0.to_be_bytes(), layout, key, row])
    }

    pub(super) fn row(self, row: RowId) -> EntryKey {
        self.entry(b"r", &[], &[], &row.0.to_be_bytes())
    }

    pub(super) fn key(self, layout: LayoutId, key: &[u8], row: RowId) -> EntryKey {
        self.entry(b"k", &layout.0.to_be_bytes(), split_key(key).0, &row.0.to_be_bytes())
    }

    /// Returns an LMDB key that sorts before the entries of all index keys that begin as this one does.
    pub(super) fn before_key(self, layout: LayoutId, key: &[u8]) -> EntryKey {
        self.entry(b"k", &layout.0.to_be_bytes(), split_key(key).0, &[])
    }

    pub(super) fn dead_rows(self, row: RowId) -> EntryKey {
        self.entry(b"x", &[], &[], &row.0.to_be_bytes())
    }
}

pub(super) fn split_key(key: &[u8]) -> (&[u8], &[u8]) {
    key.split_at(key.len().min(KEY_HEAD_BYTES))
}

/// Extracts the start of the index key from the LMDB key of a `k` entry.
pub(super) fn key_head(entry: &[u8]) -> Result<&[u8]> {
    const PREFIX_AND_LAYOUT_BYTES: usize = 1 + 4 + 8 + 8;
    entry.get(PREFIX_AND_LAYOUT_BYTES..entry.len().saturating_sub(8)).ok_or(DAMAGED)
}

/// Splits an `r`, `k` or `x` entry into its row id, its version and the rest of its value.
pub(super) fn parse_pending<'a>((key, value): (&[u8], &'a [u8])) -> Result<(RowId, Version, &'a [u8])> {
    let (version, rest) = value.split_first_chunk().ok_or(DAMAGED)?;
    Ok((
        RowId(u64::from_be_bytes(*key.last_chunk().ok_or(DAMAGED)?)),
        Version(u64::from_be_bytes(*version)),
        rest,
    ))
}
