//! Finds a ReplicaDatabase and its pods, or says why there are none.

use std::process::Command;

use anyhow::{Result, bail};
use serde_json::Value;
use tailrace_model::Problem;

use crate::kubectl::{Input, Kubectl};

/// An error names no more replicas than this.
const NAMED_REPLICAS: usize = 20;

pub(crate) struct Replica<'a> {
    kubectl: &'a Kubectl,
    object: Value,
}

impl<'a> Replica<'a> {
    /// Finds a replica by name, or else the namespace's only one.
    pub(crate) fn find(kubectl: &'a Kubectl, name: Option<&str>) -> Result<Self> {
        let all = kubectl.list("replicadatabases.tailrace.dev", "")?;
        let mut matching = all.iter().filter(|object| name.is_none_or(|name| name == name_of(object)));
        if let (Some(object), None) = (matching.next(), matching.next()) {
            return Ok(Self { kubectl, object: object.clone() });
        }
        let place = kubectl.place();
        let cause = match name {
            Some(name) => format!("there is no ReplicaDatabase {name} in {place}"),
            None if all.is_empty() => format!("there is no ReplicaDatabase in {place}"),
            None => format!("there are {} ReplicaDatabases in {place}", all.len()),
        };
        let names: Vec<_> = all.iter().take(NAMED_REPLICAS).map(name_of).collect();
        let fix = match all.len() {
            0 => "Name its namespace with -n. `kubectl get replicadatabases -A` lists them all.".into(),
            1..=NAMED_REPLICAS => format!("Name one of these: {}.", names.join(", ")),
            _ => format!("Name one, such as {}.", names.join(", ")),
        };
        bail!(Problem::new(cause, fix))
    }

    pub(crate) fn refreshed(&self) -> Result<Self> {
        Self::find(self.kubectl, Some(name_of(&self.object)))
    }

    pub(crate) fn database(&self) -> Result<&str, Problem> {
        let database = self.object["status"]["database"].as_str();
        database.ok_or_else(|| self.explain("does not show its database's name yet"))
    }

    /// Prepares a command in the ingest pod. That need not be ready, since that is when its status is wanted most.
    pub(crate) fn exec_in_ingest(&self, input: Input) -> Result<Command> {
        let is_running =
            |container: &Value| container["name"] == "ingest" && container["state"]["running"].is_object();
        let pod = self.pod("ingest", |status| items(&status["containerStatuses"]).any(is_running))?;
        let pod = pod.ok_or_else(|| self.explain("has no running ingest pod"))?;
        Ok(self.kubectl.exec(&pod, "ingest", input))
    }

    pub(crate) fn exec_in_node(&self, input: Input) -> Result<Command> {
        let is_ready = |condition: &Value| condition["type"] == "Ready" && condition["status"] == "True";
        if let Some(pod) = self.pod("node", |status| items(&status["conditions"]).any(is_ready))? {
            return Ok(self.kubectl.exec(&pod, "node", input));
        }
        let mut problem = self.explain("has no ready node");
        if self.object["spec"]["replicas"] == 0 {
            let (name, namespace) = (name_of(&self.object), text(&self.object["metadata"]["namespace"]));
            problem.fix =
                format!("It is scaled to zero. Run `kubectl scale -n {namespace} rdb/{name} --replicas=1`.");
        }
        bail!(problem)
    }

    fn pod(&self, component: &str, status_suits: impl Fn(&Value) -> bool) -> Result<Option<String>> {
        let selector = format!(
            "app.kubernetes.io/name=tailrace,app.kubernetes.io/instance={},\
             app.kubernetes.io/component={component}",
            name_of(&self.object)
        );
        let pods = self.kubectl.list("pods", &selector)?;
        let mut staying = pods.iter().filter(|pod| pod["metadata"]["deletionTimestamp"].is_null());
        Ok(staying.find(|pod| status_suits(&pod["status"])).map(|pod| name_of(pod).to_owned()))
    }

    /// Explains what the replica lacks, with the cause and the fix from the replica's conditions.
    fn explain(&self, lack: &str) -> Problem {
        let mut cause = format!("the ReplicaDatabase {} {lack}", name_of(&self.object));
        let conditions = &self.object["status"]["conditions"];
        if items(conditions).next().is_none() {
            let fix = "No operator has seen it. Check that one runs, and that it watches this namespace.";
            return Problem::new(cause, fix);
        }
        cause.push_str(". Its conditions:");
        let mut first_fix = None;
        for condition in items(conditions) {
            let [kind, status, reason, message] = ["type", "status", "reason", "message"]
                // Messages quote pods' logs and the names of the primary's tables.
                .map(|field| text(&condition[field]).replace(char::is_control, " "));
            let said = match message.rsplit_once(" Fix: ") {
                Some((said, fix)) if status != "True" && first_fix.get_or_insert(fix.to_owned()) == fix => {
                    said
                }
                _ => &message,
            };
            cause.push_str(format!("\n  {kind}={status} ({reason}) {said}").trim_end());
        }
        let wait = || "Try again shortly. `kubectl describe replicadatabase` shows what has happened.".into();
        Problem::new(cause, first_fix.unwrap_or_else(wait))
    }
}

fn name_of(object: &Value) -> &str {
    text(&object["metadata"]["name"])
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}
