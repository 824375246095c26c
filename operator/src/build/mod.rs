//! The objects that a ReplicaDatabase becomes. Resource in, object out: no I/O.

mod config;
mod images;
mod ingest;
mod nodes;
mod pod;
mod policies;
mod proxy;

pub(crate) use config::{config_map, connection, proxy_settings_digest, secret, settings_digest};
pub(crate) use images::Images;
pub(crate) use ingest::{API, detach_job, ingest_service, ingest_stateful_set, replica_id, volume_claim};
use k8s_openapi::{
    api::core::v1::{Service, ServicePort, ServiceSpec},
    apimachinery::pkg::{
        apis::meta::v1::{LabelSelector, ObjectMeta, OwnerReference},
        util::intstr::IntOrString,
    },
};
use kube::{Resource, ResourceExt};
pub(crate) use nodes::{node_deployment, read_service};
pub(crate) use pod::{Inputs, METRICS, Port};
pub(crate) use policies::{OperatorPods, budget, network_policy};
pub(crate) use proxy::{proxy_deployment, write_service};

use crate::{
    labels::{self, Role},
    resources::{Pods, ReplicaDatabase},
};

fn pods_of(replica: &ReplicaDatabase, role: Role) -> Pods {
    match role {
        Role::Ingest | Role::Detach => replica.spec.ingest.clone(),
        Role::Node => replica.spec.node.clone(),
        Role::Proxy => replica.spec.proxy.as_ref().map(|proxy| proxy.pods.clone()).unwrap_or_default(),
    }
}

fn namespace(replica: &ReplicaDatabase) -> String {
    replica.namespace().unwrap_or_default()
}

fn owned_metadata(replica: &ReplicaDatabase, name: fn(&str) -> String) -> ObjectMeta {
    // So that a deletion in the foreground ends only once the pods have.
    let owner = replica
        .controller_owner_ref(&())
        .map(|owner| OwnerReference { block_owner_deletion: Some(true), ..owner });
    ObjectMeta {
        name: Some(name(&replica.name_any())),
        namespace: replica.namespace(),
        labels: Some(labels::of_replica(&replica.name_any())),
        owner_references: Some(owner.into_iter().collect()),
        ..Default::default()
    }
}

/// Builds metadata with the role's label, and the labels and annotations that the spec adds for the role.
fn role_metadata(replica: &ReplicaDatabase, name: fn(&str) -> String, role: Role) -> ObjectMeta {
    let Pods { labels: added, annotations, .. } = pods_of(replica, role);
    ObjectMeta {
        labels: Some(added.into_iter().chain(labels::of_role(&replica.name_any(), role)).collect()),
        annotations: Some(annotations),
        ..owned_metadata(replica, name)
    }
}

fn selector(replica: &ReplicaDatabase, role: Role) -> LabelSelector {
    LabelSelector { match_labels: Some(labels::of_role(&replica.name_any(), role)), match_expressions: None }
}

fn service(replica: &ReplicaDatabase, name: fn(&str) -> String, role: Role, port: Port) -> Service {
    Service {
        metadata: role_metadata(replica, name, role),
        spec: Some(ServiceSpec {
            selector: selector(replica, role).match_labels,
            ports: Some(vec![ServicePort {
                name: Some(port.name.into()),
                port: port.number,
                target_port: Some(IntOrString::String(port.name.into())),
                protocol: Some("TCP".into()),
                ..Default::default()
            }]),
            ..Default::default()
        }),
        status: None,
    }
}

#[cfg(test)]
mod tests;
