//! What one backend keeps of the items that it used last.

use std::cell::{Cell, RefCell};

use lru::LruCache;

use crate::{Cached, Usage};

pub(super) struct Kept<V> {
    entries: RefCell<LruCache<Cached, Entry<V>>>,
    bytes: Cell<usize>,
    max_entries: usize,
    max_bytes: usize,
}

pub(super) struct Entry<V> {
    pub(super) value: V,
    pub(super) bytes: usize,
    /// The heartbeat in which its use was last noted.
    pub(super) beat: u32,
    /// Its mark's count from before it was opened.
    pub(super) removals: u32,
}

impl<V: Clone> Kept<V> {
    pub(super) fn new(max_entries: usize, max_bytes: usize) -> Self {
        Self { entries: RefCell::new(LruCache::unbounded()), bytes: Cell::new(0), max_entries, max_bytes }
    }

    pub(super) fn get(&self, item: Cached, usage: &Usage, beat: u32) -> Option<V> {
        let mut entries = self.entries.borrow_mut();
        let entry = entries.get_mut(&item)?;
        if entry.beat != beat {
            entry.beat = beat;
            usage.mark(item).note_use(beat);
        }
        Some(entry.value.clone())
    }

    pub(super) fn contains(&self, item: Cached) -> bool {
        self.entries.borrow().contains(&item)
    }

    /// The item is not kept yet. It stays even if it is over the limit by itself.
    pub(super) fn put(&self, item: Cached, entry: Entry<V>) {
        let (mut entries, mut bytes) = (self.entries.borrow_mut(), self.bytes.get() + entry.bytes);
        while (entries.len() >= self.max_entries || bytes > self.max_bytes)
            && let Some((_, oldest)) = entries.pop_lru()
        {
            bytes -= oldest.bytes;
        }
        entries.put(item, entry);
        self.bytes.set(bytes);
    }

    /// Lets go of the items whose files the agent has deleted.
    pub(super) fn drop_removed(&self, usage: &Usage) {
        let mut entries = self.entries.borrow_mut();
        let removed = entries.iter().filter(|(item, entry)| usage.mark(**item).removals() != entry.removals);
        for item in Vec::from_iter(removed.map(|(item, _)| *item)) {
            self.bytes.set(self.bytes.get() - entries.pop(&item).map_or(0, |entry| entry.bytes));
        }
    }
}
