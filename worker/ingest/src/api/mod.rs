//! The gRPC server.

mod catalog;
mod damage;
mod gauges;
mod resync;
mod sequences;
mod status;
mod subscription;
mod verify;
mod write_cache;

use std::{io, net::SocketAddr, sync::Arc, time::Instant};

use anyhow::Context;
use tailrace_model::{Lsn, Version};
use tailrace_proto::{
    self as proto, Authorize, Credentials,
    catalog_server::CatalogServer,
    ingest_server::{Ingest, IngestServer},
    write_cache_server::WriteCacheServer,
};
use tailrace_store::{FileName, FileSource, MANIFEST_FORMAT};
use tokio::{net::TcpListener, sync::watch};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, transport::Server};

pub(crate) use self::gauges::Gauges;
use crate::{
    epoch::Epoch,
    feed::{Lease, Manifests, Published},
    schedule::Input,
    write_cache::PAGE_BYTES,
};

const MAX_READ_BYTES: u64 = 4 << 20;

type Reply<T> = Result<Response<T>, Status>;

pub(crate) async fn serve(
    epochs: Epochs,
    listener: TcpListener,
    credentials: Credentials,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let guard = || Authorize(credentials.token.clone());
    let catalog = CatalogServer::with_interceptor(Api(epochs.clone(), guard()), guard());
    let write_cache = WriteCacheServer::with_interceptor(Api(epochs.clone(), guard()), guard());
    let service = IngestServer::with_interceptor(Api(epochs.clone(), guard()), guard());
    let server = Server::builder()
        .http2_keepalive_interval(Some(std::time::Duration::from_secs(20)))
        .add_service(service)
        .add_service(catalog)
        .add_service(write_cache)
        .serve_with_incoming(credentials.incoming(listener));
    stop.run_until_cancelled(server).await.unwrap_or(Ok(())).context("the API stopped")
}

/// Holds the current epoch.
pub(crate) type Epochs = watch::Receiver<Arc<Epoch>>;

struct Api(Epochs, Authorize);

impl Api {
    fn epoch(&self) -> Arc<Epoch> {
        self.0.borrow().clone()
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Epoch) -> Result<T, Status> + Send + 'static,
    ) -> Reply<T> {
        let epoch = self.epoch();
        let done = tokio::task::spawn_blocking(move || work(&epoch)).await;
        done.map_err(internal)?.map(Response::new)
    }
}

fn internal(error: impl Into<anyhow::Error>) -> Status {
    Status::internal(format!("{:#}", error.into()))
}

fn published(epoch: &Epoch) -> Result<Published, Status> {
    epoch.feed.published().ok_or_else(|| Status::unavailable("the primary's tables are not known yet"))
}

fn known_tables(epoch: &Epoch) -> Result<Arc<Manifests>, Status> {
    Ok(published(epoch)?.manifests)
}

fn file_name(text: &str) -> Result<FileName, Status> {
    FileName::parse(text).ok_or_else(|| Status::invalid_argument("that is no stored file's name"))
}

/// Splits off the first items, up to about a page of bytes.
fn take_page<T>(items: &mut impl Iterator<Item = T>, size: impl Fn(&T) -> usize) -> Vec<T> {
    let (mut page, mut bytes) = (Vec::new(), 0);
    while bytes < PAGE_BYTES
        && let Some(item) = items.next()
    {
        bytes += size(&item);
        page.push(item);
    }
    page
}

#[tonic::async_trait]
impl Ingest for Api {
    type SubscribeStream = ReceiverStream<Result<proto::EventBatch, Status>>;
    type VerifyStream = verify::Verdicts;
    type GetCatalogStream = tokio_stream::Iter<std::vec::IntoIter<Result<proto::CatalogPage, Status>>>;

    async fn subscribe(&self, request: Request<proto::SubscribeRequest>) -> Reply<Self::SubscribeStream> {
        let (headers, _, request) = request.into_parts();
        // Such a node would end at the first manifest. Refused, it answers from the version that it has.
        let is_a_node = request.node.rsplit('/').next().is_some_and(|it| it.parse::<SocketAddr>().is_ok());
        if is_a_node && request.manifest_format < MANIFEST_FORMAT {
            return Err(Status::failed_precondition("this node is older than ingest, so replace it"));
        }
        let guard = self.1.clone();
        // Before the feed is read, so that the checkpoint it gives is covered.
        self.epoch().leases.renew(request.node, Instant::now(), |_| {})?;
        Ok(Response::new(subscription::start(self.epoch(), move || guard.check(&headers))))
    }

    async fn renew_lease(
        &self,
        request: Request<proto::RenewLeaseRequest>,
    ) -> Reply<proto::RenewLeaseResponse> {
        let proto::RenewLeaseRequest {
            node,
            oldest_xid: oldest_version,
            visible_lsn,
            ready,
            address,
            failure,
        } = request.into_inner();
        if !failure.is_empty() {
            self.epoch().leases.note_failure(node, Instant::now(), &failure)?;
            return Ok(Response::new(proto::RenewLeaseResponse {}));
        }
        let address = address.parse().ok();
        let renewed =
            Lease { oldest: Version(oldest_version), visible_lsn: Lsn(visible_lsn), ready, address };
        self.epoch().leases.renew(node, Instant::now(), |lease| *lease = renewed)?;
        Ok(Response::new(proto::RenewLeaseResponse {}))
    }

