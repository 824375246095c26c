//! The commit stream: the last published checkpoint, and the events since the one before it.
//!
//! The memtables' limit bounds what lies between two checkpoints, and so bounds the feed.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use anyhow::Result;
use parking_lot::Mutex;
use tailrace_model::{Lsn, TableId, Xid};
use tailrace_proto::{self as proto, Delivery, Event, event::Kind};
use tailrace_store::{Contents, Root};
use tokio::sync::watch;

use crate::checkpoint::Checkpoint;

/// A message to a node holds about this much, or one larger item.
pub(crate) const PAGE_BYTES: usize = 1 << 20;

pub(crate) type Roots = BTreeMap<TableId, Arc<Root>>;

#[derive(Default)]
pub(crate) struct Feed {
    state: Mutex<State>,
    changed: watch::Sender<()>,
}

#[derive(Default)]
struct State {
    published: Option<Published>,
    events: VecDeque<Kind>,
    /// How many events have been dropped from the front.
    dropped: u64,
    /// No commit up to here is missing from `events`.
    progress: Lsn,
    /// Nor is anything up to here that has to be polled for.
    polled: Lsn,
    minimum_lsn: Lsn,
}

#[derive(Clone)]
pub(crate) struct Published {
    pub(crate) checkpoint: Arc<Checkpoint>,
    pub(crate) roots: Arc<Roots>,
}

/// One subscriber's place in the feed.
pub(crate) struct Place {
    next: u64,
    /// Events up to this version are in the checkpoint that it began with.
    began_at: Xid,
    progress: Lsn,
    polled: Lsn,
}

pub(crate) struct FellBehind;

impl Feed {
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

    pub(crate) fn push(&self, commits: impl IntoIterator<Item = proto::Commit>, progress: Lsn, polled: Lsn) {
        let mut state = self.state.lock();
        state.events.extend(commits.into_iter().map(Kind::Commit));
        (state.progress, state.polled) = (progress, polled);
        drop(state);
        self.changed.send_replace(());
    }

    /// Only the committer calls this.
    pub(crate) fn publish(&self, checkpoint: Checkpoint, roots: Roots) -> Result<()> {
        let earlier = self.published();
        let published = Published { checkpoint: Arc::new(checkpoint), roots: Arc::new(roots) };
        let events = published
            .events_since(&earlier.as_ref().map(|earlier| earlier.roots.clone()).unwrap_or_default())?;
        let mut state = self.state.lock();
        // The commits since the earlier checkpoint stay, for subscribers that are a little behind.
        let stale = earlier.map_or(0, |earlier| {
            state.events.iter().take_while(|event| xid_of(event) <= earlier.checkpoint.xid).count()
        });
        state.events.drain(..stale);
        state.dropped += stale as u64;
        state.events.extend(events);
        state.published = Some(published);
        drop(state);
        self.changed.send_replace(());
        Ok(())
    }

    /// The checkpoint to begin with, the place after it, and the least position that a node may serve.
    pub(crate) fn subscribe(&self) -> Option<(Published, Place, Lsn)> {
        let state = self.state.lock();
        let published = state.published.clone()?;
        let place = Place {
            next: state.dropped,
            began_at: published.checkpoint.xid,
            progress: Lsn(0),
            polled: Lsn(0),
        };
        Some((published, place, state.minimum_lsn.max(state.progress)))
    }

    /// The next page of events. Empty if there is nothing new.
    pub(crate) fn read(&self, place: &mut Place) -> Result<Vec<Event>, FellBehind> {
        let state = self.state.lock();
        let start = place.next.checked_sub(state.dropped).ok_or(FellBehind)? as usize;
        let (mut page, mut bytes) = (Vec::new(), 0);
        for event in state.events.range(start..) {
            if bytes >= PAGE_BYTES {
                return Ok(page);
            }
            place.next += 1;
            if xid_of(event) > place.began_at {
                let event = match event {
                    Kind::Commit(commit) if commit.delivery() == Delivery::Fetch => {
                        Kind::Commit(proto::Commit { extents: Vec::new(), ..*commit })
                    }
                    other => other.clone(),
                };
                bytes += event.encoded_len();
                page.push(Event { kind: Some(event) });
            }
        }
        if state.progress > place.progress {
            place.progress = state.progress;
            page.push(Event { kind: Some(Kind::ProgressLsn(state.progress.0)) });
        }
        if state.polled > place.polled {
            place.polled = state.polled;
            page.push(Event { kind: Some(Kind::PolledLsn(state.polled.0)) });
        }
        Ok(page)
    }

