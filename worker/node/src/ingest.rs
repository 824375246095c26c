//! The node's calls to the ingest worker.

use std::{
    error::Error as _,
    io::{self, ErrorKind},
    net::{IpAddr, SocketAddr, UdpSocket},
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures::future::try_join_all;
use parking_lot::Mutex;
use tailrace_model::{Delta, Objects, Problem, SequenceValue, Settings, TableId, Version};
use tailrace_proto::{
    self as proto, CatalogClient, Client, Credentials, EventBatch, WriteCacheClient, event::Kind,
};
use tailrace_shared::{Control, SequencesAnswer};
use tailrace_store::{FileName, FileSource, MANIFEST_FORMAT};
use tokio::{net::lookup_host, runtime::Handle, sync::Notify, time::sleep};
use tonic::{Code, Response, Status, Streaming};
use tracing::{info, warn};

const RETRY: Duration = Duration::from_millis(200);
/// An outage shorter than this causes neither a warning nor a failed query.
const GRACE_PERIOD: Duration = Duration::from_secs(10);
/// The faults of docs/faults.md that a primary has when it is down.
const PRIMARY_IS_DOWN: [&str; 2] = ["PrimaryUnreachable", "PrimarySilent"];

#[derive(Clone)]
pub(crate) struct Ingest {
    pub(crate) client: Client,
    idle_clients: Arc<Mutex<IdleClients>>,
    credentials: Credentials,
    was_authenticated: Arc<AtomicBool>,
    max_staleness: Arc<Mutex<Duration>>,
    /// What ingest calls this node.
    pub(crate) node: String,
    /// Where its clients connect.
    pub(crate) listen: SocketAddr,
    advertised: Option<SocketAddr>,
    address: String,
    lineage: u64,
    control: Option<Arc<Control>>,
    runtime: Handle,
    poll_wanted: Arc<Notify>,
}

/// The clients that may be idle for long. An idle connection does not notice that its peer has vanished, so each
/// subscription gets new ones.
#[derive(Clone)]
struct IdleClients {
    catalog: CatalogClient,
    write_cache: WriteCacheClient,
}

impl IdleClients {
    fn new(address: &str, credentials: &Credentials) -> Result<Self, tonic::transport::Error> {
        Ok(Self {
            catalog: proto::catalog_client(address, credentials.clone())?,
            write_cache: proto::write_cache_client(address, credentials.clone())?,
        })
    }
}

pub(crate) struct FirstCatalog {
    pub(crate) origin: ReplicaLineage,
    pub(crate) settings: String,
    pub(crate) checkpoint: Version,
    pub(crate) objects: Objects,
}

/// The replica and the history whose versions a node holds. Positions, versions and file names mean nothing under
/// another.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct ReplicaLineage {
    pub(crate) replica_id: String,
    pub(crate) lineage: u64,
}

pub(crate) fn parse_settings(json: &str) -> Result<Settings, Problem> {
    serde_json::from_str(json).map_err(|error| {
        Problem::new(
            format!("this node cannot read ingest's settings: {error}"),
            "Run the same version of Tailrace for ingest and for its nodes.",
        )
    })
}

pub(crate) async fn next_batch(stream: &mut Streaming<EventBatch>) -> Result<EventBatch, Status> {
    stream.message().await?.ok_or_else(|| Status::unavailable("the stream ended"))
}

/// A time without a working subscription.
#[derive(Default)]
pub(crate) struct Outage {
    since: Option<Instant>,
    reported: bool,
}

impl Outage {
    pub(crate) fn end(&mut self) {
        if std::mem::take(self).reported {
            info!("following ingest again");
        }
    }
}

