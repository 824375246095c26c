use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{Affinity, ResourceRequirements, Toleration, TopologySpreadConstraint};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tailrace_model::Problem;

use crate::labels;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Pods {
    /// An image in place of the operator's, such as one that adds extensions. Build it on the worker's image of
    /// the operator's version and the primary's major version.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 1024))]
    pub image: Option<String>,
    /// Requests and limits. By default there are only requests: 100m of CPU, and 512Mi of memory for ingest,
    /// 256Mi for a node or 128Mi for a proxy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<ResourceRequirements>,
    /// Labels that a machine must have.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<BTreeMap<String, String>>,
    /// As in a pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub affinity: Option<Affinity>,
    /// As in a pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tolerations: Option<Vec<Toleration>>,
    /// As in a pod. By default, query nodes prefer different machines, and so do proxies.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub topology_spread_constraints: Option<Vec<TopologySpreadConstraint>>,
    /// As in a pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    pub priority_class_name: Option<String>,
    /// More labels for the pods, and for their workload, Service, volume, budget and policy.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 64))]
    pub labels: BTreeMap<String, String>,
    /// Annotations for the pods, and for their workload, Service, volume, budget and policy.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 64))]
    pub annotations: BTreeMap<String, String>,
    /// How many of the pods may be evicted at once. With 0, their machines cannot be drained.
    #[schemars(range(min = 0))]
    pub max_unavailable: i32,
}

impl Default for Pods {
    fn default() -> Self {
        Self {
            image: None,
            resources: None,
            node_selector: None,
            affinity: None,
            tolerations: None,
            topology_spread_constraints: None,
            priority_class_name: None,
            labels: BTreeMap::new(),
            annotations: BTreeMap::new(),
            max_unavailable: 1,
        }
    }
}

impl Pods {
    pub(super) fn validate(&self, role: &str) -> Result<(), Problem> {
        for (field, entries) in [("labels", &self.labels), ("annotations", &self.annotations)] {
            if let Some(key) = entries.keys().find(|key| labels::is_ours(key)) {
                let cause = format!("{role}.{field} has the key {key}, which the operator sets");
                return Err(Problem::new(cause, "Use another key."));
            }
        }
        Ok(())
    }
}
