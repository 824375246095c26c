//! The ReplicaDatabase reconciler: applies the objects, observes the pods, and writes the status.

mod apply;
mod conditions;
mod converge;
mod deletion;
mod detach;
mod observed;
mod pods;
mod rotation;
mod secrets;
mod volume;

use std::{sync::Arc, time::Duration};

use k8s_openapi::jiff::Timestamp;
use kube::{api::PartialObjectMeta, runtime::controller::Action};

use self::{conditions::ConditionState, observed::Observed};
use crate::{
    context::Context,
    errors::ApplyError,
    live::Live,
    resources::{Finding, Reason, ReplicaDatabase, ReplicaDatabaseStatus},
    telemetry::ReplicaGauges,
    workers,
};

// Neither the worker's state nor users' Secrets are watched, so both are polled.
const POLL_WHEN_STEADY: Duration = Duration::from_secs(15);
const POLL_WHEN_CHANGING: Duration = Duration::from_secs(3);

type Replica = Live<ReplicaDatabase, ReplicaDatabaseStatus>;

pub(crate) async fn reconcile(
    watched: Arc<PartialObjectMeta<ReplicaDatabase>>,
    context: Arc<Context>,
) -> kube::Result<Action> {
    let Some(mut live) = Replica::read(&context.client, &watched).await? else {
        return Ok(Action::await_change());
    };
    if live.is_deleted() {
        return deletion::advance(live, &context).await;
    }
    let (namespace, name) = (live.namespace(), live.name());
    // A replica whose spec cannot be applied keeps running, so its status is still updated.
    let mut observed = Observed::read(&context.cache, &namespace, &name).await;
    let mut status = live.status.clone();
    observed.record_identity(&mut status);
    let applied = ApplyError::split(converge::converge(&mut live, &status, &mut observed, &context).await)?;
    observed.record_figures(&name, &mut status);

    let spec = live.resource.as_ref().ok().map(|replica| &replica.spec);
    let is_suspended = spec.is_some_and(|spec| spec.suspend);
    let source = applied.as_ref().ok().map(|applied| applied.source.clone());
    let states = conditions::evaluate(spec, applied, &observed);
    if source.is_some() && states.iter().any(|state| state.finding.reason == Reason::Streaming) {
        status.source_digest = source;
    }
    let is_ready = states[0].holds == Some(true);
    let is_steady = matches!(states[0].finding.reason, Reason::Suspended | Reason::VolumeCannotGrow)
        || (is_ready
            && states
                .iter()
                .all(|state| !matches!(state.finding.reason, Reason::Copying | Reason::Rotating)));
    let certificate_expiry =
        workers::mounted(&context.cache, &namespace, &name).and_then(|mounted| mounted.expiry());
    context.metrics.record_replica(
        &namespace,
        &name,
        &ReplicaGauges { is_ready, is_suspended, certificate_expiry },
    );
    publish(&mut live, status, &states, &context).await?;
    Ok(Action::requeue(if is_steady { POLL_WHEN_STEADY } else { POLL_WHEN_CHANGING }))
}

/// Writes the status with these conditions. Records an Event for each new reason of `Ready` or of a false condition.
async fn publish(
    live: &mut Replica,
    mut status: ReplicaDatabaseStatus,
    states: &[ConditionState],
    context: &Context,
) -> kube::Result<()> {
    let (generation, now) = (live.metadata().generation, Timestamp::now());
    let earlier = std::mem::take(&mut status.conditions);
    let mut new_findings: Vec<&Finding> = Vec::new();
    for ConditionState { kind, holds, finding } in states {
        let condition = finding.condition(kind, *holds, generation, &earlier, now);
        let is_new = !earlier.iter().any(|old| old.type_ == *kind && old.reason == condition.reason);
        if is_new && (*kind == conditions::READY || *holds == Some(false)) && !new_findings.contains(&finding)
        {
            new_findings.push(finding);
        }
        status.conditions.push(condition);
    }
    status.observed_generation = generation;
    live.set_status(status).await?;
    for finding in new_findings {
        context.events.record(&live.reference(), finding).await;
    }
    Ok(())
}
