//! Fetches a checkpoint's small files before the node moves to it.
//!
//! Under writes, each checkpoint names new files. Without them, a node that lost ingest just then could not
//! read the tables that it was reading a moment before, and the first query after each checkpoint would wait.

use std::{sync::Arc, time::Duration};

use tailrace_model::TableId;
use tailrace_proto::event::Kind;
use tailrace_store::{Root, shared::Cached};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::cache::Cache;

/// Larger segments are fetched when they are read.
const MAX_SEGMENT_BYTES: u64 = 1 << 20;
/// How long a checkpoint that the node needs may wait for its files.
const PATIENCE: Duration = Duration::from_millis(500);

pub(crate) struct Prefetcher {
    cache: Arc<Cache>,
    /// The pages of a checkpoint, and the fetch of its files once the last has come.
    held: Vec<Kind>,
    fetch: Option<AbortOnDropHandle<()>>,
}

impl Prefetcher {
    pub(crate) fn new(cache: Arc<Cache>) -> Self {
        Self { cache, held: Vec::new(), fetch: None }
    }

    /// Passes events on, but a checkpoint only once its files are in. The commits after it go on meanwhile,
    /// unless the node cannot serve them without it, as `is_needed` says.
    pub(crate) async fn pass(&mut self, events: Vec<Kind>, is_needed: bool) -> Vec<Kind> {
        let mut passed = Vec::with_capacity(events.len());
        for event in events {
            let Kind::Checkpoint(page) = &event else {
                passed.push(event);
                continue;
            };
            let is_last_page = !page.continued;
            self.release(&mut passed).await;
            self.held.push(event);
            if is_last_page {
                let (cache, wanted) = (self.cache.clone(), self.small_files());
                self.fetch = Some(AbortOnDropHandle::new(tokio::spawn(cache.prefetch(wanted))));
            }
        }
        if is_needed || self.fetch.as_ref().is_some_and(AbortOnDropHandle::is_finished) {
            self.release(&mut passed).await;
        }
        passed
    }

    async fn release(&mut self, passed: &mut Vec<Kind>) {
        if let Some(fetch) = self.fetch.take() {
            // What is missing is fetched when it is read.
            let _ = timeout(PATIENCE, fetch).await;
            passed.append(&mut self.held);
        }
    }

    /// Also tells the cache which files are current.
    fn small_files(&self) -> Vec<Cached> {
        let pages = self
            .held
            .iter()
            .filter_map(|event| if let Kind::Checkpoint(page) = event { Some(page) } else { None });
        let mut wanted = Vec::new();
        for table in pages.flat_map(|page| &page.roots) {
            let root = Root::decode(&table.root).ok();
            let rows = root.as_ref().and_then(Root::rows);
            self.cache.set_current(
                TableId(table.table_id),
                rows.iter().flat_map(|rows| rows.files()).map(|name| name.id).collect(),
            );
            let Some(rows) = rows.filter(|_| root.as_ref().is_some_and(|root| !root.schema.is_system()))
            else {
                continue;
            };
            wanted.extend(rows.retired.iter().map(|&file| Cached::Retired(file)));
            for segment in rows.segments.iter().rev().filter(|segment| segment.row_bytes <= MAX_SEGMENT_BYTES)
            {
                wanted.extend(
                    (0..segment.extents.len() as u32).map(|extent| Cached::Extent(segment.file, extent)),
                );
                wanted.extend(segment.runs.iter().map(|run| Cached::Keys(run.file)));
            }
        }
        wanted
    }
}
