use anyhow::Result;
use serde_json::json;
use tailrace_proto::{Fault, Problem, TableState, TableStatus};

use crate::bed::{Bed, SHOP};

const KINDS: &str =
    "statefulsets,deployments,services,configmaps,secrets,persistentvolumeclaims,pdb,networkpolicies";

/// Each object of the operator's, with its owner's name.
pub fn made(bed: &Bed) -> Result<Vec<String>> {
    let line = r#"--output=jsonpath={range .items[*]}{.kind}/{.metadata.name} {.metadata.ownerReferences[*].name}{"\n"}{end}"#;
    let list =
        bed.kubectl.run(&["get", KINDS, "-l", "app.kubernetes.io/managed-by=tailrace-operator", line])?;
    Ok(list.lines().map(|line| line.trim().to_owned()).collect())
}

#[test]
fn becomes_ready_step_by_step_and_scales() -> Result<()> {
    becomes_ready_and_scales(Bed::with_shop()?)
}

#[test]
fn does_so_on_the_oldest_kubernetes_too() -> Result<()> {
    becomes_ready_and_scales(Bed::on_oldest_kubernetes()?.and_shop(json!({}))?)
}

fn becomes_ready_and_scales(bed: Bed) -> Result<()> {
    assert_eq!(
        made(&bed)?,
        [
            "StatefulSet/shop-ingest shop",
            "Deployment/shop-node shop",
            "Service/shop-ingest shop",
            "Service/shop-ro shop",
            "ConfigMap/shop-config shop",
            "Secret/shop-ca shop",
            "Secret/shop-connection shop",
            "Secret/shop-credentials shop",
            "Secret/shop-token shop",
            "PersistentVolumeClaim/shop-data",
            "PodDisruptionBudget/shop-ingest shop",
            "PodDisruptionBudget/shop-node shop",
        ]
    );
    bed.make_pod("deployment/shop-node", "admitted", |_| ())?;
    let ingest = bed.start_ingest()?;
    ingest.script().status.ready = false;
    bed.await_condition(SHOP, "Ready", "False", "Copying")?;
    ingest.script().status.ready = true;
    bed.await_condition(SHOP, "Ready", "False", "NodesStarting")?;
    bed.roll_out("deployments/shop-node", 1)?;
    bed.await_condition(SHOP, "Ready", "True", "Serving")?;
    let row = bed.kubectl.run(&["get", SHOP, "--no-headers"])?;
    assert_eq!(
        row.split_whitespace().take(6).collect::<Vec<_>>(),
        ["shop", "True", "Serving", "1", "0", "0"]
    );
    assert!(bed.await_event(&bed.kubectl, "Serving")?.starts_with("Normal 1 of 1 nodes"));
    let host = format!("shop-ro.{}.svc", bed.kubectl.namespace);
    assert_eq!(
        bed.secret("shop-connection", "uri")?,
        format!("postgresql://{host}:5432/shop?sslmode=require")
    );
    assert_eq!(bed.secret("shop-connection", "ca.crt")?, bed.secret("shop-ca", "ca.crt")?);

    for (before, nodes) in [(1, 2), (2, 0)] {
        bed.kubectl.run(&["scale", "rdb/shop", &format!("--replicas={nodes}")])?;
        let message = bed.await_condition(SHOP, "Ready", "False", "NodesStarting")?;
        assert!(message.starts_with(&format!("{before} of {nodes} nodes")), "{message}");
        assert_eq!(bed.kubectl.get("deployment/shop-node", ".spec.replicas")?, nodes.to_string());
        bed.roll_out("deployments/shop-node", nodes)?;
        bed.await_condition(SHOP, "Ready", "True", "Serving")?;
        let path = format!(
            "--raw=/apis/tailrace.dev/v1alpha1/namespaces/{}/replicadatabases/shop/scale",
            bed.kubectl.namespace
        );
        let scale: serde_json::Value = serde_json::from_str(&bed.kubectl.run(&["get", &path])?)?;
        assert_eq!(scale["status"]["replicas"], nodes);
        let selector = scale["status"]["selector"].as_str().unwrap_or_default();
        assert_eq!(
            bed.kubectl.run(&["get", "pods", "--selector", selector, "--output=name"])?,
            "pod/admitted"
        );
    }
    Ok(())
}

