//! An epoch: ingest from one checkpoint until a fault sends it back to one. This is what its threads share.

mod mailbox;
mod worker;

use std::{ops::Deref, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tailrace_model::{Lsn, TableId};
use tailrace_source::{CatalogSnapshot, Session};
use tailrace_store::FileName;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use self::mailbox::Mailbox;
pub(crate) use self::worker::Worker;
use crate::{
    apply::Applied, catalog::Identity, feed::Feed, link::Link, metrics::Metrics, schedule::Input,
    status::Status, storage::DamageChecks, write_cache::WriteCache,
};

/// A message to the applier's thread. There are at most a few for each table and each second.
pub(crate) enum Mail {
    /// A catalog snapshot, and the last request that was made before it began.
    Catalog(Box<CatalogSnapshot>, u64),
    /// The catalog snapshots so far have all that the stream leaves out, up to this position.
    Polled(Lsn),
    /// The publication lacks these tables.
    Unlisted(Vec<TableId>),
    /// Answered after the next checkpoint that the applier makes while it has nothing else to do.
    Checkpoint(oneshot::Sender<()>),
    Scheduler(Input),
}

pub(crate) struct Epoch {
    worker: Arc<Worker>,
    /// Random.
    pub(crate) id: u64,
    pub(crate) identity: Identity,
    pub(crate) link: Arc<Link>,
    pub(crate) mailbox: Mailbox<Mail>,
    pub(crate) write_cache: Arc<WriteCache>,
    /// Only the applier changes it.
    pub(crate) applied: Arc<Mutex<Applied>>,
    pub(crate) feed: Arc<Feed>,
    pub(crate) status: Arc<Mutex<Status>>,
    pub(crate) damage_checks: DamageChecks,
    /// Held during an audit, since the applier journals one table at a time.
    pub(crate) auditing: tokio::sync::Mutex<()>,
    /// Opened when a node first reads a sequence.
    pub(crate) sequence_session: tokio::sync::Mutex<Option<Session>>,
    pub(crate) stop: CancellationToken,
}

impl Deref for Epoch {
    type Target = Worker;

    fn deref(&self) -> &Worker {
        &self.worker
    }
}

impl Epoch {
    pub(crate) fn new(worker: Arc<Worker>) -> Result<Self> {
        let lsn = worker.catalog.checkpoint()?.unwrap_or_default().lsn;
        let (id, folder) = (rand::random(), worker.data_dir.join("write-cache"));
        let Metrics { write_cache_bytes, spilled_bytes, .. } = &*worker.metrics;
        let write_cache = WriteCache::open(
            &folder,
            id,
            &worker.settings,
            write_cache_bytes.clone(),
            spilled_bytes.clone(),
        )?;
        let identity = worker.catalog.identity()?.context("the catalog has no identity")?;
        *worker.slot_guard.identity.lock() = identity.clone();
        Ok(Self {
            id,
            identity,
            link: Arc::default(),
            mailbox: Mailbox::default(),
            applied: Arc::new(Mutex::new(Applied { lsn, ..Applied::default() })),
            feed: Arc::new(Feed::new(write_cache.clone())),
            write_cache,
            status: Arc::default(),
            damage_checks: DamageChecks::default(),
            auditing: Default::default(),
            sequence_session: Default::default(),
            stop: worker.shutdown.child_token(),
            worker,
        })
    }

    pub(crate) fn successor(&self) -> Result<Self> {
        let next = Self::new(self.worker.clone())?;
        next.link.format.require(self.link.format.get());
        Ok(next)
    }

    pub(crate) fn applied(&self) -> Applied {
        *self.applied.lock()
    }

    pub(crate) fn schedule(&self, input: Input) {
        self.mailbox.send(Mail::Scheduler(input));
    }

    /// Reads a file, and sends `report` if it is damaged or missing. An error is the disk's or the store's, and says
    /// nothing about the file.
    pub(crate) fn report_if_damaged(&self, file: FileName, report: Input) -> tailrace_store::Result<()> {
        match self.files.verify(file) {
            Err(error) if error.is_damage() => {
                self.schedule(report);
                Ok(())
            }
            other => other,
        }
    }

    /// Returns once the applier has applied all that it can, and a checkpoint holds that. Or never, if the epoch ends.
    pub(crate) async fn checkpoint_when_idle(&self) {
        let (done, is_done) = oneshot::channel();
        self.mailbox.send(Mail::Checkpoint(done));
        if is_done.await.is_err() {
            std::future::pending().await
        }
    }

    pub(crate) fn measure_lag(&self) -> Duration {
        let (primary, applied) = (self.link.primary_lsn(), self.applied().lsn);
        self.lag.lock().measure(primary, applied, &self.faults)
    }
}
