//! An LRU list that sums the sizes of its entries.

use std::hash::Hash;

use lru::LruCache;

/// Entries in the order of their last use, each with a size in bytes. It has no budget of its own.
pub struct SizedLru<K, V> {
    entries: LruCache<K, (V, u64)>,
    bytes: u64,
}

impl<K: Hash + Eq, V> Default for SizedLru<K, V> {
    fn default() -> Self {
        Self { entries: LruCache::unbounded(), bytes: 0 }
    }
}

impl<K: Hash + Eq + Copy, V> SizedLru<K, V> {
    pub fn count(&self) -> usize {
        self.entries.len()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Tests for a key, which does not count as a use.
    pub fn contains(&self, key: &K) -> bool {
        self.entries.contains(key)
    }

    /// Returns an entry, and makes it the most recently used.
    #[inline]
    pub fn touch(&mut self, key: &K) -> Option<&mut V> {
        self.entries.get_mut(key).map(|(value, _)| value)
    }

    /// Adds or replaces an entry, as the most recently used.
    pub fn insert(&mut self, key: K, value: V, bytes: u64) {
        self.bytes += bytes;
        self.bytes -= self.entries.put(key, (value, bytes)).map_or(0, |(_, bytes)| bytes);
    }

    /// Evicts entries until there is room for a new one within a budget, and adds it.
    pub fn insert_within(&mut self, budget: u64, key: K, value: V, bytes: u64) {
        while self.bytes + bytes > budget && self.pop_lru().is_some() {}
        self.insert(key, value, bytes);
    }

    pub fn remove(&mut self, key: &K) {
        self.bytes -= self.entries.pop(key).map_or(0, |(_, bytes)| bytes);
    }

    /// Removes the least recently used entry, and returns its key.
    pub fn pop_lru(&mut self) -> Option<K> {
        let (key, (_, bytes)) = self.entries.pop_lru()?;
        self.bytes -= bytes;
        Some(key)
    }

    /// Removes the entries that `keep` rejects. The others stay in their order.
    pub fn retain(&mut self, keep: impl Fn(K, &V) -> bool) {
        let rejected = self.entries.iter().filter(|(key, (value, _))| !keep(**key, value));
        for key in Vec::from_iter(rejected.map(|(key, _)| *key)) {
            self.remove(&key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sum_and_the_order_follow_every_change() {
        let mut lru = SizedLru::default();
        for (key, bytes) in [('a', 1), ('b', 20), ('c', 300), ('d', 4000), ('b', 50)] {
            lru.insert(key, (), bytes);
        }
        lru.touch(&'a');
        lru.retain(|key, ()| key != 'd');
        assert_eq!((lru.count(), lru.bytes()), (3, 351));
        assert_eq!([(); 4].map(|()| lru.pop_lru()), [Some('c'), Some('b'), Some('a'), None]);
        assert_eq!(lru.bytes(), 0);
    }
}
