use k8s_openapi::api::{
    apps::v1::Deployment,
    core::v1::{ClientIPConfig, Service, SessionAffinityConfig},
};

use super::{
    Images, Inputs,
    ingest::source_pod,
    nodes::{POSTGRES, client_arguments, deployment},
    pod::CREDENTIALS_MOUNT,
    service,
};
use crate::{credentials::AUTHORITY_KEY, labels::Role, names, resources::ReplicaDatabase};

pub(crate) fn write_service(replica: &ReplicaDatabase) -> Service {
    let mut service = service(replica, names::write_service, Role::Proxy, POSTGRES);
    // A request to cancel comes on a connection of its own, and only the session's proxy knows its key.
    let spec = service.spec.get_or_insert_default();
    spec.session_affinity = Some("ClientIP".into());
    let longest = ClientIPConfig { timeout_seconds: Some(86_400) };
    spec.session_affinity_config = Some(SessionAffinityConfig { client_ip: Some(longest) });
    service
}

pub(crate) fn proxy_deployment(replica: &ReplicaDatabase, images: &Images, inputs: Inputs) -> Deployment {
    let mut args = client_arguments("proxy", replica);
    args.push(format!("--node-ca={CREDENTIALS_MOUNT}/{AUTHORITY_KEY}"));
    let mut pod = source_pod(replica, images, args)
        .with_config(replica)
        .with_passwords(replica)
        .with_server(replica, POSTGRES, inputs);
    pod.memory = "128Mi";
    deployment(replica, names::proxy, Role::Proxy, replica.spec.wanted_proxies(), pod, images)
}
