//! Follows the commit stream into shared memory.
//!
//! Why no session goes back or sees half of anything. A version is published only when the node holds it
//! whole, and only if it is no earlier than any that a node may have served. A version that changes the
//! catalog is published within that change, under its locks.

use std::{
    convert::Infallible,
    future::pending,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::{Duration, Instant},
};

use anyhow::anyhow;
use tailrace_model::{Delta, Lsn, Objects, Settings, Version};
use tailrace_proto::{Delivery, Event, Greeting, event::Kind};
use tailrace_shared::{Publisher, SharedError};
use tailrace_store::failpoint::{self, Step};
use tokio::{sync::watch, time::sleep};
use tonic::{Code, Status};
use tracing::{info, warn};

use crate::{
    cache::Fetcher,
    failure::Failure,
    ingest::{Ingest, Outage, ReplicaLineage, next_batch, parse_settings},
    lease::Lease,
    metrics::Metrics,
    mirror::Mirror,
    prefetch::Prefetcher,
    progress::{Point, Progress},
    readiness::Readiness,
    subscription::Subscription,
};

const COLLECTION_INTERVAL: Duration = Duration::from_millis(500);
const RECONFIGURE_RETRY: Duration = Duration::from_secs(5);

pub(crate) struct Follower<'a> {
    pub(crate) ingest: Ingest,
    pub(crate) origin: ReplicaLineage,
    pub(crate) publisher: Publisher,
    pub(crate) mirror: Mirror,
    /// What PostgreSQL was set up from, with its checkpoint, until a catalog is mirrored.
    pub(crate) first_catalog: Option<(Version, Objects)>,
    pub(crate) settings: Settings,
    /// Passes changes of `settings` on to PostgreSQL.
    pub(crate) new_settings: watch::Sender<Settings>,
    /// When to try again to give `settings` to the fetcher, if that has failed.
    pub(crate) reconfigure_at: Option<Instant>,
    pub(crate) fetcher: Arc<Fetcher>,
    pub(crate) lease: Arc<Lease>,
    pub(crate) readiness: Arc<Readiness>,
    pub(crate) metrics: Arc<Metrics>,
    /// No version before this position may be shown.
    pub(crate) shown_lsn: &'a mut Lsn,
}

/// What the follower remembers from one subscription to the next.
#[derive(Default)]
struct FollowerState {
    /// The last checkpoint published, and the version at which its catalog had last changed.
    catalog: Option<(Version, u64)>,
    epoch: u64,
    outage: Outage,
}

enum Interruption {
    Lost(Status),
    Fatal(Failure),
}

impl From<Status> for Interruption {
    fn from(status: Status) -> Self {
        Self::Lost(status)
    }
}

impl From<anyhow::Error> for Interruption {
    fn from(error: anyhow::Error) -> Self {
        Self::Fatal(error.into())
    }
}

impl From<SharedError> for Interruption {
    fn from(error: SharedError) -> Self {
        Self::Fatal(anyhow::Error::from(error).context("cannot write to shared memory").into())
    }
}

