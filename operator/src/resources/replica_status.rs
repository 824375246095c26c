use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Condition;

/// What the operator last saw.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ReplicaDatabaseStatus {
    /// The generation of the spec that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// `Ready` is true while the spec is applied, the replica follows the primary and all its nodes and proxies answer.
    /// `Applied`, `Following`, `TablesReady`, `CredentialsCurrent` and `Detaching` each tell of one part.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// How many query nodes exist.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replicas: Option<i32>,
    /// How many query nodes answer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ready_replicas: Option<i32>,
    /// How many proxies answer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ready_proxies: Option<i32>,
    /// The label selector of the query nodes, for autoscalers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<String>,
    /// The id to give to `tailrace detach --replica`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replica_id: Option<String>,
    /// The replication slot on the primary.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slot: Option<String>,
    /// The database that is followed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub database: Option<String>,
    /// A digest of the source as the replica last followed it, by which a deletion tells that it was changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source_digest: Option<String>,
    /// The primary's major version, which chooses the nodes' image.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub postgres_version: Option<u32>,
    /// How far ingest is behind the primary, in whole seconds. Like `lagBytes` and `retainedWalBytes`, it is
    /// absent while ingest does not answer, and is rewritten only when it moves by more than a quarter.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lag_seconds: Option<i64>,
    /// How far ingest is behind the primary, in bytes of WAL, rounded down to a mebibyte.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lag_bytes: Option<i64>,
    /// The WAL that the primary holds for the slot, rounded down to a mebibyte.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retained_wal_bytes: Option<i64>,
    /// Present while tables are being copied.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub copy: Option<CopyProgress>,
    /// Up to 10 of the tables whose copy has failed. The condition `TablesReady` counts them all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tables_in_trouble: Vec<TableReport>,
    /// The graphs that ingest has, which follow the spec within about two minutes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub graphs: Vec<GraphReport>,
    /// Up to 10 faults that last, the most pressing first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub faults: Vec<FaultReport>,
    /// Says if the primary's `max_slot_wal_keep_size` is unset, and lists up to 10 idle slots of other replicas. It stays
    /// as it was while ingest is away or suspended.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub advice: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CopyProgress {
    /// Tables that need no copy.
    pub tables_done: i64,
    /// Tables that are followed.
    pub tables_total: i64,
    /// Rows read so far by the copies under way.
    pub copied_rows: i64,
    /// The primary's estimate of the rows in those tables.
    pub estimated_rows: i64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TableReport {
    /// `schema.table`.
    pub name: String,
    /// `ready`, `copying`, `resyncing`, `failed` or `excluded`.
    pub state: String,
    /// Why it is in that state.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub detail: String,
    /// Rows read so far by its copy, while one is under way.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub copied_rows: Option<i64>,
    /// The primary's estimate of its rows, while a copy is under way.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub estimated_rows: Option<i64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct FaultReport {
    /// Such as `DiskFull` or `PrimaryUnreachable`.
    pub kind: String,
    /// What is wrong.
    pub cause: String,
    /// What to do.
    pub fix: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct GraphReport {
    /// As in the spec.
    pub name: String,
    /// `ready`, `building`, `waiting` or `invalid`.
    pub state: String,
    /// Why it is not ready, or what makes its calls slow.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub detail: String,
}
