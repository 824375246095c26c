use serde::{Deserialize, Serialize};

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
