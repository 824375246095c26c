//! The TableResync reconciler.
//!
//! Each resource causes one copy: its UID is the request's id, and ingest starts a copy only for an id that
//! it has not seen. So the call is simply repeated until it reports the end, whoever restarts in between.
//! Ingest forgets old ids, so a resource that has ended is never sent again. The finalizer and a record of the
//! request are written before the first call, so that a deletion always finds whom to tell.

use std::{sync::Arc, time::Duration};

use k8s_openapi::{apimachinery::pkg::apis::meta::v1::Time, jiff::Timestamp};
use kube::{Api, ResourceExt, api::PartialObjectMeta, runtime::controller::Action};
use tailrace_proto::{ResyncRequest, TableState, TableStatus};
use tonic::Code;

use crate::{
    context::Context,
    digest::digest,
    live::Live,
    resources::{Finding, Reason, ReplicaDatabase, SentRequest, TableResync, TableResyncStatus, has_elapsed},
    tables,
    workers::{IngestApi, unreachable},
};

const POLL: Duration = Duration::from_secs(2);
/// How long a deletion waits for an ingest worker that does not answer.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_LISTED_TABLES: usize = 100;

type Resync = Live<TableResync, TableResyncStatus>;

pub(crate) async fn reconcile(
    watched: Arc<PartialObjectMeta<TableResync>>,
    context: Arc<Context>,
) -> kube::Result<Action> {
    let Some(mut live) = Resync::read(&context.client, &watched).await? else {
        return Ok(Action::await_change());
    };
    if !live.is_deleted() && (live.status.completion_time.is_none() || is_edited(&live)) {
        let (finding, tables) = advance(&mut live, &context).await?;
        record(&mut live, &finding, tables, &context).await?;
        if live.status.completion_time.is_none() {
            return Ok(Action::requeue(POLL));
        }
    }
    if !cancel_if_needed(&live, &context).await? {
        return Ok(Action::requeue(POLL));
    }
    live.remove_finalizer().await?;
    if live.is_deleted() {
        return Ok(Action::await_change());
    }
    keep_until_expired(&mut live).await
}

fn tables_digest(tables: &[String]) -> String {
    digest(&tables.iter().map(String::as_bytes).collect::<Vec<_>>())
}

/// Whether the spec was edited after the request went to ingest.
fn is_edited(live: &Resync) -> bool {
    live.status.request.as_ref().zip(live.resource.as_ref().ok()).is_some_and(
        |(sent, TableResync { spec, .. })| {
            sent.replica_database != spec.replica_database
                || sent.tables_digest != tables_digest(&spec.tables)
        },
    )
}

async fn advance(live: &mut Resync, context: &Context) -> kube::Result<(Finding, Option<Vec<TableStatus>>)> {
    let spec = match &live.resource {
        Ok(resync) => resync.spec.clone(),
        Err(unparsed) => return Ok((unparsed.clone(), None)),
    };
    let replica = &spec.replica_database;
    let replica_uid = uid_of(replica, &live.namespace(), context).await?;
    let stop = |reason, cause: &str, fix| Ok((Finding::with_fix(reason, cause, fix), None));
    match (&live.status.request, &replica_uid) {
        // Ingest may know the id with the old tables, and would report their copy as this one.
        _ if is_edited(live) => {
            return stop(
                Reason::SpecChanged,
                "The spec was edited after the copy began",
                "Create another TableResync.",
            );
        }
        (Some(sent), uid) if Some(&sent.replica_uid) != uid.as_ref() => {
            let cause = format!("The ReplicaDatabase {replica} was deleted during the copy");
            return stop(Reason::ReplicaDatabaseDeleted, &cause, "Create another TableResync if it is back.");
        }
        (_, None) => {
            let cause = format!("There is no ReplicaDatabase {replica} in this namespace");
            return stop(Reason::ReplicaDatabaseNotFound, &cause, "Create it, or correct replicaDatabase.");
        }
        _ => {}
    }
    let Some(ingest) = IngestApi::of(&context.cache, &live.namespace(), replica) else {
        let message = format!("Waiting for the ingest worker of {replica}, which is starting or suspended.");
        return Ok((Finding::new(Reason::IngestStarting, message), None));
    };
    live.add_finalizer().await?;
    if live.status.request.is_none() {
        let (replica_database, replica_uid) = (replica.clone(), replica_uid.unwrap_or_default());
        let request = Some(SentRequest {
            replica_database,
            replica_uid,
            tables_digest: tables_digest(&spec.tables),
            time: Time(Timestamp::now()),
        });
        live.set_status(TableResyncStatus { request, ..live.status.clone() }).await?;
    }
    Ok(match ingest.resync(ResyncRequest { request_id: live.uid(), tables: spec.tables }).await {
        Ok(progress) => {
            let reason = if progress.complete { Reason::Copied } else { Reason::Copying };
            (Finding::new(reason, tables::describe(&progress.tables)), Some(progress.tables))
        }
        Err(error)
            if matches!(error.code(), Code::NotFound | Code::FailedPrecondition | Code::InvalidArgument) =>
        {
            (Finding::new(Reason::ResyncRefused, error.message().replace('\n', " ")), None)
        }
        Err(error) => (unreachable(&error), None),
    })
}

