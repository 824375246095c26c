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
    postgres::{ClientTls, Home, Server, Steward},
    readiness::Readiness,
};

pub(crate) struct Node {
    pub(crate) home: Arc<Home>,
    pub(crate) ingest: Ingest,
    pub(crate) listen: SocketAddr,
    pub(crate) client_tls: Option<Mutex<ClientTls>>,
    pub(crate) ready: Arc<AtomicBool>,
    pub(crate) metrics: Arc<Metrics>,
}

/// What one start leaves to the next.
#[derive(Default)]
pub(crate) struct Past {
    origin: ReplicaLineage,
    /// No version of `origin` before this position may be shown.
    shown: Lsn,
    /// The last start's `postgresql` and `requireTls`.
    choices: (Postgresql, bool),
    /// With those choices. Until then, a failure to start is taken for a mistake.
    pub(crate) postgres_has_run: bool,
    pub(crate) has_served: bool,
    /// It is never cleared: a start replays the primary's earlier orders, and would go back and forth between them.
    pub(crate) refuses_order: bool,
}

impl Node {
    /// Runs until `shutdown` or a failure. The home is empty.
    pub(crate) async fn live(&self, past: &mut Past, shutdown: &CancellationToken) -> Result<(), Failure> {
        let Self { home, listen, ready, metrics, .. } = self;
        let Some(first) = shutdown.run_until_cancelled(self.ingest.first_catalog()).await else {
            return Ok(());
        };
        let FirstCatalog { origin, settings, checkpoint, objects } = first?;
        let settings = parse_settings(&settings)?;
        if past.origin != origin {
            (past.origin, past.shown) = (origin.clone(), Lsn::default());
        }
        let choices = (settings.postgresql.clone(), settings.require_tls);
        if past.choices != choices {
            (past.choices, past.postgres_has_run) = (choices, false);
        }

        let paths = Paths::new(home.shared_dir());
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
        let cache = Cache::new(paths, home.clone(), control.clone());
        let replica = origin.replica_id.parse().map_err(anyhow::Error::msg)?;
        let fetcher = Arc::new(Fetcher::new(cache, ingest.clone(), lease.clone(), replica, &settings)?);
        for file in fs::read_dir(home.shared_dir())? {
            home.give_to_server(&file?.path())?;
        }
        let _tasks = [
            tokio::spawn(fetcher.clone().serve(requests)),
            tokio::spawn(metrics.clone().follow_caches(control.clone())),
            tokio::spawn(ingest.clone().forward_polls()),
            tokio::spawn(lease.clone().keep()),
            tokio::spawn(readiness.clone().excuse_outages(ingest.clone())),
        ]
        .map(AbortOnDropHandle::new);

        let tls = self.client_tls.as_ref();
        let start = Server::start(home, *listen, &objects, &settings, tls, past.refuses_order);
        let Some(server) = shutdown.run_until_cancelled(start).await else { return Ok(()) };
        let mut server = server?;
        let ended = async {
            let (mirror, steward) =
                tokio::try_join!(Mirror::connect(&server), Steward::connect(&server, home.clone()))?;
            past.postgres_has_run = true;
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
                shown_lsn: &mut past.shown,
            };
            let work = async {
                tokio::select! {
                    error = follower.run() => error,
                    never = steward.follow_settings(changes, settings) => match never {},
                    never = steward.follow_certificate(tls) => match never {},
                }
            };
            serve(&mut server, &steward, work, shutdown).await
        }
        .await;
        past.has_served = control.ready_for().is_some();
        // The backends of a killed postmaster can outlive it.
        control.stop_serving();
        readiness.update();
        server.stop().await;
        ended
    }
}

/// `work` ends only if it fails. It goes on after `shutdown`, for the clients that have yet to finish.
async fn serve(
    server: &mut Server,
    steward: &Steward,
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
        drained = steward.drain() => drained.map_err(Failure::from),
        error = work => Err(error),
    };
    if let Err(error) = drained {
        warn!("the node stops without waiting for its clients: {error}");
    }
    Ok(())
}
