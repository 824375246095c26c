use prometheus::{
    IntCounter, IntGauge, IntGaugeVec, Opts, Registry, register_int_counter_vec_with_registry,
    register_int_counter_with_registry, register_int_gauge_vec_with_registry,
    register_int_gauge_with_registry,
};
use tailrace_model::proxy::Reason;

use crate::sql::Route;

pub(crate) struct Metrics {
    /// By route, then by reason.
    statements: [Vec<IntCounter>; 2],
    pub retries: IntCounter,
    pub failed_logins: IntCounter,
    pub clients: IntGauge,
    pub pinned: IntGauge,
    pub nodes: IntGauge,
    pub connections: IntGaugeVec,
}

impl Metrics {
    pub fn register(registry: &Registry) -> prometheus::Result<Self> {
        let opts = |name: &str, help: &str| Opts::new(format!("tailrace_proxy_{name}"), help);
        let counter = |name, help| register_int_counter_with_registry!(opts(name, help), registry);
        let gauge = |name, help| register_int_gauge_with_registry!(opts(name, help), registry);
        let statements = opts("statements_total", "Queries and executions, by where they ran and why");
        let statements = register_int_counter_vec_with_registry!(statements, &["route", "reason"], registry)?;
        let connections =
            opts("server_connections", "Connections to servers that are idle, or busy or waited for");
        Ok(Self {
            statements: [Route::Primary, Route::Node].map(|route| {
                let of_reason =
                    |reason: &Reason| statements.with_label_values(&[route.name(), reason.name()]);
                Reason::ALL.iter().map(of_reason).collect()
            }),
            retries: counter("retries_total", "Reads that were run again because their node failed")?,
            failed_logins: counter("failed_logins_total", "Logins that were refused, or took too long")?,
            clients: gauge("clients", "Clients that are logged in")?,
            pinned: gauge(
                "pinned_clients",
                "Clients whose state keeps them on one connection to the primary",
            )?,
            nodes: gauge("nodes", "Ready nodes that the proxy knows of")?,
            connections: register_int_gauge_vec_with_registry!(connections, &["route", "state"], registry)?,
        })
    }

    pub fn count(&self, route: Route, reason: Reason, statements: u64) {
        self.statements[route as usize][reason as usize].inc_by(statements);
    }
}
