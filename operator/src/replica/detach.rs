//! Detaches a replica from its primary.
//!
//! Ingest sets the primary up again whenever it finds it undone, so it is stopped first. The Job names one replica's
//! id, so others of the same primary keep their slots and what they share. The Job also succeeds where there is no
//! such slot, so its success counts only if the source is still the one that the replica followed.

use std::time::Duration;

use k8s_openapi::{
    api::{apps::v1::StatefulSet, batch::v1::Job, core::v1::Pod},
    apimachinery::pkg::apis::meta::v1::Time,
};
use kube::{
    Api, Resource, ResourceExt,
    api::{ApiResource, DynamicObject, PostParams, Preconditions},
};

use super::{Replica, apply::belongs_to, pods, secrets::UserSecrets};
use crate::{
    build,
    context::Context,
    errors::ApplyError,
    labels, live, names,
    resources::{ReplicaDatabase, has_elapsed},
};

pub(super) const DETACHING: &str = "Detaching";
const UNDER_WAY: &str = "Detaching from the primary.";

pub(super) enum Progress {
    Waiting(String),
    Detached,
    GivenUp(String),
}

pub(super) async fn step(live: &Replica, id: &str, context: &Context) -> kube::Result<Progress> {
    let (refusal, may_pass) = match attempt(live, id, context).await {
        Ok(progress) => return Ok(progress),
        Err(ApplyError::Blocked(finding)) => (finding, false),
        Err(ApplyError::Refused { finding, may_pass }) => (finding, may_pass),
        Err(ApplyError::Failed(error)) => return Err(error),
    };
    let timeout =
        live.resource.as_ref().map_or(Duration::ZERO, |replica| replica.spec.bounded_detach_timeout());
    Ok(if may_pass && !has_elapsed(start_time(live), 2 * timeout) {
        Progress::Waiting(format!("Cannot detach yet. {}", refusal.cause()))
    } else {
        Progress::GivenUp(refusal.message)
    })
}

fn start_time(live: &Replica) -> Option<&Time> {
    Some(&live.status.conditions.iter().find(|condition| condition.type_ == DETACHING)?.last_transition_time)
}

async fn attempt(live: &Replica, id: &str, context: &Context) -> Result<Progress, ApplyError> {
    let (namespace, name) = (live.namespace(), live.name());
    let was_running = delete::<StatefulSet>(live, &names::ingest(&name), context).await?;
    let replica = live.resource.as_ref().map_err(|unparsed| ApplyError::Blocked(unparsed.clone()))?;
    let jobs = Api::<Job>::namespaced(context.client.clone(), &namespace);
    match jobs.get_opt(&names::detach(&name)).await? {
        Some(job) if job.annotations().get(labels::REPLICA_UID) == Some(&live.uid()) => {
            Ok(watch(live, replica, &job, context))
        }
        Some(job) => Ok(match delete::<Job>(live, &job.name_any(), context).await? {
            true => Progress::Waiting("Removing the Job of an earlier resource of this name.".into()),
            false => Progress::GivenUp(format!("The Job {} belongs to something else.", job.name_any())),
        }),
        None => {
            let pods = Api::<Pod>::namespaced(context.client.clone(), &namespace);
            let is_running = was_running || pods.get_metadata_opt(&names::ingest_pod(&name)).await?.is_some();
            // A pod on a dead machine never goes. The Job is refused for as long as one still uses the slot.
            if is_running && !has_elapsed(start_time(live), replica.spec.bounded_detach_timeout()) {
                return Ok(Progress::Waiting("Stopping the ingest worker.".into()));
            }
            let mut job = build::detach_job(replica, &context.images, id);
            let source = UserSecrets::of(&context.client, replica).source().await?;
            job.annotations_mut().insert(labels::SECRETS.into(), source);
            jobs.create(&PostParams::default(), &job).await?;
            Ok(Progress::Waiting(UNDER_WAY.into()))
        }
    }
}

fn watch(live: &Replica, replica: &ReplicaDatabase, job: &Job, context: &Context) -> Progress {
    let mut attempts = context.cache.pods(&live.namespace(), &live.name());
    attempts.retain(|pod| {
        pod.owner_references().iter().any(|owner| Some(&owner.uid) == job.metadata.uid.as_ref())
    });
    // A service mesh's sidecar can keep the Job from ever completing.
    if job.status.as_ref().is_some_and(|status| status.succeeded > Some(0))
        || attempts.iter().any(pods::has_detached)
    {
        return match &live.status.source_digest {
            Some(followed) if job.annotations().get(labels::SECRETS) != Some(followed) => Progress::GivenUp(
                "The source was changed after the replica last followed it, so the Job may have reached another database.".into(),
            ),
            _ => Progress::Detached,
        };
    }
    let problem = attempts.iter().find_map(|pod| pods::failure(pod).or_else(|| pods::unscheduled(pod)));
    if has_elapsed(job.metadata.creation_timestamp.as_ref(), replica.spec.bounded_detach_timeout()) {
        return Progress::GivenUp(format!(
            "The Job did not succeed within detachTimeout. {}",
            problem.unwrap_or_default()
        ));
    }
    Progress::Waiting(problem.map_or_else(|| UNDER_WAY.into(), |why| format!("Cannot detach yet: {why}")))
}

/// Deletes an object if it belongs to this replica, and returns whether it did.
pub(super) async fn delete<K: Resource<DynamicType = ()>>(
    live: &Replica,
    name: &str,
    context: &Context,
) -> kube::Result<bool> {
    let api = Api::<DynamicObject>::namespaced_with(
        context.client.clone(),
        &live.namespace(),
        &ApiResource::erase::<K>(&()),
    );
    let is_ours = |found: &DynamicObject| {
        belongs_to(found, &live.name(), &live.uid()) && found.metadata.deletion_timestamp.is_none()
    };
    let Some(found) = api.get_opt(name).await?.filter(is_ours) else { return Ok(false) };
    live::delete(&api, name, Preconditions { uid: found.uid(), resource_version: None }).await?;
    Ok(true)
}
