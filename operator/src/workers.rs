//! Calls to a replica's pods. Using their addresses needs neither DNS nor a Service.

use std::{net::SocketAddr, time::Duration};

use axum::body::{Body, to_bytes};
use hyper_util::{client::legacy, rt::TokioExecutor};
use k8s_openapi::api::core::v1::{Pod, Secret};
use tailrace_proto::{
    CancelResyncRequest, Client, GetStatusRequest, ReplicaStatus, ResyncProgress, ResyncRequest,
};
use tonic::{Response, Status};

use crate::{
    build::{API, METRICS, Port},
    cache::Cache,
    credentials::Mounted,
    names,
    resources::{Finding, Reason},
};

/// A worker that hangs must not hold up the other replicas for long.
const TIMEOUT: Duration = Duration::from_secs(5);

/// Whether a pod is ready. Its conditions count too, since container statuses go stale when a machine dies.
pub(crate) fn is_ready(pod: &Pod) -> bool {
    pod.status.as_ref().is_some_and(|status| {
        let is_lost =
            status.conditions.iter().flatten().any(|found| found.type_ == "Ready" && found.status != "True");
        !is_lost
            && status
                .container_statuses
                .as_ref()
                .is_some_and(|all| all.iter().all(|container| container.ready))
    })
}

fn address(pod: &Pod, port: Port) -> Option<SocketAddr> {
    let mut ports =
        pod.spec.as_ref()?.containers.iter().flat_map(|container| container.ports.iter().flatten());
    let number = ports.find(|declared| declared.name.as_deref() == Some(port.name))?.container_port;
    Some(SocketAddr::new(pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok()?, number.try_into().ok()?))
}

pub(crate) fn mounted(cache: &Cache, namespace: &str, replica: &str) -> Option<Mounted> {
    Mounted::read(&cache.get::<Secret>(namespace, &names::credentials(replica))?.data?)
}

/// Asks a pod for the fingerprint of the credentials that it has loaded.
pub(crate) async fn loaded_credentials(pod: &Pod) -> Option<String> {
    let ask = async {
        let uri = format!("http://{}/credentials", address(pod, METRICS)?).parse().ok()?;
        let response =
            legacy::Client::builder(TokioExecutor::new()).build_http::<Body>().get(uri).await.ok()?;
        let text = to_bytes(Body::new(response.into_body()), 256).await.ok()?;
        Some(str::from_utf8(&text).ok()?.trim().to_owned())
    };
    tokio::time::timeout(TIMEOUT, ask).await.ok()?
}

pub(crate) struct IngestApi(Client);

impl IngestApi {
    /// Makes a client for the replica's ingest pod, or returns `None` if that is not ready.
    pub fn of(cache: &Cache, namespace: &str, replica: &str) -> Option<Self> {
        let pod = cache.get::<Pod>(namespace, &names::ingest_pod(replica)).filter(is_ready)?;
        let credentials = mounted(cache, namespace, replica)?
            .client_credentials(&names::ingest_host(replica, namespace))?;
        tailrace_proto::client(&address(&pod, API)?.to_string(), credentials).ok().map(Self)
    }

    pub async fn status(mut self) -> Result<ReplicaStatus, Status> {
        with_timeout(self.0.get_status(GetStatusRequest {})).await
    }

    pub async fn resync(mut self, request: ResyncRequest) -> Result<ResyncProgress, Status> {
        with_timeout(self.0.resync(request)).await
    }

    pub async fn cancel_resync(mut self, request_id: String) -> Result<(), Status> {
        with_timeout(self.0.cancel_resync(CancelResyncRequest { request_id })).await.map(drop)
    }
}

async fn with_timeout<T>(call: impl Future<Output = Result<Response<T>, Status>>) -> Result<T, Status> {
    let answer = tokio::time::timeout(TIMEOUT, call).await;
    Ok(answer.map_err(|_| Status::deadline_exceeded(format!("no answer in {TIMEOUT:?}")))??.into_inner())
}

pub(crate) fn unreachable(error: &Status) -> Finding {
    let root = std::iter::successors(std::error::Error::source(error), |error| error.source()).last();
    let why = root.map_or_else(|| error.message().to_owned(), ToString::to_string);
    Finding::with_fix(
        Reason::IngestUnreachable,
        format_args!("The ingest worker does not answer the operator: {why}"),
        "If this lasts, check that no network policy keeps the operator from the pod's api port.",
    )
}
