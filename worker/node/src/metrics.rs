use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use prometheus::{
    Gauge, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, Result,
    register_gauge_with_registry, register_int_counter_vec_with_registry, register_int_counter_with_registry,
    register_int_gauge_vec_with_registry, register_int_gauge_with_registry,
};
use tailrace_shared::{CacheKind, Control};

const CACHE_INTERVAL: Duration = Duration::from_millis(500);

/// They last as long as the process, through every start of the node.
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
        let gauge = |name, help| register_int_gauge_with_registry!(name, help, registry);
        let of_cache = |name, help: &str| Opts::new(format!("tailrace_node_cache_{name}"), help);
        let level =
            |name, help| register_int_gauge_vec_with_registry!(of_cache(name, help), &["cache"], registry);
        let count =
            |name, help| register_int_counter_vec_with_registry!(of_cache(name, help), &["cache"], registry);
        let restarts = Opts::new("tailrace_node_restarts_total", "Times that the node has started again.");
        let lag = Opts::new("tailrace_node_lag_seconds", "How long the primary has had what the node lacks.");
        Ok(Self {
            serving: gauge("tailrace_node_serving", "1 while the node answers queries.")?,
            ready: gauge(
                "tailrace_node_ready",
                "1 while the node answers, is within maxLag and is not stopping.",
            )?,
            lag: register_gauge_with_registry!(lag, registry)?,
            version: gauge("tailrace_node_version", "The replica's version that new queries see.")?,
            restarts: register_int_counter_with_registry!(restarts, registry)?,
            cache_levels: [
                level("capacity_bytes", "The cache's size setting.")?,
                level("bytes", "Space that the cache takes.")?,
                level("entries", "Items in the cache.")?,
            ],
            cache_counts: [
                count("hits_total", "Uses of an item that was there.")?,
                count("misses_total", "Items that were waited for.")?,
                count("fetches_total", "Items fetched, for queries or ahead of them.")?,
                count("evictions_total", "Items deleted to make room.")?,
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
