use prometheus::{IntCounter, IntGauge, IntGaugeVec, Registry};
use tailrace_common::metrics::Registrar;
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
        let add = Registrar(registry);
        let statements = add.counter_vec(
            "tailrace_proxy_statements_total",
            "Queries and executions, by where they ran and why",
            &["route", "reason"],
        )?;
        Ok(Self {
            statements: [Route::Primary, Route::Node].map(|route| {
                let of_reason =
                    |reason: &Reason| statements.with_label_values(&[route.name(), reason.name()]);
                Reason::ALL.iter().map(of_reason).collect()
            }),
            retries: add.counter(
                "tailrace_proxy_retries_total",
                "Reads that were run again because their node failed",
            )?,
            failed_logins: add.counter(
                "tailrace_proxy_failed_logins_total",
                "Logins that were refused, or took too long",
            )?,
            clients: add.gauge("tailrace_proxy_clients", "Clients that are logged in")?,
            pinned: add.gauge(
                "tailrace_proxy_pinned_clients",
                "Clients whose state keeps them on one connection to the primary",
            )?,
            nodes: add.gauge("tailrace_proxy_nodes", "Ready nodes that the proxy knows of")?,
            connections: add.gauge_vec(
                "tailrace_proxy_server_connections",
                "Connections to servers that are idle, or busy or waited for",
                &["route", "state"],
            )?,
        })
    }

    pub fn count(&self, route: Route, reason: Reason, statements: u64) {
        self.statements[route as usize][reason as usize].inc_by(statements);
    }
}
