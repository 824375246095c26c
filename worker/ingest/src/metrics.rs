//! The metrics that ingest counts as it goes. `api::gauges` has those that are measured at each scrape.

use prometheus::{Gauge, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Registry, Result};
use tailrace_common::metrics::Registrar;

pub(crate) struct Metrics {
    pub(crate) commits: IntCounter,
    pub(crate) changes: IntCounter,
    pub(crate) copies: IntCounter,
    pub(crate) copied_rows: IntCounter,
    pub(crate) checkpoints: IntCounter,
    pub(crate) scrubbed_bytes: IntCounter,
    pub(crate) write_cache_bytes: IntGauge,
    pub(crate) spilled_bytes: IntCounter,
    pub(crate) connected: IntGauge,
    pub(crate) lag_bytes: IntGauge,
    pub(crate) lag_seconds: Gauge,
    pub(crate) retained_wal_bytes: IntGauge,
    pub(crate) fault: IntGaugeVec,
    pub(crate) faults: IntCounterVec,
    pub(crate) graph_generations: IntCounterVec,
}

impl Metrics {
    pub(crate) fn register(registry: &Registry) -> Result<Self> {
        let add = Registrar(registry);
        Ok(Self {
            graph_generations: add.counter_vec(
                "tailrace_graph_generations_total",
                "Generations made of a graph's projection.",
                &["graph", "made_by"],
            )?,
            fault: add.gauge_vec("tailrace_fault", "1 while a fault of this kind lasts.", &["kind"])?,
            faults: add.counter_vec("tailrace_faults_total", "Faults that have begun.", &["kind"])?,
            commits: add.counter("tailrace_commits_total", "Commits applied.")?,
            changes: add
                .counter("tailrace_changes_total", "Inserts, updates, deletes and truncations applied.")?,
            copies: add.counter("tailrace_table_copies_total", "Table copies swapped in.")?,
            copied_rows: add.counter("tailrace_copied_rows_total", "Rows that table copies have read.")?,
            checkpoints: add.counter("tailrace_checkpoints_total", "Checkpoints written.")?,
            scrubbed_bytes: add
                .counter("tailrace_scrubbed_bytes_total", "Stored bytes that the scrub has checked.")?,
            write_cache_bytes: add
                .gauge("tailrace_write_cache_bytes", "Memory that waiting changes take.")?,
            spilled_bytes: add
                .counter("tailrace_write_cache_spilled_bytes_total", "Changes that waited on disk.")?,
            connected: add
                .gauge("tailrace_source_connected", "1 while the stream from the primary flows.")?,
            lag_bytes: add.gauge(
                "tailrace_lag_bytes",
                "WAL that the primary has written and ingest has not applied.",
            )?,
            lag_seconds: add
                .float_gauge("tailrace_lag_seconds", "Age of the last applied commit, if behind.")?,
            retained_wal_bytes: add
                .gauge("tailrace_retained_wal_bytes", "WAL that the primary keeps for the slot.")?,
        })
    }
}
