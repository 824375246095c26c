//! The finalizer: detach from the primary, delete the volume, and say what is left.
//!
//! Every wait has a deadline that is stored in the cluster and counts from the start of that wait. So a deletion ends
//! in bounded time, and gets its full time even if the operator was down when it was requested. The volume is deleted
//! only after the slot is dropped.

use std::time::Duration;

use k8s_openapi::api::{batch::v1::Job, core::v1::PersistentVolumeClaim};
use kube::{Api, runtime::controller::Action};

use super::{
    Replica,
    apply::belongs_to,
    conditions::{ConditionState, READY},
    detach::{self, DETACHING, Progress, delete},
    publish,
};
use crate::{
    build,
    context::Context,
    errors::ApplyError,
    names,
    resources::{Finding, Reason, truncated, without_fix},
};

const POLL: Duration = Duration::from_secs(1);
/// Leaves room in an Event for the SQL.
const MAX_CAUSE_BYTES: usize = 500;

pub(super) async fn advance(mut live: Replica, context: &Context) -> kube::Result<Action> {
    let (namespace, name) = (live.namespace(), live.name());
    let volume = names::volume(&name);
    let claims = Api::<PersistentVolumeClaim>::namespaced(context.client.clone(), &namespace);
    let claim = unless_refused(claims.get_opt(&volume).await)?.flatten();
    let claim = claim.filter(|claim| belongs_to(claim, &name, &live.uid()));
    let id = build::replica_id(&live.uid(), &live.status, claim.as_ref());
    let database = live
        .status
        .database
        .as_ref()
        .map_or("the primary's database".into(), |name| format!("the database {name}"));
    let sql = format!(
        "run this in {database} as an administrator: CALL tailrace.detach('{}');",
        id.replace('\'', "''")
    );

    let outcome = if live.spec_field("deletionPolicy") == "Retain" {
        let cause =
            format!("The slot and the volume {volume} of {namespace}/{name} stay, and the primary holds WAL");
        Finding::with_fix(Reason::Retained, cause, format_args!("Create the resource again, or {sql}"))
    } else {
        let ending = match detach::step(&live, &id, context).await? {
            Progress::Waiting(message) => return wait(live, message, context).await,
            Progress::Detached => {
                let deleted = unless_refused(delete::<PersistentVolumeClaim>(&live, &volume, context).await)?;
                let mut message = format!("The slot is dropped, and the volume {volume} ");
                message += if deleted.is_some() { "deleted." } else { "could not be deleted." };
                if let Some(url) = live.spec_field("storage")["objectStore"]["url"].as_str() {
                    message +=
                        &format!(" Delete its files under {}/{id}/ yourself.", url.trim_end_matches('/'));
                }
                Finding::new(Reason::Detached, message)
            }
            Progress::GivenUp(why) => {
                context.metrics.detach_failures.inc();
                let why = truncated(without_fix(&why), MAX_CAUSE_BYTES);
                Finding::with_fix(
                    Reason::DetachFailed,
                    format_args!("The primary may still hold WAL for {namespace}/{name}. {why}"),
                    format_args!("Delete the volume {volume}, and {sql}"),
                )
            }
        };
        unless_refused(delete::<Job>(&live, &names::detach(&name), context).await)?;
        ending
    };
    context.events.record(&live.reference(), &outcome).await;
    if outcome.reason.is_warning() {
        context.events.copy_to_own_namespace(&live.reference(), &outcome).await;
    }
    live.remove_finalizer().await?;
    Ok(Action::await_change())
}

/// Turns a refusal into `None`. It may be permanent, as when the operator's Role was deleted with the namespace.
fn unless_refused<T>(outcome: kube::Result<T>) -> kube::Result<Option<T>> {
    Ok(ApplyError::split(outcome.map_err(ApplyError::from))?.ok())
}

async fn wait(mut live: Replica, message: String, context: &Context) -> kube::Result<Action> {
    let finding = Finding::new(Reason::Detaching, message);
    let states = [(READY, false), (DETACHING, true)].map(|(kind, holds)| ConditionState {
        kind,
        holds: Some(holds),
        finding: finding.clone(),
    });
    let status = live.status.clone();
    publish(&mut live, status, &states, context).await?;
    Ok(Action::requeue(POLL))
}
