//! The ingest worker: follows a primary, stores its rows, and serves them to nodes. See docs/architecture.md.
//!
//! A commit passes through `primary` (the log writer and the gate), `log`, `apply`, `write_cache`, `feed` and `api`.
//! Its rows then go from `rows` through `commit` into `storage` and `catalog`. `schedule` decides on background work,
//! and `jobs` does it. `applier_thread` runs `apply` and `schedule` in turns, and `supervisor` starts all threads, which
//! share an `epoch`.

mod api;
mod applier_thread;
mod apply;
mod catalog;
mod commit;
mod epoch;
mod faults;
mod feed;
mod jobs;
mod link;
mod log;
mod memory;
mod metrics;
mod primary;
mod rows;
mod schedule;
mod scrub;
mod status;
mod storage;
mod supervisor;
mod time;
mod write_cache;

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use anyhow::{Context, Result};
use futures::FutureExt;
pub use memory::limit_arenas;
use tailrace_client::ConnectionInfo;
use tailrace_model::{Settings, graph::GraphSettings};
use tailrace_proto::Credentials;
use tokio::{net::TcpListener, sync::watch};
use tokio_util::sync::CancellationToken;

pub use crate::primary::attach::Naming;
use crate::{
    catalog::Catalog,
    epoch::{Epoch, Worker},
    primary::attach,
    storage::reserve,
};

pub struct Options {
    pub source: ConnectionInfo,
    pub data_dir: PathBuf,
    pub naming: Naming,
    /// For the gRPC API.
    pub listener: TcpListener,
    pub credentials: Credentials,
    pub settings: Settings,
    /// The part of the settings that can change while it runs.
    pub graphs: watch::Receiver<Vec<GraphSettings>>,
    pub registry: prometheus::Registry,
    /// Set once the API answers.
    pub ready: Arc<AtomicBool>,
}

/// Runs until `shutdown`, or until something fails that retrying cannot repair.
pub async fn run(options: Options, shutdown: CancellationToken) -> Result<()> {
    let Options { source, data_dir, naming, listener, credentials, settings, graphs, registry, ready } =
        options;
    let stop = shutdown.child_token();
    reserve::release(&data_dir);
    let catalog = Catalog::open(&data_dir.join("catalog"))?;
    if stop.run_until_cancelled(attach::identify(&source, &catalog, &naming)).await.transpose()?.is_none() {
        return Ok(());
    }
    let worker = Worker::open(source, settings, graphs, catalog, data_dir, &registry, stop.clone());
    let Some(worker) = stop.run_until_cancelled(worker).await.transpose()? else { return Ok(()) };
    reserve::take(&worker.data_dir);
    let epochs = watch::Sender::new(Arc::new(Epoch::new(Arc::new(worker))?));
    let gauged = Arc::new(epochs.subscribe());
    registry.register(Box::new(api::Gauges::new(Arc::downgrade(&gauged))?))?;
    let api = api::serve(epochs.subscribe(), listener, credentials, stop.clone());
    ready.store(true, Ordering::Relaxed);

    let stop_the_other = |_: &Result<()>| stop.cancel();
    let api = tokio::spawn(api).map(|ended| ended.context("the API panicked").flatten());
    let (served, followed) =
        tokio::join!(api.inspect(stop_the_other), supervisor::supervise(epochs).inspect(stop_the_other));
    followed.and(served)
}
