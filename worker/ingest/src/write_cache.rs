//! The write cache: changes that wait for their commit, or for a table's copy.
//!
//! They are kept as extents, in memory up to the high watermark, and then in RocksDB until use falls below
//! the low one. Nothing here outlives the process, since the log has it all.

use std::{borrow::Cow, cell::Cell, fs, io, mem, path::Path, rc::Rc};

use anyhow::{Context, Result};
use bytes::Buf;
use prometheus::{IntCounter, IntGauge};
use rocksdb::{DB, WriteOptions};

use crate::catalog::open_rocksdb;

/// Changes are gathered into extents of this size, and the one being filled is always in memory.
const EXTENT_BYTES: usize = 32 << 10;
/// So they are smaller while memory is short, when thousands of tables may each have one.
const SPILLED_EXTENT_BYTES: usize = 2 << 10;

pub(crate) struct WriteCache {
    disk: DB,
    unlogged: WriteOptions,
    high_watermark: i64,
    memory: IntGauge,
    spilled: IntCounter,
    spilling: Cell<bool>,
    next_key: Cell<u64>,
}

impl WriteCache {
    pub(crate) fn open(path: &Path, size: u64, memory: IntGauge, spilled: IntCounter) -> Result<Rc<Self>> {
        match fs::remove_dir_all(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            removed => removed.with_context(|| format!("cannot empty {}", path.display()))?,
        }
        let mut unlogged = WriteOptions::default();
        unlogged.disable_wal(true);
        let high_watermark = i64::try_from(size).unwrap_or(i64::MAX);
        let (spilling, next_key) = Default::default();
        Ok(Rc::new(Self {
            disk: open_rocksdb(path)?,
            unlogged,
            high_watermark,
            memory,
            spilled,
            spilling,
            next_key,
        }))
    }

    fn is_spilling(&self) -> bool {
        let limit = if self.spilling.get() { self.high_watermark / 4 * 3 } else { self.high_watermark };
        self.spilling.set(self.memory.get() > limit);
        self.spilling.get()
    }

    /// The bytes are already counted as in memory.
    fn store(&self, bytes: Vec<u8>) -> Result<Extent> {
        if !self.is_spilling() {
            return Ok(Extent::InMemory(bytes.into()));
        }
        self.memory.sub(bytes.len() as i64);
        let key = self.next_key.replace(self.next_key.get() + 1).to_be_bytes();
        self.disk.put_opt(key, &bytes, &self.unlogged).context("cannot write to the write cache")?;
        self.spilled.inc_by(bytes.len() as u64);
        Ok(Extent::OnDisk(key))
    }
}

enum Extent {
    InMemory(Box<[u8]>),
    OnDisk([u8; 8]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry<'a> {
    /// The transaction or subtransaction whose fate decides whether it counts.
    pub(crate) owner: u64,
    pub(crate) kind: EntryKind,
    pub(crate) message: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EntryKind {
    /// A pgoutput message.
    Plain,
    /// One that came in a stream block, which changes its layout.
    Streamed,
    /// A `TableShape`, as JSON.
    Shape,
}

const KINDS: [EntryKind; 3] = [EntryKind::Plain, EntryKind::Streamed, EntryKind::Shape];

/// Changes to one table, in the order of the WAL. Dropping it evicts them.
pub(crate) struct Changes {
    cache: Rc<WriteCache>,
    extents: Vec<Extent>,
    filling: Vec<u8>,
}

impl Changes {
    pub(crate) fn new(cache: &Rc<WriteCache>) -> Self {
        Self { cache: cache.clone(), extents: Vec::new(), filling: Vec::new() }
    }

    pub(crate) fn push(&mut self, entry: Entry<'_>) -> Result<()> {
        let bytes = 13 + entry.message.len();
        self.filling.reserve(bytes);
        self.filling.extend(entry.owner.to_be_bytes());
        self.filling.push(entry.kind as u8);
        self.filling.extend((entry.message.len() as u32).to_be_bytes());
        self.filling.extend_from_slice(entry.message);
        self.cache.memory.add(bytes as i64);
        let full = if self.cache.is_spilling() { SPILLED_EXTENT_BYTES } else { EXTENT_BYTES };
        if self.filling.len() >= full {
            self.extents.push(self.cache.store(mem::take(&mut self.filling))?);
        }
        Ok(())
    }

    pub(crate) fn for_each(&self, mut visit: impl FnMut(Entry<'_>) -> Result<()>) -> Result<()> {
        let stored = self.extents.iter().map(|extent| match extent {
            Extent::InMemory(bytes) => Ok(Cow::Borrowed(&bytes[..])),
            Extent::OnDisk(key) => {
                self.cache.disk.get(key)?.map(Cow::Owned).context("the write cache lost an extent")
            }
        });
        for extent in stored.chain([Ok(Cow::Borrowed(&self.filling[..]))]) {
            let extent = extent?;
            let mut rest = &extent[..];
            while !rest.is_empty() {
                let (owner, kind, length) =
                    (rest.try_get_u64()?, KINDS[usize::from(rest.try_get_u8()?)], rest.try_get_u32()?);
                let message =
                    rest.split_off(..length as usize).context("the write cache has a damaged extent")?;
                visit(Entry { owner, kind, message })?;
            }
        }
        Ok(())
    }
}

impl Drop for Changes {
    fn drop(&mut self) {
        self.cache.memory.sub(self.filling.len() as i64);
        for extent in &self.extents {
            match extent {
                Extent::InMemory(bytes) => self.cache.memory.sub(bytes.len() as i64),
                // If this fails, the space comes back at the next start.
                Extent::OnDisk(key) => _ = self.cache.disk.delete_opt(key, &self.cache.unlogged),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changes_beyond_the_watermark_come_back_from_disk_in_order() {
        let folder = tempfile::tempdir().unwrap();
        let (memory, spilled) = (IntGauge::new("m", "m").unwrap(), IntCounter::new("s", "s").unwrap());
        let cache =
            WriteCache::open(&folder.path().join("cache"), 100 << 10, memory.clone(), spilled.clone())
                .unwrap();
        let message = |owner: u64| vec![owner as u8; owner as usize % 700];
        let mut changes = Changes::new(&cache);
        for owner in 0..3000 {
            changes.push(Entry { owner, kind: KINDS[owner as usize % 3], message: &message(owner) }).unwrap();
            assert!(memory.get() <= (100 << 10) + SPILLED_EXTENT_BYTES as i64);
        }
        assert!(memory.get() > 0 && spilled.get() > 0);

        let mut owner = 0;
        let check = |entry: Entry<'_>| {
            assert_eq!(entry, Entry { owner, kind: KINDS[owner as usize % 3], message: &message(owner) });
            owner += 1;
            Ok(())
        };
        changes.for_each(check).unwrap();
        assert_eq!(owner, 3000);

        drop(changes);
        assert_eq!(memory.get(), 0);
        assert_eq!(cache.disk.iterator(rocksdb::IteratorMode::Start).count(), 0);
    }
}
