//! The committed extents of a share of the tables, behind a lock of their own.

use std::{
    collections::VecDeque,
    mem,
    ops::{Deref, RangeInclusive},
    sync::Arc,
};

use anyhow::Result;
use bytes::Bytes;
use parking_lot::Mutex;
use tailrace_model::{StorageId, TableId, Version};
use tailrace_proto as proto;

use super::{
    disk::Key,
    space::{Charge, Space, heap, heap_of},
};

/// An extent with more room to spare than this is shrunk.
const SPARE_BYTES: usize = 1 << 10;

pub(crate) struct NewExtent {
    pub(crate) table: TableId,
    pub(crate) storage: StorageId,
    pub(crate) changes: Vec<u8>,
}

#[derive(Clone)]
pub(super) struct Extent {
    pub(super) version: Version,
    /// Its place in the commit.
    pub(super) number: u32,
    pub(super) table: TableId,
    storage: StorageId,
    body: Body,
}

#[derive(Clone)]
enum Body {
    InMemory(Bytes),
    OnDisk { bytes: usize },
    Evicted,
}

/// Counts until the last message that carries it is sent.
struct Counted(Vec<u8>, Charge);

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Extent {
    pub(super) fn new(space: &Arc<Space>, version: Version, number: u32, new: NewExtent) -> Result<Self> {
        let NewExtent { table, storage, mut changes } = new;
        if changes.capacity() - changes.len() > SPARE_BYTES {
            changes.shrink_to_fit();
        }
        // `Bytes` boxes the owner with a count of references.
        let memory = heap(changes.capacity()) + heap_of::<(usize, Counted)>(1);
        let body = if space.spills(memory) {
            space.disk.put(Key::Committed(version.0, number), &changes)?;
            Body::OnDisk { bytes: changes.len() }
        } else {
            let mut counted = Counted(changes, Charge::new(space));
            counted.1.set(memory);
            Body::InMemory(Bytes::from_owner(counted))
        };
        Ok(Self { version, number, table, storage, body })
    }

    pub(super) fn is_evicted(&self) -> bool {
        matches!(self.body, Body::Evicted)
    }

    fn key(&self) -> Key {
        Key::Committed(self.version.0, self.number)
    }

    /// `None` if it has been evicted.
    pub(super) fn read(self, space: &Space) -> Result<Option<proto::Extent>> {
        let key = self.key();
        let changes = match self.body {
            Body::InMemory(changes) => Some(changes),
            Body::OnDisk { .. } => space.disk.get(key)?.map(|changes| Bytes::copy_from_slice(&changes)),
            Body::Evicted => None,
        };
        Ok(changes.map(|changes| proto::Extent {
            table_id: self.table.0,
            storage_id: self.storage.0,
            changes,
        }))
    }
}

/// A queue whose buffer counts.
pub(super) struct Queue<T>(VecDeque<T>, Charge);

impl<T> Queue<T> {
    pub(super) fn new(space: &Arc<Space>) -> Self {
        Self(VecDeque::new(), Charge::new(space))
    }

    pub(super) fn change<R>(&mut self, change: impl FnOnce(&mut VecDeque<T>) -> R) -> R {
        let outcome = change(&mut self.0);
        if self.0.len() < self.0.capacity() / 8 || self.0.is_empty() {
            self.0.shrink_to(2 * self.0.len());
        }
        self.1.set(heap_of::<T>(self.0.capacity()));
        outcome
    }
}

impl<T> Deref for Queue<T> {
    type Target = VecDeque<T>;

    fn deref(&self) -> &VecDeque<T> {
        &self.0
    }
}

/// In order of version, and then of number. The lock is never held while memory is freed or the disk is used.
pub(super) struct Partition(Mutex<Queue<Extent>>);

impl Partition {
    pub(super) fn new(space: &Arc<Space>) -> Self {
        Self(Mutex::new(Queue::new(space)))
    }

    pub(super) fn push(&self, extent: Extent) {
        self.0.lock().change(|extents| extents.push_back(extent));
    }

    pub(super) fn collect(&self, versions: RangeInclusive<Version>, into: &mut Vec<Extent>) {
        let extents = self.0.lock();
        let first = extents.partition_point(|extent| extent.version < *versions.start());
        into.extend(extents.range(first..).take_while(|extent| extent.version <= *versions.end()).cloned());
    }

    /// Leaves a mark for each, so that nobody takes the rest for the whole commit.
    pub(super) fn evict(&self, space: &Space, version: Version, table: Option<TableId>) {
        let evicted = self.0.lock().change(|extents| {
            let first = extents.partition_point(|extent| extent.version < version);
            let chosen = extents.range_mut(first..).take_while(|extent| extent.version == version);
            let chosen = chosen.filter(|extent| table.is_none_or(|table| table == extent.table));
            chosen
                .map(|extent| Extent { body: mem::replace(&mut extent.body, Body::Evicted), ..*extent })
                .collect()
        });
        free(space, evicted);
    }

    pub(super) fn forget_through(&self, space: &Space, version: Version) {
        let forgotten = self.0.lock().change(|extents| {
            let count = extents.partition_point(|extent| extent.version <= version);
            extents.drain(..count).collect()
        });
        free(space, forgotten);
    }
}

fn free(space: &Space, extents: Vec<Extent>) {
    let on_disk = extents.iter().filter_map(|extent| match extent.body {
        Body::OnDisk { bytes } => Some((extent.key(), bytes)),
        _ => None,
    });
    space.disk.delete(on_disk.clone().map(|(key, _)| key), on_disk.map(|(_, bytes)| bytes).sum());
}