    async fn list_nodes(&self, _: Request<proto::ListNodesRequest>) -> Reply<proto::ListNodesResponse> {
        let (addresses, partial) = self.epoch().leases.ready_addresses(Instant::now());
        let addresses = addresses.iter().map(SocketAddr::to_string).collect();
        Ok(Response::new(proto::ListNodesResponse { addresses, partial }))
    }

    async fn poll(&self, _: Request<proto::PollRequest>) -> Reply<proto::PollResponse> {
        self.epoch().link.monitor.request_poll();
        Ok(Response::new(proto::PollResponse {}))
    }

    async fn get_sequences(
        &self,
        request: Request<proto::GetSequencesRequest>,
    ) -> Reply<proto::GetSequencesResponse> {
        sequences::get(&self.epoch(), request.into_inner().id).await.map(Response::new)
    }

    async fn get_catalog(&self, request: Request<proto::GetCatalogRequest>) -> Reply<Self::GetCatalogStream> {
        let proto::GetCatalogRequest { xid: version, since_xid: since_version } = request.into_inner();
        let version = Version(version);
        self.blocking(move |epoch| {
            let is_published =
                epoch.feed.published().is_some_and(|published| version <= published.checkpoint.version);
            let objects = epoch
                .catalog
                .objects(version, since_version.map(Version))
                .map_err(internal)?
                .filter(|_| is_published);
            let objects =
                objects.ok_or_else(|| Status::out_of_range(format!("version {version} is not kept")))?;
            let mut objects = objects
                .into_iter()
                .map(|(key, value)| proto::CatalogObject { key, value: value.map(Into::into) });
            let pages = std::iter::from_fn(|| {
                let objects = take_page(&mut objects, |object| {
                    object.key.len() + object.value.as_ref().map_or(0, |value| value.len())
                });
                (!objects.is_empty()).then_some(Ok(proto::CatalogPage { objects }))
            });
            Ok(tokio_stream::iter(pages.collect::<Vec<_>>()))
        })
        .await
    }

    async fn read_file(&self, request: Request<proto::ReadFileRequest>) -> Reply<proto::ReadFileResponse> {
        let proto::ReadFileRequest { name, offset, length, lineage } = request.into_inner();
        let name = file_name(&name)?;
        self.blocking(move |epoch| {
            if lineage != epoch.identity.lineage {
                return Err(Status::not_found(format!(
                    "{name} is of a replica that has been copied again since"
                )));
            }
            let read = epoch.files.size(name).and_then(|file_size| {
                let offset = offset.min(file_size);
                let data =
                    epoch.files.read(name, offset, length.min(MAX_READ_BYTES).min(file_size - offset))?;
                Ok(proto::ReadFileResponse { data, file_size })
            });
            read.map_err(|error| match error.kind() {
                io::ErrorKind::NotFound => Status::not_found(format!("{name} is no longer kept")),
                _ => internal(error),
            })
        })
        .await
    }

    async fn report_damage(
        &self,
        request: Request<proto::ReportDamageRequest>,
    ) -> Reply<proto::ReportDamageResponse> {
        let name = file_name(&request.into_inner().name)?;
        self.blocking(move |epoch| damage::check(epoch, name).map_err(internal)).await?;
        Ok(Response::new(proto::ReportDamageResponse {}))
    }

    async fn get_status(&self, _: Request<proto::GetStatusRequest>) -> Reply<proto::ReplicaStatus> {
        Ok(Response::new(status::of_replica(&self.epoch())))
    }

    async fn verify(&self, request: Request<proto::VerifyRequest>) -> Reply<Self::VerifyStream> {
        verify::start(self.epoch(), &request.into_inner().tables).map(Response::new)
    }

    async fn resync(&self, request: Request<proto::ResyncRequest>) -> Reply<proto::ResyncProgress> {
        let proto::ResyncRequest { request_id, tables } = request.into_inner();
        self.blocking(move |epoch| {
            // That a request was cancelled can be told without them.
            let manifests = known_tables(epoch);
            let request = resync::request(epoch, &request_id, &tables, manifests.as_deref())?;
            Ok(status::of_resync(epoch, &request, manifests?.as_ref()))
        })
        .await
    }

    async fn rebuild_graph(
        &self,
        request: Request<proto::RebuildGraphRequest>,
    ) -> Reply<proto::RebuildGraphResponse> {
        let (epoch, name) = (self.epoch(), request.into_inner().name);
        let graph = status::of_graphs(&published(&epoch)?).into_iter().find(|graph| graph.name == name);
        let unknown = || {
            Status::not_found(format!(
                "the replica has no graph {name:?}\nFix: Name it as `tailrace status` does."
            ))
        };
        let generation = graph.ok_or_else(unknown)?.generation;
        epoch.schedule(Input::RebuildGraph(name));
        // An earlier failure is gone from the status by then.
        let _ = tokio::time::timeout(std::time::Duration::from_secs(10), epoch.checkpoint_when_idle()).await;
        Ok(Response::new(proto::RebuildGraphResponse { generation, run: epoch.id }))
    }

    async fn cancel_resync(
        &self,
        request: Request<proto::CancelResyncRequest>,
    ) -> Reply<proto::CancelResyncResponse> {
        let id = request.into_inner().request_id;
        self.blocking(move |epoch| resync::cancel(epoch, &id)).await?;
        Ok(Response::new(proto::CancelResyncResponse {}))
    }
}
