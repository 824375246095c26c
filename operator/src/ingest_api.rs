//! Calls to a replica's ingest worker.

use std::{net::SocketAddr, time::Duration};

use k8s_openapi::api::core::v1::{Pod, Secret};
use tailrace_proto::{
    Client, GetStatusRequest, ReplicaStatus, ResyncProgress, ResyncRequest, TableState, TableStatus, Token,
};
use tonic::{Response, Status};

use crate::{
    build::{API_PORT_NAME, TOKEN_KEY},
    resources::{Finding, Reason},
};

/// A worker that hangs must not hold up the other replicas for long.
const TIMEOUT: Duration = Duration::from_secs(5);

/// The token in a replica's token Secret, if it is a usable one.
pub(crate) fn stored_token(secret: &Secret) -> Option<&str> {
    let token = str::from_utf8(&secret.data.as_ref()?.get(TOKEN_KEY)?.0).ok()?;
    Token::new(token).map(|_| token)
}

pub(crate) struct IngestApi(Client);

impl IngestApi {
    /// Gives `None` unless the pod is ready. Using its address needs neither DNS nor the Service.
    pub fn of(pod: &Pod, token: &str) -> Option<Self> {
        let status = pod.status.as_ref()?;
        status.container_statuses.as_ref()?.iter().all(|container| container.ready).then_some(())?;
        let mut ports =
            pod.spec.as_ref()?.containers.iter().flat_map(|container| container.ports.iter().flatten());
        let port = ports.find(|port| port.name.as_deref() == Some(API_PORT_NAME))?.container_port;
        let address = SocketAddr::new(status.pod_ip.as_ref()?.parse().ok()?, port.try_into().ok()?);
        tailrace_proto::client(&address.to_string(), Token::new(token)?).ok().map(Self)
    }

    pub async fn status(mut self) -> Result<ReplicaStatus, Status> {
        bounded(self.0.get_status(GetStatusRequest {})).await
    }

    pub async fn resync(mut self, request: ResyncRequest) -> Result<ResyncProgress, Status> {
        bounded(self.0.resync(request)).await
    }
}

async fn bounded<T>(call: impl Future<Output = Result<Response<T>, Status>>) -> Result<T, Status> {
    let answer = tokio::time::timeout(TIMEOUT, call).await;
    Ok(answer.map_err(|_| Status::deadline_exceeded(format!("no answer in {TIMEOUT:?}")))??.into_inner())
}

pub(crate) fn unreachable(error: &Status) -> Finding {
    Finding::with_fix(
        Reason::IngestUnreachable,
        format_args!("The ingest worker does not answer the operator: {}", error.message()),
        "If this lasts, check that no network policy keeps the operator from the pod's api port.",
    )
}

/// Such as "3 of 5 tables are copied.", and then the first table in trouble, if any is.
pub(crate) fn describe_tables(tables: &[TableStatus]) -> String {
    let count = |state| tables.iter().filter(|table| table.state() == state).count();
    let followed = tables.len() - count(TableState::Excluded);
    let mut text = format!("{} of {followed} tables are copied.", count(TableState::Ready));
    if let Some(table) = tables.iter().find(|table| table.state() == TableState::Failed) {
        text += &format!(" {} failed, first {}: {}", count(TableState::Failed), table.name, table.detail);
    }
    text
}