impl Ingest {
    pub(crate) fn new(
        address: &str,
        credentials: Credentials,
        listen: SocketAddr,
        advertised: Option<SocketAddr>,
    ) -> Result<Self, Problem> {
        let malformed = |_| {
            Problem::new(
                format!("{address:?} is not an address"),
                "Give the ingest worker's API as host:port.",
            )
        };
        let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        Ok(Self {
            client: proto::client(address, credentials.clone()).map_err(malformed)?,
            idle_clients: Arc::new(Mutex::new(IdleClients::new(address, &credentials).map_err(malformed)?)),
            credentials,
            was_authenticated: Arc::default(),
            max_staleness: Arc::default(),
            node: format!("{}/{listen}", host.trim()),
            listen,
            advertised: advertised.or(Some(listen).filter(|listen| !listen.ip().is_unspecified())),
            address: address.into(),
            lineage: 0,
            control: None,
            runtime: Handle::current(),
            poll_wanted: Arc::default(),
        })
    }

    /// Returns the address at which proxies reach the node. For one that listens on all addresses, that is the one by
    /// which it reaches ingest. Ingest cannot tell, since a Service may hide it.
    pub(crate) async fn own_address(&self) -> Option<SocketAddr> {
        if self.advertised.is_some() {
            return self.advertised;
        }
        let ingest =
            lookup_host(&self.address).await.ok()?.find(|it| it.is_ipv4() || self.listen.is_ipv6())?;
        let any = if ingest.is_ipv4() { IpAddr::from([0; 4]) } else { IpAddr::from([0u8; 16]) };
        // Connecting chooses a route, and sends nothing.
        let socket = UdpSocket::bind((any, 0)).and_then(|socket| socket.connect(ingest).map(|()| socket));
        Some(SocketAddr::new(socket.ok()?.local_addr().ok()?.ip(), self.listen.port()))
    }

    /// Returns a client that reads only this lineage's files, and retries while `control` says that the node serves.
    pub(crate) fn for_reading(&self, lineage: u64, control: Arc<Control>) -> Self {
        Self { lineage, control: Some(control), ..self.clone() }
    }

    pub(crate) fn set_max_staleness(&self, max_staleness: Duration) {
        *self.max_staleness.lock() = max_staleness;
    }

    /// Returns how long one fetch may take. It needs a limit, since an open stream keeps the node fresh even while
    /// every new call fails.
    pub(crate) fn longest_wait(&self) -> Duration {
        GRACE_PERIOD.max(*self.max_staleness.lock())
    }

    pub(crate) async fn subscribe(&self) -> Result<Streaming<EventBatch>, Status> {
        let request = proto::SubscribeRequest { node: self.node.clone(), manifest_format: MANIFEST_FORMAT };
        let stream = self.client.clone().subscribe(request).await?.into_inner();
        self.was_authenticated.store(true, Relaxed);
        if let Ok(fresh) = IdleClients::new(&self.address, &self.credentials) {
            *self.idle_clients.lock() = fresh;
        }
        Ok(stream)
    }

    fn idle_clients(&self) -> IdleClients {
        self.idle_clients.lock().clone()
    }

    /// Waits before another try, unless no other try can help.
    pub(crate) async fn back_off(&self, status: &Status, outage: &mut Outage) -> Result<(), Problem> {
        // A token that has worked may be in the midst of a rotation.
        if status.code() == Code::Unauthenticated && !self.was_authenticated.load(Relaxed) {
            let cause = format!("ingest at {} refused the token", self.address);
            return Err(Problem::new(
                cause,
                "Give TAILRACE_TOKEN or TAILRACE_TOKEN_FILE the token that ingest uses.",
            ));
        }
        // A rotation ends the stream that was opened with the old token, and the node has the new one by then.
        let is_rotation = status.code() == Code::Unauthenticated && outage.since.is_none();
        if outage.since.get_or_insert_with(Instant::now).elapsed() > GRACE_PERIOD && !outage.reported {
            warn!("cannot follow ingest at {}: {}. Still trying.", self.address, status.message());
            outage.reported = true;
        }
        if !is_rotation {
            sleep(RETRY).await;
        }
        Ok(())
    }

    /// Fetches the catalog from which to set up PostgreSQL. It waits until there is one.
    pub(crate) async fn first_catalog(&self) -> Result<FirstCatalog, Problem> {
        info!("waiting for the catalog from ingest at {}", self.address);
        let mut outage = Outage::default();
        loop {
            match self.try_first_catalog(&mut outage).await {
                Ok(found) => return Ok(found),
                Err(status) => self.back_off(&status, &mut outage).await?,
            }
        }
    }

