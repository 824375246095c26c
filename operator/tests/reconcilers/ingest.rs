use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::Result;
use futures::stream::Empty;
use tailrace_proto::{ingest_server::IngestServer, *};
use tailrace_testkit::credentials::{Mount, Secret};
use tokio::{net::TcpListener, runtime::Runtime};
use tonic::{Request, Response, Status};

/// What the stand-in answers, and what it was asked.
pub struct Script {
    pub status: ReplicaStatus,
    pub resync: Result<ResyncProgress, Status>,
    pub resync_requests: Vec<ResyncRequest>,
    pub cancelled: Vec<String>,
}

/// Stands in for an ingest worker, behind the real mutual TLS and check of the token.
pub struct StandIn {
    pub api_port: u16,
    pub metrics_port: u16,
    pub mount: Mount,
    script: Scripted,
    _runtime: Runtime,
}

impl StandIn {
    pub fn start(secret: &Secret) -> Result<Self> {
        let status = ReplicaStatus {
            replica_id: "r1".into(),
            slot: "tailrace_r1".into(),
            database: "shop".into(),
            postgres_major: 15,
            ready: true,
            connected: true,
            ..Default::default()
        };
        let resync = Ok(ResyncProgress::default());
        let script = Script { status, resync, resync_requests: Vec::new(), cancelled: Vec::new() };
        let script = Scripted(Arc::new(Mutex::new(script)));
        let mount = secret.mount()?;
        let token = Token::from_file(&mount.path().join("token"))?;
        let service = IngestServer::with_interceptor(script.clone(), Authorize(token.clone()));
        let credentials = Credentials { token, tls: Some(Tls::from_folder(mount.path())?) };

        let runtime = Runtime::new()?;
        let listen = || runtime.block_on(TcpListener::bind("127.0.0.1:0"));
        let (api, metrics) = (listen()?, listen()?);
        let (api_port, metrics_port) = (api.local_addr()?.port(), metrics.local_addr()?.port());
        let incoming = {
            let _inside = runtime.enter();
            credentials.incoming(api)
        };
        runtime.spawn(tonic::transport::Server::builder().serve_with_incoming(service, incoming));
        let fingerprint = axum::routing::get(async move || credentials.fingerprint().unwrap_or_default());
        runtime.spawn(
            axum::serve(metrics, axum::Router::new().route("/credentials", fingerprint)).into_future(),
        );
        Ok(Self { api_port, metrics_port, mount, script, _runtime: runtime })
    }

    pub fn script(&self) -> MutexGuard<'_, Script> {
        self.script.lock()
    }
}

#[derive(Clone)]
struct Scripted(Arc<Mutex<Script>>);

impl Scripted {
    fn lock(&self) -> MutexGuard<'_, Script> {
        self.0.lock().expect("no test panics while it holds the script")
    }
}

type Answer<T> = Result<Response<T>, Status>;

fn for_nodes_only<T>() -> Answer<T> {
    Err(Status::unimplemented("the operator has no use for this call"))
}

#[tonic::async_trait]
impl ingest_server::Ingest for Scripted {
    type SubscribeStream = Empty<Result<EventBatch, Status>>;
    type VerifyStream = Empty<Result<tailrace_proto::TableVerdict, Status>>;
    type GetCatalogStream = Empty<Result<CatalogPage, Status>>;

    async fn get_status(&self, _: Request<GetStatusRequest>) -> Answer<ReplicaStatus> {
        Ok(Response::new(self.lock().status.clone()))
    }

    async fn resync(&self, request: Request<ResyncRequest>) -> Answer<ResyncProgress> {
        let mut script = self.lock();
        script.resync_requests.push(request.into_inner());
        script.resync.clone().map(Response::new)
    }

    async fn cancel_resync(&self, request: Request<CancelResyncRequest>) -> Answer<CancelResyncResponse> {
        self.lock().cancelled.push(request.into_inner().request_id);
        Ok(Response::new(CancelResyncResponse {}))
    }

    async fn subscribe(&self, _: Request<SubscribeRequest>) -> Answer<Self::SubscribeStream> {
        for_nodes_only()
    }

    async fn renew_lease(&self, _: Request<RenewLeaseRequest>) -> Answer<RenewLeaseResponse> {
        for_nodes_only()
    }

    async fn list_nodes(
        &self,
        _: Request<tailrace_proto::ListNodesRequest>,
    ) -> Answer<tailrace_proto::ListNodesResponse> {
        for_nodes_only()
    }

    async fn poll(&self, _: Request<tailrace_proto::PollRequest>) -> Answer<tailrace_proto::PollResponse> {
        for_nodes_only()
    }

    async fn get_sequences(
        &self,
        _: Request<tailrace_proto::GetSequencesRequest>,
    ) -> Answer<tailrace_proto::GetSequencesResponse> {
        for_nodes_only()
    }

    async fn get_catalog(&self, _: Request<GetCatalogRequest>) -> Answer<Self::GetCatalogStream> {
        for_nodes_only()
    }

    async fn report_damage(
        &self,
        _: Request<tailrace_proto::ReportDamageRequest>,
    ) -> Answer<tailrace_proto::ReportDamageResponse> {
        for_nodes_only()
    }

    async fn verify(&self, _: Request<tailrace_proto::VerifyRequest>) -> Answer<Self::VerifyStream> {
        for_nodes_only()
    }

    async fn rebuild_graph(
        &self,
        _: Request<tailrace_proto::RebuildGraphRequest>,
    ) -> Answer<tailrace_proto::RebuildGraphResponse> {
        for_nodes_only()
    }

    async fn read_file(&self, _: Request<ReadFileRequest>) -> Answer<ReadFileResponse> {
        for_nodes_only()
    }
}
