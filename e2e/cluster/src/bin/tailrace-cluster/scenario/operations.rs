//! What happens to a running replica's pods.

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tailrace_cluster::eventually;

use super::{
    PATIENCE,
    load::{WRITE, under_load},
    replica::Replica,
    testbed::{OPERATORS, Testbed, condition, pods},
};

pub fn scale(bed: &Testbed) -> Result<()> {
    let shop = Replica::shop(bed, 1)?;
    bed.primary.without_a_copy(|| {
        shop.scale(3)?;
        shop.equals_primary()?;
        shop.scale(0)?;
        bed.primary.sql(WRITE)?;
        shop.scale(1)?;
        shop.equals_primary()
    })
}

pub fn graph(bed: &Testbed) -> Result<()> {
    let shop = Replica::shop(bed, 1)?;
    let containers = || anyhow::Ok([shop.containers("ingest")?, shop.containers("node")?]);
    let (before, end) = (containers()?, |table| json!({"table": table, "column": "id"}));
    let edges = json!({"table": "orders", "from": end("accounts"), "to": end("orders")});
    let nodes = ["accounts", "orders"].map(|table| json!({"table": table}));
    shop.change(json!({"graphs": [{"name": "sales", "nodes": nodes, "edges": [edges]}]}))?;
    eventually("the graph's answer", PATIENCE, || {
        let state = shop.status("graphs[0].state")?;
        ensure!(state == "ready", "its state is {state:?}");
        let query = "SELECT node_table, node_id FROM tailrace_graph.traverse('sales', 'accounts', '7')";
        let reached = bed.primary.sql_through(&shop.service(), query)?;
        ensure!(reached == "accounts|7\norders|7", "it reaches {reached:?}");
        Ok(())
    })?;
    ensure!(containers()? == before, "a container was replaced");
    Ok(())
}

pub fn delete_pods(bed: &Testbed) -> Result<()> {
    let shop = Replica::shop(bed, 1)?;
    let delete = |pod: &str| bed.kubectl.run(&["delete", "pod", pod, &format!("--timeout={PATIENCE}s")]);
    let deletions = || {
        let holder = bed.kubectl.get("leases", ".items[*].spec.holderIdentity")?;
        let operators = pods(&bed.kubectl, OPERATORS, ".metadata.name")?;
        let leader = operators.iter().find(|pod| holder.starts_with(*pod));
        delete(leader.with_context(|| format!("the Lease's holder {holder:?} is none of {operators:?}"))?)?;
        // Only a new leader can bring that about.
        shop.scale(2)?;
        delete("shop-ingest-0")?;
        delete(shop.pods("node", ".metadata.name")?.first().context("there is no node")?)?;
        shop.settle(2)
    };
    bed.primary.without_a_copy(|| under_load(bed, &shop, deletions))
}

/// With one node, which is the default and leaves the least room.
pub fn upgrade(bed: &Testbed) -> Result<()> {
    let shop = Replica::shop(bed, 1)?;
    let tag = &bed.target.upgrade_tag;
    let upgrade = || {
        bed.upgrade_chart()?;
        eventually("every pod to have the new image", PATIENCE, || {
            let image = ".spec.containers[*].image";
            let operators = pods(&bed.kubectl, OPERATORS, image)?;
            let workers = [shop.pods("ingest", image)?, shop.pods("node", image)?];
            let are = |images: &[String], count, end: &str| {
                images.len() == count && images.iter().all(|image| image.ends_with(end))
            };
            ensure!(are(&operators, 2, &format!(":{tag}")), "the operators are {operators:?}");
            let all_new = workers
                .iter()
                .all(|images| are(images, 1, &format!(":{tag}-pg{}", tailrace_testkit::major_version())));
            ensure!(all_new, "ingest and the nodes are {workers:?}");
            Ok(())
        })?;
        shop.settle(1)
    };
    bed.primary.without_a_copy(|| under_load(bed, &shop, upgrade))
}

pub fn suspend(bed: &Testbed) -> Result<()> {
    let shop = Replica::shop(bed, 1)?;
    bed.primary.without_a_copy(|| {
        shop.change(json!({"suspend": true}))?;
        eventually("the replica to stop", PATIENCE, || {
            let ready = condition(&bed.kubectl, &shop.object(), "Ready")?;
            ensure!(ready["status"] == "False" && ready["reason"] == "Suspended", "{ready}");
            let left = pods(&bed.kubectl, "app.kubernetes.io/instance=shop", ".metadata.name")?;
            ensure!(left.is_empty(), "{left:?} still run");
            ensure!(bed.primary.sql("SELECT active FROM pg_replication_slots")? == "f", "the slot is in use");
            Ok(())
        })?;
        bed.primary.sql(&[WRITE; 100].join(";"))?;
        shop.change(json!({"suspend": false}))?;
        shop.settle(1)?;
        shop.equals_primary()
    })
}