#[test]
fn the_status_shows_lag_copies_and_trouble_within_bounds() -> Result<()> {
    let bed = Bed::new()?.and_shop(json!({"tables": {"include": ["public.*", "pubic.orders"]}}))?;
    let ingest = bed.start_ingest()?;
    let table = |number: u32, state: TableState| TableStatus {
        name: format!("public.t{number}"),
        state: state.into(),
        detail: "why ".repeat(1000),
        copied_rows: 3,
        estimated_rows: 10,
        ..Default::default()
    };
    {
        let status = &mut ingest.script().status;
        (status.lag_seconds, status.primary_lsn, status.retained_wal_bytes) = (7.9, (3 << 20) + 5, 40 << 20);
        status.tables = (0..5000).map(|number| table(number, TableState::Failed)).collect();
        status.tables.extend(
            [TableState::Ready, TableState::Resyncing, TableState::Excluded].map(|state| table(0, state)),
        );
        status.faults =
            vec![Fault { kind: "DiskFull".into(), cause: "no room".into(), fix: "Grow it.".into() }];
    }
    assert!(
        bed.await_condition(SHOP, "TablesReady", "False", "TablesFailed")?
            .contains("5000 failed, first public.t0")
    );
    assert!(bed.await_event(&bed.kubectl, "TablesFailed")?.starts_with("Warning"));
    let status = bed.object(SHOP)?["status"].take();
    assert_eq!(
        [&status["lagSeconds"], &status["lagBytes"], &status["retainedWalBytes"]],
        [7, 3 << 20, 40 << 20]
    );
    assert_eq!(
        status["copy"],
        json!({"tablesDone": 1, "tablesTotal": 5002, "copiedRows": 3, "estimatedRows": 10})
    );
    assert_eq!(status["faults"], json!([{"kind": "DiskFull", "cause": "no room", "fix": "Grow it."}]));
    assert_eq!(status["tablesInTrouble"].as_array().map(Vec::len), Some(10));
    assert!(status.to_string().len() < 16_000);

    ingest.script().status.tables = vec![table(0, TableState::Ready)];
    ingest.script().status.unmatched_include = vec!["pubic.orders".into()];
    assert!(bed.await_condition(SHOP, "TablesReady", "False", "UnknownTable")?.contains("pubic.orders"));
    assert_eq!(bed.kubectl.get(SHOP, ".status['copy', 'tablesInTrouble']")?, "");
    Ok(())
}

#[test]
fn the_nodes_image_follows_the_primarys_version() -> Result<()> {
    let bed = Bed::with_shop()?;
    let image = ".spec.template.spec.containers[0].image";
    assert_eq!(bed.kubectl.get("deployment/shop-node", image)?, "worker:16");
    let ingest = bed.start_ingest()?;
    bed.await_field("deployment/shop-node", image, "worker:15")?;
    ingest.script().status.postgres_major = 13;
    assert!(bed.await_condition(SHOP, "Ready", "False", "UnsupportedVersion")?.contains("PostgreSQL 13"));
    bed.apply_replica("shop", json!({"node": {"image": "mine:13"}}))?;
    bed.await_condition(SHOP, "Applied", "True", "Applied")?;
    assert_eq!(bed.kubectl.get("deployment/shop-node", image)?, "mine:13");
    Ok(())
}

#[test]
fn suspending_stops_every_pod_and_resuming_brings_the_same_back() -> Result<()> {
    let bed = Bed::new()?.and_shop(json!({"replicas": 3}))?;
    let workloads = || bed.kubectl.get("statefulsets,deployments", ".items[*].spec");
    let before = workloads()?;
    bed.apply_replica("shop", json!({"replicas": 3, "suspend": true}))?;
    assert!(bed.await_condition(SHOP, "Ready", "False", "Suspended")?.contains("holds WAL"));
    assert_eq!(bed.kubectl.get("statefulsets,deployments", ".items[*].spec.replicas")?, "0 0");
    bed.apply_replica("shop", json!({"replicas": 3}))?;
    bed.await_condition(SHOP, "Ready", "False", "IngestStarting")?;
    assert_eq!(workloads()?, before);
    Ok(())
}

