use anyhow::{Result, ensure};
use serde_json::json;
use tailrace_proto::Problem;

use crate::bed::{Bed, SHOP};

const KINDS: &str = "statefulsets,deployments,services,configmaps,secrets,persistentvolumeclaims";

/// Each object of the operator's, with its owner's name.
fn made(bed: &Bed) -> Result<Vec<String>> {
    let line = r#"--output=jsonpath={range .items[*]}{.kind}/{.metadata.name} {.metadata.ownerReferences[*].name}{"\n"}{end}"#;
    let list =
        bed.kubectl.run(&["get", KINDS, "-l", "app.kubernetes.io/managed-by=tailrace-operator", line])?;
    Ok(list.lines().map(|line| line.trim().to_owned()).collect())
}

#[test]
fn becomes_ready_step_by_step_and_scales() -> Result<()> {
    let bed = Bed::with_shop()?;
    assert_eq!(
        made(&bed)?,
        [
            "StatefulSet/shop-ingest shop",
            "Deployment/shop-node shop",
            "Service/shop-ingest shop",
            "Service/shop-ro shop",
            "ConfigMap/shop-config shop",
            "Secret/shop-token shop",
            "PersistentVolumeClaim/shop-data",
        ]
    );
    let ingest = bed.start_ingest()?;
    ingest.script().status.ready = false;
    bed.await_condition(SHOP, "Ready", "False", "Copying")?;
    ingest.script().status.ready = true;
    bed.await_condition(SHOP, "Ready", "False", "NodesStarting")?;
    bed.roll_out("deployments/shop-node", 1)?;
    bed.await_condition(SHOP, "Ready", "True", "Serving")?;
    let row = bed.kubectl.run(&["get", SHOP, "--no-headers"])?;
    assert_eq!(row.split_whitespace().take(5).collect::<Vec<_>>(), ["shop", "True", "Serving", "1", "r1"]);

    bed.apply_replica("shop", json!({"replicas": 2}))?;
    assert!(bed.await_condition(SHOP, "Ready", "False", "NodesStarting")?.starts_with("1 of 2 nodes"));
    assert_eq!(bed.kubectl.get("deployment/shop-node", ".spec.replicas")?, "2");
    bed.roll_out("deployments/shop-node", 2)?;
    bed.await_condition(SHOP, "Ready", "True", "Serving")?;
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
    bed.set_ingest_container(crashing)?;
    let message = bed.await_condition(SHOP, "Ready", "False", "IngestFailed")?;
    assert_eq!(message, "wal_level is replica. Fix: Make it logical.");
    assert_eq!(bed.kubectl.get(SHOP, ".status['replicaId', 'slot']")?, "r1 tailrace_r1");
    Ok(())
}

#[test]
fn waits_for_its_secret_and_key() -> Result<()> {
    let bed = Bed::new()?;
    bed.apply_replica("shop", json!({}))?;
    assert!(bed.await_condition(SHOP, "Ready", "False", "SecretNotFound")?.contains("no Secret primary"));
    bed.set_source("url", "postgres://primary")?;
    assert!(bed.await_condition(SHOP, "Ready", "False", "SecretKeyNotFound")?.contains("key uri"));
    assert_eq!(made(&bed)?, [""; 0]);
    bed.set_source("uri", "postgres://primary")?;
    bed.await_condition(SHOP, "Ready", "False", "IngestStarting").map(drop)
}

