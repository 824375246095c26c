//! Requests to copy tables again.
//!
//! Why each request causes one copy, across restarts. Storage ids only rise. A request takes a new one and
//! is stored with it, and a table has met the request exactly when its last copy has a higher one.
//!
//! Why cancelling is safe at any moment. One synced write replaces the request by a record that wants no table.
//! What is to be copied follows from the stored records alone, so a restart agrees with it. Old rows get every
//! change until a swap, which the applier makes whole or not at all: a table is right whichever comes first.

use std::{
    collections::{BTreeMap, HashMap},
    sync::atomic::{AtomicBool, Ordering},
};

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use tailrace_model::{StorageId, TableId};
use tailrace_store::{Contents, Manifest};

use crate::feed::Manifests;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Resync {
    pub(crate) after: StorageId,
    pub(crate) tables: Vec<TableId>,
    #[serde(default)]
    pub(crate) cancelled: bool,
}

impl Resync {
    pub(crate) fn is_met_by(&self, manifest: &Manifest) -> bool {
        manifest.contents == Contents::Excluded || manifest.rows().is_some_and(|rows| rows.copy > self.after)
    }

    /// A table that was dropped needs no copy.
    pub(crate) fn is_complete(&self, manifests: &Manifests) -> bool {
        self.tables.iter().filter_map(|table| manifests.get(table)).all(|manifest| self.is_met_by(manifest))
    }
}

/// By request id.
pub(crate) type ResyncRequests = BTreeMap<String, Resync>;

pub(crate) struct Resyncs {
    requests: Mutex<ResyncRequests>,
    /// A flag, since mail would be lost with an epoch that is ending.
    changed: AtomicBool,
}

impl Resyncs {
    pub(crate) fn new(requests: ResyncRequests) -> Self {
        Self { requests: Mutex::new(requests), changed: AtomicBool::new(false) }
    }

    /// Locks the requests. After an edit, call [`Self::note_change`].
    pub(crate) fn lock(&self) -> MutexGuard<'_, ResyncRequests> {
        self.requests.lock()
    }

    pub(crate) fn note_change(&self) {
        self.changed.store(true, Ordering::SeqCst);
    }

    /// Whether a request has come or gone since the last call.
    pub(crate) fn take_change(&self) -> bool {
        self.changed.swap(false, Ordering::SeqCst)
    }

    /// For each table, the `after` of every request that names it.
    pub(crate) fn by_table(&self) -> HashMap<TableId, Vec<StorageId>> {
        let mut wanted = HashMap::<_, Vec<_>>::new();
        for request in self.requests.lock().values() {
            request.tables.iter().for_each(|table| wanted.entry(*table).or_default().push(request.after));
        }
        wanted
    }
}
