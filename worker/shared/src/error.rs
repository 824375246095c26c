//! What can go wrong with a read or a write of shared memory.

use std::io;

use serde::{Deserialize, Serialize};
use tailrace_model::row::MalformedRow;
use tailrace_store::StoreError;

pub type Result<T> = std::result::Result<T, SharedError>;

pub(crate) const DAMAGED: SharedError = SharedError::Store(StoreError::Damaged("shared memory"));

#[derive(Debug, thiserror::Error)]
pub enum SharedError {
    #[error("the version that this query reads is no longer kept")]
    VersionGone,
    #[error("an index that this query was planned with is not in the version that it reads")]
    IndexGone,
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("shared memory: {0}")]
    Lmdb(#[from] heed::Error),
    /// A cached file cannot be read or decoded.
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<io::Error> for SharedError {
    fn from(error: io::Error) -> Self {
        Self::Store(error.into())
    }
}

impl From<MalformedRow> for SharedError {
    fn from(error: MalformedRow) -> Self {
        Self::Store(error.into())
    }
}

impl From<serde_json::Error> for SharedError {
    fn from(error: serde_json::Error) -> Self {
        Self::Store(error.into())
    }
}

/// Why a node cannot give a query what its version holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("snapshot too old: the version that this query reads was replaced more than maxSnapshotAge ago")]
    TooOld,
    #[error(
        "snapshot too old: this node was cut off from ingest for longer than leaseDuration, \
         and files of the version that this query reads have been deleted"
    )]
    LeaseRanOut,
    #[error("the stored file {file} cannot be read: {why}")]
    Damaged { file: String, why: String },
    #[error("this node cannot fetch what the query needs: {0}")]
    CannotFetch(String),
    #[error("this node's agent has stopped, so its data may be out of date")]
    AgentSilent,
    #[error("this node is cut off from ingest, and its data is older than maxStaleness allows")]
    Stale,
}

impl Refusal {
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("it holds only text")
    }
}
