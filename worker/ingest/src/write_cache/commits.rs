//! The recent commits, with their extents partitioned by table.
//!
//! Why nobody gets part of a commit. Its record is added after its extents and says how many there are. A reader
//! that finds fewer, because an eviction came between two locks, treats the whole commit as evicted. And only what
//! a published checkpoint includes is ever evicted, so a node can always get it from there.

use std::{
    ops::RangeInclusive,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use anyhow::Result;
use parking_lot::Mutex;
use tailrace_model::{Lsn, PgXid, TableId, Version};
use tailrace_proto::{self as proto, Delivery};

use super::PAGE_BYTES;
use super::{
    partition::{Extent, NewExtent, Partition, Queue},
    space::Space,
};

/// The most that a commit or an extent adds to a message, beside the changes.
const FRAMING_BYTES: usize = 40;
/// However small the cache, the records of commits and extents may take this much.
const BOOKKEEPING_BYTES: usize = 4 << 20;

/// Times are microseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Commit {
    pub(crate) version: Version,
    pub(crate) lsn: Lsn,
    /// By the primary's clock.
    pub(crate) committed_at: i64,
    pub(crate) origin: PrimaryTransaction,
    pub(crate) local_commit_at: i64,
}

/// The primary's transaction that a version comes from.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct PrimaryTransaction {
    pub(crate) xid: PgXid,
    pub(crate) local_begin_at: i64,
}

/// What [`Commits::store`] stored.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stored {
    extents: u32,
    bytes: u32,
}

#[derive(Clone, Copy)]
struct Record {
    commit: Commit,
    /// `None` if only a checkpoint has its changes.
    stored: Option<Stored>,
}

pub(crate) struct Page<T> {
    pub(crate) commit: Commit,
    pub(crate) items: Vec<T>,
    /// 0 after the last page.
    pub(crate) next_cursor: u32,
}

#[derive(Debug)]
pub(crate) struct NotFlushed;

pub(crate) struct Commits {
    space: Arc<Space>,
    index: Mutex<Index>,
    partitions: Box<[Partition]>,
    /// What the records, and their extents' entries in the partitions, take.
    bookkeeping: AtomicUsize,
}

struct Index {
    records: Queue<Record>,
    /// The last one dropped from the front, which stands for all of them.
    forgotten: Commit,
    flushed: Version,
}

impl Record {
    fn delivery(&self) -> Delivery {
        match self.stored {
            None => Delivery::Checkpoint,
            Some(stored) if stored.bytes as usize <= PAGE_BYTES => Delivery::Inline,
            Some(_) => Delivery::Fetch,
        }
    }

    fn message_bytes(&self) -> usize {
        let inline = self.stored.filter(|_| self.delivery() == Delivery::Inline).unwrap_or_default();
        inline.bytes as usize + FRAMING_BYTES * (1 + inline.extents as usize)
    }

    fn bookkeeping(&self) -> usize {
        size_of::<Self>() + size_of::<Extent>() * self.stored.map_or(0, |stored| stored.extents as usize)
    }
}

/// For the applier.
impl Commits {
    pub(super) fn new(space: &Arc<Space>, partitions: usize) -> Self {
        Self {
            index: Mutex::new(Index {
                records: Queue::new(space),
                forgotten: Commit::default(),
                flushed: Version(0),
            }),
            partitions: (0..partitions.max(1)).map(|_| Partition::new(space)).collect(),
            bookkeeping: AtomicUsize::new(0),
            space: space.clone(),
        }
    }

    pub(crate) fn partitions(&self) -> usize {
        self.partitions.len()
    }

    fn partition(&self, table: TableId) -> &Partition {
        // Tables that are made alike get evenly spaced ids, so a remainder alone would use few partitions.
        let mixed = u64::from(table.0.wrapping_mul(0x9e37_79b9));
        &self.partitions[((mixed * self.partitions.len() as u64) >> 32) as usize]
    }

    /// Whether the commits' records, which cannot spill, crowd the cache. Commits should then go by checkpoint.
    pub(crate) fn is_crowded(&self) -> bool {
        self.bookkeeping.load(Relaxed) > BOOKKEEPING_BYTES.max(self.space.size / 4)
    }

    /// Stores the extents of the next commit, which nobody sees until it is added.
    pub(crate) fn store(&self, version: Version, extents: impl Iterator<Item = NewExtent>) -> Result<Stored> {
        let mut stored = Stored::default();
        for extent in extents {
            stored.bytes += extent.changes.len() as u32;
            self.partition(extent.table).push(Extent::new(&self.space, version, stored.extents, extent)?);
            stored.extents += 1;
        }
        Ok(stored)
    }

    /// Adds the next commit's record, which makes it visible.
    ///
    /// Without `stored`, nodes can get the commit only from a checkpoint. It then stands for the one before it
    /// too, if that is of the same kind and later than `announced`.
    pub(crate) fn add(&self, commit: Commit, stored: Option<Stored>, announced: Version) {
        let record = Record { commit, stored };
        self.index.lock().records.change(|records| {
            let is_superseded =
                |last: &mut Record| stored.or(last.stored).is_none() && last.commit.version > announced;
            if records.pop_back_if(is_superseded).is_none() {
                self.bookkeeping.fetch_add(record.bookkeeping(), Relaxed);
            }
            records.push_back(record);
        });
    }
}

/// For the feed and the API.
impl Commits {
    /// The newest commit, and the last one that is in segments.
    pub(crate) fn range(&self) -> (Version, Version) {
        let index = self.index.lock();
        let newest = index.records.back().map_or(index.forgotten.version, |record| record.commit.version);
        (newest.max(index.flushed), index.flushed)
    }

