//! Fetches what backends ask for: each item once however many want it, and `prefetchThreads` at a time.

use std::{
    collections::{HashMap, hash_map::Entry},
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::Result;
use parking_lot::Mutex;
use tailrace_model::{Problem, ReplicaId, Settings, Version};
use tailrace_shared::{CacheKind, Cached, Counters, REQUEST_BYTES, Refusal, Request};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{UnixListener, UnixStream},
    sync::{Semaphore, watch},
    task::{JoinSet, spawn_blocking},
};
use tracing::warn;

use super::{Cache, promotion::Promotions, remote::RemoteFiles};
use crate::{failure::Failure, ingest::Ingest, lease::Lease};

const STALENESS_CHECK_INTERVAL: Duration = Duration::from_secs(1);
const MAX_PREFETCHED: u64 = 64;
/// One file is fetched ahead for each this much of the cache, so that they never crowd out what is read.
const BYTES_PER_PREFETCHED: u64 = 4 << 20;

/// Gives the outcome of a fetch to all who wait for it.
type Fetch = watch::Sender<Option<Result<(), Refusal>>>;

pub(crate) struct Fetcher {
    pub(crate) cache: Cache,
    ingest: Ingest,
    lease: Arc<Lease>,
    replica: ReplicaId,
    config: Mutex<FetchConfig>,
    running: Mutex<HashMap<Cached, Fetch>>,
    promotions: Mutex<Promotions>,
}

/// The parts of the fetcher that a change of settings replaces.
#[derive(Clone)]
struct FetchConfig {
    source: Arc<RemoteFiles>,
    threads: Arc<Semaphore>,
}

impl FetchConfig {
    fn new(
        ingest: &Ingest,
        lease: &Arc<Lease>,
        replica: &ReplicaId,
        settings: &Settings,
    ) -> Result<Self, Problem> {
        let source = RemoteFiles::open(
            ingest.clone(),
            lease.clone(),
            settings.storage.object_store.as_ref(),
            replica,
        )?;
        Ok(Self { source: source.into(), threads: Semaphore::new(settings.prefetch_threads.into()).into() })
    }
}

impl Fetcher {
    pub(crate) fn new(
        cache: Cache,
        ingest: Ingest,
        lease: Arc<Lease>,
        replica: ReplicaId,
        settings: &Settings,
    ) -> Result<Self, Failure> {
        cache.resize(settings)?;
        let config = Mutex::new(FetchConfig::new(&ingest, &lease, &replica, settings)?);
        Ok(Self {
            cache,
            ingest,
            lease,
            replica,
            config,
            running: Mutex::default(),
            promotions: Mutex::default(),
        })
    }

    pub(crate) fn reconfigure(&self, settings: &Settings) -> Result<()> {
        *self.config.lock() = FetchConfig::new(&self.ingest, &self.lease, &self.replica, settings)?;
        self.cache.resize(settings)
    }

