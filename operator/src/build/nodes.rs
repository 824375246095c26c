use k8s_openapi::{
    api::{
        apps::v1::{Deployment, DeploymentSpec},
        core::v1::{EmptyDirVolumeSource, Service, Volume},
    },
    apimachinery::pkg::apis::meta::v1::LabelSelector,
};
use kube::ResourceExt;

use super::{
    Role, WorkerImage,
    config::config_text,
    digest,
    ingest::API,
    names, owned_metadata,
    pod::{DATA_MOUNT, Port, WorkerPod},
    role_labels, service,
};
use crate::resources::ReplicaDatabase;

const POSTGRES: Port = Port { name: "postgres", number: 5432 };

pub(crate) fn read_service(replica: &ReplicaDatabase) -> Service {
    service(replica, names::read_service, Role::Node, POSTGRES)
}

pub(crate) fn node_deployment(replica: &ReplicaDatabase, image: &WorkerImage, token: &str) -> Deployment {
    let ingest = names::ingest(&replica.name_any());
    let namespace = replica.namespace().unwrap_or_default();
    let pod = WorkerPod {
        role: Role::Node,
        args: vec![
            "serve".into(),
            format!("--ingest={ingest}.{namespace}.svc:{}", API.number),
            format!("--listen={}", POSTGRES.listen_address()),
        ],
        env: Vec::new(),
        port: POSTGRES,
        // Parallel queries outgrow the 64 MB of /dev/shm that a container gets by default.
        volumes: vec![(DATA_MOUNT, empty_dir("data", None)), ("/dev/shm", empty_dir("shm", Some("Memory")))],
        inputs: digest(&[token.as_bytes(), config_text(replica).as_bytes()]),
    };
    Deployment {
        metadata: owned_metadata(replica, names::nodes, Role::Node),
        spec: DeploymentSpec {
            replicas: Some(replica.spec.replicas),
            selector: LabelSelector {
                match_labels: Some(role_labels(replica, Role::Node)),
                match_expressions: None,
            },
            template: pod.template(replica, image),
            ..Default::default()
        },
        status: None,
    }
}

fn empty_dir(name: &str, medium: Option<&str>) -> Volume {
    Volume {
        name: name.into(),
        empty_dir: Some(EmptyDirVolumeSource { medium: medium.map(Into::into), ..Default::default() }),
        ..Default::default()
    }
}
