//! One table's messages from the primary, as they wait for their commit or for the table's copy.

use std::{iter, mem};

use anyhow::{Context, Result};
use bytes::Buf;

use super::{
    WriteCache,
    disk::Key,
    space::{Charge, heap, heap_of},
};

const EXTENT_BYTES: usize = 64 << 10;
/// Extents are this small while the cache is full, when thousands of tables may each be filling one.
const SMALL_EXTENT_BYTES: usize = 1 << 10;
const FIRST_CAPACITY: usize = 256;
/// An entry is its owner, kind and length, its message, and its length again, by which it is found from behind.
const ENTRY_OVERHEAD: usize = 8 + 1 + 4 + 4;
const DAMAGED: &str = "the write cache has a damaged extent";
const LOST: &str = "the write cache lost an extent";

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

pub(super) const KINDS: [EntryKind; 3] = [EntryKind::Plain, EntryKind::Streamed, EntryKind::Shape];

impl<'a> Entry<'a> {
    fn take(rest: &mut &'a [u8]) -> Option<Self> {
        let owner = rest.try_get_u64_le().ok()?;
        let kind = *KINDS.get(usize::from(rest.try_get_u8().ok()?))?;
        let length = rest.try_get_u32_le().ok()? as usize;
        let message = rest.split_off(..length + 4)?.get(..length)?;
        Some(Self { owner, kind, message })
    }

    fn last_of(extent: &'a [u8]) -> Option<Self> {
        let length = u32::from_le_bytes(*extent.last_chunk()?) as usize;
        Self::take(&mut &extent[extent.len().checked_sub(ENTRY_OVERHEAD + length)?..])
    }
}

/// Changes to one table, in the order of the WAL. Dropping it evicts them.
pub(crate) struct Changes {
    charge: Charge,
    filling: Vec<u8>,
    last_owner: u64,
    /// How many extents come before `filling`. Those on disk take no memory at all.
    sealed: u64,
    /// The sealed extents that are in memory, each with its place among all.
    in_memory: Vec<(u64, Box<[u8]>)>,
    memory_bytes: usize,
    /// The number under which the other sealed extents are on disk. 0 until there is one.
    list: u64,
    disk_bytes: usize,
}

impl Changes {
    pub(crate) fn new(cache: &WriteCache) -> Self {
        Self::charged_to(Charge::new(&cache.space))
    }

