//! Disruption budgets and network policies, one of each for each long-running role.

use k8s_openapi::{
    api::{
        networking::v1::{
            NetworkPolicy, NetworkPolicyIngressRule, NetworkPolicyPeer, NetworkPolicyPort, NetworkPolicySpec,
        },
        policy::v1::{PodDisruptionBudget, PodDisruptionBudgetSpec},
    },
    apimachinery::pkg::{apis::meta::v1::LabelSelector, util::intstr::IntOrString},
};

use super::{API, METRICS, Port, nodes::POSTGRES, pods_of, role_metadata, selector};
use crate::{
    labels::{self, Role},
    names,
    resources::ReplicaDatabase,
};

fn name(role: Role) -> fn(&str) -> String {
    match role {
        Role::Ingest | Role::Detach => names::ingest,
        Role::Node => names::nodes,
        Role::Proxy => names::proxy,
    }
}

/// `evicts_unready` needs Kubernetes 1.27. Without it, a pod that cannot become ready blocks a drain.
pub(crate) fn budget(replica: &ReplicaDatabase, role: Role, evicts_unready: bool) -> PodDisruptionBudget {
    PodDisruptionBudget {
        metadata: role_metadata(replica, name(role), role),
        spec: Some(PodDisruptionBudgetSpec {
            max_unavailable: Some(IntOrString::Int(pods_of(replica, role).max_unavailable)),
            selector: Some(selector(replica, role)),
            unhealthy_pod_eviction_policy: evicts_unready.then(|| "AlwaysAllow".into()),
            ..Default::default()
        }),
        status: None,
    }
}

/// The operator's own pods, in any namespace if theirs is not known or cannot be selected.
pub(crate) struct OperatorPods<'a> {
    pub namespace: Option<&'a str>,
}

impl OperatorPods<'_> {
    fn peer(&self) -> NetworkPolicyPeer {
        let labelled = |key: &str, value: Option<&str>| LabelSelector {
            match_labels: value.map(|value| [(key.into(), value.into())].into()),
            match_expressions: None,
        };
        NetworkPolicyPeer {
            namespace_selector: Some(labelled("kubernetes.io/metadata.name", self.namespace)),
            pod_selector: Some(labelled(labels::NAME, Some(labels::MANAGER))),
            ip_block: None,
        }
    }
}

pub(crate) fn network_policy(
    replica: &ReplicaDatabase,
    role: Role,
    operator: &OperatorPods,
) -> NetworkPolicy {
    let settings = &replica.spec.network_policy;
    let neighbours = |pods| NetworkPolicyPeer { pod_selector: Some(pods), ..Default::default() };
    let proxies = replica.spec.proxy.is_some().then(|| neighbours(selector(replica, Role::Proxy)));
    let own = match role {
        Role::Node | Role::Proxy if settings.clients.is_empty() => {
            rule(POSTGRES, Some(vec![neighbours(LabelSelector::default())]))
        }
        Role::Node => rule(POSTGRES, Some(settings.clients.iter().cloned().chain(proxies).collect())),
        Role::Proxy => rule(POSTGRES, Some(settings.clients.clone())),
        Role::Ingest | Role::Detach => {
            let callers = [neighbours(selector(replica, Role::Node)), operator.peer()];
            rule(API, Some(callers.into_iter().chain(proxies).collect()))
        }
    };
    let readers = settings.monitoring.iter().cloned().chain([operator.peer()]);
    let metrics = rule(METRICS, (!settings.monitoring.is_empty()).then(|| readers.collect()));
    NetworkPolicy {
        metadata: role_metadata(replica, name(role), role),
        spec: Some(NetworkPolicySpec {
            pod_selector: Some(selector(replica, role)),
            policy_types: Some(vec!["Ingress".into()]),
            ingress: Some(vec![own, metrics]),
            egress: None,
        }),
    }
}

/// Builds a rule for a port. Without `from`, it admits anyone.
fn rule(port: Port, from: Option<Vec<NetworkPolicyPeer>>) -> NetworkPolicyIngressRule {
    let port = NetworkPolicyPort {
        port: Some(IntOrString::Int(port.number)),
        protocol: Some("TCP".into()),
        end_port: None,
    };
    NetworkPolicyIngressRule { from, ports: Some(vec![port]) }
}
