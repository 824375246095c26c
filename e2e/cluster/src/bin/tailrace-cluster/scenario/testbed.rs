//! Namespaces of the scenario's own on the cluster under test, and the chart in them.

use std::{cell::RefCell, env, path::PathBuf, process::Command};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tailrace_cluster::{Kubectl, eventually, tool};
use tailrace_testkit::{output, scratch};
use tempfile::TempDir;

use super::{PATIENCE, primary::Primary};

pub const OPERATORS: &str = "app.kubernetes.io/name=tailrace-operator";
const RELEASE: &str = "tailrace";

#[derive(clap::Args)]
pub struct Target {
    /// The cluster. There is no default, so that the user's current context is never taken for it.
    #[arg(long, env = "E2E_KUBECONFIG")]
    kubeconfig: PathBuf,
    #[arg(long)]
    chart: PathBuf,
    /// The images' tag, without the worker's -pgMAJOR.
    #[arg(long)]
    tag: String,
    /// Another tag of the images, to upgrade to.
    #[arg(long)]
    pub upgrade_tag: String,
    /// What goes before the images' names.
    #[arg(long, default_value = "")]
    image_prefix: String,
    /// Let the operator watch all namespaces, as it does by default. Only for a cluster that nobody else uses.
    #[arg(long)]
    pub all_namespaces: bool,
}

/// Deletes its namespaces when dropped.
pub struct Testbed {
    /// In the namespace of the operator, the primary and most replicas.
    pub kubectl: Kubectl,
    pub primary: Primary,
    pub target: Target,
    namespaces: RefCell<Vec<Kubectl>>,
    releases: RefCell<Vec<&'static str>>,
    folder: TempDir,
}

impl Testbed {
    pub fn create(target: Target) -> Result<Self> {
        // Given an empty one, kubectl and Helm would guess at a cluster.
        let named = target.kubeconfig.metadata().is_ok_and(|file| file.len() > 0);
        ensure!(named, "there is no kubeconfig at {}", target.kubeconfig.display());
        ensure!(target.tag != target.upgrade_tag, "--upgrade-tag must differ from --tag");
        let folder = scratch()?;
        let kubectl = Kubectl {
            program: "kubectl".into(),
            kubeconfig: target.kubeconfig.clone(),
            cache: folder.path().join("kubectl"),
            namespace: format!("tailrace-e2e-{:06x}", rand::random::<u32>() >> 8),
        };
        let primary = Primary::new(kubectl.clone());
        let (namespaces, releases) = Default::default();
        let bed = Self { kubectl, primary, target, namespaces, releases, folder };
        bed.create_namespace(&bed.kubectl)?;
        Ok(bed)
    }

    fn create_namespace(&self, kubectl: &Kubectl) -> Result<()> {
        kubectl.run(&["create", "namespace", &kubectl.namespace])?;
        self.namespaces.borrow_mut().push(kubectl.clone());
        let restricted = "pod-security.kubernetes.io/enforce=restricted";
        kubectl.run(&["label", "namespace", &kubectl.namespace, restricted]).map(drop)
    }

    /// Makes another namespace, which an operator in the first one watches.
    pub fn second_namespace(&self) -> Result<Kubectl> {
        let kubectl = Kubectl { namespace: format!("{}-b", self.kubectl.namespace), ..self.kubectl.clone() };
        self.create_namespace(&kubectl)?;
        if !self.target.all_namespaces {
            self.releases.borrow_mut().push("second");
            self.deploy("install", "second", &self.target.tag, &kubectl.namespace)?;
        }
        Ok(kubectl)
    }

    pub fn worker_image(&self) -> String {
        format!(
            "{}tailrace-worker:{}-pg{}",
            self.target.image_prefix,
            self.target.tag,
            tailrace_testkit::major_version()
        )
    }

    pub fn install_chart(&self) -> Result<()> {
        self.releases.borrow_mut().push(RELEASE);
        self.deploy("install", RELEASE, &self.target.tag, &self.kubectl.namespace)
    }

    pub fn upgrade_chart(&self) -> Result<()> {
        self.deploy("upgrade", RELEASE, &self.target.upgrade_tag, &self.kubectl.namespace)
    }

    pub fn uninstall_chart(&self) -> Result<()> {
        for release in self.releases.take() {
            output(&mut self.helm("uninstall", release)?)?;
        }
        eventually("the operator to end", PATIENCE, || {
            let left = pods(&self.kubectl, OPERATORS, ".metadata.name")?;
            ensure!(left.is_empty(), "{left:?} are left");
            Ok(())
        })
    }

