//! The proxy: one address at which reads go to nodes and all else to the primary, and each session sees its own
//! writes. docs/proxy.md has the rules.
//!
//! It runs on one thread of its own. Passing a message on is a few system calls, to which sharing sessions among
//! threads would add more than it saves. More proxies use more cores.

mod cancel;
mod control;
mod definitions;
mod hba;
mod listener;
mod login;
mod metrics;
mod peers;
mod position;
mod prepared;
mod profile;
mod roles;
mod servers;
mod session;
mod settings;
mod shared;
mod sql;
mod wire;

#[cfg(test)]
mod fuzz;

use std::{
    path::PathBuf,
    rc::Rc,
    sync::{Arc, atomic::AtomicBool},
    thread,
};

use anyhow::{Context, Result};
use tailrace_client::ConnectionInfo;
use tailrace_model::{Problem, proxy::ProxySettings};
use tailrace_proto::{Credentials, ServerCertificate};
use tokio::{
    net::TcpListener,
    runtime,
    sync::oneshot,
    task::{LocalSet, spawn_local},
};
use tokio_util::sync::CancellationToken;

use crate::{
    cancel::Cancellers,
    control::Control,
    definitions::Definitions,
    hba::Rules,
    metrics::Metrics,
    position::Positions,
    profile::Profiles,
    servers::{Nodes, Server},
    shared::Proxy,
    sql::Analyzer,
};

/// PostgreSQL's parser recurses, and checks its depth against the stack that it has.
const STACK_BYTES: usize = 16 << 20;
/// Threads for parsing long statements, and for resolving host names.
const HELPER_THREADS: usize = 4;

pub struct Options {
    pub source: ConnectionInfo,
    /// The ingest worker's API, as `host:port`. It lists the nodes.
    pub ingest: String,
    pub credentials: Credentials,
    pub listener: std::net::TcpListener,
    pub settings: ProxySettings,
    pub require_tls: bool,
    /// A folder with `tls.crt` and `tls.key`, with which the proxy offers TLS to its clients.
    pub client_tls: Option<PathBuf>,
    /// With these authorities, nodes must show a certificate that one has signed.
    pub node_authorities: Option<PathBuf>,
    pub registry: prometheus::Registry,
    /// Set once the proxy has reached the primary.
    pub ready: Arc<AtomicBool>,
}

/// Starts the proxy, or fails at once if its options are unusable. The future ends after `shutdown`, once the clients
/// have been drained.
pub fn start(options: Options, shutdown: CancellationToken) -> Result<impl Future<Output = Result<()>>> {
    let certificate = certificate(&options)?;
    let (done, outcome) = oneshot::channel();
    let work = move || {
        let mut builder = runtime::Builder::new_current_thread();
        builder.enable_all().thread_stack_size(STACK_BYTES).max_blocking_threads(HELPER_THREADS);
        let runtime = builder.build()?;
        let outcome = LocalSet::new().block_on(&runtime, serve(options, certificate, shutdown));
        runtime.shutdown_background();
        outcome
    };
    thread::Builder::new().name("proxy".into()).stack_size(STACK_BYTES).spawn(|| done.send(work()))?;
    Ok(async { outcome.await.context("the proxy stopped unexpectedly")? })
}

fn certificate(options: &Options) -> Result<Option<ServerCertificate>, Problem> {
    match &options.client_tls {
        Some(folder) => ServerCertificate::from_folder(folder).map(Some),
        None if options.require_tls => Err(Problem::new(
            "requireTls is set, and the proxy has no certificate for its clients",
            "Give it --client-tls-dir, a folder with tls.crt and tls.key, or turn requireTls off.",
        )),
        None => Ok(None),
    }
}

async fn serve(
    options: Options,
    certificate: Option<ServerCertificate>,
    shutdown: CancellationToken,
) -> Result<()> {
    let Options { source, settings, .. } = options;
    let ingest = tailrace_proto::client(&options.ingest, options.credentials)?;
    let proxy = Rc::new(Proxy {
        database: source.database().to_owned(),
        certificate,
        require_tls: options.require_tls,
        primary: Server::primary(source.clone(), &settings),
        nodes: Nodes::default(),
        positions: Positions::new(source.clone(), settings.max_lag.0),
        catalog: Control::new(source.clone()),
        definitions: Definitions::default(),
        profiles: Profiles::default(),
        rules: Rules::default(),
        analyzer: Analyzer::default(),
        cancellers: Cancellers::default(),
        metrics: Metrics::register(&options.registry)?,
        settings,
        shutdown,
    });
    let shared = proxy.clone();
    spawn_local(async move {
        let node_at = |address| {
            Server::node(source.of_node(address, options.node_authorities.clone()), address, &shared.settings)
        };
        tokio::join!(
            shared.positions.follow(&options.ready),
            shared.rules.follow(&shared.positions, &shared.catalog),
            shared.nodes.follow(ingest, node_at),
            servers::maintain_pools(&shared.primary, &shared.nodes, &shared.metrics),
        )
    });
    listener::serve(proxy, TcpListener::from_std(options.listener)?).await;
    Ok(())
}
