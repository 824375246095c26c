use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use prometheus::{Gauge, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Registry, Result};
use tailrace_common::metrics::Registrar;
use tailrace_shared::{CacheKind, Control};

const CACHE_INTERVAL: Duration = Duration::from_millis(500);

/// The node's metrics. They last as long as the process, through every start of the node.
pub(crate) struct Metrics {
    pub(crate) serving: IntGauge,
    pub(crate) ready: IntGauge,
    pub(crate) lag: Gauge,
    pub(crate) version: IntGauge,
    pub(crate) restarts: IntCounter,
    cache_levels: [IntGaugeVec; 3],
    cache_counts: [IntCounterVec; 4],
}

impl Metrics {
    pub(crate) fn register(registry: &Registry) -> Result<Self> {
        let add = Registrar(registry);
        let level = |name, help| add.gauge_vec(name, help, &["cache"]);
        let count = |name, help| add.counter_vec(name, help, &["cache"]);
        Ok(Self {
            serving: add.gauge("tailrace_node_serving", "1 while the node answers queries.")?,
            ready: add.gauge(
                "tailrace_node_ready",
                "1 while the node answers, is within maxLag and is not stopping.",
            )?,
            lag: add.float_gauge(
                "tailrace_node_lag_seconds",
                "How long the primary has had what the node lacks.",
            )?,
            version: add.gauge("tailrace_node_version", "The replica's version that new queries see.")?,
            restarts: add
                .counter("tailrace_node_restarts_total", "Times that the node has started again.")?,
            cache_levels: [
                level("tailrace_node_cache_capacity_bytes", "The cache's size setting.")?,
                level("tailrace_node_cache_bytes", "Space that the cache takes.")?,
                level("tailrace_node_cache_entries", "Items in the cache.")?,
            ],
            cache_counts: [
                count("tailrace_node_cache_hits_total", "Uses of an item that was there.")?,
                count("tailrace_node_cache_misses_total", "Items that were waited for.")?,
                count("tailrace_node_cache_fetches_total", "Items fetched, for queries or ahead of them.")?,
                count("tailrace_node_cache_evictions_total", "Items deleted to make room.")?,
            ],
        })
    }

    /// Copies the figures of `tailrace.caches` from shared memory.
    pub(crate) async fn follow_caches(self: Arc<Self>, control: Arc<Control>) {
        let mut counted = CacheKind::ALL.map(|_| [0; 4]);
        loop {
            for ((kind, hits), counted) in CacheKind::ALL.into_iter().zip(control.hits()).zip(&mut counted) {
                let (cache, label) = (control.usage().of(kind), [kind.name()]);
                for (metric, level) in
                    self.cache_levels.iter().zip([&cache.capacity, &cache.size, &cache.entries])
                {
                    metric.with_label_values(&label).set(level.load(Relaxed) as i64);
                }
                let [misses, fetches, evictions] =
                    [&cache.misses, &cache.fetches, &cache.evictions].map(|count| count.load(Relaxed));
                let counts = [hits, misses, fetches, evictions];
                for ((metric, count), before) in self.cache_counts.iter().zip(counts).zip(*counted) {
                    metric.with_label_values(&label).inc_by(count.saturating_sub(before));
                }
                *counted = counts;
            }
            tokio::time::sleep(CACHE_INTERVAL).await;
        }
    }
}