    pub(crate) async fn serve(self: Arc<Self>, requests: UnixListener) {
        let mut answers = JoinSet::new();
        loop {
            match requests.accept().await {
                Ok((backend, _)) => drop(answers.spawn(self.clone().answer(backend))),
                Err(error) => {
                    warn!("cannot accept a backend's request: {error}");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
            // An error here means that the backend has stopped waiting.
            while answers.try_join_next().is_some() {}
        }
    }

    async fn answer(self: Arc<Self>, mut backend: UnixStream) -> io::Result<()> {
        let mut request = [0; REQUEST_BYTES];
        backend.read_exact(&mut request).await?;
        let outcome = match Request::decode(request) {
            Some(Request::Fetch(item, checkpoint)) => {
                self.cache.counters(item.kind()).misses.fetch_add(1, Relaxed);
                self.promote(item, checkpoint);
                tokio::select! {
                    outcome = self.clone().ensure(item, checkpoint) => match outcome {
                        Err(Refusal::CannotFetch(_)) if !self.cache.control.is_fresh() => Err(Refusal::Stale),
                        outcome => outcome,
                    },
                    refusal = self.wait_limit() => Err(refusal),
                    _hung_up = backend.read_u8() => Ok(()),
                }
            }
            Some(Request::ReadAhead(item, checkpoint)) => {
                // If it fails, the backend that needs it will try again, and get the error.
                let _ = self.ensure(item, checkpoint).await;
                return Ok(());
            }
            Some(Request::Poll) => {
                self.ingest.request_poll();
                Ok(())
            }
            Some(Request::Sequences(only)) => {
                return backend.write_all(&serde_json::to_vec(&self.ingest.sequences(only).await)?).await;
            }
            None => Err(Refusal::CannotFetch("the agent does not know this request".into())),
        };
        match outcome {
            Ok(()) => Ok(()),
            Err(refusal) => backend.write_all(&refusal.encode()).await,
        }
    }

    /// Begins to fetch what a slice or a leaf is part of, if lookups keep missing that.
    fn promote(self: &Arc<Self>, part: Cached, checkpoint: Version) {
        let Counters { size, capacity, .. } = self.cache.counters(CacheKind::Extents);
        for whole in self.promotions.lock().note_miss(part, size.load(Relaxed), capacity.load(Relaxed)) {
            tokio::spawn(self.clone().ensure(whole, checkpoint));
        }
    }

    /// Returns once a backend has waited too long, also for a call that hangs or for its turn behind such calls.
    async fn wait_limit(&self) -> Refusal {
        let began = Instant::now();
        loop {
            // Checked before the pause, so that a fetch that fails at the limit can report its own cause.
            let is_overdue = began.elapsed() > self.ingest.longest_wait();
            tokio::time::sleep(STALENESS_CHECK_INTERVAL).await;
            if !self.cache.control.is_fresh() {
                return Refusal::Stale;
            }
            if is_overdue {
                return Refusal::CannotFetch("the fetch has taken longer than maxStaleness".into());
            }
        }
    }

    /// Fetches the first of these items that are missing, up to a small part of the cache.
    pub(crate) async fn prefetch(self: Arc<Self>, wanted: Vec<Cached>, checkpoint: Version) {
        let capacity = self.cache.counters(CacheKind::Extents).capacity.load(Relaxed);
        let missing = wanted.into_iter().filter(|&item| !self.cache.contains(item));
        let chosen = missing.take(MAX_PREFETCHED.min(capacity / BYTES_PER_PREFETCHED) as usize);
        let fetches: JoinSet<_> = chosen.map(|item| self.clone().ensure(item, checkpoint)).collect();
        // A backend that needs one that failed will try again, and get the error.
        fetches.join_all().await;
    }

    async fn ensure(self: Arc<Self>, item: Cached, checkpoint: Version) -> Result<(), Refusal> {
        let mut outcome = match self.running.lock().entry(item) {
            Entry::Occupied(running) => running.get().subscribe(),
            Entry::Vacant(vacant) => {
                let (fetch, outcome) = watch::channel(None);
                tokio::spawn(self.clone().fetch(item, checkpoint, vacant.insert(fetch).clone()));
                outcome
            }
        };
        let outcome = outcome.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone());
        outcome.unwrap_or(Err(Refusal::AgentSilent))
    }

    /// Fetches an item, unless nobody waits for it any more when its turn comes.
    async fn fetch(self: Arc<Self>, item: Cached, checkpoint: Version, fetch: Fetch) {
        let FetchConfig { source, threads } = self.config.lock().clone();
        let _thread = threads.acquire().await;
        {
            let mut running = self.running.lock();
            if fetch.is_closed() {
                running.remove(&item);
                return;
            }
        }
        let fetcher = self.clone();
        let fetched = spawn_blocking(move || {
            let cache = &fetcher.cache;
            if cache.contains(item) {
                return Ok(());
            }
            let contents = source.build(item, checkpoint)?;
            cache.counters(item.kind()).fetches.fetch_add(1, Relaxed);
            cache.store(item, &contents).map_err(|error| Refusal::CannotFetch(format!("{error:#}")))
        });
        let outcome = fetched.await.unwrap_or_else(|error| Err(Refusal::CannotFetch(error.to_string())));
        self.running.lock().remove(&item);
        fetch.send_replace(Some(outcome));
    }
}
