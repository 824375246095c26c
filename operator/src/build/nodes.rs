//! The query nodes' Deployment and Service.

use k8s_openapi::{
    api::{
        apps::v1::{Deployment, DeploymentSpec, DeploymentStrategy, RollingUpdateDeployment},
        core::v1::{
            EmptyDirVolumeSource, ExecAction, Lifecycle, LifecycleHandler, Service, TopologySpreadConstraint,
        },
    },
    apimachinery::pkg::{api::resource::Quantity, util::intstr::IntOrString},
};
use kube::ResourceExt;

use super::{
    API, Images, Inputs, Port, namespace,
    pod::{CREDENTIALS_MOUNT, WorkerPod, empty_dir},
    role_metadata, selector, service,
};
use crate::{labels::Role, names, resources::ReplicaDatabase};

pub(super) const POSTGRES: Port = Port { name: "postgres", number: 5432 };

pub(crate) fn read_service(replica: &ReplicaDatabase) -> Service {
    service(replica, names::read_service, Role::Node, POSTGRES)
}

pub(crate) fn node_deployment(
    replica: &ReplicaDatabase,
    images: &Images,
    image: &str,
    inputs: Inputs,
) -> Deployment {
    let shared_memory = EmptyDirVolumeSource {
        medium: Some("Memory".into()),
        size_limit: Some(Quantity(replica.spec.shared_memory_size.to_string())),
        ..Default::default()
    };
    let pod = WorkerPod {
        image: image.into(),
        memory: "256Mi",
        args: client_arguments("serve", replica),
        volumes: vec![("/dev/shm", empty_dir("shm", shared_memory))],
        ..Default::default()
    };
    let pod = pod
        .with_storage(replica, empty_dir("data", EmptyDirVolumeSource::default()))
        .with_server(replica, POSTGRES, inputs);
    deployment(replica, names::nodes, Role::Node, replica.spec.wanted_nodes(), pod, images)
}

/// Returns the arguments of a command that follows ingest and serves SQL clients.
pub(super) fn client_arguments(command: &str, replica: &ReplicaDatabase) -> Vec<String> {
    let ingest = names::ingest_host(&replica.name_any(), &namespace(replica));
    vec![
        command.into(),
        format!("--ingest={ingest}:{}", API.number),
        format!("--listen={}", POSTGRES.listen_address()),
        format!("--client-tls-dir={CREDENTIALS_MOUNT}"),
    ]
}

/// Builds a Deployment of stateless pods behind a Service.
pub(super) fn deployment(
    replica: &ReplicaDatabase,
    name: fn(&str) -> String,
    role: Role,
    count: i32,
    pod: WorkerPod,
    images: &Images,
) -> Deployment {
    // A Service goes on sending connections to a deleted pod for a moment. The pod drains only after that.
    let pause = ExecAction { command: Some(vec!["sleep".into(), "5".into()]) };
    let pod = WorkerPod {
        spread: Some(vec![TopologySpreadConstraint {
            label_selector: Some(selector(replica, role)),
            max_skew: 1,
            topology_key: "kubernetes.io/hostname".into(),
            when_unsatisfiable: "ScheduleAnyway".into(),
            ..Default::default()
        }]),
        lifecycle: Some(Lifecycle {
            pre_stop: Some(LifecycleHandler { exec: Some(pause), ..Default::default() }),
            ..Default::default()
        }),
        ..pod
    };
    Deployment {
        metadata: role_metadata(replica, name, role),
        spec: DeploymentSpec {
            replicas: Some(count),
            selector: selector(replica, role),
            template: pod.template(replica, role, images),
            // An old pod goes only once a new one answers.
            strategy: Some(DeploymentStrategy {
                type_: Some("RollingUpdate".into()),
                rolling_update: Some(RollingUpdateDeployment {
                    max_surge: Some(IntOrString::String("25%".into())),
                    max_unavailable: Some(IntOrString::Int(0)),
                }),
            }),
            ..Default::default()
        },
        status: None,
    }
}
