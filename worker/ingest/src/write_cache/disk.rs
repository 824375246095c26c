//! The extents that do not fit in memory, in a RocksDB that exists only once there is one.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::{
        OnceLock,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use prometheus::IntCounter;
use rocksdb::{
    BlockBasedOptions, BottommostLevelCompaction, Cache, CompactOptions, DB, DBCompressionType,
    DBPinnableSlice, LogLevel, Options, WriteBatch, WriteOptions,
};

const WRITE_BUFFERS: i32 = 3;
const BLOCK_CACHE_BYTES: usize = 4 << 20;
/// Extents of this size go to blob files, which compactions delete but never rewrite.
const BLOB_BYTES: u64 = 512;
const DELETES_PER_WRITE: usize = 4096;

#[derive(Clone, Copy)]
pub(super) enum Key {
    /// A number from [`Disk::new_list`], and the extent's place in that list.
    Listed(u64, u64),
    /// A version, and the extent's place in that commit.
    Committed(u64, u32),
}

impl Key {
    fn encode(self) -> [u8; 16] {
        let (owner, place) = match self {
            Self::Listed(list, place) => (list, place),
            Self::Committed(version, place) => (version | 1 << 63, place.into()),
        };
        (u128::from(owner) << 64 | u128::from(place)).to_be_bytes()
    }
}

pub(super) struct Disk {
    db: OnceLock<DB>,
    opening: Mutex<()>,
    folder: PathBuf,
    write_buffer_bytes: usize,
    unlogged: WriteOptions,
    lists: AtomicU64,
    live_bytes: AtomicUsize,
    /// Deleted since the last full compaction.
    dead_bytes: AtomicUsize,
    spilled: IntCounter,
}

impl Disk {
    pub(super) fn new(parent: &Path, epoch: u64, cache_size: usize, spilled: IntCounter) -> Result<Self> {
        match fs::remove_dir_all(parent) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            // The epoch before this one may be removing its folder too, or still be flushing into it.
            Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => {}
            removed => removed.with_context(|| format!("cannot empty {}", parent.display()))?,
        }
        let mut unlogged = WriteOptions::default();
        unlogged.disable_wal(true);
        Ok(Self {
            folder: parent.join(format!("{epoch:016x}")),
            write_buffer_bytes: (cache_size / 16).clamp(1 << 20, 8 << 20),
            db: OnceLock::new(),
            opening: Mutex::new(()),
            unlogged,
            lists: AtomicU64::new(0),
            live_bytes: AtomicUsize::new(0),
            dead_bytes: AtomicUsize::new(0),
            spilled,
        })
    }

    fn open(&self) -> Result<&DB> {
        let _only_one = self.opening.lock();
        if let Some(db) = self.db.get() {
            return Ok(db);
        }
        let mut blocks = BlockBasedOptions::default();
        blocks.set_block_cache(&Cache::new_lru_cache(BLOCK_CACHE_BYTES));
        blocks.set_cache_index_and_filter_blocks(true);
        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_block_based_table_factory(&blocks);
        options.set_write_buffer_size(self.write_buffer_bytes);
        options.set_max_write_buffer_number(WRITE_BUFFERS);
        options.set_compression_type(DBCompressionType::None);
        options.set_enable_blob_files(true);
        options.set_min_blob_size(BLOB_BYTES);
        options.set_max_open_files(128);
        options.set_max_manifest_file_size(16 << 20);
        options.set_log_level(LogLevel::Warn);
        options.set_keep_log_file_num(2);
        fs::create_dir_all(&self.folder)?;
        let db = DB::open(&options, &self.folder)?;
        Ok(self.db.get_or_init(|| db))
    }

    pub(super) fn live_bytes(&self) -> usize {
        self.live_bytes.load(Relaxed)
    }

    #[cfg(test)]
    pub(super) fn extents(&self) -> usize {
        self.db.get().map_or(0, |db| db.iterator(rocksdb::IteratorMode::Start).count())
    }

    /// Never 0.
    pub(super) fn new_list(&self) -> u64 {
        self.lists.fetch_add(1, Relaxed) + 1
    }

    pub(super) fn put(&self, key: Key, extent: &[u8]) -> Result<()> {
        let db = self.db.get().map_or_else(|| self.open(), Ok);
        db.and_then(|db| Ok(db.put_opt(key.encode(), extent, &self.unlogged)?))
            .with_context(|| format!("cannot write to {}", self.folder.display()))?;
        self.live_bytes.fetch_add(extent.len(), Relaxed);
        self.spilled.inc_by(extent.len() as u64);
        Ok(())
    }

    pub(super) fn get(&self, key: Key) -> Result<Option<DBPinnableSlice<'_>>> {
        let Some(db) = self.db.get() else { return Ok(None) };
        db.get_pinned(key.encode()).with_context(|| format!("cannot read {}", self.folder.display()))
    }

    /// Deletes extents that have so many bytes together. If that fails, so will the next `put`, which ends the
    /// epoch and with it the folder.
    pub(super) fn delete(&self, keys: impl Iterator<Item = Key>, bytes: usize) {
        let Some(db) = self.db.get().filter(|_| bytes > 0) else { return };
        let mut keys = keys.peekable();
        while keys.peek().is_some() {
            let mut batch = WriteBatch::default();
            keys.by_ref().take(DELETES_PER_WRITE).for_each(|key| batch.delete(key.encode()));
            let _ = db.write_opt(batch, &self.unlogged);
        }
        let live = self.live_bytes.fetch_sub(bytes, Relaxed) - bytes;
        let dead = self.dead_bytes.fetch_add(bytes, Relaxed) + bytes;
        // RocksDB compacts only as more is written, and after a large transaction nothing may be.
        if dead >= live.max(4 * self.write_buffer_bytes) {
            self.dead_bytes.store(0, Relaxed);
            let mut options = CompactOptions::default();
            options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
            db.compact_range_opt(None::<&[u8]>, None::<&[u8]>, &options);
        }
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.db.take();
        // What stays behind is removed at the next start.
        let _ = fs::remove_dir_all(&self.folder);
    }
}
