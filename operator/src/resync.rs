//! The TableResync reconciler.
//!
//! Each resource causes one copy: its UID is the request's id, and ingest starts a copy only for an id that
//! it has not seen. So the call is simply repeated until it reports the end, whoever restarts in between.
//! Ingest forgets old ids, so a resource that has ended is never sent again.

use std::{sync::Arc, time::Duration};

use k8s_openapi::{
    api::core::v1::{Pod, Secret},
    jiff::Timestamp,
};
use kube::{Api, Client, ResourceExt, api::PartialObjectMeta, runtime::controller::Action};
use tailrace_proto::ResyncRequest;
use tonic::Code;

use crate::{
    build::names,
    controllers::Context,
    ingest_api::{IngestApi, describe_tables, stored_token, unreachable},
    live::Live,
    resources::{Finding, Reason, ReplicaDatabase, TableResync, TableResyncStatus},
};

const POLL: Duration = Duration::from_secs(2);

pub(crate) async fn reconcile(
    watched: Arc<PartialObjectMeta<TableResync>>,
    context: Arc<Context>,
) -> kube::Result<Action> {
    let Some(live) = Live::<_, TableResyncStatus>::read(&context.client, &watched).await? else {
        return Ok(Action::await_change());
    };
    let generation = live.metadata().generation;
    let earlier = &live.status.conditions;
    let finding = match &live.resource {
        // Ingest may know the id with the old tables, and would report their copy as this one.
        _ if generation > Some(1) => Finding::with_fix(
            Reason::SpecChanged,
            "The spec was edited, and a TableResync runs only as it was created",
            "Create another TableResync.",
        ),
        _ if earlier.iter().any(|condition| condition.status == "True") => return Ok(Action::await_change()),
        Err(unparsed) => unparsed.clone(),
        Ok(resync) => advance(resync, &context.client).await?,
    };
    let complete = finding.reason == Reason::Copied;
    let failed = matches!(finding.reason, Reason::InvalidSpec | Reason::SpecChanged | Reason::ResyncRefused);
    let conditions = [("Complete", complete), ("Failed", failed)]
        .map(|(kind, holds)| finding.condition(kind, holds, generation, earlier, Timestamp::now()));
    if live
        .set_status(TableResyncStatus { observed_generation: generation, conditions: conditions.into() })
        .await?
    {
        tracing::info!(reason = ?finding.reason, "{}", finding.message);
    }
    Ok(if complete || failed { Action::await_change() } else { Action::requeue(POLL) })
}

async fn advance(resync: &TableResync, client: &Client) -> kube::Result<Finding> {
    let namespace = resync.namespace().unwrap_or_default();
    let replica = &resync.spec.replica_database;
    if Api::<ReplicaDatabase>::namespaced(client.clone(), &namespace)
        .get_metadata_opt(replica)
        .await?
        .is_none()
    {
        return Ok(Finding::with_fix(
            Reason::ReplicaDatabaseNotFound,
            format_args!("There is no ReplicaDatabase {replica} in this namespace"),
            "Create it, or make a TableResync with the right name.",
        ));
    }
    let pod = Api::<Pod>::namespaced(client.clone(), &namespace).get_opt(&names::ingest_pod(replica)).await?;
    let secret =
        Api::<Secret>::namespaced(client.clone(), &namespace).get_opt(&names::token(replica)).await?;
    let Some(ingest) = pod.zip(secret).and_then(|(pod, secret)| IngestApi::of(&pod, stored_token(&secret)?))
    else {
        return Ok(Finding::new(
            Reason::IngestStarting,
            format!("Waiting for the ingest worker of {replica}."),
        ));
    };
    let request =
        ResyncRequest { request_id: resync.uid().unwrap_or_default(), tables: resync.spec.tables.clone() };
    Ok(match ingest.resync(request).await {
        Ok(progress) if progress.complete => Finding::new(Reason::Copied, describe_tables(&progress.tables)),
        Ok(progress) => Finding::new(Reason::Copying, describe_tables(&progress.tables)),
        Err(error)
            if matches!(error.code(), Code::NotFound | Code::FailedPrecondition | Code::InvalidArgument) =>
        {
            Finding::new(Reason::ResyncRefused, error.message().replace('\n', " "))
        }
        Err(error) => unreachable(&error),
    })
}
