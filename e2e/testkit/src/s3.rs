use std::{
    fs,
    net::{Shutdown, TcpListener, TcpStream},
    os::{fd::OwnedFd, unix::fs::FileExt},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use anyhow::{Result, anyhow};
use hyper::{
    HeaderMap, Method, Request,
    body::Incoming,
    header::{CONTENT_LENGTH, CONTENT_RANGE},
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::rt::TokioIo;
use s3s::{
    auth::SimpleAuth,
    service::{S3Service, S3ServiceBuilder},
};
use s3s_fs::FileSystem;
use tempfile::TempDir;
use tokio::{
    runtime::{self, Runtime},
    sync::RwLock,
};

use crate::{PASSWORD, free_port, scratch};

const BUCKET: &str = "replicas";
const PREFIX: &str = "of/tests";
const KEY_ID: &str = "TAILRACETESTKEY";

/// An S3 server with one bucket, on threads of this process. It checks signatures, and its secret key is
/// [`PASSWORD`], which logs are searched for.
pub struct S3 {
    // Before `folder`, so that it is dropped first.
    runtime: Option<Runtime>,
    listener: Option<TcpListener>,
    folder: TempDir,
    port: u16,
    traffic: Arc<Traffic>,
}

/// What the server counts, and how long it holds each request. Both outlast a restart.
#[derive(Default)]
struct Traffic {
    file_reads: AtomicU64,
    file_bytes: AtomicU64,
    puts: AtomicU64,
    latency_millis: AtomicU64,
}

impl S3 {
    pub fn start() -> Result<Self> {
        let mut server = Self {
            runtime: None,
            listener: None,
            folder: scratch()?,
            port: free_port()?,
            traffic: Arc::default(),
        };
        fs::create_dir(server.folder.path().join(BUCKET))?;
        server.restart()?;
        Ok(server)
    }

    /// Cuts every connection, and refuses new ones.
    pub fn stop(&mut self) {
        self.runtime = None;
        // Closing it is not enough while a process that was just forked has it too.
        if let Some(listener) = self.listener.take() {
            let _ = TcpStream::from(OwnedFd::from(listener)).shutdown(Shutdown::Both);
        }
    }

    /// Starts again with the same objects and port, whether or not it was stopped.
    pub fn restart(&mut self) -> Result<()> {
        self.stop();
        let files = FileSystem::new(self.folder.path()).map_err(|error| anyhow!("{error:?}"))?;
        let mut service = S3ServiceBuilder::new(files);
        service.set_auth(SimpleAuth::from_single(KEY_ID, PASSWORD));
        let listener = TcpListener::bind(("127.0.0.1", self.port))?;
        listener.set_nonblocking(true)?;
        self.listener = Some(listener.try_clone()?);
        let runtime = runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
        runtime.spawn(serve(listener, service.build(), self.folder.path().into(), self.traffic.clone()));
        self.runtime = Some(runtime);
        Ok(())
    }

    /// For `--config`. More fields of `storage` may follow, indented by two spaces.
    pub fn config(&self) -> String {
        let endpoint = format!("http://127.0.0.1:{}", self.port);
        format!("storage:\n  objectStore: {{url: 's3://{BUCKET}/{PREFIX}', endpoint: '{endpoint}'}}\n")
    }

    /// For ingest and for each node.
    pub fn environment(&self) -> [(&'static str, &'static str); 4] {
        [
            ("AWS_ACCESS_KEY_ID", KEY_ID),
            ("AWS_SECRET_ACCESS_KEY", PASSWORD),
            ("AWS_SESSION_TOKEN", ""),
            ("NO_PROXY", "127.0.0.1"),
        ]
    }

    /// The folder in which each object under the configured prefix is a file.
    pub fn objects(&self) -> PathBuf {
        self.folder.path().join(BUCKET).join(PREFIX)
    }

    /// How many GETs of segments, index files and bitmaps have arrived.
    pub fn file_reads(&self) -> u64 {
        self.traffic.file_reads.load(Ordering::Relaxed)
    }

    /// How many bytes have answered those GETs.
    pub fn file_bytes(&self) -> u64 {
        self.traffic.file_bytes.load(Ordering::Relaxed)
    }

    /// How many PUTs of any object have arrived.
    pub fn puts(&self) -> u64 {
        self.traffic.puts.load(Ordering::Relaxed)
    }

    /// Delays each later request.
    pub fn set_latency(&self, millis: u64) {
        self.traffic.latency_millis.store(millis, Ordering::Relaxed);
    }
}

async fn serve(
    listener: TcpListener,
    service: S3Service,
    root: Arc<Path>,
    traffic: Arc<Traffic>,
) -> Result<()> {
    let listener = tokio::net::TcpListener::from_std(listener)?;
    let turn = Arc::new(RwLock::new(()));
    loop {
        let (socket, _) = listener.accept().await?;
        socket.set_nodelay(true)?;
        let (service, turn, root, traffic) = (service.clone(), turn.clone(), root.clone(), traffic.clone());
        let answer = service_fn(move |request: Request<Incoming>| {
            let path = request.uri().path();
            let file = (request.method() == Method::GET && path.contains("/segments/"))
                .then(|| root.join(path.trim_start_matches('/')));
            traffic.file_reads.fetch_add(file.is_some().into(), Ordering::Relaxed);
            traffic.puts.fetch_add((request.method() == Method::PUT).into(), Ordering::Relaxed);
            let is_conditional =
                ["if-match", "if-none-match"].iter().any(|&name| request.headers().contains_key(name));
            let (service, turn, traffic) = (service.clone(), turn.clone(), traffic.clone());
            // As in S3, a request that has arrived takes effect whole though its client dies. And a conditional
            // write is atomic, whereas s3s-fs tests its condition and then writes.
            let answered = tokio::spawn(async move {
                let latency = traffic.latency_millis.load(Ordering::Relaxed);
                if latency > 0 {
                    tokio::time::sleep(Duration::from_millis(latency)).await;
                }
                let _turn = if is_conditional {
                    (Some(turn.write().await), None)
                } else {
                    (None, Some(turn.read().await))
                };
                let mut response =
                    Service::call(&service, request).await.map_err(|error| anyhow!("{error:?}"))?;
                let file = file.filter(|_| response.status().is_success());
                if let Some(body) = file.and_then(|file| read_body(&file, response.headers())) {
                    traffic.file_bytes.fetch_add(body.len() as u64, Ordering::Relaxed);
                    *response.body_mut() = body.into();
                }
                anyhow::Ok(response)
            });
            async move { answered.await? }
        });
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), answer));
    }
}

/// Reads the part of a file that a response's headers announce, in one call. s3s-fs would send it 4 KiB at a time, each
/// through another thread, and a benchmark would then time the server.
fn read_body(file: &Path, headers: &HeaderMap) -> Option<Vec<u8>> {
    let offset = match headers.get(CONTENT_RANGE) {
        Some(range) => range.to_str().ok()?.strip_prefix("bytes ")?.split('-').next()?.parse().ok()?,
        None => 0,
    };
    let mut body = vec![0; headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok()?];
    fs::File::open(file).ok()?.read_exact_at(&mut body, offset).ok()?;
    Some(body)
}
