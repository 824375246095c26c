use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tailrace_model::{Problem, settings::ByteSize};

use super::SecretRef;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Storage {
    /// The volume's size, at least 1Gi. It can grow if its storage class allows that, and cannot shrink.
    pub size: ByteSize,
    /// The volume's storage class, if not the cluster's default. It cannot change later.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    pub storage_class_name: Option<String>,
    /// An S3-compatible store for the tables' files, which nodes then read directly. A replica that has data
    /// cannot gain or lose it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub object_store: Option<ObjectStore>,
    /// How much of the volume holds copies of the object store's files, at most half of it.
    pub cache_size: ByteSize,
    /// Whether to keep the log's old files, under `archive/` in the object store or on the volume.
    pub archive_log: bool,
    /// How much of the stored files ingest reads each second, to find damage. `0` turns that off.
    pub scrub_rate: ByteSize,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ObjectStore {
    /// `s3://bucket` or `s3://bucket/prefix`. The bucket must exist.
    #[schemars(length(max = 1024), regex(pattern = "^s3://"))]
    pub url: String,
    /// The store's address, such as `https://s3.example.com`, unless it is Amazon's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024), regex(pattern = "^https?://"))]
    pub endpoint: Option<String>,
    /// The bucket's region. By default `us-east-1`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63))]
    pub region: Option<String>,
    /// A Secret of this namespace with the keys `AWS_ACCESS_KEY_ID` and `AWS_SECRET_ACCESS_KEY`, and perhaps
    /// `AWS_SESSION_TOKEN`.
    pub credentials_secret_ref: SecretRef,
}

impl Default for Storage {
    fn default() -> Self {
        let tailrace_model::Storage { cache_size, archive_log, scrub_rate, .. } = Default::default();
        Self {
            size: ByteSize(10 << 30),
            storage_class_name: None,
            object_store: None,
            cache_size,
            archive_log,
            scrub_rate,
        }
    }
}

impl Storage {
    pub(super) fn validate(&self) -> Result<(), Problem> {
        if self.size.0 < 1 << 30 {
            return Err(Problem::new("storage.size is out of range", "Make it at least 1Gi."));
        }
        if self.object_store.is_some() && self.cache_size.0 > self.size.0 / 2 {
            return Err(Problem::new(
                "storage.cacheSize leaves too little of the volume for the log",
                "Make storage.size at least twice as large.",
            ));
        }
        Ok(())
    }

    pub(super) fn for_worker(&self) -> tailrace_model::Storage {
        let Self { object_store, cache_size, archive_log, scrub_rate, .. } = self.clone();
        let object_store = object_store.map(|ObjectStore { url, endpoint, region, .. }| {
            tailrace_model::ObjectStore { url, endpoint, region }
        });
        tailrace_model::Storage { object_store, cache_size, archive_log, scrub_rate }
    }
}
