use std::time::Duration;

use kube::{CustomResource, ResourceExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tailrace_model::{
    Problem, Settings,
    settings::{ByteSize, Span},
};

use super::{
    NetworkPolicySettings, Pods, Proxy, ReplicaDatabaseStatus, SecretKeyRef, SecretRef, Storage, TlsSettings,
};

/// A StatefulSet's name must leave room for a hash in a 63-character label, and ours ends in `-ingest`.
const MAX_NAME_LENGTH: usize = 45;

/// The primary to follow, and the replica to make of it.
#[derive(CustomResource, Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "tailrace.dev",
    version = "v1alpha1",
    kind = "ReplicaDatabase",
    doc = "Read replicas of one PostgreSQL database, which share one copy of its data.",
    namespaced,
    shortname = "rdb",
    category = "tailrace",
    status = "ReplicaDatabaseStatus",
    scale(
        spec_replicas_path = ".spec.replicas",
        status_replicas_path = ".status.replicas",
        label_selector_path = ".status.selector"
    ),
    printcolumn(
        name = "Ready",
        type_ = "string",
        json_path = ".status.conditions[?(@.type=='Ready')].status"
    ),
    printcolumn(
        name = "Reason",
        type_ = "string",
        json_path = ".status.conditions[?(@.type=='Ready')].reason"
    ),
    printcolumn(name = "Nodes", type_ = "integer", json_path = ".status.readyReplicas"),
    printcolumn(name = "Lag Seconds", type_ = "integer", json_path = ".status.lagSeconds"),
    printcolumn(name = "Held WAL", type_ = "integer", json_path = ".status.retainedWalBytes"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Slot", type_ = "string", json_path = ".status.slot", priority = 1),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = ".status.conditions[?(@.type=='Ready')].message",
        priority = 1
    )
)]
#[serde(rename_all = "camelCase")]
pub struct ReplicaDatabaseSpec {
    /// The primary.
    pub source: Source,
    /// How many query nodes to run. With none, ingest still follows the primary.
    #[serde(default = "one")]
    #[schemars(range(min = 0))]
    pub replicas: i32,
    /// Stops ingest and the nodes, and keeps the volume and the slot. The primary holds WAL for as long as this lasts.
    /// Proxies go on, and send all to the primary.
    #[serde(default)]
    pub suspend: bool,
    /// What deleting this resource does. `Detach` drops the slot and deletes the volume. `Retain` keeps both, so
    /// that a resource of the same name resumes, and the primary holds WAL until one does.
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
    /// How long a deletion waits for ingest to stop, and then again for the primary, before it gives up and leaves
    /// an Event with the SQL to run. From 5s to 1h.
    #[serde(default = "detach_timeout")]
    pub detach_timeout: Span,
    /// Where the one copy of the data is: on the ingest worker's volume, or in an object store.
    #[serde(default)]
    pub storage: Storage,
    /// The ingest worker's pod. The Job that detaches follows this too.
    #[serde(default)]
    pub ingest: Pods,
    /// The query nodes' pods.
    #[serde(default)]
    pub node: Pods,
    /// With this, the Service `NAME-rw` takes both reads and writes, and sends the reads to nodes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub proxy: Option<Proxy>,
    /// The size of each node's `/dev/shm`, at least 16Mi. What is used of it counts as the pod's memory.
    #[serde(default = "shared_memory_size")]
    pub shared_memory_size: ByteSize,
    /// The certificate that nodes and proxies show to clients, and that pods show to each other.
    #[serde(default)]
    pub tls: TlsSettings,
    /// Who may connect to the pods.
    #[serde(default)]
    pub network_policy: NetworkPolicySettings,
    #[serde(flatten)]
    pub settings: Settings,
}

fn one() -> i32 {
    1
}

fn detach_timeout() -> Span {
    Span(Duration::from_secs(120))
}