    fn deploy(&self, action: &str, release: &str, tag: &str, watched: &str) -> Result<()> {
        let Target { chart, image_prefix, all_namespaces, .. } = &self.target;
        let mut helm = self.helm(action, release)?;
        helm.arg(chart).args(["--set=operator.replicas=2", "--wait", &format!("--timeout={PATIENCE}s")]);
        for part in ["operator", "worker"] {
            helm.arg(format!("--set-string={part}.image.repository={image_prefix}tailrace-{part}"));
            helm.arg(format!("--set-string={part}.image.tag={tag}"));
        }
        helm.arg(format!("--set=worker.postgresVersions={{{}}}", tailrace_testkit::major_version()));
        helm.args((!all_namespaces).then(|| format!("--set=watchNamespace={watched}")));
        // The second namespace is deleted with a replica in it, and takes its operator's Role along.
        helm.arg(format!("--set=rbac.outliveNamespace={}", watched != self.kubectl.namespace));
        output(&mut helm).map(drop)
    }

    fn helm(&self, action: &str, release: &str) -> Result<Command> {
        let mut helm = Command::new(tool("helm")?);
        helm.args([action, release]);
        self.aim(&mut helm);
        Ok(helm)
    }

    /// `kubectl tailrace VERB`, with the plugin that was built beside this program.
    pub fn plugin(&self, verb: &str) -> Result<Command> {
        let built = env::current_exe()?.with_file_name("");
        let inherited = env::var_os("PATH").unwrap_or_default();
        let mut kubectl = Command::new(&self.kubectl.program);
        kubectl.env("PATH", env::join_paths([built].into_iter().chain(env::split_paths(&inherited)))?);
        self.aim(kubectl.args(["tailrace", verb]));
        Ok(kubectl)
    }

    fn aim(&self, command: &mut Command) {
        command.args(["--namespace", &self.kubectl.namespace, "--kubeconfig"]).arg(&self.kubectl.kubeconfig);
        command.env("KUBECACHEDIR", self.folder.path().join("discovery"));
    }

    pub fn print_state(&self) {
        for kubectl in self.namespaces.borrow().iter() {
            let print = |arguments: &[&str]| {
                let text = kubectl.run(arguments).unwrap_or_else(|error| format!("{error:#}"));
                eprintln!("\n$ kubectl -n {} {}\n{text}", kubectl.namespace, arguments.join(" "));
            };
            for pod in kubectl.run(&["get", "pods", "--output=name"]).unwrap_or_default().lines() {
                print(&["logs", pod, "--tail=40"]);
            }
            print(&[
                "get",
                "events",
                "--field-selector=type=Warning",
                "--sort-by=.metadata.creationTimestamp",
            ]);
            print(&["get", "pods,jobs,endpoints,persistentvolumeclaims", "--output=wide"]);
            let statuses =
                r#"--output=jsonpath={range .items[*]}{.kind} {.metadata.name}: {.status}{"\n"}{end}"#;
            print(&["get", "replicadatabases,tableresyncs", statuses]);
        }
    }
}

impl Drop for Testbed {
    fn drop(&mut self) {
        // A release has objects outside its namespace.
        for release in self.releases.take() {
            let _ = self.helm("uninstall", release).and_then(|mut helm| output(&mut helm));
        }
        for kubectl in self.namespaces.take() {
            let delete = ["delete", "namespace", &kubectl.namespace, "--ignore-not-found", "--wait=false"];
            if let Err(error) = kubectl.run(&delete) {
                eprintln!("cannot delete the namespace {}: {error:#}", kubectl.namespace);
            }
            // No operator is left to release them, and the primary goes too.
            let ours = kubectl.run(&["get", "replicadatabases,tableresyncs", "--output=name"]);
            for object in ours.unwrap_or_default().lines() {
                let _ = kubectl.run(&["delete", object, "--wait=false"]);
                let _ =
                    kubectl.run(&["patch", object, "--type=merge", r#"-p={"metadata":{"finalizers":null}}"#]);
            }
        }
    }
}

/// One field of each of the pods that a label selects.
pub fn pods(kubectl: &Kubectl, selector: &str, field: &str) -> Result<Vec<String>> {
    let list = kubectl.run(&["get", "pods", "-l", selector, &format!("-o=jsonpath={{.items[*]{field}}}")])?;
    Ok(list.split_whitespace().map(str::to_owned).collect())
}

/// A resource's condition, if it describes the spec as it is now.
pub fn condition(kubectl: &Kubectl, object: &str, kind: &str) -> Result<Value> {
    let object: Value = serde_json::from_str(&kubectl.run(&["get", object, "--output=json"])?)?;
    let status = &object["status"];
    ensure!(
        status["observedGeneration"] == object["metadata"]["generation"],
        "the status is behind: {status}"
    );
    let found = status["conditions"].as_array().into_iter().flatten().find(|found| found["type"] == kind);
    found.cloned().with_context(|| format!("there is no condition {kind} in {status}"))
}

/// Waits until a condition is true, and returns its message.
pub fn wait_for(kubectl: &Kubectl, object: &str, kind: &str) -> Result<String> {
    eventually(&format!("{object} to be {kind}"), PATIENCE, || {
        let found = condition(kubectl, object, kind)?;
        ensure!(found["status"] == "True", "{found}");
        Ok(found["message"].as_str().unwrap_or_default().to_owned())
    })
}
