//! `kubectl-tailrace` against a real API server. No kubelet runs, so `kubectl exec` is stood in for by
//! running the command here, with the real `psql` and a script as `tailrace`.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use tailrace_cluster::{ControlPlane, Kubectl};
use tailrace_testkit::{Postgres, install_program, output, pg_bin, scratch};
use tempfile::TempDir;

use crate::{mentions, new_namespace};

/// As in a pod, the command gets none of the caller's variables, and its input only if asked.
const KUBECTL: &str = r#"#!/bin/sh
[ "$1" = exec ] || exec "$REAL_KUBECTL" "$@"
echo "$*" >>"$HOME/execs"
case " $* " in *" --stdin "*) ;; *) exec </dev/null ;; esac
while [ "$1" != -- ]; do shift; done
shift
exec env -i PATH="$PATH" HOME="$HOME" "$@"
"#;

/// A first watch is ended in the middle of a line, with the code that `timeout` would give.
const TAILRACE: &str = r#"#!/bin/sh
echo "tailrace $*"
case "$*" in *--watch*) mkdir "$HOME/watched" 2>/dev/null && { printf 'half a li'; exit 124; } ;; esac
exit 3
"#;

pub fn check_without_crds(kubectl: &Kubectl) -> Result<()> {
    User::new(kubectl.clone())?.is_told("status", &["does not have Tailrace", "install the chart"])
}

pub fn check(plane: &ControlPlane) -> Result<()> {
    let user = User::new(new_namespace(&plane.kubectl, "plugin")?)?;
    let kubeconfig = user.home.path().join("without-rights");
    fs::write(&kubeconfig, plane.kubeconfig(&user.kubectl.run(&["create", "token", "default"])?))?;
    let newcomer = User::new(Kubectl { kubeconfig, ..user.kubectl.clone() })?;
    newcomer.is_told("status", &["cannot list replicadatabases", "Fix: Ask for the rights"])?;

    what_is_missing_is_explained(&user)?;
    user.add_pod("shop-ingest-0", "ingest", json!({"containerStatuses": [container("running")]}))?;
    commands_run_in_the_ingest_pod(&user)?;
    user.add_pod("shop-node-b", "node", json!({"conditions": [{"type": "Ready", "status": "True"}]}))?;
    psql_gets_the_password_through_its_input(&user)?;
    user.add_replica("stock", 0)?;
    user.is_told("status", &["there are 2 ReplicaDatabases", "Fix: Name one of these: shop, stock."])?;
    user.is_told("psql stock", &["no ready node", "Fix: It is scaled to zero", "rdb/stock"])
}

fn what_is_missing_is_explained(user: &User) -> Result<()> {
    user.is_told("status", &["no ReplicaDatabase in the namespace plugin", "Fix: Name its namespace"])?;
    user.is_told("status --context=other", &["other", "Fix: Check --kubeconfig and --context"])?;
    user.add_replica("shop", 1)?;
    user.is_told("verify shoq", &["no ReplicaDatabase shoq", "Fix: Name one of these: shop."])?;
    user.is_told("status", &["shop has no running ingest pod", "Fix: No operator has seen it"])?;

    let condition = json!({
        "type": "Ready",
        "status": "False",
        "reason": "IngestFailed",
        "message": "The password is wrong. Fix: Change the Secret.",
        "lastTransitionTime": "2026-01-01T00:00:00Z",
    });
    user.set_status("replicadatabase/shop", json!({"database": "app", "conditions": [condition]}))?;
    user.add_pod("shop-crashing", "ingest", json!({"containerStatuses": [container("waiting")]}))?;
    user.add_pod("shop-node-a", "node", json!({"conditions": [{"type": "Ready", "status": "False"}]}))?;
    for line in ["status --watch", "resync shop orders", "psql"] {
        user.is_told(line, &["Ready=False (IngestFailed) The password is wrong.\nFix: Change the Secret."])?;
    }
    ensure!(user.execs().is_empty());
    Ok(())
}

fn commands_run_in_the_ingest_pod(user: &User) -> Result<()> {
    let watch = "tailrace status --api=127.0.0.1:7654 --watch --json\n";
    for (line, printed) in [
        ("status --json --context=test", "tailrace status --api=127.0.0.1:7654 --json\n"),
        ("resync shop a b.c", "tailrace resync --api=127.0.0.1:7654 -- a b.c\n"),
        ("verify shop", "tailrace verify --api=127.0.0.1:7654 --\n"),
        ("status shop --watch --json", &watch.repeat(2)),
    ] {
        let done = user.plugin(line).output()?;
        ensure!(done.status.code() == Some(3) && done.stdout == printed.as_bytes(), "{line}: {done:?}");
    }
    let execs = user.execs();
    mentions(&execs, &["--namespace=plugin --context=test --kubeconfig", "shop-ingest-0", "timeout"])?;
    ensure!(!execs.contains("--tty") && !execs.contains("shop-crashing"), "{execs}");

    // `script` gives its command a terminal.
    let line = format!("'{}' resync shop a -n plugin --kubeconfig \"$CONFIG\"", program().display());
    let mut script = user.command(Path::new("script"));
    let done = script.env("CONFIG", &user.kubectl.kubeconfig).args(["-qec", &line, "/dev/null"]).output()?;
    ensure!(done.status.code() == Some(3), "{done:?}");
    mentions(&user.execs(), &["--stdin --tty -- tailrace resync"])
}

