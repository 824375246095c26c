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
    resources::{FaultReport, GraphReport, ReplicaDatabaseStatus, shortened},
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
    pub async fn look(cache: &Cache, namespace: &str, replica: &str) -> Self {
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

    pub fn answer(&self) -> Option<&ReplicaStatus> {
        self.worker.as_ref()?.as_ref().ok()
    }

    pub fn pods_of(&self, role: Role) -> impl Iterator<Item = &Pod> {
        self.pods.iter().filter(move |pod| role.marks(pod.labels()))
    }

    /// The digest of the settings that a node would get if it started now.
    pub fn ingest_settings(&self) -> Option<&String> {
        let pod = self.pods_of(Role::Ingest).find(|pod| workers::is_ready(pod) && !pods::is_going(pod))?;
        pod.annotations().get(labels::SETTINGS)
    }

    pub fn node_count(&self, count: fn(&DeploymentStatus) -> Option<i32>) -> i32 {
        self.nodes.as_ref().and_then(|nodes| count(nodes.status.as_ref()?)).unwrap_or(0)
    }

    /// These stay while ingest is down, since that is when they are needed to detach.
    pub fn identify(&self, status: &mut ReplicaDatabaseStatus) {
        let Some(worker) = self.answer() else { return };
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

    pub fn measure(&self, replica: &str, status: &mut ReplicaDatabaseStatus) {
        status.replicas = Some(self.node_count(|nodes| nodes.replicas));
        status.ready_replicas = Some(self.node_count(|nodes| nodes.ready_replicas));
        status.ready_proxies =
            self.proxies.as_ref().map(|it| it.status.as_ref().and_then(|it| it.ready_replicas).unwrap_or(0));
        status.selector = Some(Selector::from_iter(labels::of_role(replica, Role::Node)).to_string());

        let worker = self.answer();
        let rounded = |bytes: u64| signed(bytes / MEBIBYTE * MEBIBYTE);
        steady(&mut status.lag_seconds, worker.map(|worker| worker.lag_seconds as i64));
        steady(
            &mut status.lag_bytes,
            worker.map(|worker| rounded(worker.primary_lsn.saturating_sub(worker.applied_lsn))),
        );
        steady(&mut status.retained_wal_bytes, worker.map(|worker| rounded(worker.retained_wal_bytes)));

        let (all, faults) = worker.map_or((&[][..], &[][..]), |worker| (&worker.tables, &worker.faults));
        let failed = all.iter().filter(|table| table.state() == TableState::Failed);
        status.copy = tables::progress(all);
        status.tables_in_trouble = failed.take(MAX_LISTED).map(tables::report).collect();
        let reports = faults.iter().take(MAX_LISTED).map(|fault| FaultReport {
            kind: fault.kind.clone(),
            cause: shortened(&fault.cause, MAX_FAULT_BYTES),
            fix: shortened(&fault.fix, MAX_FAULT_BYTES),
        });
        status.faults = reports.collect();
        // It matters most while ingest is stopped.
        if let Some(worker) = worker.filter(|worker| worker.connected || !worker.advice.is_empty()) {
            let advice = worker.advice.iter().take(1 + MAX_LISTED);
            status.advice = advice.map(|sentence| shortened(sentence, MAX_FAULT_BYTES)).collect();
        }
        let graphs = worker.iter().flat_map(|worker| &worker.graphs).map(|graph| GraphReport {
            name: graph.name.clone(),
            state: graph.state.clone(),
            detail: shortened(&graph.detail, MAX_FAULT_BYTES),
        });
        status.graphs = graphs.collect();
    }
}

/// Keeps the old figure while the new one is within a quarter of it, since each change is a write to etcd.
fn steady(figure: &mut Option<i64>, new: Option<i64>) {
    if figure.zip(new).is_none_or(|(old, new)| old.abs_diff(new) > old.unsigned_abs() / 4) {
        *figure = new;
    }
}
