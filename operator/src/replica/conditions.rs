//! Works out a ReplicaDatabase's conditions. `Ready` reports the first problem in this order: the spec, the stream
//! from the primary, the nodes, the proxies.

use k8s_openapi::api::{apps::v1::Deployment, core::v1::Pod};
use kube::ResourceExt;
use tailrace_proto::TableState;

use super::{converge::Applied, observed::Observed, pods};
use crate::{
    labels::Role,
    resources::{Finding, Reason, ReplicaDatabaseSpec, ReplicaDatabaseStatus},
    tables,
    workers::unreachable,
};

pub(super) const READY: &str = "Ready";

pub(super) struct ConditionState {
    pub kind: &'static str,
    /// `None` is unknown.
    pub holds: Option<bool>,
    pub finding: Finding,
}

pub(super) fn has_reason(status: &ReplicaDatabaseStatus, reason: Reason) -> bool {
    status.conditions.iter().any(|condition| condition.reason == reason.to_string())
}

/// Returns the state of each condition, with `Ready` first.
pub(super) fn evaluate(
    spec: Option<&ReplicaDatabaseSpec>,
    applied: Result<Applied, Finding>,
    observed: &Observed,
) -> [ConditionState; 5] {
    let (applied, credentials) = match applied {
        Ok(Applied { exception, credentials, .. }) => (
            exception.unwrap_or_else(|| Finding::new(Reason::Applied, "Every object is as the spec says.")),
            Some(credentials),
        ),
        Err(finding) => (finding, None),
    };
    let following = match spec {
        Some(spec) if spec.suspend && observed.ingest_status().is_none() => suspended(),
        _ if observed.ingest.is_none() => applied.clone(),
        _ => following(observed),
    };
    let tables = tables(observed);
    let ready = match (spec, observed.ingest_status()) {
        _ if applied.reason != Reason::Applied => applied.clone(),
        (Some(spec), _) if spec.suspend => suspended(),
        (Some(spec), Some(worker)) if following.reason == Reason::Streaming => {
            if worker.ready {
                nodes(spec, observed)
            } else {
                Finding::new(Reason::Copying, tables::describe(&worker.tables))
            }
        }
        _ => following.clone(),
    };
    let state = |kind, good, finding: Option<Finding>, unknown: &Finding| ConditionState {
        kind,
        holds: finding.as_ref().map(|finding| finding.reason == good),
        finding: finding.unwrap_or_else(|| unknown.clone()),
    };
    [
        state(READY, Reason::Serving, Some(ready), &applied),
        state("Applied", Reason::Applied, Some(applied.clone()), &applied),
        state("Following", Reason::Streaming, Some(following.clone()), &following),
        state("TablesReady", Reason::Copied, tables, &following),
        state("CredentialsCurrent", Reason::Current, credentials, &applied),
    ]
}

fn suspended() -> Finding {
    let cause = "The replica is suspended, and the primary holds WAL for its slot meanwhile";
    Finding::with_fix(Reason::Suspended, cause, "Set suspend to false before the primary's disk fills.")
}

fn first(observed: &Observed, role: Role, problem: fn(&Pod) -> Option<String>) -> Option<String> {
    observed.pods_of(role).find_map(problem)
}

fn following(observed: &Observed) -> Finding {
    if let Some(failure) =
        first(observed, Role::Ingest, |pod| pods::failure(pod).or_else(|| pods::stranded(pod)))
    {
        return Finding::new(Reason::IngestFailed, failure);
    }
    let is_current = observed.ingest.as_ref().is_some_and(|ingest| {
        ingest.status.as_ref().is_some_and(|status| {
            status.observed_generation == ingest.metadata.generation && status.updated_replicas == Some(1)
        })
    });
    let is_terminating = observed.pods_of(Role::Ingest).any(pods::is_terminating);
    match observed.worker.as_ref().filter(|_| is_current && !is_terminating) {
        None => {
            let message = first(observed, Role::Ingest, pods::unscheduled).unwrap_or_else(|| {
                let name = observed.ingest.as_ref().map(ResourceExt::name_any).unwrap_or_default();
                let describe = format!("kubectl describe statefulset/{name} pod/{name}-0");
                format!("The ingest worker is starting. If this lasts, see `{describe}`.")
            });
            Finding::new(Reason::IngestStarting, message)
        }
        Some(Err(error)) => unreachable(error),
        Some(Ok(worker)) => match &worker.problem {
            Some(problem) => Finding::with_fix(Reason::NotFollowing, &problem.cause, &problem.fix),
            None if worker.connected => {
                Finding::new(Reason::Streaming, "Changes are arriving from the primary.")
            }
            None => Finding::new(Reason::NotFollowing, "The ingest worker is connecting to the primary."),
        },
    }
}

