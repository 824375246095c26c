//! The agent of a query node: follows ingest, fills shared memory, and keeps a PostgreSQL server in step.

mod cache;
mod follower;
mod ingest;
mod lease;
mod metrics;
mod mirror;
mod postgres;
mod prefetch;
mod progress;

use std::{
    fs,
    net::SocketAddr,
    path::PathBuf,
    sync::{Arc, atomic::AtomicBool},
};

use anyhow::{Context, Result};
use tailrace_proto::Token;
use tailrace_store::shared::{Paths, Publisher};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{
    cache::Cache,
    follower::Follower,
    ingest::{FirstCatalog, Ingest},
    lease::Lease,
    metrics::Metrics,
    mirror::Mirror,
    postgres::{Home, Server},
};

pub struct Options {
    /// The ingest worker's API, as `host:port`.
    pub ingest: String,
    /// Emptied at each start.
    pub data_dir: PathBuf,
    pub listen: SocketAddr,
    pub token: Token,
    pub registry: prometheus::Registry,
    /// Set while the node answers queries.
    pub ready: Arc<AtomicBool>,
}

/// Runs until `shutdown`, or until something fails that retrying cannot mend.
/// Poll it on a thread that lives as long as the process: PostgreSQL stops when that thread ends.
pub async fn run(options: Options, shutdown: CancellationToken) -> Result<()> {
    let Options { ingest, data_dir, listen, token, registry, ready } = options;
    let home = Arc::new(Home::prepare(&data_dir)?);
    let ingest = Ingest::new(&ingest, token, listen)?;
    let metrics = Arc::new(Metrics::register(&registry)?);

    let paths = Paths::new(home.shared_dir());
    let publisher = Publisher::create(&paths).context("cannot set up shared memory")?;
    let control = publisher.control().clone();
    let (cache, requests) =
        Cache::open(paths, home.clone(), ingest.clone(), control.clone(), metrics.clone())?;
    for file in fs::read_dir(home.shared_dir())? {
        home.give_to_server(&file?.path())?;
    }
    let _fetches = AbortOnDropHandle::new(tokio::spawn(cache.clone().serve(requests)));
    let _polls = AbortOnDropHandle::new(tokio::spawn(ingest.clone().forward_polls()));

    let start = async {
        let FirstCatalog { replica_id, objects } = ingest.first_catalog().await?;
        anyhow::Ok((Server::start(&home, listen, &objects).await?, replica_id))
    };
    let Some((mut server, replica_id)) = shutdown.run_until_cancelled(start).await.transpose()? else {
        return Ok(());
    };
    let ended = match Mirror::connect(&server).await {
        Ok(mirror) => {
            let lease = Arc::new(Lease::new(ingest.clone(), control, ready, metrics.clone()));
            let _renewals = AbortOnDropHandle::new(tokio::spawn(lease.clone().keep()));
            let follower = Follower { ingest, replica_id, listen, publisher, mirror, cache, lease, metrics };
            tokio::select! {
                biased;
                () = shutdown.cancelled() => Ok(()),
                error = server.exited() => Err(error),
                error = follower.run() => Err(error),
            }
        }
        Err(error) => Err(error),
    };
    server.stop().await;
    ended
}
