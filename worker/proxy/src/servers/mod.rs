//! The primary and the nodes, and the connections to them.

mod connection;
mod defaults;
mod nodes;
mod open;
mod pool;

use std::time::Duration;

pub(crate) use connection::{Connection, Failure};
pub(crate) use nodes::{Nodes, ReadRequirements};
pub(crate) use pool::{Lease, LeaseRequest, Server};
use tokio::time::sleep;

use crate::{metrics::Metrics, sql::Route};

const MAINTENANCE_INTERVAL: Duration = Duration::from_millis(500);

/// Closes unused connections and updates the pools' metrics, forever.
pub(crate) async fn maintain_pools(primary: &Server, nodes: &Nodes, metrics: &Metrics) {
    loop {
        let listed = nodes.listed();
        metrics.nodes.set(listed.len() as i64);
        for (route, servers) in
            [(Route::Primary, vec![primary]), (Route::Node, listed.iter().map(|it| &**it).collect())]
        {
            let idle: usize = servers.iter().map(|server| server.close_unused()).sum();
            let busy: usize = servers.iter().map(|server| server.busy()).sum();
            for (state, count) in [("idle", idle), ("busy", busy)] {
                metrics.connections.with_label_values(&[route.name(), state]).set(count as i64);
            }
        }
        sleep(MAINTENANCE_INTERVAL).await;
    }
}
