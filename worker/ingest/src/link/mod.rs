//! The link to the primary: what the tasks in `primary` know of it, and what the rest of ingest asks of them.

mod burst;
mod lag;
mod listings;
mod requests;
mod slot_guard;
mod wire_format;

use std::{
    mem,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use parking_lot::Mutex;
use tailrace_model::Lsn;
use tailrace_source::Witness;
use tokio::sync::Notify;

use self::{burst::Burst, listings::Listings, requests::Requests, wire_format::StreamFormat};
pub(crate) use self::{lag::Lag, listings::ListingRequest, slot_guard::SlotGuard};

/// One epoch's link.
#[derive(Default)]
pub(crate) struct Link {
    stream: Mutex<StreamState>,
    primary_lsn: AtomicU64,
    pub(crate) monitor: Requests,
    pub(crate) listings: Listings,
    pub(crate) burst: Burst,
    /// From the monitor, for the gate.
    pub(crate) witnesses: Mutex<Arc<[Witness]>>,
    /// Asks the log writer to close its stream, and check the primary again.
    pub(crate) disconnect: Notify,
    pub(crate) format: StreamFormat,
}

/// Only the log writer changes it.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum StreamState {
    #[default]
    Closed,
    /// The stream flows, but is not yet known to continue the log.
    Open,
    /// The stream continues the log, on this timeline.
    Following(u32),
}

impl Link {
    /// Returns the state before.
    pub(crate) fn set_stream(&self, state: StreamState) -> StreamState {
        mem::replace(&mut self.stream.lock(), state)
    }

    pub(crate) fn is_connected(&self) -> bool {
        *self.stream.lock() != StreamState::Closed
    }

    /// The primary's timeline, while the stream is known to continue the log.
    pub(crate) fn followed_timeline(&self) -> Option<u32> {
        match *self.stream.lock() {
            StreamState::Following(timeline) => Some(timeline),
            StreamState::Closed | StreamState::Open => None,
        }
    }

    /// The primary's position at the monitor's last poll, or zero before the first.
    pub(crate) fn primary_lsn(&self) -> Lsn {
        Lsn(self.primary_lsn.load(Ordering::SeqCst))
    }

    pub(crate) fn set_primary_lsn(&self, lsn: Lsn) {
        self.primary_lsn.store(lsn.0, Ordering::SeqCst);
    }
}