    pub(crate) fn extents(&self, xid: Xid) -> Option<Vec<proto::Extent>> {
        self.state.lock().events.iter().rev().find_map(|event| match event {
            Kind::Commit(commit) if commit.xid == xid.0 && commit.delivery() != Delivery::Checkpoint => {
                Some(commit.extents.clone())
            }
            _ => None,
        })
    }
}

fn xid_of(event: &Kind) -> Xid {
    match event {
        Kind::Commit(commit) => Xid(commit.xid),
        Kind::Checkpoint(checkpoint) => Xid(checkpoint.xid),
        Kind::ProgressLsn(_) | Kind::PolledLsn(_) => Xid(0),
    }
}

impl Published {
    /// This checkpoint, in pages, for a node that has the `earlier` roots.
    pub(crate) fn events_since(&self, earlier: &Roots) -> Result<Vec<Kind>> {
        let page = |roots, continued| {
            Kind::Checkpoint(proto::Checkpoint {
                xid: self.checkpoint.xid.0,
                lsn: self.checkpoint.lsn.0,
                catalog_xid: self.checkpoint.catalog_xid.0,
                ready: self.checkpoint.ready,
                copying: self.roots.values().any(|root| matches!(root.contents, Contents::Copying(_))),
                roots,
                continued,
            })
        };
        let gone = earlier.keys().filter(|table| !self.roots.contains_key(table)).map(|table| (table, None));
        let changed = self
            .roots
            .iter()
            .filter(|(table, root)| !earlier.get(table).is_some_and(|old| Arc::ptr_eq(old, root)));
        let (mut pages, mut roots, mut bytes) = (Vec::new(), Vec::new(), 0);
        for (table, root) in gone.chain(changed.map(|(table, root)| (table, Some(root)))) {
            if bytes >= PAGE_BYTES {
                pages.push(page(std::mem::take(&mut roots), true));
                bytes = 0;
            }
            let root = root.map(|root| root.encode()).transpose()?.unwrap_or_default();
            bytes += root.len();
            roots.push(proto::TableRoot { table_id: table.0, root: root.into() });
        }
        pages.push(page(roots, false));
        Ok(pages)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn commit(feed: &Feed, xid: u64) {
        feed.push([proto::Commit { xid, ..Default::default() }], Lsn(xid * 10), Lsn(0));
    }

    fn checkpoint(feed: &Feed, xid: u64) {
        feed.publish(Checkpoint { xid: Xid(xid), ..Checkpoint::default() }, Roots::new()).unwrap();
    }

    fn read(feed: &Feed, place: &mut Place) -> Option<String> {
        let describe = |event: Event| match event.kind.unwrap() {
            Kind::Commit(commit) => format!("commit {}, ", commit.xid),
            Kind::Checkpoint(checkpoint) => format!("checkpoint {}, ", checkpoint.xid),
            Kind::ProgressLsn(lsn) | Kind::PolledLsn(lsn) => format!("at {lsn}"),
        };
        Some(feed.read(place).ok()?.into_iter().map(describe).collect())
    }

    #[test]
    fn a_subscriber_gets_each_commit_after_its_checkpoint_or_is_told_it_fell_behind() {
        let feed = Feed::default();
        assert!(feed.subscribe().is_none());
        (1..=3).for_each(|xid| commit(&feed, xid));
        checkpoint(&feed, 2);
        let [mut quick, mut slow] = [(); 2].map(|()| feed.subscribe().unwrap().1);
        assert_eq!(read(&feed, &mut quick).unwrap(), "commit 3, at 30");
        assert_eq!(read(&feed, &mut quick).unwrap(), "");

        commit(&feed, 4);
        checkpoint(&feed, 4);
        assert_eq!(read(&feed, &mut quick).unwrap(), "commit 4, checkpoint 4, at 40");
        commit(&feed, 5);
        checkpoint(&feed, 5);
        assert_eq!(read(&feed, &mut slow), None);
    }
}
