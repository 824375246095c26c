//! The objects that a ReplicaDatabase becomes. Resource in, object out: no I/O.

mod config;
mod ingest;
mod nodes;
mod pod;

use std::collections::BTreeMap;

pub(crate) use config::{TOKEN_KEY, config_map, token_secret};
pub(crate) use ingest::{API_PORT_NAME, ingest_service, ingest_stateful_set, volume_claim};
use k8s_openapi::{
    api::core::v1::{Service, ServicePort, ServiceSpec},
    apimachinery::pkg::{
        apis::meta::v1::{ObjectMeta, OwnerReference},
        util::intstr::IntOrString,
    },
};
use kube::{Resource, ResourceExt};
pub(crate) use nodes::{node_deployment, read_service};
pub(crate) use pod::WorkerImage;
use sha2::{Digest, Sha256};

use crate::resources::ReplicaDatabase;

pub(crate) const INSTANCE_LABEL: &str = "app.kubernetes.io/instance";
pub(crate) const COMPONENT_LABEL: &str = "app.kubernetes.io/component";
pub(crate) const MANAGED_BY_LABEL: &str = "app.kubernetes.io/managed-by";
pub(crate) const MANAGER: &str = "tailrace-operator";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Ingest,
    Node,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ingest => "ingest",
            Self::Node => "node",
        }
    }
}

/// What each object is called. No suffix ends in another, so two replicas never share a name.
pub(crate) mod names {
    pub fn ingest(replica: &str) -> String {
        format!("{replica}-ingest")
    }

    pub fn ingest_pod(replica: &str) -> String {
        format!("{}-0", ingest(replica))
    }

    pub fn volume(replica: &str) -> String {
        format!("{replica}-data")
    }

    pub fn nodes(replica: &str) -> String {
        format!("{replica}-node")
    }

    pub fn read_service(replica: &str) -> String {
        format!("{replica}-ro")
    }

    pub fn config(replica: &str) -> String {
        format!("{replica}-config")
    }

    pub fn token(replica: &str) -> String {
        format!("{replica}-token")
    }
}

/// The labels on everything that belongs to a replica.
pub(crate) fn instance_labels(replica: &ReplicaDatabase) -> BTreeMap<String, String> {
    BTreeMap::from([
        ("app.kubernetes.io/name".into(), "tailrace".into()),
        (MANAGED_BY_LABEL.into(), MANAGER.into()),
        (INSTANCE_LABEL.into(), replica.name_any()),
    ])
}

/// These are also the workloads' selectors, which can never change.
fn role_labels(replica: &ReplicaDatabase, role: Role) -> BTreeMap<String, String> {
    let mut labels = instance_labels(replica);
    labels.insert(COMPONENT_LABEL.into(), role.name().into());
    labels
}

fn owned_metadata(replica: &ReplicaDatabase, name: fn(&str) -> String, role: Role) -> ObjectMeta {
    // So that a deletion in the foreground ends only once the pods have, and the slot is free.
    let owner = replica
        .controller_owner_ref(&())
        .map(|owner| OwnerReference { block_owner_deletion: Some(true), ..owner });
    ObjectMeta {
        name: Some(name(&replica.name_any())),
        namespace: replica.namespace(),
        labels: Some(role_labels(replica, role)),
        owner_references: Some(owner.into_iter().collect()),
        ..Default::default()
    }
}

fn service(replica: &ReplicaDatabase, name: fn(&str) -> String, role: Role, port: pod::Port) -> Service {
    Service {
        metadata: owned_metadata(replica, name, role),
        spec: Some(ServiceSpec {
            selector: Some(role_labels(replica, role)),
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

pub(crate) fn digest(parts: &[&[u8]]) -> String {
    let mut hash = Sha256::new();
    for part in parts {
        hash.update((part.len() as u64).to_be_bytes());
        hash.update(part);
    }
    hex::encode(&hash.finalize()[..16])
}

#[cfg(test)]
mod tests;
