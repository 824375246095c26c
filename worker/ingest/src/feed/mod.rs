//! The commit stream: the last two checkpoints, among the commits that the write cache holds.
//!
//! Why a subscriber misses nothing unawares. It gets every commit up to a checkpoint before that checkpoint, and
//! up to a position before that position. One that has been evicted comes as `Delivery::Checkpoint`, and if the
//! checkpoints that it needs are gone too, the subscriber is told that it fell behind.

mod leases;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    mem,
    sync::Arc,
};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tailrace_model::{Lsn, TableId, Version, graph::Graph};
use tailrace_proto::{self as proto, Event, event::Kind};
use tailrace_store::{Contents, Manifest, graph_list};
use tokio::sync::watch;

pub(crate) use self::leases::{Lease, Leases};
use crate::{
    catalog::Checkpoint,
    write_cache::{PAGE_BYTES, WriteCache},
};

pub(crate) type Manifests = BTreeMap<TableId, Arc<Manifest>>;

pub(crate) struct Feed {
    cache: Arc<WriteCache>,
    state: Mutex<State>,
    /// The tables that await a copy in the published checkpoint. Only the committer uses it.
    copying: Mutex<BTreeSet<TableId>>,
    changed: watch::Sender<()>,
}

#[derive(Default)]
struct State {
    published: Option<Published>,
    /// The pages of the checkpoints, each with the last commit that comes before it.
    pages: VecDeque<(Version, proto::Checkpoint)>,
    /// How many pages have been dropped from the front.
    dropped: u64,
    announced: Announced,
    minimum_lsn: Lsn,
}

/// How far the applier has come.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Announced {
    /// The last commit that it gave to the write cache.
    pub(crate) version: Version,
    /// No commit up to here is missing.
    pub(crate) progress: Lsn,
    /// Nor is anything up to here that has to be polled for.
    pub(crate) polled: Lsn,
}

#[derive(Clone)]
pub(crate) struct Published {
    pub(crate) checkpoint: Arc<Checkpoint>,
    pub(crate) manifests: Arc<Manifests>,
    pub(crate) graphs: Arc<[Graph]>,
    /// Some table awaits its copy.
    copying: bool,
}

/// One subscriber's place in the feed.
pub(crate) struct Place {
    next_page: u64,
    had: Announced,
}

impl Feed {
    pub(crate) fn new(cache: Arc<WriteCache>) -> Self {
        Self { cache, state: Mutex::default(), copying: Mutex::default(), changed: watch::Sender::default() }
    }

    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    pub(crate) fn published(&self) -> Option<Published> {
        self.state.lock().published.clone()
    }

    /// Nodes may have served up to here before a restart.
    pub(crate) fn set_minimum_lsn(&self, lsn: Lsn) {
        self.state.lock().minimum_lsn = lsn;
    }

    pub(crate) fn minimum_lsn(&self) -> Lsn {
        self.state.lock().minimum_lsn
    }

    pub(crate) fn announce(&self, announced: Announced) {
        self.state.lock().announced = announced;
        self.changed.send_replace(());
    }

    /// Offers a checkpoint to nodes.
    ///
    /// Only the committer calls this, with the tables that have `changed` since it last did, and the `graphs` if
    /// they have.
    pub(crate) fn publish(
        &self,
        checkpoint: Checkpoint,
        manifests: &Manifests,
        changed: BTreeSet<TableId>,
        graphs: Option<Arc<[Graph]>>,
    ) -> Result<()> {
        let earlier = self.published().map(|earlier| earlier.checkpoint.version);
        let changed = if earlier.is_some() { changed } else { manifests.keys().copied().collect() };
        let changed: Vec<_> = changed.into_iter().map(|table| (table, manifests.get(&table))).collect();
        let copying = self.note_copies(&changed);
        // The first has no subscribers yet.
        let pages = earlier
            .map(|_| pages(&checkpoint, copying, graphs.as_deref(), changed.iter().copied()))
            .transpose()?;
        self.cache.commits.set_flushed(checkpoint.version);
        // The commits since the earlier checkpoint stay, for subscribers that are a little behind.
        let kept_after = earlier.unwrap_or(checkpoint.version);

        let mut state = self.state.lock();
        let stale = state.pages.iter().take_while(|(_, page)| page.xid < kept_after.0).count();
        state.pages.drain(..stale);
        state.dropped += stale as u64;
        let after = state.announced.version;
        state.pages.extend(pages.into_iter().flatten().map(|page| (after, page)));
        let (mut shared, earlier_graphs) =
            state.published.take().map(|earlier| (earlier.manifests, earlier.graphs)).unwrap_or_default();
        let graphs = graphs.unwrap_or(earlier_graphs);
        // This copies the map only while someone else is reading it.
        let own = Arc::make_mut(&mut shared);
        for (table, manifest) in changed {
            match manifest {
                Some(manifest) => own.insert(table, manifest.clone()),
                None => own.remove(&table),
            };
        }
        state.published =
            Some(Published { checkpoint: Arc::new(checkpoint), manifests: shared, graphs, copying });
        drop(state);
        self.changed.send_replace(());
        self.cache.commits.forget_through(kept_after);
        Ok(())
    }

