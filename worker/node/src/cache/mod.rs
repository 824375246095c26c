//! The caches whose items are files in the shared folder: manifests, schemas and extents. See docs/caches.md.
//!
//! An item is in its cache's index exactly while its file has its name, since both change under the indexes' lock.

mod fetcher;
mod index;
mod promotion;
mod remote;
mod replaced;

use std::{
    collections::HashMap,
    fs, io,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use anyhow::{Context, Result};
use bytes::Bytes;
pub(crate) use fetcher::Fetcher;
use parking_lot::Mutex;
pub(crate) use replaced::Owner;
use tailrace_model::{Settings, Version};
use tailrace_shared::{CacheKind, Cached, Control, Counters, Paths};

use self::{
    index::{CacheIndex, space_for},
    replaced::Replaced,
};
use crate::postgres::NodeDir;

pub(crate) struct Cache {
    paths: Paths,
    node_dir: Arc<NodeDir>,
    control: Arc<Control>,
    indexes: Mutex<HashMap<CacheKind, CacheIndex>>,
    replaced: Mutex<Replaced>,
    temporary_files: AtomicU64,
}

impl Cache {
    pub(crate) fn new(paths: Paths, node_dir: Arc<NodeDir>, control: Arc<Control>) -> Self {
        Self {
            paths,
            node_dir,
            control,
            indexes: Mutex::default(),
            replaced: Mutex::default(),
            temporary_files: AtomicU64::new(0),
        }
    }

    fn resize(&self, settings: &Settings) -> Result<()> {
        for (kind, size) in [
            (CacheKind::Manifests, settings.root_cache_size),
            (CacheKind::Schemas, settings.schema_cache_size),
            (CacheKind::TableIds, settings.table_id_cache_size),
            (CacheKind::Extents, settings.extent_cache_size),
        ] {
            self.counters(kind).capacity.store(size.0, Relaxed);
        }
        self.remove_from_each(|index| index.make_room(0, self.control.usage(), self.control.beat()))
    }

    fn counters(&self, kind: CacheKind) -> &Counters {
        self.control.usage().of(kind)
    }

    fn contains(&self, item: Cached) -> bool {
        self.indexes.lock().get(&item.kind()).is_some_and(|index| index.contains(item))
    }

    /// Stores the items that came with a checkpoint, until they take half of their cache. It blocks.
    pub(crate) fn fill(&self, items: Vec<(Cached, Bytes)>) -> Result<()> {
        let mut filled = HashMap::<CacheKind, u64>::new();
        for (item, contents) in items.into_iter().filter(|(item, _)| !self.contains(*item)) {
            let filled = filled.entry(item.kind()).or_default();
            *filled += space_for(contents.len());
            if *filled <= self.counters(item.kind()).capacity.load(Relaxed) / 2 {
                self.store(item, &contents)?;
            }
        }
        Ok(())
    }

    fn store(&self, item: Cached, contents: &[u8]) -> Result<()> {
        let temporary =
            self.node_dir.shared_dir().join(format!("draft-{}", self.temporary_files.fetch_add(1, Relaxed)));
        let stored =
            self.write(&temporary, contents).and_then(|()| self.admit(item, contents.len(), &temporary));
        if !matches!(stored, Ok(true)) {
            let _ = fs::remove_file(temporary);
        }
        stored.map(drop).context("cannot write to the node's cache")
    }

    fn write(&self, temporary: &Path, contents: &[u8]) -> Result<()> {
        match fs::write(temporary, contents) {
            Err(error)
                if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) =>
            {
                self.remove_from_each(|index| index.evict_half(self.control.usage(), self.control.beat()))?;
                fs::write(temporary, contents)?;
            }
            written => written?,
        }
        self.node_dir.give_to_server(temporary)
    }

    /// Gives a temporary file the item's name, after making room. Returns false if another copy came first.
    fn admit(&self, item: Cached, length: usize, temporary: &Path) -> Result<bool> {
        let mut indexes = self.indexes.lock();
        let index = indexes.entry(item.kind()).or_insert_with(|| CacheIndex::new(item.kind()));
        if index.contains(item) {
            return Ok(false);
        }
        let (usage, beat, bytes) = (self.control.usage(), self.control.beat(), space_for(length));
        self.delete(index.make_room(bytes, usage, beat))?;
        index.admit(item, bytes, usage, beat);
        if let Err(error) = fs::rename(temporary, self.paths.cached(item)) {
            index.discard(|other| other == item, usage);
            return Err(error.into());
        }
        Ok(true)
    }

    /// Records which items a checkpoint names. See [`Replaced::note`].
    pub(crate) fn note_checkpoint(
        &self,
        checkpoint: Version,
        tables: HashMap<Owner, Vec<Cached>>,
        all: bool,
    ) {
        self.replaced.lock().note(checkpoint, tables, all);
    }

    /// Deletes what only the checkpoints before this one named.
    pub(crate) fn release_before(&self, checkpoint: Version) -> Result<()> {
        let dead = self.replaced.lock().take_dead(checkpoint);
        if dead.is_empty() {
            return Ok(());
        }
        let is_dead = |item: Cached| dead.contains(&item.file().map_or(item, Cached::first_of));
        self.remove_from_each(|index| index.discard(is_dead, self.control.usage()))
    }

    fn remove_from_each(&self, choose: impl Fn(&mut CacheIndex) -> Vec<Cached>) -> Result<()> {
        self.indexes.lock().values_mut().try_for_each(|index| self.delete(choose(index)))
    }

    fn delete(&self, items: Vec<Cached>) -> Result<()> {
        for item in items {
            fs::remove_file(self.paths.cached(item)).context("cannot delete from the node's cache")?;
            self.control.usage().note_removal(item);
        }
        Ok(())
    }
}