    fn extents_of(&self, versions: RangeInclusive<Version>) -> Vec<Extent> {
        let mut extents = Vec::new();
        self.partitions.iter().for_each(|partition| partition.collect(versions.clone(), &mut extents));
        extents.sort_unstable_by_key(|extent| (extent.version, extent.number));
        extents
    }

    /// Commits after one and through another, as nodes get them, until they use up `room`.
    pub(crate) fn stream(
        &self,
        after: Version,
        through: Version,
        room: &mut usize,
    ) -> Result<Vec<proto::Commit>> {
        let index = self.index.lock();
        let mut records = Vec::new();
        // Even if it is past `through`, since it stands for commits that are not.
        records.extend(
            (after < index.forgotten.version).then_some(Record { commit: index.forgotten, stored: None }),
        );
        let first = index.records.partition_point(|record| record.commit.version <= after);
        for record in index.records.range(first..) {
            if record.commit.version > through || *room == 0 {
                break;
            }
            *room = room.saturating_sub(record.message_bytes());
            records.push(*record);
        }
        drop(index);

        let (Some(first), Some(last)) = (records.first(), records.last()) else { return Ok(Vec::new()) };
        let mut found = self.extents_of(first.commit.version..=last.commit.version).into_iter().peekable();
        let message = |record: &Record| {
            let Commit { version, lsn, committed_at, .. } = record.commit;
            let (mut delivery, mut extents) = (record.delivery(), Vec::new());
            while let Some(extent) = found.next_if(|extent| extent.version <= version) {
                if extent.version == version && delivery == Delivery::Inline {
                    extents.extend(extent.read(&self.space)?);
                }
            }
            let is_whole = record.stored.is_some_and(|stored| stored.extents as usize == extents.len());
            if delivery == Delivery::Inline && !is_whole {
                (delivery, extents) = (Delivery::Checkpoint, Vec::new());
            }
            Ok(proto::Commit { xid: version.0, lsn: lsn.0, committed_at, delivery: delivery.into(), extents })
        };
        records.iter().map(message).collect()
    }

    /// A commit that is held, and all its extents. Those of some tables may be evicted.
    fn held(&self, version: Version) -> Option<(Commit, Vec<Extent>)> {
        let index = self.index.lock();
        let record = index.records
            [index.records.binary_search_by_key(&version, |record| record.commit.version).ok()?];
        drop(index);
        let extents = self.extents_of(version..=version);
        (record.stored?.extents as usize == extents.len()).then_some((record.commit, extents))
    }

    /// `None` unless all that is asked for is held.
    pub(crate) fn extents(
        &self,
        version: Version,
        table: Option<TableId>,
        cursor: u32,
        limit: usize,
    ) -> Result<Option<Page<proto::Extent>>> {
        let Some((commit, mut extents)) = self.held(version) else { return Ok(None) };
        extents.retain(|extent| extent.number >= cursor && table.is_none_or(|table| table == extent.table));
        if extents.iter().any(Extent::is_evicted) {
            return Ok(None);
        }
        let (mut items, mut bytes) = (Vec::new(), 0);
        for extent in extents {
            if items.len() >= limit || bytes >= PAGE_BYTES {
                return Ok(Some(Page { commit, items, next_cursor: extent.number }));
            }
            let Some(extent) = extent.read(&self.space)? else { return Ok(None) };
            bytes += extent.changes.len();
            items.push(extent);
        }
        Ok(Some(Page { commit, items, next_cursor: 0 }))
    }

    pub(crate) fn tables(&self, version: Version, cursor: u32, limit: usize) -> Option<Page<TableId>> {
        let (commit, extents) = self.held(version)?;
        let listed = extents.iter().filter(|extent| !extent.is_evicted() && extent.table.0 >= cursor);
        let mut items: Vec<_> = listed.map(|extent| extent.table).collect();
        items.sort_unstable();
        items.dedup();
        let next_cursor = items.get(limit).map_or(0, |table| table.0);
        items.truncate(limit);
        Some(Page { commit, items, next_cursor })
    }
}

/// Eviction.
impl Commits {
    /// A checkpoint has the commits up to here.
    pub(crate) fn set_flushed(&self, version: Version) {
        self.index.lock().flushed = version;
    }

    /// Drops one table's extents of a commit, or the whole commit.
    pub(crate) fn evict(&self, version: Version, table: Option<TableId>) -> Result<(), NotFlushed> {
        let mut index = self.index.lock();
        if version > index.flushed {
            return Err(NotFlushed);
        }
        if let Some(table) = table {
            drop(index);
            self.partition(table).evict(&self.space, version, Some(table));
        } else if let Ok(at) = index.records.binary_search_by_key(&version, |record| record.commit.version) {
            let extents =
                index.records.change(|records| records[at].stored.take()).unwrap_or_default().extents;
            drop(index);
            self.bookkeeping.fetch_sub(size_of::<Extent>() * extents as usize, Relaxed);
            self.partitions.iter().for_each(|partition| partition.evict(&self.space, version, None));
        }
        Ok(())
    }

    /// Drops all commits up to here that are in segments.
    pub(crate) fn forget_through(&self, version: Version) {
        let mut index = self.index.lock();
        let Index { records, forgotten, flushed } = &mut *index;
        let version = version.min(*flushed);
        let count = records.partition_point(|record| record.commit.version <= version);
        let freed = records.change(|records| {
            let dropped = records.drain(..count).inspect(|record| *forgotten = record.commit);
            dropped.map(|record| record.bookkeeping()).sum()
        });
        drop(index);
        self.bookkeeping.fetch_sub(freed, Relaxed);
        self.partitions.iter().for_each(|partition| partition.forget_through(&self.space, version));
    }
}