/// Returns the UID of a ReplicaDatabase, unless it is missing or being deleted.
async fn uid_of(replica: &str, namespace: &str, context: &Context) -> kube::Result<Option<String>> {
    let found = Api::<ReplicaDatabase>::namespaced(context.client.clone(), namespace)
        .get_metadata_opt(replica)
        .await?;
    Ok(found.filter(|found| found.metadata.deletion_timestamp.is_none()).and_then(|found| found.uid()))
}

async fn record(
    live: &mut Resync,
    finding: &Finding,
    tables: Option<Vec<TableStatus>>,
    context: &Context,
) -> kube::Result<()> {
    use Reason::{InvalidSpec, ReplicaDatabaseDeleted, ResyncRefused, SpecChanged};
    let is_complete = finding.reason == Reason::Copied;
    let has_failed =
        matches!(finding.reason, InvalidSpec | SpecChanged | ResyncRefused | ReplicaDatabaseDeleted);
    let (generation, now) = (live.metadata().generation, Timestamp::now());
    let earlier = &live.status.conditions;
    let is_new = earlier.first().is_none_or(|condition| condition.reason != finding.reason.to_string());
    let conditions = [("Complete", is_complete), ("Failed", has_failed)];
    let mut status = TableResyncStatus {
        observed_generation: generation,
        conditions: conditions
            .map(|(kind, holds)| finding.condition(kind, holds, generation, earlier, now))
            .into(),
        completion_time: live
            .status
            .completion_time
            .clone()
            .or((is_complete || has_failed).then_some(Time(now))),
        ..live.status.clone()
    };
    if let Some(mut tables) = tables {
        status.progress =
            Some(format!("{}/{}", tables::count(&tables, TableState::Ready), tables::followed(&tables)));
        tables.sort_by_key(|table| {
            (table.state() != TableState::Failed, table.state() == TableState::Ready, table.copied_rows == 0)
        });
        status.tables = tables.iter().take(MAX_LISTED_TABLES).map(tables::report).collect();
    }
    live.set_status(status).await?;
    if is_new {
        context.events.record(&live.reference(), finding).await;
    }
    Ok(())
}

/// Cancels the copies of a resource that was deleted or has failed. Returns `false` if it must be called again.
async fn cancel_if_needed(live: &Resync, context: &Context) -> kube::Result<bool> {
    let has_ended_in_ingest =
        |reason: &str| [Reason::Copied, Reason::ResyncRefused].iter().any(|end| end.to_string() == reason);
    let may_run = live.has_finalizer()
        && !live.status.conditions.iter().any(|condition| has_ended_in_ingest(&condition.reason));
    let Some(sent) = live.status.request.as_ref().filter(|_| may_run) else { return Ok(true) };
    let namespace = live.namespace();
    if uid_of(&sent.replica_database, &namespace, context).await?.as_ref() != Some(&sent.replica_uid) {
        return Ok(true);
    }
    let since = live.metadata().deletion_timestamp.as_ref().or(live.status.completion_time.as_ref());
    let is_cancelled = match IngestApi::of(&context.cache, &namespace, &sent.replica_database) {
        Some(ingest) => ingest.cancel_resync(live.uid()).await.is_ok(),
        None => false,
    };
    let finding = if is_cancelled {
        Finding::new(Reason::Cancelled, "The copies that were not in yet are given up.")
    } else if since.is_none() || has_elapsed(since, CANCEL_TIMEOUT) {
        let message =
            "The ingest worker did not answer, so it will finish the copies. Their tables serve meanwhile.";
        Finding::new(Reason::CancelFailed, message)
    } else {
        return Ok(false);
    };
    context.events.record(&live.reference(), &finding).await;
    Ok(true)
}

async fn keep_until_expired(live: &mut Resync) -> kube::Result<Action> {
    let generation = live.metadata().generation;
    let mut status = TableResyncStatus { observed_generation: generation, ..live.status.clone() };
    let ttl = live.resource.as_ref().ok().and_then(|resync| resync.spec.ttl_seconds_after_finished);
    // `kubectl wait` ignores a condition of an earlier generation.
    status.conditions.iter_mut().for_each(|condition| condition.observed_generation = generation);
    live.set_status(status).await?;
    let Some((ttl, end)) = ttl.zip(live.status.completion_time.as_ref()) else {
        return Ok(Action::await_change());
    };
    match Duration::try_from((end.0 + Duration::from_secs(ttl.into())).duration_since(Timestamp::now())) {
        // The controller's timer has a limit.
        Ok(left) => Ok(Action::requeue(left.min(Duration::from_secs(24 * 3600)))),
        Err(_) => live.delete().await.map(|()| Action::await_change()),
    }
}
