//! Whether clients should be sent here: the node answers, is within `maxLag`, and is not stopping.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use parking_lot::Mutex;
use tailrace_model::Lsn;
use tailrace_proto::{EventBatch, event::Kind};
use tailrace_shared::Control;
use tokio::{sync::Notify, time::sleep};
use tokio_util::sync::CancellationToken;
use tracing::info;

use crate::{ingest::Ingest, lag::Lag, metrics::Metrics};

/// Ingest asks for the primary's position once a second, so under writes it moves within this time.
const QUIET: Duration = Duration::from_millis(1500);
const OUTAGE_CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Readiness {
    control: Arc<Control>,
    flag: Arc<AtomicBool>,
    metrics: Arc<Metrics>,
    shutdown: CancellationToken,
    state: Mutex<State>,
    pub(crate) changed: Notify,
}

#[derive(Default)]
struct State {
    lag: Lag,
    max_lag: Duration,
    is_too_far_behind: bool,
}

impl Readiness {
    pub(crate) fn new(
        control: Arc<Control>,
        flag: Arc<AtomicBool>,
        metrics: Arc<Metrics>,
        shutdown: CancellationToken,
    ) -> Self {
        Self { control, flag, metrics, shutdown, state: Mutex::default(), changed: Notify::new() }
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.flag.load(Relaxed)
    }

    pub(crate) fn set_max_lag(&self, max_lag: Duration) {
        self.state.lock().max_lag = max_lag;
    }

    pub(crate) fn observe(&self, batch: &EventBatch) {
        let (lag, now, clock) = (&mut self.state.lock().lag, Instant::now(), SystemTime::now());
        for event in &batch.events {
            if let Some(Kind::Commit(commit)) = &event.kind {
                lag.record_commit(commit, now, clock);
            }
        }
        lag.record_primary_lsn(Lsn(batch.primary_lsn), now);
        lag.record_ingest_lag(Duration::from_millis(batch.behind_millis));
    }

    pub(crate) fn show(&self, lsn: Lsn) {
        self.state.lock().lag.show(lsn);
        self.update();
    }

    pub(crate) fn update(&self) {
        // Held to the end, or a slower caller could put back what was true before.
        let mut state = self.state.lock();
        let (serving, lag) = (self.control.is_fresh(), state.lag.at(Instant::now()));
        let is_too_far_behind = lag > state.max_lag;
        match (std::mem::replace(&mut state.is_too_far_behind, is_too_far_behind), is_too_far_behind) {
            (false, true) => info!("the node is more than maxLag behind the primary, so it is not ready"),
            (true, false) => info!("the node is within maxLag again"),
            _ => {}
        }
        let ready = serving && !is_too_far_behind && !self.shutdown.is_cancelled();
        self.metrics.serving.set(serving.into());
        self.metrics.lag.set(lag.as_secs_f64());
        self.metrics.ready.set(ready.into());
        if self.flag.swap(ready, Relaxed) != ready {
            self.changed.notify_one();
        }
    }

    /// Stops counting lag while the primary is down. No node can get what it wrote just before, and counting that
    /// would take them all out of service when they are needed most.
    pub(crate) async fn discount_primary_outages(self: Arc<Self>, ingest: Ingest) {
        let is_stuck = || self.state.lock().lag.quiet_for(Instant::now()).is_some_and(|quiet| quiet > QUIET);
        loop {
            sleep(OUTAGE_CHECK_INTERVAL).await;
            if is_stuck() && ingest.has_lost_the_primary().await && is_stuck() {
                self.state.lock().lag.forget();
            }
        }
    }
}
