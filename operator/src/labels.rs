//! The labels and annotations that the operator sets.

use std::collections::BTreeMap;

pub(crate) const NAME: &str = "app.kubernetes.io/name";
pub(crate) const INSTANCE: &str = "app.kubernetes.io/instance";
pub(crate) const COMPONENT: &str = "app.kubernetes.io/component";
pub(crate) const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
pub(crate) const MANAGER: &str = "tailrace-operator";

/// A digest of what was last applied. Comparing values alone would miss a field that is no longer wanted.
pub(crate) const APPLIED: &str = "tailrace.dev/applied";
/// On pods: digests of what a process reads only at its start. When one changes, the pods are replaced.
pub(crate) const SETTINGS: &str = "tailrace.dev/settings";
pub(crate) const SECRETS: &str = "tailrace.dev/secrets";
/// On the volume, which outlasts a resource that retains it.
pub(crate) const REPLICA_ID: &str = "tailrace.dev/replica-id";
/// On the volume: the largest `storage.size` that it was given. Something else may have grown it further.
pub(crate) const SIZE: &str = "tailrace.dev/size";
/// On the Job that detaches, which has no owner.
pub(crate) const REPLICA_UID: &str = "tailrace.dev/replica-uid";

pub(crate) type Labels = BTreeMap<String, String>;

pub(crate) fn is_ours(key: &str) -> bool {
    [NAME, INSTANCE, COMPONENT, MANAGED_BY].contains(&key) || key.starts_with("tailrace.dev/")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Ingest,
    Node,
    Proxy,
    Detach,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ingest => "ingest",
            Self::Node => "node",
            Self::Proxy => "proxy",
            Self::Detach => "detach",
        }
    }

    pub fn matches(self, labels: &Labels) -> bool {
        labels.get(COMPONENT).is_some_and(|label| label == self.name())
    }
}

/// Returns the labels of every object that belongs to a replica.
pub(crate) fn of_replica(replica: &str) -> Labels {
    [(NAME, "tailrace"), (MANAGED_BY, MANAGER), (INSTANCE, replica)]
        .map(|(key, value)| (key.into(), value.into()))
        .into()
}

pub(crate) fn of_role(replica: &str, role: Role) -> Labels {
    let mut labels = of_replica(replica);
    labels.insert(COMPONENT.into(), role.name().into());
    labels
}
