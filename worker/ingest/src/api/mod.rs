//! The gRPC server.

mod catalog;
mod status;
mod subscription;

use std::{io, sync::Arc, time::Instant};

use anyhow::Context;
use tailrace_model::{Lsn, Xid};
use tailrace_proto::{
    self as proto, Authorize, Token,
    catalog_server::CatalogServer,
    ingest_server::{Ingest, IngestServer},
};
use tailrace_store::{FileName, FileSource};
use tokio::net::TcpListener;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{
    Request, Response, Status,
    transport::{Server, server::TcpIncoming},
};

use crate::{feed::PAGE_BYTES, leases::Lease, replica::Replica, resync};

const MAX_READ_BYTES: u64 = 4 << 20;

type Reply<T> = Result<Response<T>, Status>;

pub(crate) async fn serve(replica: Arc<Replica>, listener: TcpListener, token: Token) -> anyhow::Result<()> {
    let catalog = CatalogServer::with_interceptor(Api(replica.clone()), Authorize(token.clone()));
    let service = IngestServer::with_interceptor(Api(replica.clone()), Authorize(token));
    let server = Server::builder()
        .http2_keepalive_interval(Some(std::time::Duration::from_secs(20)))
        .add_service(service)
        .add_service(catalog)
        .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)));
    replica.stop.run_until_cancelled(server).await.unwrap_or(Ok(())).context("the API stopped")
}

struct Api(Arc<Replica>);

impl Api {
    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Replica) -> Result<T, Status> + Send + 'static,
    ) -> Reply<T> {
        let replica = self.0.clone();
        let done = tokio::task::spawn_blocking(move || work(&replica)).await;
        done.map_err(internal)?.map(Response::new)
    }
}

fn internal(error: impl Into<anyhow::Error>) -> Status {
    Status::internal(format!("{:#}", error.into()))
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
    type GetCatalogStream = tokio_stream::Iter<std::vec::IntoIter<Result<proto::CatalogPage, Status>>>;

    async fn subscribe(&self, request: Request<proto::SubscribeRequest>) -> Reply<Self::SubscribeStream> {
        // Before the feed is read, so that the checkpoint it gives is covered.
        self.0.leases.renew(request.into_inner().node, Instant::now(), |_| {})?;
        Ok(Response::new(subscription::start(self.0.clone())))
    }

    async fn renew_lease(
        &self,
        request: Request<proto::RenewLeaseRequest>,
    ) -> Reply<proto::RenewLeaseResponse> {
        let proto::RenewLeaseRequest { node, oldest_xid, visible_lsn, ready } = request.into_inner();
        let renewed = Lease { oldest: Xid(oldest_xid), visible_lsn: Lsn(visible_lsn), ready };
        self.0.leases.renew(node, Instant::now(), |lease| *lease = renewed)?;
        Ok(Response::new(proto::RenewLeaseResponse {}))
    }

    async fn poll(&self, _: Request<proto::PollRequest>) -> Reply<proto::PollResponse> {
        self.0.poll.notify_one();
        Ok(Response::new(proto::PollResponse {}))
    }

    async fn get_catalog(&self, request: Request<proto::GetCatalogRequest>) -> Reply<Self::GetCatalogStream> {
        let proto::GetCatalogRequest { xid, since_xid } = request.into_inner();
        let xid = Xid(xid);
        self.blocking(move |replica| {
            let is_published =
                replica.feed.published().is_some_and(|published| xid <= published.checkpoint.xid);
            let objects =
                replica.catalog.objects(xid, since_xid.map(Xid)).map_err(internal)?.filter(|_| is_published);
            let objects =
                objects.ok_or_else(|| Status::out_of_range(format!("version {xid} is not kept")))?;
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

    async fn get_extents(
        &self,
        request: Request<proto::GetExtentsRequest>,
    ) -> Reply<proto::GetExtentsResponse> {
        let proto::GetExtentsRequest { generation, xid, cursor } = request.into_inner();
        let all = self.0.feed.extents(Xid(xid)).filter(|_| generation == self.0.generation.0);
        let all = all.ok_or_else(|| Status::not_found(format!("commit {xid} is not pending")))?;
        let mut rest = all.into_iter().skip(cursor as usize);
        let extents = take_page(&mut rest, |extent| extent.changes.len());
        let next_cursor = rest.next().map_or(0, |_| cursor + extents.len() as u32);
        Ok(Response::new(proto::GetExtentsResponse { extents, next_cursor }))
    }

    async fn read_file(&self, request: Request<proto::ReadFileRequest>) -> Reply<proto::ReadFileResponse> {
        let proto::ReadFileRequest { name, offset, length } = request.into_inner();
        let name = FileName::parse(&name)
            .ok_or_else(|| Status::invalid_argument("that is no stored file's name"))?;
        self.blocking(move |replica| {
            let read = replica.files.size(name).and_then(|file_size| {
                let offset = offset.min(file_size);
                let data =
                    replica.files.read(name, offset, length.min(MAX_READ_BYTES).min(file_size - offset))?;
                Ok(proto::ReadFileResponse { data, file_size })
            });
            read.map_err(|error| match error.kind() {
                io::ErrorKind::NotFound => Status::not_found(format!("{name} is no longer kept")),
                _ => internal(error),
            })
        })
        .await
    }

    async fn get_status(&self, _: Request<proto::GetStatusRequest>) -> Reply<proto::ReplicaStatus> {
        Ok(Response::new(status::of_replica(&self.0)))
    }

    async fn resync(&self, request: Request<proto::ResyncRequest>) -> Reply<proto::ResyncProgress> {
        let proto::ResyncRequest { request_id, tables } = request.into_inner();
        self.blocking(move |replica| {
            let published = replica.feed.published();
            let roots =
                published.ok_or_else(|| Status::unavailable("the primary's tables are not known yet"))?.roots;
            Ok(status::of_resync(replica, &resync::request(replica, &request_id, &tables, &roots)?, &roots))
        })
        .await
    }
}