/// Returns the finding for `TablesReady`, which is unknown until the worker has read the primary's catalog.
fn tables(observed: &Observed) -> Option<Finding> {
    let worker = observed.ingest_status().filter(|worker| worker.ready || !worker.tables.is_empty())?;
    let (all, summary) = (&worker.tables, tables::describe(&worker.tables));
    let unmatched = worker.unmatched_include.first();
    Some(if tables::count(all, TableState::Failed) > 0 {
        Finding::with_fix(
            Reason::TablesFailed,
            summary,
            "Remove the cause, or exclude the table. The copy is retried.",
        )
    } else if let Some(pattern) = unmatched {
        let cause = format!("{pattern:?} in tables.include matches no table of the primary");
        Finding::with_fix(Reason::UnknownTable, cause, "Write it as schema.table, quoted as in SQL.")
    } else {
        Finding::new(
            if worker.ready && tables::progress(all).is_none() { Reason::Copied } else { Reason::Copying },
            summary,
        )
    })
}

fn nodes(spec: &ReplicaDatabaseSpec, observed: &Observed) -> Finding {
    let (nodes, worker) =
        (Rollout::of(observed.nodes.as_ref(), spec.replicas, "nodes"), observed.ingest_status());
    let count = &nodes.count;
    if nodes.is_complete {
        let tables = worker.map(|worker| tables::describe(&worker.tables)).unwrap_or_default();
        return proxies(spec, observed)
            .unwrap_or_else(|| Finding::new(Reason::Serving, format!("{count} {tables}")));
    }
    let max_lag = spec.settings.max_lag;
    if nodes.ready < spec.replicas
        && worker.is_some_and(|worker| worker.lag_seconds > max_lag.0.as_secs_f64())
    {
        let cause = format!("{count} The replica is more than maxLag ({max_lag}) behind the primary");
        return Finding::with_fix(
            Reason::NodesBehind,
            cause,
            "Wait, give ingest more resources, or raise maxLag.",
        );
    }
    nodes.problem(observed, Role::Node, Reason::NodeFailed, Reason::NodesStarting)
}

fn proxies(spec: &ReplicaDatabaseSpec, observed: &Observed) -> Option<Finding> {
    let proxies = Rollout::of(observed.proxies.as_ref(), spec.proxy.as_ref()?.replicas, "proxies");
    (!proxies.is_complete)
        .then(|| proxies.problem(observed, Role::Proxy, Reason::ProxyFailed, Reason::ProxiesStarting))
}

struct Rollout {
    ready: i32,
    /// A sentence that says how many pods are ready.
    count: String,
    is_complete: bool,
    /// Why pods cannot even be created, such as a quota.
    refusal: Option<String>,
}

impl Rollout {
    fn of(deployment: Option<&Deployment>, wanted: i32, plural: &str) -> Self {
        let status = deployment.and_then(|it| it.status.clone()).unwrap_or_default();
        let is_current = status.observed_generation == deployment.and_then(|it| it.metadata.generation);
        let counts =
            [status.ready_replicas, status.replicas, status.updated_replicas].map(|it| it.unwrap_or(0));
        let mut conditions = status.conditions.into_iter().flatten();
        Self {
            ready: counts[0],
            count: format!("{} of {wanted} {plural} are ready.", counts[0]),
            is_complete: is_current && counts == [wanted; 3],
            refusal: conditions
                .find(|it| it.type_.as_deref() == Some("ReplicaFailure"))
                .and_then(|it| it.message),
        }
    }

    fn problem(self, observed: &Observed, role: Role, failed: Reason, starting: Reason) -> Finding {
        if let Some(failure) = first(observed, role, pods::failure) {
            return Finding::new(failed, failure);
        }
        let detail = first(observed, role, pods::unscheduled)
            .or(self.refusal)
            .or_else(|| first(observed, role, pods::evicted));
        Finding::new(
            starting,
            format!("{} {}", self.count, detail.as_deref().unwrap_or("A rollout is under way.")),
        )
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};
    use tailrace_proto::{ReplicaStatus, TableStatus};

