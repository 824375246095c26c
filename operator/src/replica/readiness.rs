//! Whether a replica is ready, and if not, the first reason along the way from the primary to the nodes.

use k8s_openapi::api::{
    apps::v1::{Deployment, StatefulSet},
    core::v1::Pod,
};
use kube::ResourceExt;
use tailrace_proto::ReplicaStatus;

use super::pods;
use crate::{
    build::{COMPONENT_LABEL, Role},
    ingest_api::{describe_tables, unreachable},
    resources::{Finding, Reason, ReplicaDatabase, ReplicaDatabaseStatus},
};

pub(super) struct Observed {
    pub ingest: StatefulSet,
    pub nodes: Deployment,
    pub pods: Vec<Pod>,
    /// `None` while there is no ready ingest pod to ask.
    pub worker: Option<Result<ReplicaStatus, tonic::Status>>,
}

impl Observed {
    pub fn record(&self, status: &mut ReplicaDatabaseStatus) {
        status.ready_replicas = Some(self.ready_nodes());
        if let Some(Ok(worker)) = &self.worker {
            for (field, value) in
                [(&mut status.replica_id, &worker.replica_id), (&mut status.slot, &worker.slot)]
            {
                if !value.is_empty() {
                    *field = Some(value.clone());
                }
            }
        }
    }

    pub fn finding(&self, replica: &ReplicaDatabase) -> Finding {
        if let Some(failure) = self.first(Role::Ingest, pods::failure) {
            return Finding::new(Reason::IngestFailed, failure);
        }
        let Some(answer) = self.worker.as_ref().filter(|_| self.ingest_is_current()) else {
            let message = self.first(Role::Ingest, pods::unscheduled).unwrap_or_else(|| {
                let name = self.ingest.name_any();
                let describe = format!("kubectl describe statefulset/{name} pod/{name}-0");
                format!("The ingest worker is starting. If this lasts, see `{describe}`.")
            });
            return Finding::new(Reason::IngestStarting, message);
        };
        let worker = match answer {
            Ok(worker) => worker,
            Err(error) => return unreachable(error),
        };
        if let Some(problem) = &worker.problem {
            return Finding::with_fix(Reason::NotFollowing, &problem.cause, &problem.fix);
        }
        if !worker.connected {
            return Finding::new(Reason::NotFollowing, "The ingest worker is connecting to the primary.");
        }
        if !worker.ready {
            return Finding::new(Reason::Copying, describe_tables(&worker.tables));
        }
        let nodes = format!("{} of {} nodes are ready.", self.ready_nodes(), replica.spec.replicas);
        if self.nodes_are_current(replica.spec.replicas) {
            return Finding::new(Reason::Serving, format!("{nodes} {}", describe_tables(&worker.tables)));
        }
        if let Some(failure) = self.first(Role::Node, pods::failure) {
            return Finding::new(Reason::NodeFailed, failure);
        }
        let detail = self.first(Role::Node, pods::unscheduled).or_else(|| self.refused_nodes());
        Finding::new(
            Reason::NodesStarting,
            format!("{nodes} {}", detail.as_deref().unwrap_or("A rollout is under way.")),
        )
    }

    fn first(&self, role: Role, trouble: fn(&Pod) -> Option<String>) -> Option<String> {
        let has_role =
            |pod: &&Pod| pod.labels().get(COMPONENT_LABEL).is_some_and(|label| label == role.name());
        self.pods.iter().filter(has_role).find_map(trouble)
    }

    fn ready_nodes(&self) -> i32 {
        self.nodes.status.as_ref().and_then(|status| status.ready_replicas).unwrap_or(0)
    }

    /// Why node pods cannot even be created, such as a quota.
    fn refused_nodes(&self) -> Option<String> {
        let conditions = self.nodes.status.as_ref()?.conditions.as_ref()?;
        conditions.iter().find(|found| found.type_.as_deref() == Some("ReplicaFailure"))?.message.clone()
    }

