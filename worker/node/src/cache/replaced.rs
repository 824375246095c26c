//! Works out which items no kept snapshot names any more, so that they need not wait for eviction.

use std::collections::{HashMap, HashSet, VecDeque};

use tailrace_model::{TableId, Version};
use tailrace_shared::Cached;
use tailrace_store::FileKind;

/// What names items in a checkpoint.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Owner {
    Table(TableId),
    Graphs,
}

/// The items that checkpoints name. A segment's first extent stands for all of them.
#[derive(Default)]
pub(super) struct Replaced {
    /// What each owner names in the newest checkpoint.
    current: HashMap<Owner, Vec<Cached>>,
    /// Replaced items, with the first checkpoint that does not name them.
    replaced: VecDeque<(Version, Vec<Cached>)>,
}

impl Replaced {
    /// Records what some owners name in a checkpoint. One that is gone names nothing. With `all`, those that are not
    /// listed are gone.
    pub(super) fn note(&mut self, checkpoint: Version, tables: HashMap<Owner, Vec<Cached>>, all: bool) {
        let mut replaced = Vec::new();
        if all {
            replaced
                .extend(self.current.extract_if(|table, _| !tables.contains_key(table)).flat_map(|it| it.1));
        }
        for (table, named) in tables {
            let still_named: HashSet<_> = named.iter().collect();
            let earlier = self.current.remove(&table).unwrap_or_default();
            // A schema can come back, under the same name.
            for returned in named.iter().filter(|item| item.file().is_none() && !earlier.contains(item)) {
                self.replaced.iter_mut().for_each(|(_, items)| items.retain(|item| item != returned));
            }
            // Segments may have moved into a new page. Like the others in pages, they are left to eviction.
            let is_of = |item: &Cached, kind| item.file().is_some_and(|file| file.kind == kind);
            let has_new_page =
                named.iter().any(|item| is_of(item, FileKind::Page) && !earlier.contains(item));
            let is_gone = |item: &Cached| {
                !(still_named.contains(item) || has_new_page && is_of(item, FileKind::Segment))
            };
            replaced.extend(earlier.into_iter().filter(is_gone));
            if !named.is_empty() {
                self.current.insert(table, named);
            }
        }
        if !replaced.is_empty() {
            self.replaced.push_back((checkpoint, replaced));
        }
    }

    /// Takes the items that only checkpoints before `oldest` named.
    pub(super) fn take_dead(&mut self, oldest: Version) -> HashSet<Cached> {
        let dead = std::iter::from_fn(|| self.replaced.pop_front_if(|(since, _)| *since <= oldest));
        dead.flat_map(|(_, items)| items).collect()
    }
}
