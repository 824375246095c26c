//! The ingest worker: follows a primary, stores its rows, and serves them to nodes. See docs/architecture.md.

mod api;
mod attach;
mod catalog;
mod checkpoint;
mod committer;
mod copier;
mod failpoint;
mod feed;
mod leases;
mod log;
mod mailbox;
mod memtable;
mod metrics;
mod monitor;
mod reader;
mod replica;
mod resync;
mod stream;
mod write_cache;

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
};

use anyhow::{Context, Result};
use tailrace_model::Settings;
use tailrace_proto::Token;
use tailrace_source::Source;
use tokio::{net::TcpListener, task::JoinSet};
use tokio_util::sync::CancellationToken;

use crate::{catalog::Catalog, committer::Committer, log::LogWriter, reader::Reader, replica::Replica};

pub struct Options {
    pub source: Source,
    pub data_dir: PathBuf,
    /// For the gRPC API.
    pub listener: TcpListener,
    pub token: Token,
    pub settings: Settings,
    pub registry: prometheus::Registry,
    /// Set once the API answers.
    pub ready: Arc<AtomicBool>,
}

/// Runs until `shutdown`, or until something fails that retrying cannot mend.
pub async fn run(options: Options, shutdown: CancellationToken) -> Result<()> {
    let stop = shutdown.child_token();
    let mut parts = JoinSet::new();
    let mut result = stop.run_until_cancelled(start(options, &stop, &mut parts)).await.unwrap_or(Ok(()));
    if result.is_err() {
        stop.cancel();
    }
    while let Some(ended) = parts.join_next().await {
        stop.cancel();
        result = result.and(ended.context("a part of ingest panicked").flatten());
    }
    result
}

async fn start(options: Options, stop: &CancellationToken, parts: &mut JoinSet<Result<()>>) -> Result<()> {
    let Options { source, data_dir, listener, token, settings, registry, ready } = options;
    let catalog = Catalog::open(&data_dir.join("catalog"))?;
    let identity = attach::identify(&source, &catalog).await?;
    let replica =
        Arc::new(Replica::open(source, settings, identity, catalog, &data_dir, &registry, stop.clone())?);
    parts.spawn(api::serve(replica.clone(), listener, token));
    ready.store(true, Ordering::Relaxed);

    let checkpoint = attach::attach(&replica).await?;
    let log_dir = data_dir.join("log");
    let log = LogWriter::recover(&log_dir, checkpoint.replay_from, checkpoint.lsn)?;
    replica.feed.set_minimum_lsn(log.lsn());
    replica.require_format(checkpoint.format);
    let stored = replica.catalog.load(checkpoint.xid)?;
    let committer = Committer::new(replica.clone(), log_dir, &checkpoint, &stored)?;

    let (jobs, queue) = mpsc::sync_channel(1);
    let cursor = log.cursor(checkpoint.replay_from);
    let (for_reader, for_stream) = (replica.clone(), replica.clone());
    parts.spawn_blocking(move || committer.run(&queue));
    parts.spawn_blocking(move || {
        Reader::new(for_reader, &data_dir.join("write-cache"), checkpoint, stored, cursor, jobs)?.run()
    });
    parts.spawn_blocking(move || stream::run(&for_stream, log));
    parts.spawn(monitor::run(replica));
    Ok(())
}
