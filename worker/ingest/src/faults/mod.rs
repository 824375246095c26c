//! What is wrong at the moment: each fault's state, metric and remedy. docs/faults.md lists them.

mod failure;
mod gap;

use std::{collections::BTreeMap, time::Instant};

use parking_lot::Mutex;
use prometheus::{IntCounterVec, IntGaugeVec};
use serde::{Deserialize, Serialize};
use tailrace_client::PgError;
use tailrace_model::Problem;
use tokio::sync::Notify;
use tracing::{info, warn};

pub(crate) use self::{
    failure::{Failure, Fatal, Recovery, disk_full, outage},
    gap::Gap,
};

/// The most pressing comes first. The names are public: they are labels, and in the status.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Fault {
    DiskFull,
    ObjectStoreUnavailable,
    IngestFailed,
    PrimarySilent,
    PrimaryUnreachable,
    PrimaryRefused,
    CatalogUnreadable,
    HistoryChanged,
    SetupAltered,
    VolumeLost,
    SlotGivenUp,
    SlotLost,
    PublicationLost,
    ChangeUnsendable,
    LoginRefused,
    FileDamaged,
    LogTorn,
}

impl Fault {
    pub(crate) const OF_THE_CONNECTION: [Self; 3] =
        [Self::PrimarySilent, Self::PrimaryUnreachable, Self::PrimaryRefused];
    pub(crate) const OF_A_GAP: [Self; 7] = [
        Self::HistoryChanged,
        Self::SetupAltered,
        Self::VolumeLost,
        Self::SlotGivenUp,
        Self::SlotLost,
        Self::PublicationLost,
        Self::ChangeUnsendable,
    ];
    pub(crate) const OF_AN_EPOCH: [Self; 3] =
        [Self::DiskFull, Self::ObjectStoreUnavailable, Self::IngestFailed];
    const OTHERS: [Self; 4] = [Self::CatalogUnreadable, Self::LoginRefused, Self::FileDamaged, Self::LogTorn];

    pub(crate) fn name(self) -> String {
        format!("{self:?}")
    }

    /// Whether nodes get no new version while it lasts.
    pub(crate) fn stops_the_replica(self) -> bool {
        !matches!(self, Self::LoginRefused | Self::FileDamaged | Self::LogTorn)
    }

    pub(crate) fn of_the_primary(error: &PgError) -> Self {
        if error.is_transient() { Self::PrimaryUnreachable } else { Self::PrimaryRefused }
    }
}

pub(crate) struct Faults {
    /// Each with when it began.
    active: Mutex<BTreeMap<Fault, (Problem, Instant)>>,
    state: IntGaugeVec,
    count: IntCounterVec,
    failed: Notify,
}

impl Faults {
    /// Both metrics have the one label `kind`.
    pub(crate) fn new(state: IntGaugeVec, count: IntCounterVec) -> Self {
        // Every series exists from the start, so that an alert on its increase sees the first.
        for fault in
            [&Fault::OF_THE_CONNECTION[..], &Fault::OF_A_GAP, &Fault::OF_AN_EPOCH, &Fault::OTHERS].concat()
        {
            state.with_label_values(&[fault.name()]).set(0);
            count.with_label_values(&[fault.name()]).reset();
        }
        Self { active: Mutex::default(), state, count, failed: Notify::new() }
    }

    /// Begins a fault or updates its problem, and logs that unless it is the same as before.
    pub(crate) fn raise(&self, fault: Fault, problem: Problem) {
        let earlier = {
            let mut active = self.active.lock();
            let since = active.get(&fault).map_or_else(Instant::now, |(_, since)| *since);
            active.insert(fault, (problem.clone(), since)).map(|(earlier, _)| earlier)
        };
        if earlier.is_none() {
            self.state.with_label_values(&[fault.name()]).set(1);
            self.count.with_label_values(&[fault.name()]).inc();
        }
        if fault.stops_the_replica() && !Fault::OF_A_GAP.contains(&fault) {
            self.failed.notify_one();
        }
        let Problem { cause, fix } = &problem;
        match fault {
            _ if earlier.as_ref() == Some(&problem) => {}
            // Any crash can leave one.
            Fault::LogTorn => info!("{cause}. {fix}"),
            _ if Fault::OF_THE_CONNECTION.contains(&fault) => {
                warn!("not following the primary: {cause}. {fix}")
            }
            _ => warn!("{cause}. {fix}"),
        }
        // Only the last attempt tells whether the primary is down or refuses.
        if Fault::OF_THE_CONNECTION.contains(&fault) {
            self.clear_all(Fault::OF_THE_CONNECTION.into_iter().filter(|&other| other != fault));
        }
    }

    /// Waits until an attempt to advance has failed, or returns if one has since the last call. It serves one caller.
    pub(crate) async fn next_failure(&self) {
        self.failed.notified().await;
    }

    /// Raises [`Fault::LoginRefused`] if that is what the error says. The monitor ends it.
    pub(crate) fn note_refused_login(&self, error: &PgError) -> bool {
        if error.refused_the_login() {
            let Problem { cause, fix } = error.problem();
            let cause = format!("the primary refuses new connections, which copies need: {cause}");
            self.raise(Fault::LoginRefused, Problem::new(cause, fix));
        }
        error.refused_the_login()
    }

    pub(crate) fn clear(&self, fault: Fault) {
        if self.active.lock().remove(&fault).is_some() {
            self.state.with_label_values(&[fault.name()]).set(0);
            info!("the fault {} is over", fault.name());
        }
    }

    pub(crate) fn clear_all(&self, faults: impl IntoIterator<Item = Fault>) {
        faults.into_iter().for_each(|fault| self.clear(fault));
    }

    pub(crate) fn is_active(&self, fault: Fault) -> bool {
        self.active.lock().contains_key(&fault)
    }

    pub(crate) fn active_since(&self, fault: Fault) -> Option<Instant> {
        self.active.lock().get(&fault).map(|(_, since)| *since)
    }

    pub(crate) fn active(&self) -> BTreeMap<Fault, Problem> {
        self.active.lock().iter().map(|(fault, (problem, _))| (*fault, problem.clone())).collect()
    }
}
