//! The ReplicaDatabase reconciler: make the objects, look at what they do, and say so in the status.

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

use self::{conditions::Verdict, observed::Observed};
use crate::{
    context::Context,
    errors::Halt,
    live::Live,
    resources::{Finding, Reason, ReplicaDatabase, ReplicaDatabaseStatus},
    telemetry::ReplicaGauges,
    workers,
};

// Neither the worker's state nor users' Secrets are watched, so both are polled.
const POLL_AT_REST: Duration = Duration::from_secs(15);
const POLL_IN_MOTION: Duration = Duration::from_secs(3);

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
    // A replica whose spec cannot be applied goes on running, and its status goes on telling of that.
    let mut observed = Observed::look(&context.cache, &namespace, &name).await;
    let mut status = live.status.clone();
    observed.identify(&mut status);
    let applied = Halt::split(converge::converge(&mut live, &status, &mut observed, &context).await)?;
    observed.measure(&name, &mut status);

    let spec = live.resource.as_ref().ok().map(|replica| &replica.spec);
    let is_suspended = spec.is_some_and(|spec| spec.suspend);
    let source = applied.as_ref().ok().map(|applied| applied.source.clone());
    let verdicts = conditions::judge(spec, applied, &observed);
    if source.is_some() && verdicts.iter().any(|verdict| verdict.finding.reason == Reason::Streaming) {
        status.source_digest = source;
    }
    let is_ready = verdicts[0].holds == Some(true);
    let is_at_rest = matches!(verdicts[0].finding.reason, Reason::Suspended | Reason::VolumeCannotGrow)
        || (is_ready
            && verdicts
                .iter()
                .all(|verdict| !matches!(verdict.finding.reason, Reason::Copying | Reason::Rotating)));
    let certificate_expiry =
        workers::mounted(&context.cache, &namespace, &name).and_then(|mounted| mounted.expiry());
    context.metrics.record_replica(
        &namespace,
        &name,
        &ReplicaGauges { is_ready, is_suspended, certificate_expiry },
    );
    publish(&mut live, status, &verdicts, &context).await?;
    Ok(Action::requeue(if is_at_rest { POLL_AT_REST } else { POLL_IN_MOTION }))
}

/// Writes the status with these conditions, and an Event for each new reason that is worth one.
async fn publish(
    live: &mut Replica,
    mut status: ReplicaDatabaseStatus,
    verdicts: &[Verdict],
    context: &Context,
) -> kube::Result<()> {
    let (generation, now) = (live.metadata().generation, Timestamp::now());
    let earlier = std::mem::take(&mut status.conditions);
    let mut news: Vec<&Finding> = Vec::new();
    for Verdict { kind, holds, finding } in verdicts {
        let condition = finding.condition(kind, *holds, generation, &earlier, now);
        let is_new = !earlier.iter().any(|old| old.type_ == *kind && old.reason == condition.reason);
        if is_new && (*kind == conditions::READY || *holds == Some(false)) && !news.contains(&finding) {
            news.push(finding);
        }
        status.conditions.push(condition);
    }
    status.observed_generation = generation;
    live.set_status(status).await?;
    for finding in news {
        context.events.tell(&live.reference(), finding).await;
    }
    Ok(())
}
