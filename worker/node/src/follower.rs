//! Follows the commit stream into shared memory.
//!
//! Why no session goes back or sees half of anything. A version is published only when the node holds it
//! whole, and only if it is no earlier than any that a node may have served. A version that changes the
//! catalog is published within that change, under its locks.

use std::{
    convert::Infallible,
    future::pending,
    mem,
    net::SocketAddr,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::{Duration, Instant},
};

use anyhow::Context;
use tailrace_model::{Lsn, Problem, Settings, StorageId, TableId, Xid};
use tailrace_proto::{Checkpoint, Delivery, Event, Greeting, TableRoot, event::Kind};
use tailrace_store::{
    StoreError,
    shared::{Batch, Publisher},
};
use tokio::time::sleep;
use tonic::{Code, Status};
use tracing::info;

use crate::{
    cache::Cache,
    ingest::{Ingest, Outage},
    lease::Lease,
    metrics::Metrics,
    mirror::Mirror,
    prefetch::Prefetcher,
    progress::{Point, Progress},
};

const COLLECTION_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct Follower {
    pub(crate) ingest: Ingest,
    pub(crate) replica_id: String,
    pub(crate) listen: SocketAddr,
    pub(crate) publisher: Publisher,
    pub(crate) mirror: Mirror,
    pub(crate) cache: Arc<Cache>,
    pub(crate) lease: Arc<Lease>,
    pub(crate) metrics: Arc<Metrics>,
}

/// What outlasts a subscription.
#[derive(Default)]
struct Shown {
    lsn: Lsn,
    /// The last checkpoint published, and the version at which its catalog had last changed.
    catalog: Option<(Xid, u64)>,
    outage: Outage,
}

struct Subscription {
    generation: u32,
    minimum_lsn: Lsn,
    max_staleness: Duration,
    progress: Progress,
    prefetcher: Prefetcher,
    /// The last one that is stored, without its roots.
    checkpoint: Option<Checkpoint>,
    /// From the pages so far of the next one.
    roots: Vec<TableRoot>,
    /// The checkpoint and the commit of the last version published.
    published: Option<(u64, Xid)>,
}

enum Interruption {
    Lost(Status),
    Fatal(anyhow::Error),
}

impl From<Status> for Interruption {
    fn from(status: Status) -> Self {
        Self::Lost(status)
    }
}

impl From<StoreError> for Interruption {
    fn from(error: StoreError) -> Self {
        Self::Fatal(anyhow::Error::from(error).context("cannot write to shared memory"))
    }
}

impl Follower {
    pub(crate) async fn run(mut self) -> anyhow::Error {
        let mut shown = Shown::default();
        loop {
            let recovered = match self.follow(&mut shown).await {
                Err(Interruption::Lost(status)) => self.ingest.back_off(&status, &mut shown.outage).await,
                Err(Interruption::Fatal(error)) => Err(error),
            };
            if let Err(error) = recovered {
                return error;
            }
        }
    }

    async fn follow(&mut self, shown: &mut Shown) -> Result<Infallible, Interruption> {
        let ended = || Status::unavailable("the stream ended");
        let mut stream = self.ingest.subscribe().await?;
        let mut batch = stream.message().await?.ok_or_else(ended)?;
        let greeting = batch.greeting.take().ok_or_else(ended)?;
        let mut subscription = self.begin(greeting, shown.lsn).map_err(Interruption::Fatal)?;
        shown.outage.end();
        let mut collected = Instant::now();
        loop {
            self.take_in(batch.events, &mut subscription, shown).await?;
            self.publisher.control().lag_bytes().store(batch.primary_lsn.saturating_sub(shown.lsn.0), SeqCst);
            if collected.elapsed() >= COLLECTION_INTERVAL {
                self.publisher.collect()?;
                self.lease.release_before(self.publisher.oldest_checkpoint());
                self.metrics.pending_bytes.set(self.publisher.pending_bytes() as i64);
                collected = Instant::now();
            }
            batch = stream.message().await?.ok_or_else(ended)?;
        }
    }

    fn begin(&self, greeting: Greeting, shown: Lsn) -> anyhow::Result<Subscription> {
        if greeting.replica_id != self.replica_id {
            let cause = "ingest now holds another replica than the one that this node was set up from";
            return Err(Problem::new(cause, "Start the node again.").into());
        }
        let settings: Settings =
            serde_json::from_str(&greeting.settings).context("ingest is newer than this node")?;
        self.cache.set_capacity(settings.extent_cache_size.0);
        Ok(Subscription {
            generation: greeting.generation,
            minimum_lsn: shown.max(Lsn(greeting.minimum_lsn)),
            max_staleness: settings.max_staleness.0,
            progress: Progress::default(),
            prefetcher: Prefetcher::new(self.cache.clone()),
            checkpoint: None,
            roots: Vec::new(),
            published: None,
        })
    }

