//! What the rest of ingest asks of the monitor.

use std::{collections::BTreeSet, mem};

use parking_lot::Mutex;
use tailrace_model::TableId;
use tokio::sync::Notify;

#[derive(Default)]
pub(crate) struct Requests {
    wanted: Mutex<Wanted>,
    bell: Notify,
}

#[derive(Default)]
struct Wanted {
    /// Counts the requests for a catalog snapshot.
    number: u64,
    /// Set if a catalog snapshot is wanted, with the relations to which it may be limited.
    catalog: Option<Option<BTreeSet<u32>>>,
    /// Tables that have had an excluded name, each with the patterns that matched it.
    excluded: Vec<(TableId, Vec<String>)>,
    poll: bool,
}

impl Requests {
    /// Asks for a catalog snapshot, and returns the request's number.
    /// A catalog snapshot that comes with this or a higher one began later.
    pub(crate) fn request_catalog_snapshot(&self, scope: Option<BTreeSet<u32>>) -> u64 {
        let mut wanted = self.wanted.lock();
        (wanted.number, wanted.catalog) = (wanted.number + 1, Some(scope));
        self.bell.notify_one();
        wanted.number
    }

    /// Reports that a table has had a name which these patterns exclude. Returns the least number of a request whose
    /// catalog snapshot knows that.
    pub(crate) fn note_excluded(&self, table: TableId, patterns: Vec<String>) -> u64 {
        let mut wanted = self.wanted.lock();
        wanted.excluded.push((table, patterns));
        wanted.number + 1
    }

    /// Asks the monitor to look for every catalog change so far.
    pub(crate) fn request_poll(&self) {
        self.wanted.lock().poll = true;
        self.bell.notify_one();
    }

    /// Whether a poll was requested since the last call.
    pub(crate) fn take_poll(&self) -> bool {
        mem::take(&mut self.wanted.lock().poll)
    }

    /// Passes on the exclusions noted since the last call. Returns the last request's number, and its scope if it is
    /// new.
    pub(crate) fn take_catalog_request(
        &self,
        mut note_excluded: impl FnMut(TableId, Vec<String>),
    ) -> (u64, Option<Option<BTreeSet<u32>>>) {
        let mut wanted = self.wanted.lock();
        wanted.excluded.drain(..).for_each(|(table, patterns)| note_excluded(table, patterns));
        (wanted.number, wanted.catalog.take())
    }

    pub(crate) async fn next_request(&self) {
        self.bell.notified().await;
    }
}
