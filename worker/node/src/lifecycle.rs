//! One start of a node: its shared memory and its PostgreSQL begin and end together.

use std::{
    fs,
    net::SocketAddr,
    pin::pin,
    sync::{Arc, atomic::AtomicBool},
};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tailrace_model::{Lsn, Postgresql};
use tailrace_shared::{Paths, Publisher};
use tokio::{net::UnixListener, sync::watch};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tracing::warn;

use crate::{
    cache::{Cache, Fetcher},
    failure::Failure,
    follower::Follower,
    ingest::{FirstCatalog, Ingest, ReplicaLineage, parse_settings},
    lease::Lease,
    metrics::Metrics,
    mirror::Mirror,
    postgres::{ClientTls, Configurator, NodeDir, Server},
    readiness::Readiness,
};

pub(crate) struct Node {
    pub(crate) node_dir: Arc<NodeDir>,
    pub(crate) ingest: Ingest,
    pub(crate) listen: SocketAddr,
    pub(crate) client_tls: Option<Mutex<ClientTls>>,
    pub(crate) ready: Arc<AtomicBool>,
    pub(crate) metrics: Arc<Metrics>,
}

/// What the node remembers from one start to the next.
#[derive(Default)]
pub(crate) struct RestartState {
    origin: ReplicaLineage,
    /// No version of `origin` before this position may be shown.
    shown: Lsn,
    /// The last start's `postgresql` and `requireTls`.
    start_settings: (Postgresql, bool),
    /// PostgreSQL has run with `start_settings`. Until then, a mistake in the setup ends the process.
    pub(crate) postgres_has_run: bool,
    pub(crate) has_served: bool,
    /// It is never cleared: a start replays the primary's earlier orders, and would go back and forth between them.
    pub(crate) refuses_order: bool,
}

impl Node {
    /// Starts the node in an empty folder, and runs it until `shutdown` or a failure.
    pub(crate) async fn run_once(
        &self,
        restart: &mut RestartState,
        shutdown: &CancellationToken,
    ) -> Result<(), Failure> {
        let Self { node_dir, listen, ready, metrics, .. } = self;
        let Some(first) = shutdown.run_until_cancelled(self.ingest.first_catalog()).await else {
            return Ok(());
        };
        let FirstCatalog { origin, settings, checkpoint, objects } = first?;
        let settings = parse_settings(&settings)?;
        if restart.origin != origin {
            (restart.origin, restart.shown) = (origin.clone(), Lsn::default());
        }
        let start_settings = (settings.postgresql.clone(), settings.require_tls);
        if restart.start_settings != start_settings {
            (restart.start_settings, restart.postgres_has_run) = (start_settings, false);
        }

        let paths = Paths::new(node_dir.shared_dir());
        let publisher = Publisher::create(&paths).context("cannot set up shared memory")?;
        let control = publisher.control().clone();
        let ingest = self.ingest.for_reading(origin.lineage, control.clone());
        ingest.set_max_staleness(settings.max_staleness.0);
        let readiness =
            Arc::new(Readiness::new(control.clone(), ready.clone(), metrics.clone(), shutdown.clone()));
        readiness.set_max_lag(settings.max_lag.0);
        let lease = Arc::new(Lease::new(ingest.clone(), control.clone(), readiness.clone()));
        lease.set_duration(settings.lease_duration.0);
        // A node that keeps failing to start must not keep every file.
        lease.release_before(checkpoint);
        let requests =
            paths.with_socket(UnixListener::bind).context("cannot listen for PostgreSQL's backends")?;
        let cache = Cache::new(paths, node_dir.clone(), control.clone());
        let replica = origin.replica_id.parse().map_err(anyhow::Error::msg)?;
        let fetcher = Arc::new(Fetcher::new(cache, ingest.clone(), lease.clone(), replica, &settings)?);
        for file in fs::read_dir(node_dir.shared_dir())? {
            node_dir.give_to_server(&file?.path())?;
        }
        let _tasks = [
            tokio::spawn(fetcher.clone().serve(requests)),
            tokio::spawn(metrics.clone().follow_caches(control.clone())),
            tokio::spawn(ingest.clone().forward_polls()),
            tokio::spawn(lease.clone().keep()),
            tokio::spawn(readiness.clone().discount_primary_outages(ingest.clone())),
        ]
        .map(AbortOnDropHandle::new);

        let tls = self.client_tls.as_ref();
        let start = Server::start(node_dir, *listen, &objects, &settings, tls, restart.refuses_order);
        let Some(server) = shutdown.run_until_cancelled(start).await else { return Ok(()) };
        let mut server = server?;
        let ended = async {
            let (mirror, configurator) =
                tokio::try_join!(Mirror::connect(&server), Configurator::connect(&server, node_dir.clone()))?;
            restart.postgres_has_run = true;
            let (new_settings, changes) = watch::channel(settings.clone());
            let follower = Follower {
                ingest,
                origin,
                publisher,
                mirror,
                first_catalog: Some((checkpoint, objects)),
                settings: settings.clone(),
                new_settings,
                reconfigure_at: None,
                fetcher,
                lease,
                readiness: readiness.clone(),
                metrics: metrics.clone(),
                shown_lsn: &mut restart.shown,
            };
            let work = async {
                tokio::select! {
                    error = follower.run() => error,
                    never = configurator.follow_settings(changes, settings) => match never {},
                    never = configurator.follow_certificate(tls) => match never {},
                }
            };
            serve(&mut server, &configurator, work, shutdown).await
        }
        .await;
        restart.has_served = control.ready_for().is_some();
        // The backends of a killed postmaster can outlive it.
        control.stop_serving();
        readiness.update();
        server.stop().await;
        ended
    }
}

/// Serves until `shutdown`, and then drains the clients. `work` ends only if it fails, and goes on during the drain.
async fn serve(
    server: &mut Server,
    configurator: &Configurator,
    work: impl Future<Output = Failure>,
    shutdown: &CancellationToken,
) -> Result<(), Failure> {
    let mut work = pin!(work);
    tokio::select! {
        biased;
        () = shutdown.cancelled() => {}
        error = server.exited() => return Err(error.into()),
        error = &mut work => return Err(error),
    }
    server.refuse_new_clients();
    let drained = tokio::select! {
        biased;
        drained = configurator.drain() => drained.map_err(Failure::from),
        error = work => Err(error),
    };
    if let Err(error) = drained {
        warn!("the node stops without waiting for its clients: {error}");
    }
    Ok(())
}
