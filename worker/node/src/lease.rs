//! Shows that the agent lives: to backends by the heartbeat, and to ingest by a lease on the files that this node
//! still reads.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tailrace_model::{Lsn, Version};
use tailrace_proto::RenewLeaseRequest;
use tailrace_shared::{Control, HEARTBEAT};
use tokio::time::{sleep, timeout};

use crate::{ingest::Ingest, readiness::Readiness};

const RENEWAL_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct Lease {
    ingest: Ingest,
    control: Arc<Control>,
    readiness: Arc<Readiness>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    duration: Duration,
    /// `None` from when it is seen to have run out until the next renewal.
    renewed: Option<Instant>,
    /// The newest checkpoint that the node had when the lease last ran out.
    lapsed_at: Option<Version>,
    oldest: Version,
    newest: Version,
    visible_lsn: Lsn,
}

/// Tells ingest why the node has to start again, for its status. Ingest may be the cause, so it tries only once.
pub(crate) async fn report_failure(ingest: &Ingest, failure: String) {
    let request = RenewLeaseRequest { node: ingest.node.clone(), failure, ..Default::default() };
    let _ = timeout(RENEWAL_INTERVAL, ingest.client.clone().renew_lease(request)).await;
}

impl State {
    fn note_lapse(&mut self) {
        if self.renewed.take_if(|renewed| renewed.elapsed() > self.duration).is_some() {
            self.lapsed_at = Some(self.newest);
        }
    }
}

impl Lease {
    pub(crate) fn new(ingest: Ingest, control: Arc<Control>, readiness: Arc<Readiness>) -> Self {
        Self { ingest, control, readiness, state: Mutex::default() }
    }

    pub(crate) fn set_duration(&self, duration: Duration) {
        self.state.lock().duration = duration;
    }

    pub(crate) fn release_before(&self, checkpoint: Version) {
        self.state.lock().oldest = checkpoint;
    }

    /// Records the checkpoint and the position of the newest snapshot.
    pub(crate) fn show(&self, checkpoint: Version, lsn: Lsn) {
        let mut state = self.state.lock();
        state.note_lapse();
        (state.newest, state.visible_lsn) = (checkpoint, lsn);
    }

    /// Whether ingest may have deleted this checkpoint's files.
    pub(crate) fn has_lapsed(&self, checkpoint: Version) -> bool {
        let mut state = self.state.lock();
        state.note_lapse();
        state.lapsed_at >= Some(checkpoint)
    }

    /// Renews the lease and stamps the heartbeat, without end.
    pub(crate) async fn keep(self: Arc<Self>) {
        let renew = async {
            let mut address = None;
            loop {
                if address.is_none() {
                    address = self.ingest.own_address().await;
                }
                self.renew(address).await;
                let _ = timeout(RENEWAL_INTERVAL, self.readiness.changed.notified()).await;
            }
        };
        let beat = async {
            loop {
                self.control.stamp_heartbeat();
                self.readiness.update();
                sleep(HEARTBEAT).await;
            }
        };
        tokio::join!(renew, beat);
    }

    async fn renew(&self, address: Option<SocketAddr>) {
        let (asked, request) = {
            let state = self.state.lock();
            let request = RenewLeaseRequest {
                node: self.ingest.node.clone(),
                oldest_xid: state.oldest.0,
                visible_lsn: state.visible_lsn.0,
                ready: self.readiness.is_ready(),
                address: address.map(|address| address.to_string()).unwrap_or_default(),
                failure: String::new(),
            };
            (Instant::now(), request)
        };
        // The follower reports an ingest that is away.
        if self.ingest.client.clone().renew_lease(request).await.is_ok() {
            let mut state = self.state.lock();
            state.note_lapse();
            state.renewed = Some(asked);
        }
    }
}
