//! `run`, `ingest`, `serve` and `proxy`. Folders, ports and credentials are acquired before any worker starts, so
//! that a start that fails on those leaves no slot on the primary.

use std::{
    cell::OnceCell,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use anyhow::Result;
use prometheus::Registry;
use tailrace_ingest::Naming;
use tailrace_proto::Credentials;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::{
    arguments::{IngestFlags, MetricsFlag, NodeFlags, ProcessFlags, ProxyFlags},
    config, credentials,
    data_dir::DataDir,
    metrics, ports, shutdown,
};

pub async fn run(
    ingest: IngestFlags,
    node: NodeFlags,
    proxy_listen: Option<SocketAddr>,
    flags: ProcessFlags,
) -> Result<()> {
    let (mut process, data_dir) = Process::with_folder(flags).await?;
    let ingest = process.ingest(ingest, &data_dir).await?;
    let api = connectable_address(ingest.listener.local_addr()?).to_string();
    let node = process.node(node, &data_dir, api, credentials::for_own_node(&ingest.credentials)?).await?;
    let proxy = match proxy_listen {
        Some(address) => {
            let options = tailrace_proxy::Options {
                source: ingest.source.clone(),
                ingest: node.ingest.clone(),
                credentials: node.credentials.clone(),
                listener: ports::bind(address, "--proxy-listen").await?.into_std()?,
                settings: ingest.settings.proxy.clone(),
                require_tls: ingest.settings.require_tls,
                client_tls: node.client_tls.clone(),
                node_authorities: None,
                registry: process.registry.clone(),
                ready: process.add_readiness_flag(),
            };
            Some(tailrace_proxy::start(options, process.shutdown.clone())?)
        }
        None => None,
    };
    let (shutdown, stop_ingest) = (process.start(&ingest.credentials), CancellationToken::new());
    let (ingest, node) = (run_ingest(ingest, &stop_ingest), tailrace_node::run(node, shutdown.clone()));
    let servers = async {
        match proxy {
            Some(proxy) => tokio::try_join!(node, proxy).map(drop),
            None => node.await,
        }
    };
    run_together(ingest, servers, &shutdown, &stop_ingest).await
}

pub async fn ingest(ingest: IngestFlags, flags: ProcessFlags) -> Result<()> {
    let (mut process, data_dir) = Process::with_folder(flags).await?;
    let ingest = process.ingest(ingest, &data_dir).await?;
    let shutdown = process.start(&ingest.credentials);
    run_ingest(ingest, &shutdown).await
}

pub async fn serve(api: String, node: NodeFlags, flags: ProcessFlags) -> Result<()> {
    let credentials = credentials::for_client()?;
    let (mut process, data_dir) = Process::with_folder(flags).await?;
    let node = process.node(node, &data_dir, api, credentials).await?;
    let shutdown = process.start(&node.credentials);
    tailrace_node::run(node, shutdown).await
}

pub async fn proxy(flags: ProxyFlags) -> Result<()> {
    let (source, settings) = (flags.source.parse()?, config::load(flags.config.as_deref())?);
    let mut process = Process::claim(shutdown::on_signal()?, flags.metrics).await?;
    let options = tailrace_proxy::Options {
        source,
        ingest: flags.ingest,
        credentials: credentials::for_client()?,
        listener: ports::bind(flags.listen, "--listen").await?.into_std()?,
        settings: settings.proxy,
        require_tls: settings.require_tls,
        client_tls: flags.client_tls.folder,
        node_authorities: flags.node_ca,
        registry: process.registry.clone(),
        ready: process.add_readiness_flag(),
    };
    let shutdown = process.start(&options.credentials);
    tailrace_proxy::start(options, shutdown)?.await
}

/// Runs ingest off the main thread. The node needs that one, since its PostgreSQL dies with the thread that started
/// it.
async fn run_ingest(options: tailrace_ingest::Options, shutdown: &CancellationToken) -> Result<()> {
    tokio::spawn(tailrace_ingest::run(options, shutdown.clone())).await?
}

/// What the workers of one process share.
struct Process {
    metrics: Option<TcpListener>,
    registry: Registry,
    readiness: Vec<Arc<AtomicBool>>,
    shutdown: CancellationToken,
}

impl Process {
    async fn with_folder(flags: ProcessFlags) -> Result<(Self, DataDir)> {
        let shutdown = shutdown::on_signal()?;
        let data_dir = DataDir::claim(&flags.data_dir).await?;
        Ok((Self::claim(shutdown, flags.metrics).await?, data_dir))
    }

    async fn claim(shutdown: CancellationToken, flag: MetricsFlag) -> Result<Self> {
        let metrics = match flag.metrics_listen {
            Some(address) => Some(ports::bind(address, "--metrics-listen").await?),
            None => None,
        };
        Ok(Self { metrics, registry: Registry::new(), readiness: Vec::new(), shutdown })
    }

    async fn ingest(&mut self, flags: IngestFlags, data_dir: &DataDir) -> Result<tailrace_ingest::Options> {
        let (source, settings) = (flags.source.parse()?, config::load(flags.config.as_deref())?);
        Ok(tailrace_ingest::Options {
            source,
            graphs: config::follow_graphs(flags.config, settings.graphs.clone()),
            settings,
            data_dir: data_dir.ingest()?,
            naming: flags.replica_id.map_or_else(|| Naming::Derived(data_dir.replica_id()), Naming::Given),
            listener: ports::bind(flags.api_listen, "--api-listen").await?,
            credentials: credentials::for_server(&data_dir.token_file())?,
            registry: self.registry.clone(),
            ready: self.add_readiness_flag(),
        })
    }

    async fn node(
        &mut self,
        flags: NodeFlags,
        data_dir: &DataDir,
        ingest: String,
        credentials: Credentials,
    ) -> Result<tailrace_node::Options> {
        Ok(tailrace_node::Options {
            ingest,
            data_dir: data_dir.node()?,
            // Only a trial: PostgreSQL binds the port itself.
            listen: ports::bind(flags.listen, "--listen").await?.local_addr()?,
            advertise: flags.advertise,
            credentials,
            client_tls: flags.client_tls.folder,
            registry: self.registry.clone(),
            ready: self.add_readiness_flag(),
        })
    }

    fn add_readiness_flag(&mut self) -> Arc<AtomicBool> {
        let ready = Arc::<AtomicBool>::default();
        self.readiness.push(ready.clone());
        ready
    }

    fn start(&mut self, credentials: &Credentials) -> CancellationToken {
        if let Some(listener) = self.metrics.take() {
            let (registry, parts) = (self.registry.clone(), self.readiness.clone());
            metrics::serve(listener, registry, parts, credentials.clone(), self.shutdown.clone());
        }
        self.shutdown.clone()
    }
}

fn connectable_address(mut listening: SocketAddr) -> SocketAddr {
    match listening.ip() {
        IpAddr::V4(ip) if ip.is_unspecified() => listening.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(ip) if ip.is_unspecified() => listening.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    listening
}

/// Runs both until either ends, then stops the other and waits for it. Returns the first error. `stop_ingest` is
/// cancelled only once the node has ended, since the queries that it drains still read from ingest.
async fn run_together(
    ingest: impl Future<Output = Result<()>>,
    node: impl Future<Output = Result<()>>,
    shutdown: &CancellationToken,
    stop_ingest: &CancellationToken,
) -> Result<()> {
    let (first_error, failed) = (OnceCell::new(), CancellationToken::new());
    let ended = |outcome: Result<()>| {
        if let Err(error) = outcome {
            first_error.get_or_init(|| error);
            failed.cancel();
        }
        shutdown.cancel();
    };
    let ingest = async { ended(ingest.await) };
    let node = async {
        ended(node.await);
        stop_ingest.cancel();
    };
    // An error must get out before the process is cut short.
    let overdue = async {
        shutdown.cancelled().await;
        tokio::time::sleep(shutdown::STOP_LIMIT - Duration::from_secs(5)).await;
        failed.cancelled().await;
    };
    tokio::select! {
        // The node is first, so that what it refuses at once is refused before ingest makes a slot.
        _ = async { tokio::join!(node, ingest) } => {}
        () = overdue => {}
    }
    first_error.into_inner().map_or(Ok(()), Err)
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use anyhow::{bail, ensure};

    use super::*;

    #[tokio::test]
    async fn the_first_error_stops_the_other_worker_and_is_the_one_reported() {
        for node_fails_first in [false, true] {
            let (shutdown, stop_ingest) = (CancellationToken::new(), CancellationToken::new());
            let stopped = Cell::new(false);
            let worker = async |fails_first: bool, stop: &CancellationToken| -> Result<()> {
                ensure!(!fails_first, "first");
                stop.cancelled().await;
                stopped.set(true);
                bail!("second")
            };
            let (ingest, node) =
                (worker(!node_fails_first, &stop_ingest), worker(node_fails_first, &shutdown));
            let error = run_together(ingest, node, &shutdown, &stop_ingest).await.unwrap_err();
            assert_eq!((error.to_string().as_str(), stopped.get()), ("first", true));
        }
    }

    #[tokio::test]
    async fn ingest_runs_until_the_node_has_drained() {
        let (shutdown, stop_ingest) = (CancellationToken::new(), CancellationToken::new());
        let drained = Cell::new(false);
        let ingest = async {
            stop_ingest.cancelled().await;
            ensure!(drained.get(), "ingest was stopped first");
            Ok(())
        };
        let node = async {
            shutdown.cancelled().await;
            tokio::task::yield_now().await;
            drained.set(true);
            Ok(())
        };
        shutdown.cancel();
        run_together(ingest, node, &shutdown, &stop_ingest).await.unwrap();
    }
}