impl Follower<'_> {
    pub(crate) async fn run(mut self) -> Failure {
        let mut state = FollowerState::default();
        loop {
            let recovered = match self.follow(&mut state).await {
                Err(Interruption::Lost(status)) => {
                    self.ingest.back_off(&status, &mut state.outage).await.map_err(Failure::from)
                }
                Err(Interruption::Fatal(error)) => Err(error),
            };
            if let Err(error) = recovered {
                return error;
            }
        }
    }

    async fn follow(&mut self, state: &mut FollowerState) -> Result<Infallible, Interruption> {
        let control = self.publisher.control().clone();
        let mut stream = self.ingest.subscribe().await?;
        let (mut subscription, mut collected) = (None, Instant::now());
        loop {
            let batch = next_batch(&mut stream).await?;
            let other_replica = |greeting: &Greeting| greeting.replica_id != self.origin.replica_id;
            if batch.lineage != self.origin.lineage || batch.greeting.as_ref().is_some_and(other_replica) {
                let cause = anyhow!("ingest's versions no longer follow from those that this node holds");
                return Err(Interruption::Fatal(cause.into()));
            }
            self.readiness.observe(&batch);
            if let Some(greeting) = batch.greeting {
                subscription = Some(self.begin(greeting));
            }
            if let Some(subscription) = &mut subscription {
                self.apply_events(batch.events, subscription, state).await?;
            }
            // With no greeting, the node's version is the newest to be had, however old. With one, a node that
            // has gone stale must catch up first.
            let is_current = subscription.as_ref().is_none_or(|it| it.published.is_some());
            // Not at the first batch, or a failure that each subscription meets again would never be logged.
            if is_current {
                state.outage.end();
            }
            if control.ready_for().is_some() && (is_current || control.is_fresh()) {
                control.serve_for(self.settings.max_staleness.0);
            }
            // Zero means that ingest has not heard from the primary.
            if batch.primary_lsn != 0 {
                control.lag_bytes().store(batch.primary_lsn.saturating_sub(self.shown_lsn.0), SeqCst);
            }
            if self.reconfigure_at.is_some_and(|at| at <= Instant::now()) && self.reconfigure().is_ok() {
                info!("the node has ingest's new settings now");
            }
            if collected.elapsed() >= COLLECTION_INTERVAL && self.collect()? {
                collected = Instant::now();
            }
        }
    }

    /// Deletes what no kept snapshot needs. Returns false if there is more to do.
    fn collect(&mut self) -> Result<bool, Interruption> {
        let is_done = self.publisher.collect(Instant::now(), self.settings.max_snapshot_age.0)?;
        let oldest = self.publisher.oldest_checkpoint();
        self.lease.release_before(oldest);
        self.fetcher.cache.release_before(oldest)?;
        Ok(is_done)
    }

    fn begin(&mut self, greeting: Greeting) -> Subscription {
        // The settings may be from a later release, or need what only this node's replacement will have.
        if let Err(error) = self.adopt(&greeting.settings) {
            warn!("the node goes on without ingest's new settings: {error:#}");
        }
        Subscription {
            epoch: greeting.run,
            minimum_lsn: Lsn(greeting.minimum_lsn).max(*self.shown_lsn),
            progress: Progress::default(),
            prefetcher: Prefetcher::new(self.fetcher.clone()),
            checkpoint: None,
            published: None,
        }
    }

    fn adopt(&mut self, settings: &str) -> anyhow::Result<()> {
        let settings = parse_settings(settings)?;
        if settings != self.settings {
            self.lease.set_duration(settings.lease_duration.0);
            self.ingest.set_max_staleness(settings.max_staleness.0);
            self.readiness.set_max_lag(settings.max_lag.0);
            self.new_settings.send_replace(settings.clone());
            self.settings = settings;
            self.reconfigure()?;
        }
        Ok(())
    }

    fn reconfigure(&mut self) -> anyhow::Result<()> {
        let outcome = self.fetcher.reconfigure(&self.settings);
        self.reconfigure_at = outcome.is_err().then(|| Instant::now() + RECONFIGURE_RETRY);
        outcome
    }

    async fn apply_events(
        &mut self,
        events: Vec<Event>,
        subscription: &mut Subscription,
        state: &mut FollowerState,
    ) -> Result<(), Interruption> {
        let mut events: Vec<_> = events.into_iter().filter_map(|event| event.kind).collect();
        for event in &mut events {
            if let Kind::Commit(commit) = event
                && commit.delivery() == Delivery::Fetch
                && let Some(extents) = self.ingest.extents(subscription.epoch, commit.xid).await?
            {
                commit.extents = extents;
                commit.set_delivery(Delivery::Inline);
            }
        }
        let leaves_gap =
            |event: &Kind| matches!(event, Kind::Commit(commit) if commit.delivery() != Delivery::Inline);
        let needs_checkpoint = subscription.checkpoint.is_none()
            || subscription.progress.has_gap()
            || events.iter().any(leaves_gap);
        let steps = subscription.prefetcher.pass(events, needs_checkpoint).await;
        let steps = steps.map_err(anyhow::Error::from)?;
        let control = self.publisher.control().clone();
        let mut batch = self.publisher.batch()?;
        steps.into_iter().try_for_each(|step| subscription.store(step, &mut batch))?;

        let Point { version, lsn } = subscription.progress.whole();
        let Some(checkpoint) = subscription.checkpoint.as_ref().filter(|_| lsn >= subscription.minimum_lsn)
        else {
            return Ok(batch.store()?);
        };
        // First, since a failure may come just after the version is shown.
        *self.shown_lsn = lsn;
        // Raised before the version is shown and lowered after, so that no query misses it.
        control.copying().fetch_or(checkpoint.copying, SeqCst);
        if subscription.published.replace((checkpoint.xid, version)) == Some((checkpoint.xid, version)) {
            batch.store()?;
        } else if state.catalog.is_some_and(|(_, changed_at)| changed_at == checkpoint.catalog_xid) {
            failpoint::around(Step::NodePublication, || batch.publish(version, lsn))?;
        } else {
            batch.store()?;
            // Another epoch of ingest may have begun from a restored volume, and given that number to another version.
            let since = state.catalog.filter(|_| state.epoch == subscription.epoch).map(|(at, _)| at);
            self.publish_with_catalog(Point { version, lsn }, Version(checkpoint.xid), since).await?;
        }
        (state.catalog, state.epoch) =
            (Some((Version(checkpoint.xid), checkpoint.catalog_xid)), subscription.epoch);

        control.copying().store(checkpoint.copying, SeqCst);
        if checkpoint.ready && control.ready_for().is_none() {
            info!("the node answers at {}", self.ingest.listen);
            control.serve_for(self.settings.max_staleness.0);
        }
        control.reach(lsn, lsn.min(subscription.progress.polled()), checkpoint.copying);
        self.lease.show(Version(checkpoint.xid), lsn);
        self.readiness.show(lsn);
        self.metrics.version.set(version.0 as i64);
        Ok(())
    }

    async fn publish_with_catalog(
        &mut self,
        point: Point,
        checkpoint: Version,
        since: Option<Version>,
    ) -> Result<(), Interruption> {
        let since = since.or(self.first_catalog.as_ref().map(|(at, _)| *at));
        let (objects, is_complete) = match self.ingest.catalog(checkpoint, since).await {
            Err(status) if status.code() == Code::OutOfRange => {
                (self.ingest.catalog(checkpoint, None).await?, true)
            }
            Err(status) => return Err(status.into()),
            Ok(changes) => match self.first_catalog.take() {
                Some((_, first)) => (with_changes(first, changes), true),
                None => (changes, since.is_none()),
            },
        };
        self.first_catalog = None;
        let control = self.publisher.control().clone();
        let (max_staleness, mut published) = (self.settings.max_staleness.0, Ok(()));
        let publish = || {
            control.changing_catalog().store(true, SeqCst);
            published = self.publisher.batch().and_then(|batch| batch.publish(point.version, point.lsn));
        };
        // Waiting for a long query's lock is no reason to refuse the others.
        let keep_serving = async {
            while control.is_fresh() {
                control.serve_for(max_staleness);
                sleep(COLLECTION_INTERVAL).await;
            }
            pending().await
        };
        let applied = tokio::select! {
            applied = self.mirror.apply(objects, is_complete, publish) => applied,
            never = keep_serving => never,
        };
        applied.map_err(Interruption::Fatal)?;
        control.changing_catalog().store(false, SeqCst);
        published?;
        Ok(self.mirror.vacuum_if_due().await?)
    }
}

fn with_changes(objects: Objects, changes: Delta<String, Vec<u8>>) -> Delta<String, Vec<u8>> {
    let mut all: Delta<_, _> = objects.into_iter().map(|(key, value)| (key, Some(value))).collect();
    all.extend(changes);
    all.retain(|_, value| value.is_some());
    all
}