#[test]
fn bad_specs_are_named_and_hold_up_no_other() -> Result<()> {
    let bed = Bed::new()?;
    bed.set_source("uri", "postgres://primary")?;
    for spec in [json!({"replicas": -1}), json!({"copyWorkers": 0}), json!({"storage": {"size": "20GB"}})] {
        assert!(bed.apply_replica("refused", spec).unwrap_err().to_string().contains("is invalid"));
    }
    for (name, spec, named) in [
        ("a".repeat(63).as_str(), json!({}), "at most 45 characters"),
        ("hasty", json!({"maxStaleness": "1s"}), "maxStaleness"),
        ("unparsed", json!({"replicas": 1_u64 << 40}), "1099511627776"),
    ] {
        bed.apply_replica(name, spec)?;
        let message =
            bed.await_condition(&format!("replicadatabase/{name}"), "Ready", "False", "InvalidSpec")?;
        assert!(message.contains(named), "{message}");
    }
    assert_eq!(made(&bed)?, [""; 0]);
    bed.apply_replica("shop", json!({}))?;
    bed.await_condition(SHOP, "Ready", "False", "IngestStarting")?;
    bed.apply_replica("shop", json!({"storage": {"size": "5Gi"}}))?;
    assert!(bed.await_condition(SHOP, "Ready", "False", "Rejected")?.contains("shop-data"));
    Ok(())
}

#[test]
fn leaves_alone_a_service_that_is_not_its_own() -> Result<()> {
    let bed = Bed::new()?;
    bed.apply(
        "v1",
        "Service",
        "shop-ro",
        json!({"spec": {"selector": {"app": "other"}, "ports": [{"port": 5432}]}}),
    )?;
    let theirs = bed.object("service/shop-ro")?;
    bed.set_source("uri", "postgres://primary")?;
    bed.apply_replica("shop", json!({}))?;
    assert!(bed.await_condition(SHOP, "Ready", "False", "NameConflict")?.contains("Service shop-ro"));
    assert_eq!(bed.object("service/shop-ro")?, theirs);
    assert_eq!(made(&bed)?, [""; 0]);
    Ok(())
}

#[test]
fn writes_nothing_when_nothing_changed_even_after_a_restart() -> Result<()> {
    let mut bed = Bed::with_shop()?;
    let (writes, token) = (bed.writes()?, bed.token()?);
    assert!(writes > 7 && token.len() == 64);
    bed.kill_and_restart_operator()?;
    bed.await_reconciles("ReplicaDatabase", 3)?;
    assert_eq!((bed.writes()?, bed.token()?), (writes, token));
    Ok(())
}

#[test]
fn repairs_drift_and_replaces_pods_when_their_inputs_change() -> Result<()> {
    let bed = Bed::with_shop()?;
    bed.kubectl.run(&["delete", "service/shop-ro"])?;
    bed.kubectl.run(&["scale", "deployment/shop-node", "--replicas=7"])?;
    bed.await_field("service/shop-ro", ".spec.ports[0].port", "5432")?;
    bed.await_field("deployment/shop-node", ".spec.replicas", "1")?;

    let ingest_pod = || bed.kubectl.get("statefulset/shop-ingest", ".spec.template");
    let await_new_pod = |old: String| {
        bed.eventually("a new pod template", || {
            let new = ingest_pod()?;
            ensure!(new != old);
            Ok(new)
        })
    };
    let first = ingest_pod()?;
    bed.apply_replica("shop", json!({"tables": {"exclude": ["public.audit_*"]}}))?;
    let second = await_new_pod(first)?;
    assert!(bed.kubectl.get("configmap/shop-config", ".data")?.contains("public.audit_*"));
    bed.set_source("uri", "postgres://another")?;
    await_new_pod(second).map(drop)
}

#[test]
fn a_resource_made_again_takes_up_what_the_last_one_left() -> Result<()> {
    let bed = Bed::with_shop()?;
    let volume = bed.object("persistentvolumeclaim/shop-data")?;
    bed.kubectl.run(&["delete", SHOP])?;
    bed.apply_replica("shop", json!({}))?;
    bed.await_condition(SHOP, "Ready", "False", "IngestStarting")?;
    let owners = bed.kubectl.get("statefulset/shop-ingest", ".metadata.ownerReferences[*].uid")?;
    assert_eq!(owners, bed.kubectl.get(SHOP, ".metadata.uid")?);
    assert_eq!(bed.object("persistentvolumeclaim/shop-data")?, volume);
    Ok(())
}
