//! What the parts of an ingest worker share.

use std::{
    collections::HashMap,
    ops::Deref,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tailrace_client::ConnectionInfo;
use tailrace_model::{Generation, Lsn, Settings, StorageId, TableId, Version, graph::GraphSettings};
use tailrace_source::{CopyProgress, CopyWorkers, Session, Witness};
use tailrace_store::Directory;
use tokio::sync::{Notify, oneshot, watch};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{
    burst::Burst,
    catalog::{Catalog, Identity},
    damage,
    faults::Faults,
    feed::Feed,
    lag::Lag,
    leases::Leases,
    lister::Lister,
    mailbox::Mailbox,
    metrics::Metrics,
    monitor::{Advice, Requests},
    reader::Mail,
    resync::Resyncs,
    slot_guard::SlotGuard,
    storage::Storage,
    wire_format::StreamFormat,
    write_cache::WriteCache,
};

/// What lasts as long as the process.
pub(crate) struct Worker {
    pub(crate) source: ConnectionInfo,
    pub(crate) settings: Settings,
    pub(crate) graphs: watch::Receiver<Vec<GraphSettings>>,
    pub(crate) data_dir: PathBuf,
    pub(crate) generation: Generation,
    pub(crate) catalog: Catalog,
    pub(crate) storage: Storage,
    pub(crate) files: Directory,
    pub(crate) leases: Leases,
    pub(crate) resyncs: Resyncs,
    pub(crate) copy_workers: CopyWorkers,
    pub(crate) metrics: Metrics,
    pub(crate) faults: Arc<Faults>,
    pub(crate) lag: Mutex<Lag>,
    pub(crate) advice: Mutex<Advice>,
    pub(crate) slot_guard: Arc<SlotGuard>,
    pub(crate) shutdown: CancellationToken,
    next_storage: AtomicU64,
    _guarding: AbortOnDropHandle<()>,
}

/// One epoch: from a checkpoint until a fault sends ingest back to one.
pub(crate) struct Replica {
    worker: Arc<Worker>,
    pub(crate) identity: Identity,
    /// Random, and new each time that ingest goes back to its last checkpoint.
    pub(crate) epoch: u64,
    pub(crate) write_cache: Arc<WriteCache>,
    pub(crate) feed: Feed,
    pub(crate) damage_checks: damage::Checks,
    pub(crate) status: Mutex<Status>,
    /// The log reader notes the changes of one table at a time.
    pub(crate) verifying: tokio::sync::Mutex<()>,
    /// Opened when a node first reads a sequence.
    pub(crate) sequence_session: tokio::sync::Mutex<Option<Session>>,
    /// To the log reader.
    pub(crate) mailbox: Mailbox<Mail>,
    pub(crate) monitor: Requests,
    pub(crate) lister: Lister,
    pub(crate) burst: Burst,
    /// From the monitor, for the gate.
    pub(crate) witnesses: Mutex<Arc<[Witness]>>,
    /// Asks the log writer to close its stream, and check the primary again.
    pub(crate) disconnect: Notify,
    pub(crate) format: StreamFormat,
    pub(crate) stop: CancellationToken,
}

impl Deref for Replica {
    type Target = Worker;

    fn deref(&self) -> &Worker {
        &self.worker
    }
}

#[derive(Default)]
pub(crate) struct Status {
    pub(crate) connected: bool,
    /// While the stream is known to continue the log.
    pub(crate) followed_timeline: Option<u32>,
    /// A table whose last copy found the disk full.
    pub(crate) lacks_space_for: Option<TableId>,
    /// The reader is working through a backlog.
    pub(crate) replaying: bool,
    pub(crate) version: Version,
    pub(crate) applied_lsn: Lsn,
    /// Of the last applied commit, in microseconds since 1970.
    pub(crate) committed_at: Option<i64>,
    pub(crate) primary_lsn: Lsn,
    pub(crate) retained_wal_bytes: u64,
    pub(crate) copies: HashMap<TableId, CopyStatus>,
    pub(crate) unmatched_patterns: Vec<tailrace_model::TablePattern>,
}

pub(crate) struct CopyStatus {
    pub(crate) name: String,
    pub(crate) is_system: bool,
    pub(crate) progress: Arc<CopyProgress>,
    /// Why the attempt before this one failed.
    pub(crate) last_error: Option<String>,
}

impl Worker {
    pub(crate) async fn open(
        source: ConnectionInfo,
        settings: Settings,
        graphs: watch::Receiver<Vec<GraphSettings>>,
        catalog: Catalog,
        data_dir: PathBuf,
        registry: &prometheus::Registry,
        shutdown: CancellationToken,
    ) -> Result<Self> {
        let metrics = Metrics::register(registry)?;
        let faults = Arc::new(Faults::new(metrics.fault.clone(), metrics.faults.clone()));
        // Before the storage, which may wait for its bucket.
        let identity = catalog.identity()?.context("the catalog has no identity")?;
        let slot_guard = Arc::new(SlotGuard::new(identity, &settings));
        let guarding = tokio::spawn(slot_guard.clone().run(source.clone(), faults.clone()));
        let _guarding = AbortOnDropHandle::new(guarding);
        let (storage, files, generation) =
            Storage::open(&settings, &data_dir, &catalog, &faults, &shutdown).await?;
        Ok(Self {
            storage,
            files,
            leases: Leases::new(settings.lease_duration.0),
            resyncs: Resyncs::load(&catalog)?,
            copy_workers: CopyWorkers::new(settings.copy_workers.into()),
            next_storage: generation.first_id().into(),
            lag: Mutex::default(),
            advice: Mutex::default(),
            slot_guard,
            _guarding,
            source,
            settings,
            graphs,
            data_dir,
            generation,
            catalog,
            metrics,
            faults,
            shutdown,
        })
    }

    pub(crate) fn log_dir(&self) -> PathBuf {
        self.data_dir.join("log")
    }

    pub(crate) fn new_storage_id(&self) -> StorageId {
        StorageId(self.next_storage.fetch_add(1, Ordering::SeqCst))
    }
}

impl Replica {
    pub(crate) fn new(worker: Arc<Worker>) -> Result<Self> {
        let applied_lsn = worker.catalog.checkpoint()?.unwrap_or_default().lsn;
        let (epoch, folder) = (rand::random(), worker.data_dir.join("write-cache"));
        let Metrics { write_cache_bytes, spilled_bytes, .. } = &worker.metrics;
        let write_cache = WriteCache::open(
            &folder,
            epoch,
            &worker.settings,
            write_cache_bytes.clone(),
            spilled_bytes.clone(),
        )?;
        let identity = worker.catalog.identity()?.context("the catalog has no identity")?;
        *worker.slot_guard.identity.lock() = identity.clone();
        Ok(Self {
            identity,
            epoch,
            feed: Feed::new(write_cache.clone()),
            write_cache,
            status: Mutex::new(Status { applied_lsn, ..Status::default() }),
            verifying: Default::default(),
            sequence_session: Default::default(),
            damage_checks: damage::Checks::default(),
            mailbox: Mailbox::default(),
            monitor: Requests::default(),
            lister: Lister::default(),
            burst: Burst::default(),
            witnesses: Mutex::default(),
            disconnect: Notify::new(),
            format: StreamFormat::default(),
            stop: worker.shutdown.child_token(),
            worker,
        })
    }

    pub(crate) fn successor(&self) -> Result<Self> {
        let next = Self::new(self.worker.clone())?;
        next.format.require(self.format.get());
        Ok(next)
    }

    /// Returns once the reader has applied all that it can, and a checkpoint holds that. Or never, if the epoch ends.
    pub(crate) async fn checkpoint_when_idle(&self) {
        let (done, is_done) = oneshot::channel();
        self.mailbox.send(Mail::Checkpoint(done));
        if is_done.await.is_err() {
            std::future::pending().await
        }
    }

    pub(crate) fn measure_lag(&self) -> Duration {
        let Status { primary_lsn, applied_lsn, .. } = *self.status.lock();
        self.lag.lock().measure(primary_lsn, applied_lsn, &self.faults)
    }
}

impl Status {
    pub(crate) fn lag_bytes(&self) -> u64 {
        self.primary_lsn.0.saturating_sub(self.applied_lsn.0)
    }

    pub(crate) fn lag_seconds(&self) -> f64 {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
        let behind_since = self.committed_at.filter(|_| self.lag_bytes() > 0);
        behind_since.map_or(0.0, |micros| (now - micros as f64 / 1e6).max(0.0))
    }
}
