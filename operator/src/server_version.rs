//! Which features the Kubernetes API server has.

use kube::Client;

/// The minor version of Kubernetes, as of the operator's start.
#[derive(Clone, Copy)]
pub(crate) struct ServerVersion(u32);

impl ServerVersion {
    pub async fn fetch(client: &Client) -> kube::Result<Self> {
        // Some providers report `27+`.
        let minor = client.apiserver_version().await?.minor;
        Ok(Self(minor.trim_end_matches(|c: char| !c.is_ascii_digit()).parse().unwrap_or(u32::MAX)))
    }

    pub fn has_policy_v1(self) -> bool {
        self.0 >= 21
    }

    pub fn labels_namespaces(self) -> bool {
        self.0 >= 21
    }

    pub fn can_evict_unready_pods(self) -> bool {
        self.0 >= 27
    }
}
