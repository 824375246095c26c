//! An operator with 200 replicas, which must write nothing and stay small while nothing changes.
//!
//! No kubelet runs, so the pods exist and never start. That is the state that the operator polls most often.

use std::{env, fs, net::Ipv4Addr, process::Command, thread, time::Duration};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tailrace_cluster::{ControlPlane, Daemon, Kubectl, eventually};
use tailrace_testkit::{free_port, scratch};

use crate::{Sizes, report::Figure};

const TARGET_BYTES: u64 = 100_000_000;
const CRDS: [&str; 2] = [
    include_str!("../../crds/replicadatabases.tailrace.dev.yaml"),
    include_str!("../../crds/tableresyncs.tailrace.dev.yaml"),
];

pub fn run(sizes: Sizes) -> Result<Vec<Figure>> {
    let (count, seconds) = (sizes.of(200), sizes.of(60));
    let logs = scratch()?;
    let plane = ControlPlane::start(Ipv4Addr::LOCALHOST, logs.path())?;
    CRDS.iter().try_for_each(|crd| plane.kubectl.apply(crd))?;
    let kubectl = Kubectl { namespace: "replicas".into(), ..plane.kubectl.clone() };
    kubectl.run(&["create", "namespace", "replicas"])?;
    kubectl.run(&["create", "serviceaccount", "default"])?;
    kubectl.run(&["create", "secret", "generic", "primary", "--from-literal=uri=postgres://primary"])?;

    let mut command = Command::new(env::current_exe()?.with_file_name("tailrace-operator"));
    command.env_clear().env("KUBECONFIG", &kubectl.kubeconfig);
    command.args(["run", "--own-namespace=default", "--worker-image=15=worker"]);
    let operator =
        Daemon::start(command.arg(format!("--metrics-listen=127.0.0.1:{}", free_port()?)), logs.path())?;
    make_replicas(&kubectl, count).with_context(|| operator.log_tail())?;

    let (writes, cpu) = (plane.writes("replicas")?, cpu_seconds(&operator)?);
    thread::sleep(Duration::from_secs(seconds.into()));
    let (writes, cpu) = (plane.writes("replicas")? - writes, cpu_seconds(&operator)? - cpu);
    let peak = peak_bytes(&operator)?;
    println!(
        "  {count} replicas, idle for {seconds} s: {writes} writes, {:.0}% of a core, and a peak of {} MB since the start",
        100.0 * cpu / f64::from(seconds),
        peak / 1_000_000,
    );
    // An operator that has stopped is idle too.
    kubectl.run(&["delete", "service/shop-0-ro"])?;
    eventually("the Service's repair", 60, || kubectl.run(&["get", "service/shop-0-ro"]))?;
    ensure!(writes == 0, "the idle operator wrote. {}", operator.log_tail());
    ensure!(peak < TARGET_BYTES, "the operator took over 100 MB");
    Ok(Vec::new())
}

/// Each with its ingest pod and two nodes' pods.
fn make_replicas(kubectl: &Kubectl, count: u32) -> Result<()> {
    let create = |items: Vec<Value>| {
        kubectl.run_on(
            &["create", "--filename=-"],
            &json!({"apiVersion": "v1", "kind": "List", "items": items}).to_string(),
        )
    };
    let replica = |number| {
        let spec = json!({"source": {"uriSecretRef": {"name": "primary", "key": "uri"}}, "replicas": 2, "networkPolicy": {"enabled": true}});
        json!({"apiVersion": "tailrace.dev/v1alpha1", "kind": "ReplicaDatabase", "metadata": {"name": format!("shop-{number}")}, "spec": spec})
    };
    eventually("the CRDs", 60, || kubectl.run(&["get", "replicadatabases"]))?;
    create((0..count).map(replica).collect())?;
    eventually("every replica's objects", 600, || {
        let applied =
            kubectl.get("replicadatabases", ".items[*].status.conditions[?(@.type=='Applied')].status")?;
        ensure!(applied.matches("True").count() == usize::try_from(count)?, "{applied}");
        Ok(())
    })?;
    let workloads: Value =
        serde_json::from_str(&kubectl.run(&["get", "statefulsets,deployments", "--output=json"])?)?;
    let mut pods = Vec::new();
    for workload in workloads["items"].as_array().context("there is no list")? {
        for number in 0..workload["spec"]["replicas"].as_u64().context("there is no count")? {
            let mut pod = workload["spec"]["template"].clone();
            (pod["apiVersion"], pod["kind"]) = ("v1".into(), "Pod".into());
            pod["metadata"]["name"] =
                format!("{}-{number}", workload["metadata"]["name"].as_str().unwrap_or_default()).into();
            pods.push(pod);
        }
    }
    create(pods).map(drop)
}

/// Returns the peak resident memory, the program's own pages included.
fn peak_bytes(process: &Daemon) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{}/status", process.id()))?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    Ok(peak.context("the operator has ended")?.trim().parse::<u64>()? * 1024)
}

/// Returns the CPU time of the operator's main thread, which does all but look up names.
fn cpu_seconds(process: &Daemon) -> Result<f64> {
    let statistics = fs::read_to_string(format!("/proc/{}/schedstat", process.id()))?;
    Ok(statistics.split(' ').next().unwrap_or_default().parse::<f64>()? / 1e9)
}
