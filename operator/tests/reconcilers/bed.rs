use std::{
    io::{Read, Write},
    net::{Ipv4Addr, TcpStream},
    process::Command,
    sync::{Arc, Mutex, PoisonError, Weak},
};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tailrace_cluster::{ControlPlane, Daemon, Kubectl, eventually};
use tailrace_testkit::{free_port, scratch};
use tempfile::TempDir;

use crate::ingest::StandIn;

pub const SHOP: &str = "replicadatabase/shop";
const PATIENCE_SECONDS: u64 = 60;

/// One API server for the tests that overlap in time. It stops with the last of them.
fn shared_server() -> Result<Arc<(ControlPlane, TempDir)>> {
    static SHARED: Mutex<Weak<(ControlPlane, TempDir)>> = Mutex::new(Weak::new());
    let mut shared = SHARED.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(server) = shared.upgrade() {
        return Ok(server);
    }
    let logs = scratch()?;
    let plane = ControlPlane::start(Ipv4Addr::LOCALHOST, logs.path())?;
    plane.kubectl.run(&["apply", "--filename=../crds"])?;
    eventually("the CRDs", PATIENCE_SECONDS, || {
        plane.kubectl.run(&["get", "replicadatabases,tableresyncs"])
    })?;
    let server = Arc::new((plane, logs));
    *shared = Arc::downgrade(&server);
    Ok(server)
}

/// A namespace, and an operator that watches it alone.
pub struct Bed {
    pub kubectl: Kubectl,
    operator: Daemon,
    metrics_port: u16,
    logs: TempDir,
    server: Arc<(ControlPlane, TempDir)>,
}

impl Bed {
    pub fn new() -> Result<Self> {
        let server = shared_server()?;
        let kubectl =
            Kubectl { namespace: format!("test-{}", rand::random::<u32>()), ..server.0.kubectl.clone() };
        kubectl.run(&["create", "namespace", &kubectl.namespace])?;
        kubectl.run(&["create", "serviceaccount", "default"])?;
        let (logs, metrics_port) = (scratch()?, free_port()?);
        let operator = start_operator(&kubectl, metrics_port, &logs)?;
        Ok(Self { kubectl, operator, metrics_port, logs, server })
    }

    /// With the ReplicaDatabase `shop`, once its objects are made.
    pub fn with_shop() -> Result<Self> {
        let bed = Self::new()?;
        bed.set_source("uri", "postgres://primary")?;
        bed.apply_replica("shop", json!({}))?;
        bed.await_condition(SHOP, "Ready", "False", "IngestStarting")?;
        Ok(bed)
    }

    pub fn kill_and_restart_operator(&mut self) -> Result<()> {
        self.metrics_port = free_port()?;
        self.operator = start_operator(&self.kubectl, self.metrics_port, &self.logs)?;
        Ok(())
    }

    pub fn restart_operator_without_rights(&mut self) -> Result<()> {
        let kubeconfig = self.logs.path().join("kubeconfig");
        std::fs::write(&kubeconfig, self.server.0.kubeconfig("unknown"))?;
        self.metrics_port = free_port()?;
        self.operator =
            start_operator(&Kubectl { kubeconfig, ..self.kubectl.clone() }, self.metrics_port, &self.logs)?;
        Ok(())
    }

    pub fn apply(&self, api_version: &str, kind: &str, name: &str, mut object: Value) -> Result<()> {
        object["apiVersion"] = api_version.into();
        object["kind"] = kind.into();
        object["metadata"]["name"] = name.into();
        self.kubectl.apply(&object.to_string())
    }

    pub fn set_source(&self, key: &str, uri: &str) -> Result<()> {
        self.apply("v1", "Secret", "primary", json!({"stringData": {key: uri}}))
    }

    pub fn apply_replica(&self, name: &str, mut spec: Value) -> Result<()> {
        spec["source"] = json!({"uriSecretRef": {"name": "primary", "key": "uri"}});
        self.apply("tailrace.dev/v1alpha1", "ReplicaDatabase", name, json!({"spec": spec}))
    }

