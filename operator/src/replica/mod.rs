//! The ReplicaDatabase reconciler: make the objects, look at what they do, and say so in the status.

mod apply;
mod pods;
mod readiness;

use std::{sync::Arc, time::Duration};

use k8s_openapi::{
    api::{
        apps::v1::{Deployment, StatefulSet},
        core::v1::{Pod, Secret},
    },
    jiff::Timestamp,
};
use kube::{
    Api, ResourceExt,
    api::{ListParams, PartialObjectMeta},
    core::Selector,
    runtime::controller::Action,
};

use self::{apply::apply, readiness::Observed};
use crate::{
    build::{self, names},
    controllers::Context,
    ingest_api::{IngestApi, stored_token},
    live::Live,
    resources::{Finding, Reason, ReplicaDatabase, ReplicaDatabaseStatus},
};

// Neither the worker's state nor Secrets are watched, so both are polled.
const POLL_WHILE_READY: Duration = Duration::from_secs(15);
const POLL_UNTIL_READY: Duration = Duration::from_secs(3);

/// Why a reconcile ended early.
enum Halt {
    /// The resource's owner has something to put right.
    Blocked(Finding),
    /// The API server could not be asked. The reconcile is tried again.
    Failed(kube::Error),
}

impl From<kube::Error> for Halt {
    fn from(error: kube::Error) -> Self {
        match error {
            // Validation, quotas, admission policies and missing permissions.
            kube::Error::Api(refusal) if matches!(refusal.code, 400 | 403 | 422) => {
                Self::Blocked(Finding::with_fix(
                    Reason::Rejected,
                    format_args!("The API server refused: {}", refusal.message),
                    "Undo the change to the spec that led to this, or lift the restriction.",
                ))
            }
            other => Self::Failed(other),
        }
    }
}

pub(crate) async fn reconcile(
    watched: Arc<PartialObjectMeta<ReplicaDatabase>>,
    context: Arc<Context>,
) -> kube::Result<Action> {
    let Some(live) = Live::<_, ReplicaDatabaseStatus>::read(&context.client, &watched).await? else {
        return Ok(Action::await_change());
    };
    // The id and the slot stay while ingest is down, since that is when they are needed to detach.
    let mut status = live.status.clone();
    let finding = match &live.resource {
        Err(unparsed) => unparsed.clone(),
        Ok(replica) => match converge(replica, &context).await {
            Ok(observed) => {
                observed.record(&mut status);
                observed.finding(replica)
            }
            Err(Halt::Blocked(finding)) => {
                status.ready_replicas = None;
                finding
            }
            Err(Halt::Failed(error)) => return Err(error),
        },
    };
    let ready = finding.reason == Reason::Serving;
    let generation = live.metadata().generation;
    status.observed_generation = generation;
    status.conditions =
        vec![finding.condition("Ready", ready, generation, &status.conditions, Timestamp::now())];
    if live.set_status(status).await? {
        tracing::info!(reason = ?finding.reason, "{}", finding.message);
    }
    Ok(Action::requeue(if ready { POLL_WHILE_READY } else { POLL_UNTIL_READY }))
}

async fn converge(replica: &ReplicaDatabase, context: &Context) -> Result<Observed, Halt> {
    replica.validate().map_err(|problem| {
        Halt::Blocked(Finding::with_fix(Reason::InvalidSpec, problem.cause, problem.fix))
    })?;
    let name = replica.name_any();
    let namespace = replica.namespace().unwrap_or_default();
    let secrets = Api::<Secret>::namespaced(context.client.clone(), &namespace);
    let source_uri = source_uri(replica, &secrets).await?;
    let stored = secrets.get_opt(&names::token(&name)).await?;
    let token = stored.as_ref().and_then(stored_token).map_or_else(new_token, str::to_owned);
    let (ingest, nodes) = apply_all(replica, context, &token, &source_uri).await?;

    let selector = Selector::from_iter(build::instance_labels(replica));
    let pods = Api::<Pod>::namespaced(context.client.clone(), &namespace);
    let pods = pods.list(&ListParams::default().labels_from(&selector)).await?.items;
    let ingest_pod = pods.iter().find(|pod| pod.name_any() == names::ingest_pod(&name));
    let worker = match ingest_pod.and_then(|pod| IngestApi::of(pod, &token)) {
        Some(api) => Some(api.status().await),
        None => None,
    };
    Ok(Observed { ingest, nodes, pods, worker })
}

/// The workloads come last, so that nothing touches the primary while any other object is refused.
async fn apply_all(
    replica: &ReplicaDatabase,
    Context { client, worker_image, .. }: &Context,
    token: &str,
    source_uri: &[u8],
) -> Result<(StatefulSet, Deployment), Halt> {
    apply(client, replica, build::read_service(replica)).await?;
    apply(client, replica, build::ingest_service(replica)).await?;
    apply(client, replica, build::token_secret(replica, token)).await?;
    apply(client, replica, build::volume_claim(replica)).await?;
    apply(client, replica, build::config_map(replica)).await?;
    let nodes = apply(client, replica, build::node_deployment(replica, worker_image, token)).await?;
    let ingest =
        apply(client, replica, build::ingest_stateful_set(replica, worker_image, token, source_uri)).await?;
    Ok((ingest, nodes))
}

async fn source_uri(replica: &ReplicaDatabase, secrets: &Api<Secret>) -> Result<Vec<u8>, Halt> {
    let reference = &replica.spec.source.uri_secret_ref;
    let (name, key) = (&reference.name, &reference.key);
    let blocked = |reason, cause: String| {
        let fix =
            format!("Put the primary's URI under the key {key} of the Secret {name}, in this namespace.");
        Halt::Blocked(Finding::with_fix(reason, cause, fix))
    };
    let secret = secrets.get_opt(name).await?;
    let secret =
        secret.ok_or_else(|| blocked(Reason::SecretNotFound, format!("There is no Secret {name}")))?;
    let uri = secret.data.unwrap_or_default().remove(key).map(|uri| uri.0).filter(|uri| !uri.is_empty());
    uri.ok_or_else(|| {
        blocked(Reason::SecretKeyNotFound, format!("The Secret {name} has nothing under the key {key}"))
    })
}

fn new_token() -> String {
    hex::encode(rand::random::<[u8; 32]>())
}
