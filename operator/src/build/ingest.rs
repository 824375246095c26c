//! The ingest worker with its volume, and the Job that undoes its work on the primary.

use k8s_openapi::{
    api::{
        apps::v1::{StatefulSet, StatefulSetSpec},
        batch::v1::{Job, JobSpec},
        core::v1::{
            PersistentVolumeClaim, PersistentVolumeClaimSpec, PersistentVolumeClaimVolumeSource, Service,
            Volume, VolumeResourceRequirements,
        },
    },
    apimachinery::pkg::{api::resource::Quantity, apis::meta::v1::ObjectMeta},
};
use kube::ResourceExt;

use super::{
    Images, Inputs, Port,
    pod::{WorkerPod, secret_env, secret_volume},
    role_metadata, selector, service,
};
use crate::{
    labels::{self, Role},
    names,
    resources::{ReplicaDatabase, ReplicaDatabaseStatus},
};

pub(crate) const API: Port = Port { name: "api", number: 7654 };
const SOURCE_MOUNT: &str = "/etc/tailrace/source";

/// Returns the replica's id, which names its slot. The resource and the volume both store it, so either can be
/// replaced.
pub(crate) fn replica_id(
    uid: &str,
    status: &ReplicaDatabaseStatus,
    volume: Option<&PersistentVolumeClaim>,
) -> String {
    let known = status.replica_id.as_ref().or_else(|| volume?.annotations().get(labels::REPLICA_ID));
    known.cloned().unwrap_or_else(|| uid.replace('-', ""))
}

/// Builds the volume's claim. It must be able to grow, and a StatefulSet's claim templates can never change.
///
/// It has no owner, because only this volume can resume from the slot for as long as that exists.
pub(crate) fn volume_claim(replica: &ReplicaDatabase, replica_id: &str) -> PersistentVolumeClaim {
    let storage = &replica.spec.storage;
    PersistentVolumeClaim {
        metadata: unowned(
            role_metadata(replica, names::volume, Role::Ingest),
            labels::REPLICA_ID,
            replica_id,
        ),
        spec: Some(PersistentVolumeClaimSpec {
            access_modes: Some(vec!["ReadWriteOnce".into()]),
            storage_class_name: storage.storage_class_name.clone(),
            resources: Some(VolumeResourceRequirements {
                requests: Some([("storage".into(), Quantity(storage.size.to_string()))].into()),
                limits: None,
            }),
            ..Default::default()
        }),
        status: None,
    }
}

fn unowned(mut metadata: ObjectMeta, annotation: &str, value: &str) -> ObjectMeta {
    metadata.annotations.get_or_insert_default().insert(annotation.into(), value.into());
    ObjectMeta { owner_references: None, ..metadata }
}

pub(crate) fn ingest_service(replica: &ReplicaDatabase) -> Service {
    service(replica, names::ingest, Role::Ingest, API)
}

/// Starts a pod template with what it needs to reach the primary.
pub(super) fn source_pod(replica: &ReplicaDatabase, images: &Images, mut args: Vec<String>) -> WorkerPod {
    let source = &replica.spec.source;
    args.extend(source.database.iter().map(|database| format!("--database={database}")));
    let files =
        source.tls_secret_ref.iter().map(|secret| (SOURCE_MOUNT, secret_volume("source", &secret.name)));
    WorkerPod {
        image: images.newest().into(),
        memory: "512Mi",
        args,
        env: vec![secret_env("TAILRACE_SOURCE", &source.uri_secret_ref.name, &source.uri_secret_ref.key)],
        volumes: files.collect(),
        ..Default::default()
    }
}

pub(crate) fn ingest_stateful_set(
    replica: &ReplicaDatabase,
    images: &Images,
    replica_id: &str,
    inputs: Inputs,
) -> StatefulSet {
    let name = replica.name_any();
    let data = Volume {
        name: "data".into(),
        persistent_volume_claim: Some(PersistentVolumeClaimVolumeSource {
            claim_name: names::volume(&name),
            read_only: None,
        }),
        ..Default::default()
    };
    let args = vec![
        "ingest".into(),
        format!("--api-listen={}", API.listen_address()),
        format!("--replica-id={replica_id}"),
    ];
    let pod = source_pod(replica, images, args)
        .with_config(replica)
        .with_passwords(replica)
        .with_storage(replica, data)
        .with_server(replica, API, inputs);
    StatefulSet {
        metadata: role_metadata(replica, names::ingest, Role::Ingest),
        spec: StatefulSetSpec {
            replicas: Some(if replica.spec.suspend { 0 } else { 1 }),
            service_name: Some(names::ingest(&name)),
            // Under the default policy a pod that never became ready is never replaced by a corrected one.
            pod_management_policy: Some("Parallel".into()),
            selector: selector(replica, Role::Ingest),
            template: pod.template(replica, Role::Ingest, images),
            ..Default::default()
        },
        status: None,
    }
}

/// Builds the Job that detaches. It has no owner, since a foreground deletion would delete it at once.
pub(crate) fn detach_job(replica: &ReplicaDatabase, images: &Images, replica_id: &str) -> Job {
    let pod = source_pod(replica, images, vec!["detach".into(), format!("--replica={replica_id}")]);
    let uid = replica.uid().unwrap_or_default();
    Job {
        metadata: unowned(role_metadata(replica, names::detach, Role::Detach), labels::REPLICA_UID, &uid),
        spec: Some(JobSpec {
            template: pod.template(replica, Role::Detach, images),
            // By default it would give up after ten minutes, whatever `detachTimeout` says.
            backoff_limit: Some(1000),
            // The operator deletes the Job. These two are for when it is gone by then.
            active_deadline_seconds: (2 * replica.spec.bounded_detach_timeout().as_secs()).try_into().ok(),
            ttl_seconds_after_finished: Some(3600),
            ..Default::default()
        }),
        status: None,
    }
}
