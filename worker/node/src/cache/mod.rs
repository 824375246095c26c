//! The caches whose items are files in the shared folder: manifests, schemas and extents. See docs/caches.md.
//!
//! An item is on its shelf exactly while its file has its name, since both change under the shelves' lock.

mod fetcher;
mod replaced;
mod shelf;
mod source;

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
    replaced::Replaced,
    shelf::{Shelf, space_for},
};
use crate::postgres::Home;

pub(crate) struct Cache {
    paths: Paths,
    home: Arc<Home>,
    control: Arc<Control>,
    shelves: Mutex<HashMap<CacheKind, Shelf>>,
    replaced: Mutex<Replaced>,
    drafts: AtomicU64,
}

impl Cache {
    pub(crate) fn new(paths: Paths, home: Arc<Home>, control: Arc<Control>) -> Self {
        Self {
            paths,
            home,
            control,
            shelves: Mutex::default(),
            replaced: Mutex::default(),
            drafts: AtomicU64::new(0),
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
        self.on_each_shelf(|shelf| shelf.make_room(0, self.control.usage(), self.control.beat()))
    }

    fn counters(&self, kind: CacheKind) -> &Counters {
        self.control.usage().of(kind)
    }

    fn contains(&self, item: Cached) -> bool {
        self.shelves.lock().get(&item.kind()).is_some_and(|shelf| shelf.contains(item))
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
        let draft = self.home.shared_dir().join(format!("draft-{}", self.drafts.fetch_add(1, Relaxed)));
        let stored = self.write(&draft, contents).and_then(|()| self.admit(item, contents.len(), &draft));
        if !matches!(stored, Ok(true)) {
            let _ = fs::remove_file(draft);
        }
        stored.map(drop).context("cannot write to the node's cache")
    }

    fn write(&self, draft: &Path, contents: &[u8]) -> Result<()> {
        match fs::write(draft, contents) {
            Err(error)
                if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) =>
            {
                self.on_each_shelf(|shelf| shelf.evict_half(self.control.usage(), self.control.beat()))?;
                fs::write(draft, contents)?;
            }
            written => written?,
        }
        self.home.give_to_server(draft)
    }

    /// False if another copy came first.
    fn admit(&self, item: Cached, length: usize, draft: &Path) -> Result<bool> {
        let mut shelves = self.shelves.lock();
        let shelf = shelves.entry(item.kind()).or_insert_with(|| Shelf::new(item.kind()));
        if shelf.contains(item) {
            return Ok(false);
        }
        let (usage, beat, bytes) = (self.control.usage(), self.control.beat(), space_for(length));
        self.delete(shelf.make_room(bytes, usage, beat))?;
        shelf.admit(item, bytes, usage, beat);
        if let Err(error) = fs::rename(draft, self.paths.cached(item)) {
            shelf.discard(|other| other == item, usage);
            return Err(error.into());
        }
        Ok(true)
    }

    /// Says what the manifests of a checkpoint name. See [`Replaced::note`].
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
        self.on_each_shelf(|shelf| shelf.discard(is_dead, self.control.usage()))
    }

    fn on_each_shelf(&self, take_off: impl Fn(&mut Shelf) -> Vec<Cached>) -> Result<()> {
        self.shelves.lock().values_mut().try_for_each(|shelf| self.delete(take_off(shelf)))
    }

    fn delete(&self, items: Vec<Cached>) -> Result<()> {
        for item in items {
            fs::remove_file(self.paths.cached(item)).context("cannot delete from the node's cache")?;
            self.control.usage().note_removal(item);
        }
        Ok(())
    }
}