#[test]
fn the_advice_on_wal_outlasts_ingest() -> Result<()> {
    let bed = Bed::with_shop()?;
    let ingest = bed.start_ingest()?;
    ingest.script().status.advice = vec!["unbounded".into()];
    bed.await_field(SHOP, ".status.advice[*]", "unbounded")?;
    ingest.script().status.advice.clear();
    bed.await_field(SHOP, ".status.advice[*]", "")?;
    ingest.script().status.advice = vec!["idle".into()];
    bed.await_field(SHOP, ".status.advice[*]", "idle")?;
    drop(ingest);
    bed.await_condition(SHOP, "Ready", "False", "IngestUnreachable")?;
    assert_eq!(bed.kubectl.get(SHOP, ".status.advice[*]")?, "idle");
    Ok(())
}

#[test]
fn the_workers_troubles_reach_the_condition() -> Result<()> {
    let bed = Bed::with_shop()?;
    let ingest = bed.start_ingest()?;
    ingest.script().status.problem =
        Some(Problem { cause: "the primary is down".into(), fix: "Start it.".into() });
    assert_eq!(
        bed.await_condition(SHOP, "Ready", "False", "NotFollowing")?,
        "the primary is down. Fix: Start it."
    );
    drop(ingest);
    bed.await_condition(SHOP, "Ready", "False", "IngestUnreachable")?;

    let exit = json!({"exitCode": 1, "message": "INFO starting\nerror: wal_level is replica\nFix: Make it logical.\n"});
    let crashing =
        json!({"state": {"waiting": {"reason": "CrashLoopBackOff"}}, "lastState": {"terminated": exit}});
    bed.set_container("shop-ingest-0", crashing)?;
    let message = bed.await_condition(SHOP, "Ready", "False", "IngestFailed")?;
    assert_eq!(message, "wal_level is replica. Fix: Make it logical.");
    assert_eq!(bed.kubectl.get(SHOP, ".status['replicaId', 'slot']")?, "r1 tailrace_r1");
    Ok(())
}

#[test]
fn a_proxy_comes_counts_for_readiness_and_goes() -> Result<()> {
    let bed = Bed::on_oldest_kubernetes()?.and_shop(json!({}))?;
    let without = made(&bed)?;
    let _ingest = bed.start_ingest()?;
    bed.roll_out("deployments/shop-node", 1)?;
    bed.apply_replica("shop", json!({"proxy": {"replicas": 2, "maxLag": "5s"}}))?;
    assert!(bed.await_condition(SHOP, "Ready", "False", "ProxiesStarting")?.starts_with("0 of 2 proxies"));
    let added = Vec::from_iter(made(&bed)?.into_iter().filter(|object| !without.contains(object)));
    assert_eq!(
        added,
        ["Deployment/shop-proxy shop", "Service/shop-rw shop", "PodDisruptionBudget/shop-proxy shop"]
    );
    bed.make_pod("deployment/shop-proxy", "admitted", |_| ())?;
    bed.roll_out("deployments/shop-proxy", 2)?;
    bed.await_condition(SHOP, "Ready", "True", "Serving")?;
    assert_eq!(bed.kubectl.get(SHOP, ".status.readyProxies")?, "2");
    assert_eq!(bed.secret("shop-connection", "rw-host")?, format!("shop-rw.{}.svc", bed.kubectl.namespace));

    bed.apply_replica("shop", json!({"proxy": {"maxLag": "1ms"}}))?;
    assert!(bed.await_condition(SHOP, "Ready", "False", "InvalidSpec")?.contains("proxy.maxLag"));
    bed.apply_replica("shop", json!({}))?;
    ["deployment/shop-proxy", "service/shop-rw"].into_iter().try_for_each(|object| bed.await_gone(object))
}
