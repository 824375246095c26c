//! A backend's LRU cache of decoded or mapped items.

use std::cell::RefCell;

use tailrace_model::SizedLru;

use crate::{Cached, Usage};

pub(super) struct ItemLru<V> {
    entries: RefCell<SizedLru<Cached, Entry<V>>>,
    max_entries: usize,
    max_bytes: u64,
}

pub(super) struct Entry<V> {
    pub(super) value: V,
    /// The heartbeat in which its use was last noted.
    pub(super) beat: u32,
    /// The count of removals in its usage slot, from before it was opened.
    pub(super) removals: u32,
}

impl<V: Clone> ItemLru<V> {
    pub(super) fn new(max_entries: usize, max_bytes: u64) -> Self {
        Self { entries: RefCell::default(), max_entries, max_bytes }
    }

    pub(super) fn get(&self, item: Cached, usage: &Usage, beat: u32) -> Option<V> {
        let mut entries = self.entries.borrow_mut();
        let entry = entries.touch(&item)?;
        if entry.beat != beat {
            entry.beat = beat;
            usage.slot(item).note_use(beat);
        }
        Some(entry.value.clone())
    }

    pub(super) fn contains(&self, item: Cached) -> bool {
        self.entries.borrow().contains(&item)
    }

    /// Adds an item, and evicts others until the limits hold. It stays even if it is over the limit by itself.
    pub(super) fn put(&self, item: Cached, entry: Entry<V>, bytes: u64) {
        let mut entries = self.entries.borrow_mut();
        entries.insert(item, entry, bytes);
        while entries.count() > 1 && (entries.count() > self.max_entries || entries.bytes() > self.max_bytes)
        {
            entries.pop_lru();
        }
    }

    /// Drops the items whose files the agent has deleted.
    pub(super) fn drop_removed(&self, usage: &Usage) {
        self.entries.borrow_mut().retain(|item, entry| usage.slot(item).removals() == entry.removals);
    }
}
