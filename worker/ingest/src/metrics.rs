use prometheus::{
    Gauge, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, Result,
    register_gauge_with_registry, register_int_counter_vec_with_registry, register_int_counter_with_registry,
    register_int_gauge_vec_with_registry, register_int_gauge_with_registry,
};

pub(crate) struct Metrics {
    pub(crate) commits: IntCounter,
    pub(crate) changes: IntCounter,
    pub(crate) copies: IntCounter,
    pub(crate) copied_rows: IntCounter,
    pub(crate) checkpoints: IntCounter,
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
        let counter = |name, help| register_int_counter_with_registry!(name, help, registry);
        let gauge = |name, help| register_int_gauge_with_registry!(name, help, registry);
        let fault = Opts::new("tailrace_fault", "1 while a fault of this kind lasts.");
        let faults = Opts::new("tailrace_faults_total", "Faults that have begun.");
        let generations =
            Opts::new("tailrace_graph_generations_total", "Generations made of a graph's projection.");
        Ok(Self {
            graph_generations: register_int_counter_vec_with_registry!(
                generations,
                &["graph", "made_by"],
                registry
            )?,
            fault: register_int_gauge_vec_with_registry!(fault, &["kind"], registry)?,
            faults: register_int_counter_vec_with_registry!(faults, &["kind"], registry)?,
            commits: counter("tailrace_commits_total", "Commits applied.")?,
            changes: counter("tailrace_changes_total", "Inserts, updates, deletes and truncations applied.")?,
            copies: counter("tailrace_table_copies_total", "Table copies swapped in.")?,
            copied_rows: counter("tailrace_copied_rows_total", "Rows that table copies have read.")?,
            checkpoints: counter("tailrace_checkpoints_total", "Checkpoints written.")?,
            write_cache_bytes: gauge("tailrace_write_cache_bytes", "Memory that waiting changes take.")?,
            spilled_bytes: counter(
                "tailrace_write_cache_spilled_bytes_total",
                "Changes that waited on disk.",
            )?,
            connected: gauge("tailrace_source_connected", "1 while the stream from the primary flows.")?,
            lag_bytes: gauge(
                "tailrace_lag_bytes",
                "WAL that the primary has written and ingest has not applied.",
            )?,
            lag_seconds: register_gauge_with_registry!(
                "tailrace_lag_seconds",
                "Age of the last applied commit, if behind.",
                registry
            )?,
            retained_wal_bytes: gauge(
                "tailrace_retained_wal_bytes",
                "WAL that the primary keeps for the slot.",
            )?,
        })
    }
}
