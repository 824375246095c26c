//! Caches a checkpoint's manifests and schemas, and fetches its small files, before the node moves to it.
//!
//! Under writes, each checkpoint names new files. Without them, a node that lost ingest just then could not
//! read the tables that it was reading a moment before, and the first query after each checkpoint would wait.

use std::{collections::HashMap, mem, sync::Arc, time::Duration};

use tailrace_model::{Lsn, TableId, Version};
use tailrace_proto::{Checkpoint, Commit, TableRoot, event::Kind};
use tailrace_shared::{Cached, ManifestName};
use tailrace_store::{Manifest, Rows, StoreError};
use tokio::{task::spawn_blocking, time::timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::cache::Fetcher;

/// How long a checkpoint that the node needs may wait for its files.
const PATIENCE: Duration = Duration::from_millis(500);

/// An event that is ready to be stored.
pub(crate) enum Step {
    Progress(Lsn),
    Polled(Lsn),
    Commit(Commit),
    /// With the names of all its pages' manifests. A table without one is gone.
    Checkpoint(Checkpoint, Vec<(TableId, Option<ManifestName>)>),
}

pub(crate) struct Prefetcher {
    fetcher: Arc<Fetcher>,
    is_first: bool,
    /// From the pages so far of the next checkpoint.
    manifests: Vec<TableRoot>,
    held: Option<(Step, AbortOnDropHandle<()>)>,
}

impl Prefetcher {
    pub(crate) fn new(fetcher: Arc<Fetcher>) -> Self {
        Self { fetcher, is_first: true, manifests: Vec::new(), held: None }
    }

    /// Passes events on, but a checkpoint only once its files are in. The commits after it go on meanwhile,
    /// unless the node cannot serve them without it, as `is_needed` says.
    pub(crate) async fn pass(&mut self, events: Vec<Kind>, is_needed: bool) -> Result<Vec<Step>, StoreError> {
        let mut passed = Vec::with_capacity(events.len());
        for event in events {
            match event {
                Kind::ProgressLsn(lsn) => passed.push(Step::Progress(Lsn(lsn))),
                Kind::PolledLsn(lsn) => passed.push(Step::Polled(Lsn(lsn))),
                Kind::Commit(commit) => passed.push(Step::Commit(commit)),
                Kind::Checkpoint(mut page) => {
                    passed.extend(self.release().await);
                    self.manifests.append(&mut page.roots);
                    if !page.continued {
                        self.hold(page)?;
                    }
                }
            }
        }
        if is_needed || self.held.as_ref().is_some_and(|(_, fetch)| fetch.is_finished()) {
            passed.extend(self.release().await);
        }
        Ok(passed)
    }

    async fn release(&mut self) -> Option<Step> {
        let (checkpoint, fetch) = self.held.take()?;
        // What is missing is fetched when it is read.
        let _ = timeout(PATIENCE, fetch).await;
        Some(checkpoint)
    }

    fn hold(&mut self, checkpoint: Checkpoint) -> Result<(), StoreError> {
        let (mut names, mut named, mut parts, mut wanted) =
            (Vec::new(), HashMap::new(), Vec::new(), Vec::new());
        for TableRoot { table_id, root: manifest } in mem::take(&mut self.manifests) {
            let table = TableId(table_id);
            let named: &mut Vec<_> = named.entry(table).or_default();
            if manifest.is_empty() {
                names.push((table, None));
                continue;
            }
            let manifest = Manifest::decode(&manifest)?;
            let (name, items) = ManifestName::of(&manifest)?;
            names.push((table, Some(name)));
            named.extend(items.iter().map(|(item, _)| *item));
            named.extend(manifest.files().map(Cached::first_of));
            parts.extend(items);
            for newest in manifest.graphs().iter().filter_map(|graph| graph.generations.last()) {
                wanted.extend(
                    newest.deltas.iter().flatten().chain([&newest.manifest]).map(|&file| Cached::Graph(file)),
                );
            }
            wanted.extend(
                manifest.rows().filter(|_| !manifest.schema.is_system()).into_iter().flat_map(small_files),
            );
        }
        let (version, fetcher, filler) =
            (Version(checkpoint.xid), self.fetcher.clone(), self.fetcher.clone());
        fetcher.cache.note_checkpoint(version, named, mem::take(&mut self.is_first));
        let fetch = tokio::spawn(async move {
            // A backend that misses one of these will fetch it, and get the error.
            let _ = tokio::join!(
                spawn_blocking(move || filler.cache.fill(parts)),
                fetcher.prefetch(wanted, version)
            );
        });
        self.held = Some((Step::Checkpoint(checkpoint, names), AbortOnDropHandle::new(fetch)));
        Ok(())
    }
}

fn small_files(rows: &Rows) -> Vec<Cached> {
    let mut wanted = Vec::from_iter(rows.dead_rows.iter().map(|&file| Cached::DeadRows(file)));
    for segment in rows.segments.iter().rev().filter(|segment| segment.is_small()) {
        wanted.extend((0..segment.extents.len() as u32).map(|extent| Cached::Extent(segment.file, extent)));
        wanted.extend(segment.index_files.iter().map(|index_file| Cached::Keys(index_file.file)));
    }
    wanted
}
