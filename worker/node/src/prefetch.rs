//! Caches a checkpoint's manifests and schemas, and fetches its small files, before the node moves to it.
//!
//! Under writes, each checkpoint names new files. Without them, a node that lost ingest just then could not
//! read the tables that it was reading a moment before, and the first query after each checkpoint would wait.

use std::{collections::HashMap, mem, sync::Arc, time::Duration};

use bytes::Bytes;
use tailrace_model::{Lsn, TableId, Version, graph::Graph};
use tailrace_proto::{Checkpoint, Commit, TableRoot, event::Kind};
use tailrace_shared::{Cached, GraphListName, ManifestName};
use tailrace_store::{FileKind, Manifest, Rows, StoreError, graph_file, graph_list};
use tokio::{task::spawn_blocking, time::timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::cache::{Fetcher, Owner};

/// How long a checkpoint that the node needs may wait for its files.
const PREFETCH_TIMEOUT: Duration = Duration::from_millis(500);

/// An event that is ready to be stored.
pub(crate) enum Step {
    Progress(Lsn),
    Polled(Lsn),
    Commit(Commit),
    /// With what all its pages change.
    Checkpoint(Checkpoint, Vec<Update>),
}

/// One change that a checkpoint makes. What has no name is gone.
pub(crate) enum Update {
    Table(TableId, Option<ManifestName>),
    Graphs(Option<GraphListName>),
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
        let _ = timeout(PREFETCH_TIMEOUT, fetch).await;
        Some(checkpoint)
    }

    fn hold(&mut self, checkpoint: Checkpoint) -> Result<(), StoreError> {
        let mut plan = Plan::default();
        for TableRoot { table_id, root: encoded } in mem::take(&mut self.manifests) {
            match TableId(table_id) {
                graph_list::ENCODED_ID => plan.add_graphs(&graph_list::decode(&encoded)?)?,
                table if encoded.is_empty() => plan.remove(Owner::Table(table), Update::Table(table, None)),
                table => plan.add_table(table, &Manifest::decode(&encoded)?)?,
            }
        }
        let Plan { updates, named, received, wanted } = plan;
        let (version, fetcher, filler) =
            (Version(checkpoint.xid), self.fetcher.clone(), self.fetcher.clone());
        fetcher.cache.note_checkpoint(version, named, mem::take(&mut self.is_first));
        let fetch = tokio::spawn(async move {
            // A backend that misses one of these will fetch it, and get the error.
            let _ = tokio::join!(
                spawn_blocking(move || filler.cache.fill(received)),
                fetcher.prefetch(wanted, version)
            );
        });
        self.held = Some((Step::Checkpoint(checkpoint, updates), AbortOnDropHandle::new(fetch)));
        Ok(())
    }
}

/// What a checkpoint means for shared memory and for the cache.
#[derive(Default)]
struct Plan {
    updates: Vec<Update>,
    named: HashMap<Owner, Vec<Cached>>,
    /// The items whose contents came with the checkpoint.
    received: Vec<(Cached, Bytes)>,
    /// The items to prefetch.
    wanted: Vec<Cached>,
}

impl Plan {
    fn remove(&mut self, owner: Owner, update: Update) {
        self.named.insert(owner, Vec::new());
        self.updates.push(update);
    }

    fn add_table(&mut self, table: TableId, manifest: &Manifest) -> Result<(), StoreError> {
        let (name, items) = ManifestName::of(manifest)?;
        self.updates.push(Update::Table(table, Some(name)));
        let files = manifest.rows().into_iter().flat_map(Rows::own_files);
        let named = items.iter().map(|(item, _)| *item).chain(files.map(Cached::first_of));
        self.named.insert(Owner::Table(table), named.collect());
        self.received.extend(items);
        let rows = manifest.rows().filter(|_| !manifest.schema.is_system());
        self.wanted.extend(rows.into_iter().flat_map(small_files));
        Ok(())
    }

    fn add_graphs(&mut self, graphs: &[Graph]) -> Result<(), StoreError> {
        if graphs.is_empty() {
            self.remove(Owner::Graphs, Update::Graphs(None));
            return Ok(());
        }
        let (name, contents) = GraphListName::of(graphs)?;
        self.updates.push(Update::Graphs(Some(name)));
        let named = graph_file::named_by(graphs).map(Cached::first_of).chain([Cached::GraphList(name)]);
        self.named.insert(Owner::Graphs, named.collect());
        self.received.push((Cached::GraphList(name), contents));
        for newest in graphs.iter().filter_map(|graph| graph.generations.last()) {
            let files = newest.deltas.iter().flatten().chain([&newest.manifest]);
            self.wanted.extend(files.map(|&file| Cached::File(FileKind::Graph.named(file))));
        }
        Ok(())
    }
}

fn small_files(rows: &Rows) -> Vec<Cached> {
    let mut wanted =
        Vec::from_iter(rows.dead_rows.iter().map(|&id| Cached::File(FileKind::DeadRows.named(id))));
    for segment in rows.tail.iter().rev().filter(|segment| segment.is_small()) {
        wanted.extend((0..segment.extents.len() as u32).map(|extent| Cached::Extent(segment.file, extent)));
    }
    for run in rows.indexes.iter().flat_map(|index| index.runs.iter().rev()) {
        wanted.extend(
            run.files().filter(|file| run.is_small() || file.kind == FileKind::Filter).map(Cached::File),
        );
    }
    wanted
}