    /// True if some table awaits its copy.
    fn note_copies(&self, changed: &[(TableId, Option<&Arc<Manifest>>)]) -> bool {
        let mut copying = self.copying.lock();
        for (table, manifest) in changed {
            match manifest.map(|manifest| &manifest.contents) {
                Some(Contents::Copying(_)) => copying.insert(*table),
                _ => copying.remove(table),
            };
        }
        !copying.is_empty()
    }

    /// The checkpoint to begin with, the place after it, and the least position that a node may serve.
    pub(crate) fn subscribe(&self) -> Option<(Published, Place, Lsn)> {
        let state = self.state.lock();
        let published = state.published.clone()?;
        let place = Place {
            next_page: state.dropped + state.pages.len() as u64,
            had: Announced { version: published.checkpoint.version, ..Announced::default() },
        };
        Some((published, place, state.minimum_lsn.max(state.announced.progress)))
    }

    /// The next page of events. Empty if there is nothing new. After an error, the subscriber must begin again.
    pub(crate) fn read(&self, place: &mut Place) -> Result<Vec<Event>> {
        let (mut events, mut room) = (Vec::new(), PAGE_BYTES);
        let event = |kind| Event { kind: Some(kind) };
        while room > 0 {
            let state = self.state.lock();
            let at = place.next_page.checked_sub(state.dropped).context("the node fell behind")?;
            let (page, announced) = (state.pages.get(at as usize).cloned(), state.announced);
            drop(state);

            let through = page.as_ref().map_or(announced.version, |(after, _)| *after);
            let commits = self.cache.commits.stream(place.had.version, through, &mut room)?;
            place.had.version = commits.last().map_or(place.had.version, |last| Version(last.xid));
            events.extend(commits.into_iter().map(Kind::Commit).map(event));
            if room == 0 && place.had.version < through {
                break;
            }
            if let Some((_, page)) = page {
                room = room.saturating_sub(page.roots.iter().map(|table| table.root.len()).sum());
                place.next_page += 1;
                events.push(event(Kind::Checkpoint(page)));
                continue;
            }
            if announced.progress > place.had.progress {
                place.had.progress = announced.progress;
                events.push(event(Kind::ProgressLsn(announced.progress.0)));
            }
            if announced.polled > place.had.polled {
                place.had.polled = announced.polled;
                events.push(event(Kind::PolledLsn(announced.polled.0)));
            }
            break;
        }
        Ok(events)
    }
}

impl Published {
    /// This checkpoint, in pages, for a node that has nothing.
    pub(crate) fn events(&self) -> Result<Vec<Kind>> {
        let manifests = self.manifests.iter().map(|(table, manifest)| (*table, Some(manifest)));
        let graphs = Some(&*self.graphs).filter(|graphs| !graphs.is_empty());
        Ok(pages(&self.checkpoint, self.copying, graphs, manifests)?
            .into_iter()
            .map(Kind::Checkpoint)
            .collect())
    }
}

/// Encodes a checkpoint with these graphs and tables. A table without a manifest is gone.
fn pages<'a>(
    checkpoint: &Checkpoint,
    copying: bool,
    graphs: Option<&[Graph]>,
    tables: impl Iterator<Item = (TableId, Option<&'a Arc<Manifest>>)>,
) -> Result<Vec<proto::Checkpoint>> {
    let page = |manifests, continued| proto::Checkpoint {
        xid: checkpoint.version.0,
        lsn: checkpoint.lsn.0,
        catalog_xid: checkpoint.catalog_version.0,
        ready: checkpoint.ready,
        copying,
        roots: manifests,
        continued,
    };
    let (mut pages, mut manifests, mut bytes) = (Vec::new(), Vec::new(), 0);
    let graphs = graphs.map(|graphs| (graph_list::ENCODED_ID, graph_list::encode(graphs)));
    let tables = tables.map(|(table, manifest)| (table, manifest.map_or(Ok(Vec::new()), |it| it.encode())));
    for (table, manifest) in graphs.into_iter().chain(tables) {
        if bytes >= PAGE_BYTES {
            pages.push(page(mem::take(&mut manifests), true));
            bytes = 0;
        }
        let manifest = manifest?;
        bytes += manifest.len();
        manifests.push(proto::TableRoot { table_id: table.0, root: manifest.into() });
    }
    pages.push(page(manifests, false));
    Ok(pages)
}

#[cfg(test)]
mod tests;