    fn ingest_is_current(&self) -> bool {
        self.ingest.status.as_ref().is_some_and(|status| {
            status.observed_generation == self.ingest.metadata.generation
                && status.updated_replicas == Some(1)
        })
    }

    fn nodes_are_current(&self, wanted: i32) -> bool {
        self.nodes.status.as_ref().is_some_and(|status| {
            let counts = [status.replicas, status.updated_replicas, status.ready_replicas];
            status.observed_generation == self.nodes.metadata.generation
                && counts.iter().all(|count| count.unwrap_or(0) == wanted)
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};
    use tailrace_proto::{TableState, TableStatus};

    use super::*;

    /// The finding for a healthy replica of two nodes, after `change`.
    fn finding(change: impl FnOnce(&mut Observed, &mut ReplicaStatus)) -> Finding {
        let workload = |pods: i32| {
            let status = json!({"observedGeneration": 1, "replicas": pods, "updatedReplicas": pods, "readyReplicas": pods});
            json!({"metadata": {"generation": 1}, "status": status})
        };
        let (ingest, nodes) = (from_value(workload(1)).unwrap(), from_value(workload(2)).unwrap());
        let mut observed = Observed { ingest, nodes, pods: Vec::new(), worker: None };
        let mut worker = ReplicaStatus { ready: true, connected: true, ..Default::default() };
        change(&mut observed, &mut worker);
        observed.worker.get_or_insert(Ok(worker));
        observed.finding(&ReplicaDatabase::sample("shop", json!({"replicas": 2})))
    }

    #[test]
    fn pods_of_an_earlier_spec_do_not_make_it_ready() {
        assert_eq!(finding(|_, _| ()).reason, Reason::Serving);
        assert_eq!(
            finding(|seen, _| seen.ingest.metadata.generation = Some(2)).reason,
            Reason::IngestStarting
        );
        assert_eq!(finding(|seen, _| seen.nodes.metadata.generation = Some(2)).reason, Reason::NodesStarting);
        let old_ingest = finding(|seen, _| seen.ingest.status.as_mut().unwrap().updated_replicas = None);
        assert_eq!(old_ingest.reason, Reason::IngestStarting);
        let old_node = finding(|seen, _| seen.nodes.status.as_mut().unwrap().updated_replicas = Some(1));
        assert_eq!(old_node.reason, Reason::NodesStarting);
    }

    #[test]
    fn ready_pods_do_not_hide_a_broken_stream() {
        assert_eq!(finding(|_, worker| worker.connected = false).reason, Reason::NotFollowing);
        let silent = finding(|seen, _| seen.worker = Some(Err(tonic::Status::unavailable("refused"))));
        assert_eq!(silent.reason, Reason::IngestUnreachable);
    }

    #[test]
    fn a_failed_table_is_named_and_does_not_stop_the_rest() {
        let table = |name: &str, state: TableState| TableStatus {
            name: name.into(),
            state: state.into(),
            detail: "why".into(),
            ..Default::default()
        };
        let tables = [("a", TableState::Ready), ("b", TableState::Failed), ("c", TableState::Excluded)];
        assert_eq!(
            finding(|_, worker| worker.tables = tables.map(|(name, state)| table(name, state)).into()),
            Finding::new(
                Reason::Serving,
                "2 of 2 nodes are ready. 1 of 2 tables are copied. 1 failed, first b: why"
            )
        );
    }

    #[test]
    fn a_crashed_node_is_told_from_a_crashed_ingest() {
        for (role, reason) in [("node", Reason::NodeFailed), ("ingest", Reason::IngestFailed)] {
            let container = json!({"state": {"terminated": {"exitCode": 1, "message": "error: no room"}}});
            let pod = json!({"metadata": {"labels": {COMPONENT_LABEL: role}}, "status": {"containerStatuses": [container]}});
            let found = finding(|seen, _| {
                seen.nodes.status.as_mut().unwrap().ready_replicas = Some(1);
                seen.pods.push(from_value(pod).unwrap());
            });
            assert_eq!(found, Finding::new(reason, "no room."));
        }
    }
}
