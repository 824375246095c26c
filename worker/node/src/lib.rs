//! The agent of a query node: follows ingest, fills shared memory, and keeps a PostgreSQL server in step.
//!
//! A node holds nothing that ingest cannot give it again, so it has one way to recover from anything: it ends
//! its PostgreSQL, empties its folder and starts again. Only the position that it has shown outlasts that.

mod backoff;
mod cache;
mod failure;
mod follower;
mod ingest;
mod lag;
mod lease;
mod lifecycle;
mod metrics;
mod mirror;
mod postgres;
mod prefetch;
mod progress;
mod readiness;
mod subscription;

use std::{
    net::SocketAddr,
    path::PathBuf,
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use anyhow::Result;
use parking_lot::Mutex;
use tailrace_proto::Credentials;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tracing::warn;

pub use crate::postgres::{Trial, trial};
use crate::{
    failure::{Failure, Recovery},
    ingest::Ingest,
    lifecycle::{Node, RestartState},
    metrics::Metrics,
    postgres::{ClientTls, NodeDir},
};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

pub struct Options {
    /// The ingest worker's API, as `host:port`.
    pub ingest: String,
    /// Emptied at each start.
    pub data_dir: PathBuf,
    pub listen: SocketAddr,
    /// Where proxies reach it, if that cannot be told from `listen`.
    pub advertise: Option<SocketAddr>,
    pub credentials: Credentials,
    /// A folder with `tls.crt` and `tls.key`, with which PostgreSQL offers TLS to its clients.
    pub client_tls: Option<PathBuf>,
    pub registry: prometheus::Registry,
    /// Set while the node answers queries and is within `maxLag` of the primary.
    pub ready: Arc<AtomicBool>,
}

/// Puts a blank cluster beside the extension for this version of PostgreSQL, so that nodes need not run initdb.
pub async fn prepare(major_version: u32) -> Result<()> {
    postgres::prepare(major_version).await.map_err(Failure::into_error)
}

/// Runs a node until `shutdown` and its clients' last transactions, or until it finds a mistake in how it was set up.
/// Poll it on a thread that lives as long as the process: PostgreSQL stops when that thread ends.
pub async fn run(options: Options, shutdown: CancellationToken) -> Result<()> {
    let Options { ingest, data_dir, listen, advertise, credentials, client_tls, registry, ready } = options;
    let client_tls = client_tls.as_deref().map(ClientTls::from_folder).transpose()?.map(Mutex::new);
    let node_dir = Arc::new(NodeDir::prepare(&data_dir)?);
    let ingest = Ingest::new(&ingest, credentials, listen, advertise)?;
    let metrics = Arc::new(Metrics::register(&registry)?);
    let mut node = Node { node_dir, ingest, listen, client_tls, ready, metrics };

    let new_pauses = || backoff::doubling(FIRST_PAUSE, LONGEST_PAUSE);
    // The shortest pause is only for a node that has served.
    let mut pauses = new_pauses();
    pauses.next();
    let mut restart = RestartState::default();
    let mut ended = node.run_once(&mut restart, &shutdown).await;
    while let Err(failure) = ended {
        match failure.recovery(restart.postgres_has_run) {
            Recovery::Exit => return Err(failure.into_error()),
            Recovery::RefuseOrder => {
                warn!("{failure}");
                restart.refuses_order = true;
            }
            Recovery::Backoff => {
                if std::mem::take(&mut restart.has_served) {
                    pauses = new_pauses();
                }
                let pause = pauses.next().unwrap_or(LONGEST_PAUSE);
                warn!("the node starts again in {pause:?}: {failure}");
                node.metrics.restarts.inc();
                let wait = async {
                    tokio::join!(lease::report_failure(&node.ingest, failure.to_string()), sleep(pause))
                };
                if shutdown.run_until_cancelled(wait).await.is_none() {
                    break;
                }
            }
        }
        ended = async {
            node.node_dir = Arc::new(node.node_dir.emptied()?);
            node.run_once(&mut restart, &shutdown).await
        }
        .await;
    }
    Ok(())
}