    pub(super) fn charged_to(charge: Charge) -> Self {
        Self {
            charge,
            filling: Vec::new(),
            last_owner: 0,
            sealed: 0,
            in_memory: Vec::new(),
            memory_bytes: 0,
            list: 0,
            disk_bytes: 0,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.sealed == 0 && self.filling.is_empty()
    }

    pub(crate) fn push(&mut self, entry: Entry<'_>) -> Result<()> {
        let bytes = ENTRY_OVERHEAD + entry.message.len();
        let is_oversized = self.filling.capacity() - self.filling.len() < bytes && self.make_room(bytes)?;
        let length = (entry.message.len() as u32).to_le_bytes();
        self.filling.extend_from_slice(&entry.owner.to_le_bytes());
        self.filling.push(entry.kind as u8);
        self.filling.extend_from_slice(&length);
        self.filling.extend_from_slice(entry.message);
        self.filling.extend_from_slice(&length);
        self.last_owner = entry.owner;
        if is_oversized { self.seal(0) } else { Ok(()) }
    }

    /// True if the entry alone is larger than an extent should be.
    fn make_room(&mut self, bytes: usize) -> Result<bool> {
        let space = &self.charge.space;
        let usual = (space.size / 32).clamp(SMALL_EXTENT_BYTES, EXTENT_BYTES);
        let has_room = space.has_room_for(usual.saturating_sub(self.filling.capacity()));
        let limit = if has_room { usual } else { SMALL_EXTENT_BYTES };
        let capacity = if self.filling.len() + bytes > limit {
            self.seal(limit)?;
            limit
        } else {
            (2 * self.filling.capacity()).clamp(FIRST_CAPACITY, limit)
        };
        self.filling.reserve_exact(capacity.saturating_sub(self.filling.len()).max(bytes));
        self.count();
        Ok(bytes > limit)
    }

    /// Ends the extent being filled. If it goes to disk, its buffer is used again, up to this capacity.
    fn seal(&mut self, capacity: usize) -> Result<()> {
        if self.filling.is_empty() {
            return Ok(());
        }
        let space = &self.charge.space;
        if space.spills(0) {
            if self.list == 0 {
                self.list = space.disk.new_list();
            }
            space.disk.put(Key::Listed(self.list, self.sealed), &self.filling)?;
            self.disk_bytes += self.filling.len();
            self.filling.clear();
            self.filling.shrink_to(capacity);
        } else {
            self.memory_bytes += heap(self.filling.len());
            self.in_memory.push((self.sealed, mem::take(&mut self.filling).into()));
        }
        self.sealed += 1;
        self.count();
        Ok(())
    }

    /// Makes the last extent the one being filled again.
    fn unseal(&mut self) -> Result<()> {
        let last = self.sealed - 1;
        if let Some((_, extent)) = self.in_memory.pop_if(|(place, _)| *place == last) {
            self.memory_bytes -= heap(extent.len());
            self.filling = extent.into();
        } else {
            let (disk, key) = (&self.charge.space.disk, Key::Listed(self.list, last));
            self.filling = disk.get(key)?.context(LOST)?.to_vec();
            disk.delete(iter::once(key), self.filling.len());
            self.disk_bytes -= self.filling.len();
        }
        self.sealed = last;
        Ok(())
    }

    fn count(&mut self) {
        let index = heap_of::<(u64, Box<[u8]>)>(self.in_memory.capacity());
        self.charge.set(self.memory_bytes + index + heap(self.filling.capacity()));
    }

    /// Moves the extent being filled to disk if memory is short. Call it when nothing will be added for a while.
    pub(super) fn rest(&mut self) -> Result<()> {
        if self.filling.capacity() > 0 && self.charge.space.spills(0) {
            self.seal(0)?;
            self.filling = Vec::new();
            self.count();
        }
        Ok(())
    }

    /// Drops the last entries, for as long as their owners are aborted.
    pub(super) fn trim(&mut self, is_aborted: impl Fn(u64) -> bool) -> Result<()> {
        if !is_aborted(self.last_owner) {
            return Ok(());
        }
        while !self.is_empty() {
            if self.filling.is_empty() {
                self.unseal()?;
            }
            let last = Entry::last_of(&self.filling).context(DAMAGED)?;
            self.last_owner = last.owner;
            if !is_aborted(last.owner) {
                break;
            }
            self.filling.truncate(self.filling.len() - ENTRY_OVERHEAD - last.message.len());
        }
        self.count();
        self.rest()
    }

    pub(crate) fn for_each(&self, mut visit: impl FnMut(Entry<'_>) -> Result<()>) -> Result<()> {
        let mut visit_all = |mut extent: &[u8]| {
            while !extent.is_empty() {
                visit(Entry::take(&mut extent).context(DAMAGED)?)?;
            }
            Ok(())
        };
        for (key, in_memory) in self.sealed_extents() {
            match in_memory {
                Some(extent) => visit_all(extent)?,
                None => visit_all(&self.charge.space.disk.get(key)?.context(LOST)?)?,
            }
        }
        visit_all(&self.filling)
    }

    fn sealed_extents(&self) -> impl Iterator<Item = (Key, Option<&[u8]>)> {
        let mut in_memory = self.in_memory.iter().peekable();
        (0..self.sealed).map(move |place| {
            let extent = in_memory.next_if(|(next, _)| *next == place).map(|(_, extent)| &extent[..]);
            (Key::Listed(self.list, place), extent)
        })
    }
}

impl Drop for Changes {
    fn drop(&mut self) {
        if self.sealed == 0 {
            return;
        }
        let space = self.charge.space.clone();
        let on_disk = self.sealed_extents().filter(|(_, in_memory)| in_memory.is_none());
        space.disk.delete(on_disk.map(|(key, _)| key), self.disk_bytes);
        space.shrink_by(|| {
            self.in_memory.clear();
            self.charge.set(0);
        });
    }
}
