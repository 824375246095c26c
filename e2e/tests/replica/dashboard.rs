//! The chart's dashboard and alerts, against real workers' metrics.

use anyhow::Result;
use tailrace_cluster::monitoring::{Exporter, check_pages};
use tailrace_e2e::{Tailrace, api};

use crate::fixtures::{LOST_INGEST, NOTES, primary_with};

#[test]
fn the_workers_serve_each_metric_that_the_dashboard_and_the_alerts_name() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let graphs = "graphs: [{name: notes, nodes: [{table: notes}]}]";
    let ingest = Tailrace::ingest(&primary)?.with_config(graphs)?.listening("--metrics-listen")?.started()?;
    let node = Tailrace::serve(&ingest)?.listening("--metrics-listen")?.expecting(LOST_INGEST).synced()?;
    let proxy = Tailrace::proxy(&ingest)?.started()?;
    proxy.await_nodes(1)?;
    let page = |worker: &Tailrace| Ok(api::http_get(worker.flag("--metrics-listen"), "/metrics")?.1);
    node.until("the graph is built", || {
        Ok(node.sql("SELECT generation FROM tailrace_graph.sync_health")? == "1")
    })?;
    // Some figures are copied from shared memory at intervals.
    node.until("the caches have figures", || {
        api::metric(node.flag("--metrics-listen"), "tailrace_node_cache_evictions_total").map(|_| true)
    })?;
    check_pages(
        Exporter::Workers,
        &[&ingest, &node, &proxy].map(page).into_iter().collect::<Result<Vec<_>>>()?,
    )?;
    proxy.finish()?;
    node.finish()?;
    ingest.finish()
}