    pub fn object(&self, object: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.kubectl.run(&["get", object, "--output=json"])?)?)
    }

    pub fn token(&self) -> Result<String> {
        self.kubectl.run(&["get", "secret/shop-token", "--output=go-template={{.data.token | base64decode}}"])
    }

    pub fn eventually<T>(&self, what: &str, attempt: impl FnMut() -> Result<T>) -> Result<T> {
        eventually(what, PATIENCE_SECONDS, attempt).with_context(|| self.operator.log_tail())
    }

    pub fn await_field(&self, object: &str, path: &str, wanted: &str) -> Result<()> {
        self.eventually(&format!("{path} of {object} to be {wanted}"), || {
            let found = self.kubectl.get(object, path)?;
            ensure!(found == wanted, "it is {found:?}");
            Ok(())
        })
    }

    /// Waits for a condition that describes the current spec, and returns its message.
    pub fn await_condition(&self, object: &str, kind: &str, status: &str, reason: &str) -> Result<String> {
        self.eventually(&format!("{kind}={status} ({reason}) on {object}"), || {
            let found = self.object(object)?;
            let conditions = found["status"]["conditions"].as_array().context("there is no condition")?;
            let condition =
                conditions.iter().find(|condition| condition["type"] == kind).context("not that one")?;
            ensure!(condition["status"] == status && condition["reason"] == reason, "{condition}");
            let generation = &found["metadata"]["generation"];
            ensure!(
                [&found["status"], condition].iter().all(|part| part["observedGeneration"] == *generation)
            );
            Ok(condition["message"].as_str().unwrap_or_default().to_owned())
        })
    }

    /// Writes a status, as a controller or a kubelet would.
    pub fn set_status(&self, api: &str, object: &str, mut status: Value) -> Result<()> {
        let mut found = self.object(object)?;
        status["observedGeneration"] = found["metadata"]["generation"].clone();
        found["status"] = status;
        let path = format!("--raw={api}/namespaces/{}/{object}/status", self.kubectl.namespace);
        self.kubectl.run_on(&["replace", &path, "--filename=-"], &found.to_string()).map(drop)
    }

    pub fn roll_out(&self, workload: &str, pods: u32) -> Result<()> {
        self.set_status(
            "/apis/apps/v1",
            workload,
            json!({"replicas": pods, "updatedReplicas": pods, "readyReplicas": pods}),
        )
    }

    pub fn set_ingest_container(&self, mut container: Value) -> Result<()> {
        container["name"] = "ingest".into();
        self.set_status(
            "/api/v1",
            "pods/shop-ingest-0",
            json!({"podIP": "127.0.0.1", "containerStatuses": [container]}),
        )
    }

    /// Makes the StatefulSet's pod, with the stand-in at its address.
    pub fn start_ingest(&self) -> Result<StandIn> {
        let ingest = StandIn::start(&self.token()?)?;
        let mut pod = self.object("statefulset/shop-ingest")?["spec"]["template"].take();
        pod["spec"]["containers"][0]["ports"][0]["containerPort"] = ingest.port.into();
        self.apply("v1", "Pod", "shop-ingest-0", pod)?;
        self.set_ingest_container(json!({"ready": true, "state": {"running": {}}}))?;
        self.roll_out("statefulsets/shop-ingest", 1)?;
        Ok(ingest)
    }

    pub fn writes(&self) -> Result<usize> {
        self.server.0.writes(&self.kubectl.namespace)
    }

    /// The body of one of the operator's pages, if it answers 200.
    pub fn page(&self, path: &str) -> Result<String> {
        let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.metrics_port))?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
        let mut response = String::new();
        stream.read_to_string(&mut response)?;
        let (head, body) = response.split_once("\r\n\r\n").context("not HTTP")?;
        ensure!(head.starts_with("HTTP/1.0 200"), "{response}");
        Ok(body.into())
    }

    /// Waits until this run of the operator has finished so many reconciles of a kind.
    pub fn await_reconciles(&self, kind: &str, count: u32) -> Result<()> {
        let series = format!("tailrace_operator_reconciles_total{{kind=\"{kind}\",result=\"ok\"}} ");
        self.eventually("reconciles", || {
            let page = self.page("/metrics")?;
            let done: u32 =
                page.lines().find_map(|line| line.strip_prefix(&series)).context("none yet")?.parse()?;
            ensure!(done >= count, "only {done}");
            Ok(())
        })
    }
}

fn start_operator(kubectl: &Kubectl, metrics_port: u16, logs: &TempDir) -> Result<Daemon> {
    Daemon::start(
        Command::new(env!("CARGO_BIN_EXE_tailrace-operator"))
            .env_clear()
            .env("KUBECONFIG", &kubectl.kubeconfig)
            .args(["run", "--worker-image=worker:test", "--namespace", &kubectl.namespace])
            .arg(format!("--metrics-listen=127.0.0.1:{metrics_port}")),
        logs.path(),
    )
}
