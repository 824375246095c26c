//! Reads and writes through the `-rw` Service.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use serde_json::json;
use tailrace_cluster::eventually;

use super::{
    PATIENCE,
    load::{Client, WRITE},
    replica::Replica,
    testbed::Testbed,
};

/// The session notes the number of orders as it writes one, and then has to see as many.
const NOTE: &str = "SELECT set_config('shop.orders', count(*)::text, false) IS NOT NULL FROM orders";
const READ: &str = "SELECT count(*) >= current_setting('shop.orders')::int FROM orders";

pub fn while_scaling(bed: &Testbed) -> Result<()> {
    let shop = Replica::shop(bed, 1)?;
    shop.change(json!({"proxy": {"replicas": 2}}))?;
    eventually("two ready proxies", PATIENCE, || {
        let ready = shop.status("readyProxies")?;
        ensure!(ready == "2", "the status counts {ready:?}");
        Ok(())
    })?;
    let service = shop.secret("connection", "rw-host")?;
    reads_reach_each_node(bed, &shop, &service)?;

    let client = Client::start(bed, &service, &[WRITE, NOTE, READ])?;
    for nodes in [3, 0, 1] {
        client.goes_on()?;
        shop.scale(nodes)?;
        reads_reach_each_node(bed, &shop, &service)?;
    }
    client.goes_on()?;
    client.finish(bed)?;
    shop.equals_primary()?;

    shop.change(json!({"proxy": null}))?;
    eventually("the proxies to go", PATIENCE, || {
        let left = shop.pods("proxy", ".metadata.name")?;
        ensure!(left.is_empty(), "{left:?} still run");
        Ok(())
    })
}

/// With no node, the primary answers.
fn reads_reach_each_node(bed: &Testbed, shop: &Replica, service: &str) -> Result<()> {
    const SERVER: &str = "SELECT host(inet_server_addr())";
    let mut missing = BTreeSet::from_iter(shop.pods("node", ".status.podIP")?);
    if missing.is_empty() {
        missing.insert(bed.primary.sql(SERVER)?);
    }
    eventually("a read on each server", PATIENCE, || {
        missing.remove(&bed.primary.sql_through(service, SERVER)?);
        ensure!(missing.is_empty(), "none has gone to {missing:?}");
        Ok(())
    })
}
