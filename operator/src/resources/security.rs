//! The spec's fields for Secrets, TLS and network access.

use std::time::Duration;

use k8s_openapi::api::networking::v1::NetworkPolicyPeer;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tailrace_model::{Problem, settings::Span};

/// Less than the last third of a certificate's life, in which it is renewed.
const MAX_OVERLAP: Duration = Duration::from_secs(14 * 24 * 3600);

// Neither reference has a namespace, so that a resource reaches only the Secrets of its own.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SecretRef {
    /// The Secret's name.
    #[schemars(length(max = 253), regex(pattern = "^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub name: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SecretKeyRef {
    /// The Secret's name.
    #[schemars(length(max = 253), regex(pattern = "^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub name: String,
    /// The key within the Secret.
    #[schemars(length(max = 253), regex(pattern = "^[-._a-zA-Z0-9]+$"))]
    pub key: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct TlsSettings {
    /// A Secret of this namespace with `ca.crt`, `tls.crt` and `tls.key`, as cert-manager writes it. The
    /// certificate must allow server and client authentication, and name `NAME-ro.NAMESPACE.svc` and
    /// `NAME-ingest.NAMESPACE.svc`, and with a proxy also `NAME-rw.NAMESPACE.svc`. By default the operator makes an authority for the replica.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<SecretRef>,
    /// How long a new authority stands beside the old one in the connection Secret before nodes use it, so that
    /// applications can load it. At most 14d.
    pub overlap: Span,
}

impl Default for TlsSettings {
    fn default() -> Self {
        Self { secret_ref: None, overlap: Span(Duration::from_secs(3600)) }
    }
}

impl TlsSettings {
    pub(super) fn validate(&self) -> Result<(), Problem> {
        if self.overlap.0 > MAX_OVERLAP {
            return Err(Problem::new("tls.overlap is out of range", "Make it at most 14d."));
        }
        Ok(())
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct NetworkPolicySettings {
    /// Makes NetworkPolicies. Only the replica's nodes and proxies, and the operator, may then connect to ingest.
    pub enabled: bool,
    /// Who may connect to the nodes and the proxies, as in a NetworkPolicy's `from`. By default, the pods of this namespace.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub clients: Vec<NetworkPolicyPeer>,
    /// Who may read the pods' metrics, beside the operator. By default, anyone.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub monitoring: Vec<NetworkPolicyPeer>,
}