fn shared_memory_size() -> ByteSize {
    ByteSize(256 << 20)
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Source {
    /// Where the primary's connection URI is, in a Secret of this namespace.
    pub uri_secret_ref: SecretKeyRef,
    /// The database to follow, in place of the one in the URI.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 63))]
    pub database: Option<String>,
    /// A Secret of this namespace whose keys become files in `/etc/tailrace/source`, for the URI's `sslrootcert`,
    /// `sslcert` and `sslkey` to name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tls_secret_ref: Option<SecretRef>,
    /// Users' passwords, one `user:password` to a line, in a Secret of this namespace. They stand in for the
    /// hashes that a managed service hides, while the primary takes them. A change restarts no pod.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub passwords_secret_ref: Option<SecretKeyRef>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum DeletionPolicy {
    #[default]
    Detach,
    Retain,
}

impl ReplicaDatabaseSpec {
    /// What `--config` gets.
    pub(crate) fn worker_settings(&self) -> Settings {
        let proxy = self.proxy.as_ref().map(|proxy| proxy.settings.clone()).unwrap_or_default();
        Settings { storage: self.storage.for_worker(), proxy, ..self.settings.clone() }
    }

    pub(crate) fn wanted_proxies(&self) -> i32 {
        self.proxy.as_ref().map_or(0, |proxy| proxy.replicas)
    }

    /// How many nodes should run now.
    pub(crate) fn wanted_nodes(&self) -> i32 {
        if self.suspend { 0 } else { self.replicas }
    }

    /// A deletion goes on even if the spec is not valid.
    pub(crate) fn bounded_detach_timeout(&self) -> Duration {
        self.detach_timeout.0.clamp(Duration::from_secs(5), Duration::from_secs(3600))
    }
}

impl ReplicaDatabase {
    /// Checks what the CRD's schema cannot.
    pub(crate) fn validate(&self) -> Result<(), Problem> {
        let name = self.name_any();
        if name.len() > MAX_NAME_LENGTH
            || name.contains('.')
            || !name.starts_with(|c: char| c.is_ascii_lowercase())
        {
            return Err(Problem::new(
                "Services and pods cannot be named after this resource",
                format!(
                    "Use a name of at most {MAX_NAME_LENGTH} characters that starts with a letter and has no dot."
                ),
            ));
        }
        let spec = &self.spec;
        if spec.detach_timeout.0 != spec.bounded_detach_timeout() {
            return Err(Problem::new("detachTimeout is out of range", "Make it between 5s and 1h."));
        }
        if spec.shared_memory_size.0 < 16 << 20 {
            return Err(Problem::new("sharedMemorySize is out of range", "Make it at least 16Mi."));
        }
        spec.storage.validate()?;
        spec.tls.validate()?;
        spec.ingest.validate("ingest")?;
        spec.node.validate("node")?;
        spec.proxy.iter().try_for_each(|proxy| proxy.pods.validate("proxy"))?;
        spec.worker_settings().validate()
    }

    /// A resource in the namespace `sales`, with these fields beside the required one.
    #[cfg(test)]
    pub(crate) fn sample(name: &str, mut spec: serde_json::Value) -> Self {
        spec["source"] = serde_json::json!({"uriSecretRef": {"name": "primary", "key": "uri"}});
        let mut replica = Self::new(name, serde_json::from_value(spec).unwrap());
        replica.metadata.namespace = Some("sales".into());
        replica.metadata.uid = Some("1234".into());
        replica
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_the_source_is_required() {
        let replica = ReplicaDatabase::sample("shop", json!({}));
        assert_eq!((replica.spec.replicas, replica.spec.storage.size), (1, ByteSize(10 << 30)));
        assert_eq!(replica.spec.settings, Settings::default());
        assert_eq!(replica.validate(), Ok(()));
    }

    #[test]
    fn settings_sit_beside_the_other_fields() {
        let spec =
            ReplicaDatabase::sample("shop", json!({"replicas": 3, "copyWorkers": 2, "ofALaterCrd": 1})).spec;
        assert_eq!(spec.replicas, 3);
        assert_eq!(spec.settings, Settings { copy_workers: 2, ..Settings::default() });
    }

    #[test]
    fn names_must_suit_services_and_pods() {
        let valid = |name: &str| ReplicaDatabase::sample(name, json!({})).validate().is_ok();
        assert!(valid(&"a".repeat(45)));
        assert!(!valid(&"a".repeat(46)) && !valid("shop.eu") && !valid("1shop"));
    }

    #[test]
    fn the_operators_labels_cannot_be_overridden() {
        for (field, key) in [("labels", "app.kubernetes.io/name"), ("annotations", "tailrace.dev/settings")] {
            let replica = ReplicaDatabase::sample("shop", json!({"node": {field: {key: "mine"}}}));
            assert!(
                replica.validate().unwrap_err().cause.contains(&format!("node.{field} has the key {key}"))
            );
        }
        let spec = json!({"ingest": {"labels": {"app.kubernetes.io/part-of": "shop"}}});
        assert_eq!(ReplicaDatabase::sample("shop", spec).validate(), Ok(()));
    }

    #[test]
    fn a_size_without_its_unit_is_refused() {
        let problem =
            ReplicaDatabase::sample("shop", json!({"storage": {"size": "20"}})).validate().unwrap_err();
        assert!(problem.cause.contains("storage.size"));
    }
}
