//! What the parts of ingest share for as long as the process lasts.

use std::{path::PathBuf, sync::Arc};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tailrace_client::ConnectionInfo;
use tailrace_model::{Generation, Settings, graph::GraphSettings};
use tailrace_source::CopyWorkers;
use tailrace_store::Directory;
use tokio::sync::watch;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{
    catalog::Catalog,
    faults::Faults,
    feed::Leases,
    link::{Lag, SlotGuard},
    metrics::Metrics,
    schedule::Resyncs,
    status::Advice,
    storage::{Storage, StorageIds},
};

pub(crate) struct Worker {
    pub(crate) source: ConnectionInfo,
    pub(crate) settings: Settings,
    pub(crate) graphs: watch::Receiver<Vec<GraphSettings>>,
    pub(crate) data_dir: PathBuf,
    pub(crate) generation: Generation,
    pub(crate) catalog: Catalog,
    pub(crate) storage: Storage,
    pub(crate) files: Directory,
    pub(crate) leases: Arc<Leases>,
    pub(crate) resyncs: Arc<Resyncs>,
    pub(crate) copy_workers: CopyWorkers,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) faults: Arc<Faults>,
    pub(crate) lag: Mutex<Lag>,
    pub(crate) advice: Mutex<Advice>,
    pub(crate) slot_guard: Arc<SlotGuard>,
    pub(crate) shutdown: CancellationToken,
    pub(crate) storage_ids: Arc<StorageIds>,
    _guarding: AbortOnDropHandle<()>,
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
        let metrics = Arc::new(Metrics::register(registry)?);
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
            leases: Arc::new(Leases::new(settings.lease_duration.0)),
            resyncs: Arc::new(Resyncs::new(catalog.resyncs()?)),
            copy_workers: CopyWorkers::new(settings.copy_workers.into()),
            storage_ids: Arc::new(StorageIds::new(generation)),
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
}