    async fn try_first_catalog(&self, outage: &mut Outage) -> Result<FirstCatalog, Status> {
        let mut stream = self.subscribe().await?;
        loop {
            let batch = next_batch(&mut stream).await?;
            let Some(greeting) = batch.greeting else {
                outage.end();
                continue;
            };
            let Some(Kind::Checkpoint(first)) = batch.events.into_iter().find_map(|event| event.kind) else {
                return Err(Status::internal("the stream does not begin with a checkpoint"));
            };
            let checkpoint = Version(first.xid);
            let objects = self.catalog(checkpoint, None).await?.into_iter();
            let objects = objects.filter_map(|(key, value)| Some((key, value?))).collect();
            let origin = ReplicaLineage { replica_id: greeting.replica_id, lineage: batch.lineage };
            return Ok(FirstCatalog { origin, settings: greeting.settings, checkpoint, objects });
        }
    }

    /// Fetches the catalog's objects at a checkpoint, or what differs from an earlier one's.
    pub(crate) async fn catalog(
        &self,
        version: Version,
        since: Option<Version>,
    ) -> Result<Delta<String, Vec<u8>>, Status> {
        let request = proto::GetCatalogRequest { xid: version.0, since_xid: since.map(|since| since.0) };
        let mut pages = self.client.clone().get_catalog(request).await?.into_inner();
        let mut objects = Delta::new();
        while let Some(page) = pages.message().await? {
            objects.extend(page.objects.into_iter().map(|object| (object.key, object.value.map(Vec::from))));
        }
        Ok(objects)
    }

    /// Asks ingest whether the primary is down. Returns false if ingest does not answer.
    pub(crate) async fn has_lost_the_primary(&self) -> bool {
        let status = self.client.clone().get_status(proto::GetStatusRequest {}).await;
        let faults = status.map(|status| status.into_inner().faults).unwrap_or_default();
        faults.iter().any(|fault| PRIMARY_IS_DOWN.contains(&fault.kind.as_str()))
    }

    pub(crate) async fn sequences(&self, only: Option<u32>) -> SequencesAnswer {
        let answer = self.client.clone().get_sequences(proto::GetSequencesRequest { id: only }).await;
        let sequences = answer.map_err(|status| status.message().to_owned())?.into_inner().sequences;
        let value =
            |proto::Sequence { id, last_value, is_called }| SequenceValue { oid: id, last_value, is_called };
        Ok(sequences.into_iter().map(value).collect())
    }

    pub(crate) fn request_poll(&self) {
        self.poll_wanted.notify_one();
    }

    /// Passes requests for a poll on to ingest, many as one.
    pub(crate) async fn forward_polls(self) {
        loop {
            self.poll_wanted.notified().await;
            // Without it, the next poll still comes within a second.
            let _ = self.client.clone().poll(proto::PollRequest {}).await;
        }
    }

    /// Fetches a commit's changes. Returns `None` if the commit is in a checkpoint by now.
    pub(crate) async fn extents(
        &self,
        epoch: u64,
        version: u64,
    ) -> Result<Option<Vec<proto::Extent>>, Status> {
        let (mut extents, mut cursor) = (Vec::new(), 0);
        loop {
            let request = proto::GetExtentsRequest { run: epoch, xid: version, cursor, ..Default::default() };
            let page = match self.idle_clients().write_cache.get_extents(request).await {
                Err(status) if status.code() == Code::NotFound => return Ok(None),
                page => page?.into_inner(),
            };
            extents.extend(page.extents);
            cursor = page.next_cursor;
            if cursor == 0 {
                return Ok(Some(extents));
            }
        }
    }

    pub(crate) fn report_damage(&self, name: FileName) {
        let (mut client, request) =
            (self.client.clone(), proto::ReportDamageRequest { name: name.to_string() });
        // If it is lost, the next query that needs the file reports it again.
        self.runtime.spawn(async move { client.report_damage(request).await });
    }

