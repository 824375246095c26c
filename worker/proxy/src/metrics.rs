use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, core::Collector};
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
        fn listed<T: Collector + Clone + 'static>(registry: &Registry, metric: T) -> prometheus::Result<T> {
            registry.register(Box::new(metric.clone())).map(|()| metric)
        }
        let opts = |name: &str, help: &str| Opts::new(format!("tailrace_proxy_{name}"), help);
        let counter = |name, help| listed(registry, IntCounter::with_opts(opts(name, help))?);
        let gauge = |name, help| listed(registry, IntGauge::with_opts(opts(name, help))?);
        let statements = opts("statements_total", "Queries and executions, by where they ran and why");
        let statements = listed(registry, IntCounterVec::new(statements, &["route", "reason"])?)?;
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
            connections: listed(registry, IntGaugeVec::new(connections, &["route", "state"])?)?,
        })
    }

    pub fn count(&self, route: Route, reason: Reason, statements: u64) {
        self.statements[route as usize][reason as usize].inc_by(statements);
    }
}
