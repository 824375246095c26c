use std::{
    fs,
    net::{Shutdown, TcpListener, TcpStream},
    os::fd::OwnedFd,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use anyhow::{Result, anyhow};
use hyper::{
    Method, Request,
    body::Incoming,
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
    file_reads: Arc<AtomicU64>,
}

impl S3 {
    pub fn start() -> Result<Self> {
        let mut server = Self {
            runtime: None,
            listener: None,
            folder: scratch()?,
            port: free_port()?,
            file_reads: Arc::default(),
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
        runtime.spawn(serve(listener, service.build(), self.file_reads.clone()));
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
        self.file_reads.load(Ordering::Relaxed)
    }
}

async fn serve(listener: TcpListener, service: S3Service, file_reads: Arc<AtomicU64>) -> Result<()> {
    let listener = tokio::net::TcpListener::from_std(listener)?;
    let turn = Arc::new(RwLock::new(()));
    loop {
        let (socket, _) = listener.accept().await?;
        socket.set_nodelay(true)?;
        let (service, turn, file_reads) = (service.clone(), turn.clone(), file_reads.clone());
        let answer = service_fn(move |request: Request<Incoming>| {
            if request.method() == Method::GET && request.uri().path().contains("/segments/") {
                file_reads.fetch_add(1, Ordering::Relaxed);
            }
            let is_conditional =
                ["if-match", "if-none-match"].iter().any(|&name| request.headers().contains_key(name));
            let (service, turn) = (service.clone(), turn.clone());
            // As in S3, a request that has arrived takes effect whole though its client dies. And a conditional
            // write is atomic, whereas s3s-fs tests its condition and then writes.
            let answered = tokio::spawn(async move {
                let _turn = if is_conditional {
                    (Some(turn.write().await), None)
                } else {
                    (None, Some(turn.read().await))
                };
                Service::call(&service, request).await
            });
            async move { answered.await?.map_err(|error| anyhow!("{error:?}")) }
        });
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), answer));
    }
}
