//! Sends requests from blocking code, within a time limit.

use std::{
    env, io,
    sync::{Arc, LazyLock, mpsc},
    time::Duration,
};

use object_store::{
    BackoffConfig, ClientOptions, Error, Result, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder},
};
use tailrace_model::{ObjectStore, Problem};
use tokio::runtime::{self, Runtime};

use crate::Outage;

/// A request may take this long, and as long again as its bytes take at the slowest pace.
const PATIENCE: Duration = Duration::from_secs(15);
const SLOWEST_BYTES_PER_SECOND: u64 = 1 << 20;
/// Enough for a lost connection or a throttled request. The caller deals with a longer outage.
const RETRIES: usize = 4;

/// A runtime of its own, so that a caller's runtime may be blocked or shutting down.
static RUNTIME: LazyLock<io::Result<Runtime>> = LazyLock::new(|| {
    runtime::Builder::new_multi_thread().worker_threads(2).thread_name("bucket").enable_all().build()
});

#[derive(Clone)]
pub(crate) struct Client {
    store: AmazonS3,
    runtime: &'static Runtime,
    url: Arc<str>,
    /// A store's error may quote them.
    credentials: Arc<[String]>,
}

impl Client {
    pub(crate) fn open(settings: &ObjectStore, bucket: &str) -> Result<Self, Problem> {
        let (key_id, secret, token) = credentials()?;
        let cannot = |error: &dyn std::error::Error| {
            Problem::new(
                format!("cannot make a client for {}: {error}", settings.url),
                "Check storage.objectStore, and that the system has CA certificates.",
            )
        };
        // It fails only if there is one already.
        let _ = tailrace_common::tls::provider().install_default();
        let is_plain = settings.endpoint.as_ref().is_some_and(|endpoint| endpoint.starts_with("http://"));
        let options = ClientOptions::new()
            .with_allow_http(is_plain)
            .with_no_system_certificates(is_plain)
            .with_timeout_disabled();
        let backoff = BackoffConfig { max_backoff: Duration::from_secs(1), ..BackoffConfig::default() };
        // With keys of its own and without `from_env`, the builder asks no metadata service for any.
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name(bucket)
            .with_access_key_id(&key_id)
            .with_secret_access_key(&secret)
            .with_client_options(options)
            .with_retry(RetryConfig { backoff, max_retries: RETRIES, retry_timeout: PATIENCE });
        if let Some(token) = &token {
            builder = builder.with_token(token);
        }
        if let Some(region) = &settings.region {
            builder = builder.with_region(region);
        }
        if let Some(endpoint) = &settings.endpoint {
            builder = builder.with_endpoint(endpoint);
        }
        Ok(Self {
            store: builder.build().map_err(|error| cannot(&error))?,
            runtime: RUNTIME.as_ref().map_err(|error| cannot(error))?,
            url: settings.url.as_str().into(),
            credentials: [key_id, secret].into_iter().chain(token).collect(),
        })
    }

    pub(crate) fn store(&self) -> &AmazonS3 {
        &self.store
    }

    /// Runs `work`, which makes one request or several side by side, within a time limit for this many bytes.
    pub(crate) fn call<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        bytes: u64,
        work: impl FnOnce(AmazonS3) -> F,
    ) -> Result<T> {
        let limit = PATIENCE + Duration::from_secs(bytes / SLOWEST_BYTES_PER_SECOND);
        let (work, (sender, outcome)) = (work(self.store.clone()), mpsc::channel());
        let task = self.runtime.spawn(async move { _ = sender.send(work.await) });
        outcome.recv_timeout(limit).unwrap_or_else(|_| {
            task.abort();
            Err(Error::Generic { store: "S3", source: "no answer in time".into() })
        })
    }

    /// An outage that the store's answers show. `what` completes "the object store ...".
    pub(crate) fn trouble(&self, what: &str, fix: &str) -> io::Error {
        Outage(Problem::new(format!("the object store {} {what}", self.url), fix)).into()
    }

    pub(crate) fn outage(&self, error: &Error) -> io::Error {
        Outage::from_error(&self.url, error, &self.credentials).into()
    }
}

fn credentials() -> Result<(String, String, Option<String>), Problem> {
    // A Secret made from a file often ends in a newline.
    let variable =
        |name| env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty());
    let (Some(key_id), Some(secret)) = (variable("AWS_ACCESS_KEY_ID"), variable("AWS_SECRET_ACCESS_KEY"))
    else {
        return Err(Problem::new(
            "storage.objectStore is set, and the environment has no credentials for it",
            "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, for ingest and for each node.",
        ));
    };
    let token = variable("AWS_SESSION_TOKEN");
    if ![&key_id].into_iter().chain(&token).all(|value| value.bytes().all(|byte| byte.is_ascii_graphic())) {
        return Err(Problem::new(
            "AWS_ACCESS_KEY_ID or AWS_SESSION_TOKEN has a character that cannot be sent in a request",
            "Set it to the value alone, on one line.",
        ));
    }
    Ok((key_id, secret, token))
}
