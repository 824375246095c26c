//! Caches a checkpoint's roots and schemas, and fetches its small files, before the node moves to it.
//!
//! Under writes, each checkpoint names new files. Without them, a node that lost ingest just then could not
//! read the tables that it was reading a moment before, and the first query after each checkpoint would wait.

use std::{collections::HashMap, mem, sync::Arc, time::Duration};

use tailrace_model::{Lsn, TableId, Xid};
use tailrace_proto::{Checkpoint, Commit, TableRoot, event::Kind};
use tailrace_store::{
    Root, Rows, StoreError,
    shared::{Cached, RootName},
};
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
    /// With the names of all its pages' roots. A table without one is gone.
    Checkpoint(Checkpoint, Vec<(TableId, Option<RootName>)>),
}

pub(crate) struct Prefetcher {
    fetcher: Arc<Fetcher>,
    is_first: bool,
    /// From the pages so far of the next checkpoint.
    roots: Vec<TableRoot>,
    held: Option<(Step, AbortOnDropHandle<()>)>,
}

impl Prefetcher {
    pub(crate) fn new(fetcher: Arc<Fetcher>) -> Self {
        Self { fetcher, is_first: true, roots: Vec::new(), held: None }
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
                    self.roots.append(&mut page.roots);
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
        for TableRoot { table_id, root } in mem::take(&mut self.roots) {
            let table = TableId(table_id);
            let named: &mut Vec<_> = named.entry(table).or_default();
            if root.is_empty() {
                names.push((table, None));
                continue;
            }
            let root = Root::decode(&root)?;
            let (name, items) = RootName::of(&root)?;
            names.push((table, Some(name)));
            named.extend(items.iter().map(|(item, _)| *item));
            named.extend(root.files().map(Cached::first_of));
            parts.extend(items);
            for newest in root.graphs().iter().filter_map(|graph| graph.generations.last()) {
                wanted.extend(
                    newest.deltas.iter().flatten().chain([&newest.manifest]).map(|&file| Cached::Graph(file)),
                );
            }
            wanted.extend(root.rows().filter(|_| !root.schema.is_system()).into_iter().flat_map(small_files));
        }
        let (xid, fetcher, filler) = (Xid(checkpoint.xid), self.fetcher.clone(), self.fetcher.clone());
        fetcher.cache.note_checkpoint(xid, named, mem::take(&mut self.is_first));
        let fetch = tokio::spawn(async move {
            // A backend that misses one of these will fetch it, and get the error.
            let _ =
                tokio::join!(spawn_blocking(move || filler.cache.fill(parts)), fetcher.prefetch(wanted, xid));
        });
        self.held = Some((Step::Checkpoint(checkpoint, names), AbortOnDropHandle::new(fetch)));
        Ok(())
    }
}

fn small_files(rows: &Rows) -> Vec<Cached> {
    let mut wanted = Vec::from_iter(rows.retired.iter().map(|&file| Cached::Retired(file)));
    for segment in rows.segments.iter().rev().filter(|segment| segment.is_small()) {
        wanted.extend((0..segment.extents.len() as u32).map(|extent| Cached::Extent(segment.file, extent)));
        wanted.extend(segment.runs.iter().map(|run| Cached::Keys(run.file)));
    }
    wanted
}