fn psql_gets_the_password_through_its_input(user: &User) -> Result<()> {
    const PASSWORD: &str = r#" two $words\n" "#;
    let node = Postgres::start(&[])?;
    node.sql(&format!("CREATE ROLE reader LOGIN PASSWORD '{PASSWORD}'"))?;
    let line = format!("psql -- -XAt -U reader -p {}", node.port);
    user.is_told(&line, &["no terminal", "Fix: Set PGPASSWORD."])?;

    let script = user.home.path().join("script.sql");
    fs::write(&script, "SELECT current_user, current_database()")?;
    let rows = output(user.plugin(&line).env("PGPASSWORD", PASSWORD).stdin(File::open(script)?))?;
    ensure!(rows == "reader|app", "{rows}");
    let refused = user.plugin(&line).env("PGPASSWORD", "wrong words").output()?;
    ensure!(refused.status.code() == Some(2), "{refused:?}");
    let execs = user.execs();
    ensure!(execs.contains("shop-node-b --container=node") && !execs.contains("words"), "{execs}");
    Ok(())
}

fn container(state: &str) -> Value {
    json!({"name": "ingest", "ready": false, "state": {state: {}}})
}

/// Cargo names only this package's programs, and builds the workspace's beside them.
fn program() -> PathBuf {
    Path::new(env!("CARGO_BIN_EXE_tailrace-operator")).with_file_name("kubectl-tailrace")
}

struct User {
    kubectl: Kubectl,
    home: TempDir,
}

impl User {
    fn new(kubectl: Kubectl) -> Result<Self> {
        ensure!(program().exists(), "there is no {}: run `make build`", program().display());
        let home = scratch()?;
        for (name, script) in [("kubectl", KUBECTL), ("tailrace", TAILRACE)] {
            let text = home.path().join(format!("{name}.txt"));
            fs::write(&text, script)?;
            install_program(&text, &home.path().join(name))?;
        }
        Ok(Self { kubectl, home })
    }

    fn command(&self, program: &Path) -> Command {
        let path = format!("{}:{}:/usr/bin:/bin", self.home.path().display(), pg_bin().display());
        let mut command = Command::new(program);
        command.env_clear().env("PATH", path).env("HOME", self.home.path());
        command.env("REAL_KUBECTL", &self.kubectl.program);
        command
    }

    fn plugin(&self, line: &str) -> Command {
        let mut command = self.command(&program());
        command.args(["-n", &self.kubectl.namespace, "--kubeconfig"]).arg(&self.kubectl.kubeconfig);
        command.args(line.split(' '));
        command
    }

    fn is_told(&self, line: &str, fragments: &[&str]) -> Result<()> {
        let done = self.plugin(line).output()?;
        ensure!(done.status.code() == Some(1) && done.stdout.is_empty(), "{line}: {done:?}");
        mentions(&String::from_utf8(done.stderr)?, fragments)
    }

    fn execs(&self) -> String {
        fs::read_to_string(self.home.path().join("execs")).unwrap_or_default()
    }

    fn add_replica(&self, name: &str, nodes: u32) -> Result<()> {
        let replica = json!({
            "apiVersion": "tailrace.dev/v1alpha1",
            "kind": "ReplicaDatabase",
            "metadata": {"name": name},
            "spec": {"replicas": nodes, "source": {"uriSecretRef": {"name": "primary", "key": "uri"}}},
        });
        self.kubectl.apply(&replica.to_string())
    }

    fn add_pod(&self, name: &str, component: &str, status: Value) -> Result<()> {
        let labels = json!({
            "app.kubernetes.io/name": "tailrace",
            "app.kubernetes.io/instance": "shop",
            "app.kubernetes.io/component": component,
        });
        let pod = json!({
            "apiVersion": "v1",
            "kind": "Pod",
            "metadata": {"name": name, "labels": labels},
            "spec": {"containers": [{"name": component, "image": "worker"}]},
        });
        self.kubectl.apply(&pod.to_string())?;
        self.set_status(&format!("pod/{name}"), status)
    }

    fn set_status(&self, object: &str, status: Value) -> Result<()> {
        let patch = json!({"status": status}).to_string();
        self.kubectl
            .run(&["patch", object, "--subresource=status", "--type=merge", "--patch", &patch])
            .map(drop)
    }
}
