//! An open transaction's changes, by table.
//!
//! A subtransaction commits with its parent unless it is aborted first. Its changes are then nearly always the
//! last ones, which are freed at once. Any others are skipped when the transaction is read.

use anyhow::Result;
use tailrace_model::TableId;

use super::{
    Changes, Entry, WriteCache,
    space::{Charge, heap_of},
};

pub(crate) struct OpenChanges {
    charge: Charge,
    /// In order of id. An entry's owner is its subtransaction.
    tables: Vec<(TableId, Box<Changes>)>,
    aborted: IdSet,
}

/// Blocks of 32 ids in order, each with a bit for those that are in the set. Unlike a library's, its size is known.
#[derive(Default)]
struct IdSet(Vec<(u32, u32)>);

impl IdSet {
    fn find(&self, id: u32) -> Result<usize, usize> {
        self.0.binary_search_by_key(&(id / 32), |&(block, _)| block)
    }

    fn insert(&mut self, id: u32) {
        match self.find(id) {
            Ok(at) => self.0[at].1 |= 1 << (id % 32),
            Err(at) => self.0.insert(at, (id / 32, 1 << (id % 32))),
        }
    }

    fn contains(&self, id: u32) -> bool {
        self.find(id).is_ok_and(|at| self.0[at].1 & 1 << (id % 32) != 0)
    }
}

impl OpenChanges {
    pub(crate) fn new(cache: &WriteCache) -> Self {
        Self { charge: Charge::new(&cache.space), tables: Vec::new(), aborted: IdSet::default() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.tables.is_empty()
    }

    pub(crate) fn push(&mut self, table: TableId, entry: Entry<'_>) -> Result<()> {
        let at = self.tables.binary_search_by_key(&table, |&(table, _)| table).unwrap_or_else(|at| {
            self.tables.insert(at, (table, Box::new(Changes::charged_to(Charge::new(&self.charge.space)))));
            self.count();
            at
        });
        self.tables[at].1.push(entry)
    }

    /// The primary turns to other transactions.
    pub(crate) fn pause(&mut self) -> Result<()> {
        self.tables.iter_mut().try_for_each(|(_, changes)| changes.rest())
    }

    pub(crate) fn abort(&mut self, subtransaction: u32) -> Result<()> {
        self.aborted.insert(subtransaction);
        let is_aborted = |owner| self.aborted.contains(owner as u32);
        let trim = || self.tables.iter_mut().try_for_each(|(_, changes)| changes.trim(is_aborted));
        self.charge.space.shrink_by(trim)?;
        self.tables.retain(|(_, changes)| !changes.is_empty());
        self.count();
        Ok(())
    }

    pub(crate) fn is_aborted(&self, subtransaction: u64) -> bool {
        self.aborted.contains(subtransaction as u32)
    }

    /// Entries of aborted subtransactions may be among the changes.
    pub(crate) fn tables(&self) -> impl Iterator<Item = (TableId, &Changes)> {
        self.tables.iter().map(|(table, changes)| (*table, &**changes))
    }

    fn count(&mut self) {
        self.charge.set(
            heap_of::<(TableId, Box<Changes>)>(self.tables.capacity())
                + self.tables.len() * heap_of::<Changes>(1)
                + heap_of::<(u32, u32)>(self.aborted.0.capacity()),
        );
    }
}