    async fn take_in(
        &mut self,
        events: Vec<Event>,
        subscription: &mut Subscription,
        shown: &mut Shown,
    ) -> Result<(), Interruption> {
        let mut events: Vec<_> = events.into_iter().filter_map(|event| event.kind).collect();
        for event in &mut events {
            if let Kind::Commit(commit) = event
                && commit.delivery() == Delivery::Fetch
                && let Some(extents) = self.ingest.extents(subscription.generation, commit.xid).await?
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
        let events = subscription.prefetcher.pass(events, needs_checkpoint).await;
        let control = self.publisher.control().clone();
        let mut batch = self.publisher.batch()?;
        events.into_iter().try_for_each(|event| subscription.store(event, &mut batch))?;

        let Point { xid, lsn } = subscription.progress.whole();
        let Some(checkpoint) = subscription.checkpoint.as_ref().filter(|_| lsn >= subscription.minimum_lsn)
        else {
            return Ok(batch.store()?);
        };
        // Raised before the version is shown and lowered after, so that no query misses it.
        control.copying().fetch_or(checkpoint.copying, SeqCst);
        if subscription.published.replace((checkpoint.xid, xid)) == Some((checkpoint.xid, xid)) {
            batch.store()?;
        } else if shown.catalog.is_some_and(|(_, changed_at)| changed_at == checkpoint.catalog_xid) {
            batch.publish(xid, lsn)?;
        } else {
            batch.store()?;
            self.publish_with_catalog(
                Point { xid, lsn },
                Xid(checkpoint.xid),
                shown.catalog.map(|(at, _)| at),
                subscription.max_staleness,
            )
            .await?;
        }
        shown.catalog = Some((Xid(checkpoint.xid), checkpoint.catalog_xid));
        shown.lsn = lsn;

        control.copying().store(checkpoint.copying, SeqCst);
        if checkpoint.ready {
            if control.ready_for().is_none() {
                info!("the node answers at {}", self.listen);
            }
            control.serve_for(subscription.max_staleness);
        }
        if !checkpoint.copying {
            control.settle(lsn.min(subscription.progress.polled()));
        }
        self.lease.show(lsn);
        self.metrics.version.set(xid.0 as i64);
        Ok(())
    }

    async fn publish_with_catalog(
        &mut self,
        point: Point,
        checkpoint: Xid,
        since: Option<Xid>,
        max_staleness: Duration,
    ) -> Result<(), Interruption> {
        let (objects, is_complete) = match self.ingest.catalog(checkpoint, since).await {
            Err(status) if status.code() == Code::OutOfRange => {
                (self.ingest.catalog(checkpoint, None).await?, true)
            }
            objects => (objects?, since.is_none()),
        };
        let control = self.publisher.control().clone();
        let mut published = Ok(());
        let publish = || {
            control.changing_catalog().store(true, SeqCst);
            published = self.publisher.batch().and_then(|batch| batch.publish(point.xid, point.lsn));
        };
        // Waiting for a long query's lock is no reason to refuse the others.
        let keep_serving = async {
            while control.is_serving() {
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
        self.mirror.vacuum_if_due().await.map_err(Interruption::Fatal)
    }
}

impl Subscription {
    fn store(&mut self, event: Kind, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        match event {
            Kind::ProgressLsn(lsn) => self.progress.reach(Lsn(lsn)),
            Kind::PolledLsn(lsn) => self.progress.poll(Lsn(lsn)),
            Kind::Commit(commit) => {
                for extent in &commit.extents {
                    batch.add_changes(Xid(commit.xid), StorageId(extent.storage_id), &extent.changes)?;
                }
                let point = Point { xid: Xid(commit.xid), lsn: Lsn(commit.lsn) };
                self.progress.commit(point, commit.delivery() == Delivery::Inline);
            }
            Kind::Checkpoint(mut checkpoint) => {
                self.roots.append(&mut checkpoint.roots);
                if checkpoint.continued {
                    return Ok(());
                }
                if self.checkpoint.is_none() {
                    batch.begin_epoch()?;
                }
                for TableRoot { table_id, root } in mem::take(&mut self.roots) {
                    batch.set_root(TableId(table_id), &root)?;
                }
                batch.set_checkpoint(Xid(checkpoint.xid));
                self.progress.checkpoint(Point { xid: Xid(checkpoint.xid), lsn: Lsn(checkpoint.lsn) });
                self.checkpoint = Some(checkpoint);
            }
        }
        Ok(())
    }
}
