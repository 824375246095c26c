//! Drops the slot of a replica that cannot advance, before its WAL fills the primary's disk.
//!
//! Why no copy is thrown away needlessly. Only failures wake the guard, so a replica that is catching up is left alone.
//! It counts from the slot's confirmed position, which a user's long transaction does not hold back. And it needs
//! neither the volume nor the bucket: a later epoch finds the slot gone, and repairs that gap as any other.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tailrace_client::{ConnectionInfo, PgError};
use tailrace_model::{Lsn, Problem, Settings, settings::ByteSize};
use tailrace_source::slot_name;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};
use tracing::debug;

use crate::{
    catalog::Identity,
    faults::{Fault, Faults},
};

const PAUSE: Duration = Duration::from_secs(1);
/// Two lost connections can be far apart in one long read of old WAL.
const LEAST_FAILURES: u32 = 3;

pub(crate) struct SlotGuard {
    /// Of the latest epoch.
    pub(crate) identity: Mutex<Identity>,
    /// Asks the log writer to close its stream.
    pub(crate) wants_the_slot: Notify,
    /// Held while the slot is being dropped, so that no stream takes it again.
    pub(crate) dropping: tokio::sync::Mutex<()>,
    limit: ByteSize,
    patience: Duration,
}

/// Failures between which the slot has not moved.
struct Stall {
    confirmed: Lsn,
    since: Instant,
    failures: u32,
}

impl Stall {
    /// Counts a failure, and tells whether the stall has lasted.
    fn extend(last: &mut Option<Self>, confirmed: Lsn, now: Instant, patience: Duration) -> bool {
        last.take_if(|stall| stall.confirmed != confirmed);
        let stall = last.get_or_insert(Self { confirmed, since: now, failures: 0 });
        stall.failures += 1;
        stall.failures >= LEAST_FAILURES && now - stall.since >= patience
    }
}

impl SlotGuard {
    pub(crate) fn new(identity: Identity, settings: &Settings) -> Self {
        Self {
            identity: Mutex::new(identity),
            wants_the_slot: Notify::new(),
            dropping: Default::default(),
            limit: settings.max_retained_wal,
            patience: settings.source_timeout.0,
        }
    }

    pub(crate) async fn run(self: Arc<Self>, source: ConnectionInfo, faults: Arc<Faults>) {
        let mut stall = None;
        loop {
            faults.next_failure().await;
            // The failure that woke it has been reported, and most likely says the same.
            if let Ok(Err(error)) =
                timeout(2 * self.patience, self.review(&source, &faults, &mut stall)).await
            {
                debug!("cannot bound the slot's WAL: {}", error.problem().cause);
            }
            sleep(PAUSE).await;
        }
    }

    async fn review(
        &self,
        source: &ConnectionInfo,
        faults: &Faults,
        stall: &mut Option<Stall>,
    ) -> Result<(), PgError> {
        let Identity { replica, system_id, database_oid, .. } = self.identity.lock().clone();
        let unconfirmed = tailrace_source::unconfirmed_wal(source, &replica, system_id, database_oid).await?;
        let Some(wal) = unconfirmed else { return Ok(()) };
        let has_lasted = Stall::extend(stall, wal.start, Instant::now(), self.patience);
        if !has_lasted || wal.end.0.saturating_sub(wal.start.0) <= self.limit.0 {
            return Ok(());
        }
        let _dropping = self.dropping.lock().await;
        self.wants_the_slot.notify_one();
        tailrace_source::drop_slot(source, &replica).await?;
        let cause = format!(
            "the replica could not advance, and gave up the slot {} once that held more than maxRetainedWal ({})",
            slot_name(&replica),
            self.limit,
        );
        let fix = "Fix what stopped it, and all tables will be copied again. Raise maxRetainedWal if the primary has room.";
        faults.raise(Fault::SlotGivenUp, Problem::new(cause, fix));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_takes_time_and_several_failures_at_one_position() {
        let lasts = |failures: &[(u64, u64)]| {
            let (mut stall, start, seconds) = (None, Instant::now(), Duration::from_secs);
            let verdicts = failures
                .iter()
                .map(|&(lsn, at)| Stall::extend(&mut stall, Lsn(lsn), start + seconds(at), seconds(60)));
            Vec::from_iter(verdicts).contains(&true)
        };
        assert!(lasts(&[(1, 0), (1, 30), (1, 60)]));
        assert!(!lasts(&[(1, 0), (1, 1), (1, 2), (1, 59)]));
        assert!(!lasts(&[(1, 0), (1, 600)]));
        assert!(!lasts(&[(1, 0), (1, 50), (2, 100), (2, 150), (3, 200)]));
    }
}
