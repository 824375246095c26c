//! Makes a replica's objects what its spec says.

use k8s_openapi::api::apps::v1::{Deployment, StatefulSet};
use kube::ResourceExt;

use super::{
    Replica, apply::Objects, conditions, observed::Observed, rotation, secrets::UserSecrets, volume,
};
use crate::{
    build::{self, Inputs, OperatorPods},
    context::Context,
    credentials::Identity,
    digest::digest,
    errors::ApplyError,
    labels::{self, Role},
    names,
    resources::{Finding, Reason, ReplicaDatabase, ReplicaDatabaseStatus},
};

pub(super) struct Applied {
    /// The part of the spec that could not be applied, if any.
    pub exception: Option<Finding>,
    pub credentials: Finding,
    /// The digest of the source that ingest was given.
    pub source: String,
}

/// Applies the spec, and puts the updated workloads into `observed`, since the cache may not have them yet.
pub(super) async fn converge(
    live: &mut Replica,
    status: &ReplicaDatabaseStatus,
    observed: &mut Observed,
    context: &Context,
) -> Result<Applied, ApplyError> {
    let replica = &live.resource.clone().map_err(ApplyError::Blocked)?;
    let outcome = apply_all(live, replica, status, observed, context).await;
    if matches!(outcome, Err(ApplyError::Blocked(_) | ApplyError::Refused { .. })) && live.has_finalizer() {
        keep_running(replica, status, observed, context).await?;
    }
    outcome
}

/// Does what cannot wait for an invalid spec to be corrected: scaling, suspending, and renewing the certificate.
async fn keep_running(
    replica: &ReplicaDatabase,
    status: &ReplicaDatabaseStatus,
    observed: &Observed,
    context: &Context,
) -> kube::Result<()> {
    let (mut objects, name) = (Objects::new(context, replica), replica.name_any());
    let renewal = async {
        let identity = UserSecrets::of(&context.client, replica).identity().await?;
        apply_credentials(&mut objects, identity, status, observed).await
    };
    // The status reports the error that blocked the spec, so further refusals are dropped.
    ApplyError::split(renewal.await).map(drop)?;
    let spec = &replica.spec;
    for (workload, pods) in
        [(names::nodes(&name), spec.wanted_nodes()), (names::proxy(&name), spec.wanted_proxies())]
    {
        ApplyError::split(objects.scale::<Deployment>(&workload, pods).await).map(drop)?;
    }
    ApplyError::split(
        objects.scale::<StatefulSet>(&names::ingest(&name), (!replica.spec.suspend).into()).await,
    )
    .map(drop)
}

async fn apply_all(
    live: &mut Replica,
    replica: &ReplicaDatabase,
    status: &ReplicaDatabaseStatus,
    observed: &mut Observed,
    context: &Context,
) -> Result<Applied, ApplyError> {
    replica.validate().map_err(|problem| {
        ApplyError::Blocked(Finding::with_fix(Reason::InvalidSpec, problem.cause, problem.fix))
    })?;
    let secrets = UserSecrets::of(&context.client, replica);
    let (source, store) = (secrets.source().await?, secrets.object_store().await?);
    let identity = secrets.identity().await?;
    secrets.check_passwords().await?;

    let mut objects = Objects::new(context, replica);
    objects.apply(build::read_service(replica)).await?;
    if replica.spec.proxy.is_some() {
        objects.apply(build::write_service(replica)).await?;
    }
    objects.apply(build::ingest_service(replica)).await?;
    objects.apply(build::config_map(replica)).await?;
    apply_policies(&mut objects).await?;
    let credentials = apply_credentials(&mut objects, identity, status, observed).await?;

    // The workloads come last, so that nothing touches the primary while another object is refused. The finalizer
    // comes before them, so that a deletion undoes whatever they do there.
    live.add_finalizer().await?;
    let (replica_id, volume_refusal) = volume::apply(&mut objects, status).await?;
    let (image, version_refusal) = node_image(replica, status, context);
    let settings = build::settings_digest(replica);
    let nodes = |found: Option<&Deployment>| {
        // Nodes get their settings from ingest, so they are replaced only once it has the new ones.
        let old = found.and_then(|found| {
            found.spec.template.metadata.as_ref()?.annotations.as_ref()?.get(labels::SETTINGS)
        });
        let settings = old
            .filter(|_| !replica.spec.suspend && observed.ingest_settings() != Some(&settings))
            .unwrap_or(&settings);
        let inputs = Inputs { settings: settings.clone(), secrets: digest(&[store.as_bytes()]) };
        Ok(build::node_deployment(replica, &context.images, image, inputs))
    };
    let nodes = objects.apply_from(&names::nodes(&replica.name_any()), nodes).await?;
    observed.nodes = Some(nodes);
    let inputs = Inputs { settings, secrets: digest(&[source.as_bytes(), store.as_bytes()]) };
    observed.ingest =
        Some(objects.apply(build::ingest_stateful_set(replica, &context.images, &replica_id, inputs)).await?);
    if replica.spec.proxy.is_some() {
        let inputs =
            Inputs { settings: build::proxy_settings_digest(replica), secrets: digest(&[source.as_bytes()]) };
        observed.proxies =
            Some(objects.apply(build::proxy_deployment(replica, &context.images, inputs)).await?);
    }
    objects.prune().await?;
    Ok(Applied { exception: version_refusal.or(volume_refusal), credentials, source })
}

async fn apply_credentials(
    objects: &mut Objects<'_>,
    identity: Option<Identity>,
    status: &ReplicaDatabaseStatus,
    observed: &Observed,
) -> Result<Finding, ApplyError> {
    let was_rotating = conditions::has_reason(status, Reason::Rotating);
    let (mounted, finding) = rotation::advance(objects, identity, &observed.pods, was_rotating).await?;
    objects
        .apply(build::connection(objects.replica, status.database.as_deref(), &mounted.trusted_pem()))
        .await?;
    Ok(finding)
}

async fn apply_policies(objects: &mut Objects<'_>) -> Result<(), ApplyError> {
    let (replica, Context { server, own_namespace, .. }) = (objects.replica, objects.context);
    let operator =
        OperatorPods { namespace: own_namespace.as_deref().filter(|_| server.labels_namespaces()) };
    for role in [Role::Ingest, Role::Node].into_iter().chain(replica.spec.proxy.as_ref().map(|_| Role::Proxy))
    {
        objects.apply(build::budget(replica, role, server.can_evict_unready_pods())).await?;
        if replica.spec.network_policy.enabled {
            objects.apply(build::network_policy(replica, role, &operator)).await?;
        }
    }
    Ok(())
}

fn node_image<'a>(
    replica: &ReplicaDatabase,
    status: &ReplicaDatabaseStatus,
    context: &'a Context,
) -> (&'a str, Option<Finding>) {
    let images = &context.images;
    let major = status.postgres_version.filter(|_| replica.spec.node.image.is_none());
    match major.map(|major| images.for_version(major).ok_or(major)) {
        None => (images.newest(), None),
        Some(Ok(image)) => (image, None),
        Some(Err(major)) => {
            let cause = format!("The primary runs PostgreSQL {major}, for which the operator has no image");
            let fix = format!("Add {major} to the chart's worker.postgresVersions, or set node.image.");
            (images.newest(), Some(Finding::with_fix(Reason::UnsupportedVersion, cause, fix)))
        }
    }
}
