use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Condition;

/// What to copy again. It cannot be edited: make another TableResync instead.
#[derive(CustomResource, Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "tailrace.dev",
    version = "v1alpha1",
    kind = "TableResync",
    doc = "A request to copy tables from the primary again, once. Their old rows serve until the new ones are in.",
    namespaced,
    status = "TableResyncStatus",
    printcolumn(name = "Database", type_ = "string", json_path = ".spec.replicaDatabase"),
    printcolumn(
        name = "Complete",
        type_ = "string",
        json_path = ".status.conditions[?(@.type=='Complete')].status"
    ),
    printcolumn(
        name = "Reason",
        type_ = "string",
        json_path = ".status.conditions[?(@.type=='Complete')].reason"
    ),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = ".status.conditions[?(@.type=='Complete')].message",
        priority = 1
    )
)]
#[serde(rename_all = "camelCase")]
pub struct TableResyncSpec {
    /// The name of a ReplicaDatabase in this namespace.
    #[schemars(length(max = 253), regex(pattern = "^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub replica_database: String,
    /// The tables, each as `schema.table`. With none, all are copied.
    #[serde(default)]
    #[schemars(length(max = 1000))]
    pub tables: Vec<String>,
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TableResyncStatus {
    /// The generation of the spec that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// `Complete` is true once the new copies serve, and `Failed` if they never will.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
}
