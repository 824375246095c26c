//! What a replica's pods are doing, and the fields of the status that follow from it.

use k8s_openapi::api::{
    apps::v1::{Deployment, DeploymentStatus, StatefulSet},
    core::v1::Pod,
};
use kube::{ResourceExt, core::Selector};
use tailrace_proto::{ReplicaStatus, TableState};

use super::pods;
use crate::{
    cache::Cache,
    labels::{self, Role},
    names,
    resources::{FaultReport, GraphReport, ReplicaDatabaseStatus, truncated},
    tables::{self, signed},
    workers::{self, IngestApi},
};

const MAX_LISTED: usize = 10;
const MAX_FAULT_BYTES: usize = 512;
const MEBIBYTE: u64 = 1 << 20;

pub(super) struct Observed {
    pub ingest: Option<StatefulSet>,
    pub nodes: Option<Deployment>,
    pub proxies: Option<Deployment>,
    pub pods: Vec<Pod>,
    /// `None` while there is no ready ingest pod to ask.
    pub worker: Option<Result<ReplicaStatus, tonic::Status>>,
}

impl Observed {
    pub async fn read(cache: &Cache, namespace: &str, replica: &str) -> Self {
        let worker = match IngestApi::of(cache, namespace, replica) {
            Some(api) => Some(api.status().await),
            None => None,
        };
        Self {
            ingest: cache.get(namespace, &names::ingest(replica)),
            nodes: cache.get(namespace, &names::nodes(replica)),
            proxies: cache.get(namespace, &names::proxy(replica)),
            pods: cache.pods(namespace, replica),
            worker,
        }
    }

    pub fn ingest_status(&self) -> Option<&ReplicaStatus> {
        self.worker.as_ref()?.as_ref().ok()
    }

    pub fn pods_of(&self, role: Role) -> impl Iterator<Item = &Pod> {
        self.pods.iter().filter(move |pod| role.matches(pod.labels()))
    }

    /// The digest of the settings that a node would get if it started now.
    pub fn ingest_settings(&self) -> Option<&String> {
        let pod =
            self.pods_of(Role::Ingest).find(|pod| workers::is_ready(pod) && !pods::is_terminating(pod))?;
        pod.annotations().get(labels::SETTINGS)
    }

    pub fn node_count(&self, count: fn(&DeploymentStatus) -> Option<i32>) -> i32 {
        self.nodes.as_ref().and_then(|nodes| count(nodes.status.as_ref()?)).unwrap_or(0)
    }

    /// Copies the replica's id, slot, database and version into the status. They stay while ingest is down, since
    /// detaching needs them.
    pub fn record_identity(&self, status: &mut ReplicaDatabaseStatus) {
        let Some(worker) = self.ingest_status() else { return };
        let texts = [
            (&mut status.replica_id, &worker.replica_id),
            (&mut status.slot, &worker.slot),
            (&mut status.database, &worker.database),
        ];
        for (field, value) in texts.into_iter().filter(|(_, value)| !value.is_empty()) {
            *field = Some(value.clone());
        }
        if worker.postgres_major != 0 {
            status.postgres_version = Some(worker.postgres_major);
        }
    }

    pub fn record_figures(&self, replica: &str, status: &mut ReplicaDatabaseStatus) {
        status.replicas = Some(self.node_count(|nodes| nodes.replicas));
        status.ready_replicas = Some(self.node_count(|nodes| nodes.ready_replicas));
        status.ready_proxies =
            self.proxies.as_ref().map(|it| it.status.as_ref().and_then(|it| it.ready_replicas).unwrap_or(0));
        status.selector = Some(Selector::from_iter(labels::of_role(replica, Role::Node)).to_string());

        let worker = self.ingest_status();
        let rounded = |bytes: u64| signed(bytes / MEBIBYTE * MEBIBYTE);
        update_if_changed_much(&mut status.lag_seconds, worker.map(|worker| worker.lag_seconds as i64));
        update_if_changed_much(
            &mut status.lag_bytes,
            worker.map(|worker| rounded(worker.primary_lsn.saturating_sub(worker.applied_lsn))),
        );
        update_if_changed_much(
            &mut status.retained_wal_bytes,
            worker.map(|worker| rounded(worker.retained_wal_bytes)),
        );

        let (all, faults) = worker.map_or((&[][..], &[][..]), |worker| (&worker.tables, &worker.faults));
        let failed = all.iter().filter(|table| table.state() == TableState::Failed);
        status.copy = tables::progress(all);
        status.tables_in_trouble = failed.take(MAX_LISTED).map(tables::report).collect();
        let reports = faults.iter().take(MAX_LISTED).map(|fault| FaultReport {
            kind: fault.kind.clone(),
            cause: truncated(&fault.cause, MAX_FAULT_BYTES),
            fix: truncated(&fault.fix, MAX_FAULT_BYTES),
        });
        status.faults = reports.collect();
        // The last advice stays while ingest is stopped, when it matters most.
        if let Some(worker) = worker.filter(|worker| worker.connected || !worker.advice.is_empty()) {
            let advice = worker.advice.iter().take(1 + MAX_LISTED);
            status.advice = advice.map(|sentence| truncated(sentence, MAX_FAULT_BYTES)).collect();
        }
        let graphs = worker.iter().flat_map(|worker| &worker.graphs).map(|graph| GraphReport {
            name: graph.name.clone(),
            state: graph.state.clone(),
            detail: truncated(&graph.detail, MAX_FAULT_BYTES),
        });
        status.graphs = graphs.collect();
    }
}

/// Updates a figure only if it has changed by over a quarter, since each change is a write to etcd.
fn update_if_changed_much(figure: &mut Option<i64>, new: Option<i64>) {
    if figure.zip(new).is_none_or(|(old, new)| old.abs_diff(new) > old.unsigned_abs() / 4) {
        *figure = new;
    }
}