    use super::*;
    use crate::{labels::COMPONENT, resources::ReplicaDatabase};

    /// The finding for a healthy replica of two nodes, after `change`.
    fn finding(change: impl FnOnce(&mut Observed, &mut ReplicaStatus)) -> Finding {
        let workload = |pods: i32| {
            let status = json!({"observedGeneration": 1, "replicas": pods, "updatedReplicas": pods, "readyReplicas": pods});
            json!({"metadata": {"generation": 1}, "status": status})
        };
        let (ingest, nodes) = (from_value(workload(1)).unwrap(), from_value(workload(2)).unwrap());
        let mut observed = Observed { ingest, nodes, proxies: None, pods: Vec::new(), worker: None };
        let mut worker = ReplicaStatus { ready: true, connected: true, ..Default::default() };
        change(&mut observed, &mut worker);
        observed.worker.get_or_insert(Ok(worker));
        let spec = ReplicaDatabase::sample("shop", json!({"replicas": 2})).spec;
        let applied = Applied {
            exception: None,
            credentials: Finding::new(Reason::Current, ""),
            source: String::new(),
        };
        let [ready, ..] = evaluate(Some(&spec), Ok(applied), &observed);
        ready.finding
    }

    #[test]
    fn pods_of_an_earlier_spec_do_not_make_it_ready() {
        assert_eq!(finding(|_, _| ()).reason, Reason::Serving);
        assert_eq!(
            finding(|seen, _| seen.ingest.as_mut().unwrap().metadata.generation = Some(2)).reason,
            Reason::IngestStarting
        );
        assert_eq!(
            finding(|seen, _| seen.nodes.as_mut().unwrap().metadata.generation = Some(2)).reason,
            Reason::NodesStarting
        );
        let old_ingest =
            finding(|seen, _| seen.ingest.as_mut().unwrap().status.as_mut().unwrap().updated_replicas = None);
        assert_eq!(old_ingest.reason, Reason::IngestStarting);
        let old_node = finding(|seen, _| {
            seen.nodes.as_mut().unwrap().status.as_mut().unwrap().updated_replicas = Some(1)
        });
        assert_eq!(old_node.reason, Reason::NodesStarting);
    }

    #[test]
    fn ready_pods_do_not_hide_a_broken_stream() {
        assert_eq!(finding(|_, worker| worker.connected = false).reason, Reason::NotFollowing);
        let silent = finding(|seen, _| seen.worker = Some(Err(tonic::Status::unavailable("refused"))));
        assert_eq!(silent.reason, Reason::IngestUnreachable);
    }

    #[test]
    fn a_failed_table_is_named_and_does_not_stop_the_rest() {
        let table = |name: &str, state: TableState| TableStatus {
            name: name.into(),
            state: state.into(),
            detail: "why".into(),
            ..Default::default()
        };
        let tables = [("a", TableState::Ready), ("b", TableState::Failed), ("c", TableState::Excluded)];
        assert_eq!(
            finding(|_, worker| worker.tables = tables.map(|(name, state)| table(name, state)).into()),
            Finding::new(
                Reason::Serving,
                "2 of 2 nodes are ready. 1 of 2 tables are copied. 1 failed, first b: why"
            )
        );
    }

    #[test]
    fn nodes_that_lag_has_made_unready_are_told_from_starting_ones() {
        for (lag, reason) in [(299.0, Reason::NodesStarting), (301.0, Reason::NodesBehind)] {
            let found = finding(|seen, worker| {
                seen.nodes.as_mut().unwrap().status.as_mut().unwrap().ready_replicas = None;
                worker.lag_seconds = lag;
            });
            assert_eq!(found.reason, reason);
        }
    }

    #[test]
    fn a_crashed_node_is_told_from_a_crashed_ingest() {
        for (role, reason) in [("node", Reason::NodeFailed), ("ingest", Reason::IngestFailed)] {
            let container = json!({"state": {"terminated": {"exitCode": 1, "message": "error: no room"}}});
            let pod = json!({"metadata": {"labels": {COMPONENT: role}}, "status": {"containerStatuses": [container]}});
            let found = finding(|seen, _| {
                seen.nodes.as_mut().unwrap().status.as_mut().unwrap().ready_replicas = Some(1);
                seen.pods.push(from_value(pod).unwrap());
            });
            assert_eq!(found, Finding::new(reason, "no room."));
        }
    }
}