    /// Fetches a table's manifest as a checkpoint had it. It blocks.
    pub(crate) fn manifest(&self, table: TableId, checkpoint: Version) -> Result<Bytes, Status> {
        let request = proto::GetStoredRootRequest { table_id: table.0, xid: checkpoint.0 };
        Ok(self.call_with_retries(async || self.idle_clients().catalog.get_stored_root(request).await)?.root)
    }

    /// Reads ranges side by side. Each answer may be only the start of its range.
    fn read_file(&self, name: FileName, ranges: &[Range<u64>]) -> io::Result<Vec<proto::ReadFileResponse>> {
        let read = async |&Range { start: offset, end }: &Range<u64>| {
            let request = proto::ReadFileRequest {
                name: name.to_string(),
                offset,
                length: end - offset,
                lineage: self.lineage,
            };
            self.client.clone().read_file(request).await.map(Response::into_inner)
        };
        let read_all = async || try_join_all(ranges.iter().map(read)).await.map(Response::new);
        self.call_with_retries(read_all).map_err(|status| {
            let kind = if status.code() == Code::NotFound { ErrorKind::NotFound } else { ErrorKind::Other };
            io::Error::new(kind, status.message().to_owned())
        })
    }

    fn read_one(&self, name: FileName, range: Range<u64>) -> io::Result<proto::ReadFileResponse> {
        Ok(self.read_file(name, &[range])?.remove(0))
    }

    /// Reads what a range has after `start`, which is its first bytes.
    fn complete(&self, name: FileName, range: &Range<u64>, start: Bytes) -> io::Result<Bytes> {
        if start.len() as u64 == range.end - range.start {
            return Ok(start);
        }
        let mut data = Vec::from(start);
        while range.start + (data.len() as u64) < range.end {
            match self.read_one(name, range.start + data.len() as u64..range.end)?.data {
                part if part.is_empty() => {
                    return Err(io::Error::new(ErrorKind::UnexpectedEof, "it is cut short"));
                }
                part => data.extend_from_slice(&part),
            }
        }
        Ok(data.into())
    }

    /// Makes a call, and retries for as long as the node may serve without ingest. It blocks, so it is for threads
    /// outside the runtime.
    fn call_with_retries<T>(&self, call: impl AsyncFn() -> Result<Response<T>, Status>) -> Result<T, Status> {
        let (began, mut failures_in_ingest) = (Instant::now(), 0);
        loop {
            let status = match self.runtime.block_on(call()) {
                Ok(response) => return Ok(response.into_inner()),
                Err(status) if matches!(status.code(), Code::NotFound | Code::OutOfRange) => {
                    return Err(status);
                }
                Err(status) => status,
            };
            // A failure of the connection has a source, and an answer has none.
            failures_in_ingest += u32::from(status.code() == Code::Internal && status.source().is_none());
            let is_serving = self.control.as_ref().is_some_and(|control| control.is_fresh());
            if !is_serving
                || RETRY * failures_in_ingest > GRACE_PERIOD
                || began.elapsed() > self.longest_wait()
            {
                let cause = format!("ingest at {} does not answer: {}", self.address, status.message());
                return Err(Status::unavailable(cause));
            }
            std::thread::sleep(RETRY);
        }
    }
}

impl FileSource for Ingest {
    fn size(&self, name: FileName) -> io::Result<u64> {
        Ok(self.read_one(name, 0..0)?.file_size)
    }

    fn read(&self, name: FileName, offset: u64, length: u64) -> io::Result<Bytes> {
        self.complete(name, &(offset..offset + length), Bytes::new())
    }

    fn read_all(&self, name: FileName) -> io::Result<Bytes> {
        let first = self.read_one(name, 0..u64::MAX)?;
        self.complete(name, &(0..first.file_size), first.data)
    }

    fn read_ranges(&self, name: FileName, ranges: &[Range<u64>]) -> io::Result<Vec<Bytes>> {
        let starts = self.read_file(name, ranges)?;
        ranges.iter().zip(starts).map(|(range, start)| self.complete(name, range, start.data)).collect()
    }
}
