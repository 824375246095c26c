//! What the parts of an ingest worker share.

use std::{
    collections::HashMap,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{SystemTime, UNIX_EPOCH},
};

use anyhow::Result;
use parking_lot::Mutex;
use tailrace_model::{Generation, Lsn, Problem, Settings, StorageId, TableId, WireFormat, Xid};
use tailrace_source::{CopyProgress, CopyWorkers, Source};
use tailrace_store::Directory;
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use crate::{
    catalog::{Catalog, Identity},
    feed::Feed,
    leases::Leases,
    mailbox::Mailbox,
    metrics::Metrics,
    reader::Mail,
    resync::Resyncs,
};

pub(crate) struct Replica {
    pub(crate) source: Source,
    pub(crate) settings: Settings,
    pub(crate) identity: Identity,
    pub(crate) generation: Generation,
    pub(crate) catalog: Catalog,
    pub(crate) files: Directory,
    pub(crate) feed: Feed,
    pub(crate) leases: Leases,
    pub(crate) resyncs: Resyncs,
    pub(crate) copy_workers: CopyWorkers,
    pub(crate) metrics: Metrics,
    pub(crate) status: Mutex<Status>,
    /// To the log reader.
    pub(crate) mailbox: Mailbox<Mail>,
    /// Asks the monitor to read the primary's catalog.
    pub(crate) compare_catalogs: Notify,
    /// Asks the monitor to poll now.
    pub(crate) poll: Notify,
    /// Asks the log writer to close its stream, and check the primary again.
    pub(crate) disconnect: Notify,
    /// Only ever goes from binary to text, since each change copies most tables again.
    pub(crate) format: watch::Sender<WireFormat>,
    pub(crate) stop: CancellationToken,
    next_storage: AtomicU64,
}

#[derive(Default)]
pub(crate) struct Status {
    pub(crate) connected: bool,
    pub(crate) stream_problem: Option<Problem>,
    pub(crate) catalog_problem: Option<Problem>,
    /// The reader is working through a backlog.
    pub(crate) replaying: bool,
    pub(crate) xid: Xid,
    pub(crate) applied_lsn: Lsn,
    /// Of the last applied commit, in microseconds since 1970.
    pub(crate) committed_at: Option<i64>,
    pub(crate) primary_lsn: Lsn,
    pub(crate) retained_wal_bytes: u64,
    pub(crate) copies: HashMap<TableId, CopyStatus>,
}

pub(crate) struct CopyStatus {
    pub(crate) progress: Arc<CopyProgress>,
    /// Why the attempt before this one failed.
    pub(crate) last_error: Option<String>,
}

impl Replica {
    pub(crate) fn open(
        source: Source,
        settings: Settings,
        identity: Identity,
        catalog: Catalog,
        data_dir: &Path,
        registry: &prometheus::Registry,
        stop: CancellationToken,
    ) -> Result<Self> {
        let generation = catalog.next_generation()?;
        Ok(Self {
            files: Directory::open(data_dir.join("segments"), generation)?,
            feed: Feed::default(),
            leases: Leases::new(),
            resyncs: Resyncs::load(&catalog)?,
            copy_workers: CopyWorkers::new(settings.copy_workers.into()),
            metrics: Metrics::register(registry)?,
            status: Mutex::default(),
            mailbox: Mailbox::default(),
            compare_catalogs: Notify::new(),
            poll: Notify::new(),
            disconnect: Notify::new(),
            format: watch::Sender::default(),
            next_storage: generation.first_id().into(),
            source,
            settings,
            identity,
            generation,
            catalog,
            stop,
        })
    }

    pub(crate) fn new_storage_id(&self) -> StorageId {
        StorageId(self.next_storage.fetch_add(1, Ordering::SeqCst))
    }

    pub(crate) fn require_format(&self, format: WireFormat) {
        self.format.send_if_modified(|current| {
            let earlier = *current;
            *current = earlier.max(format);
            *current != earlier
        });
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
