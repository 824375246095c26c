//! Why a pod is not ready, from its status alone.

use std::time::Duration;

use k8s_openapi::{
    api::core::v1::{ContainerStateTerminated, ContainerStatus, Pod},
    apimachinery::pkg::apis::meta::v1::Time,
};
use kube::ResourceExt;

use crate::{labels::Role, resources::has_elapsed};

/// The reasons for which a container waits during a normal start.
const STARTING: [&str; 2] = ["ContainerCreating", "PodInitializing"];

/// Longer than any transient state lasts.
const STUCK_AFTER: Duration = Duration::from_secs(120);

fn is_long_ago(time: &Time) -> bool {
    has_elapsed(Some(time), STUCK_AFTER)
}

pub(super) fn is_terminating(pod: &Pod) -> bool {
    pod.metadata.deletion_timestamp.is_some()
}

pub(super) fn is_running(pod: &Pod) -> bool {
    let mut containers = pod.status.iter().flat_map(|status| status.container_statuses.iter().flatten());
    containers.any(|container| container.state.as_ref().is_some_and(|state| state.running.is_some()))
}

pub(super) fn has_detached(pod: &Pod) -> bool {
    let mut containers = pod.status.iter().flat_map(|status| status.container_statuses.iter().flatten());
    let ours = containers.find(|container| container.name == Role::Detach.name());
    ours.and_then(|ours| ours.state.as_ref()?.terminated.as_ref()).is_some_and(|exit| exit.exit_code == 0)
}

/// Describes a pod that is stuck terminating. A StatefulSet does not replace it until its machine confirms the stop.
pub(super) fn stranded(pod: &Pod) -> Option<String> {
    pod.metadata.deletion_timestamp.as_ref().filter(|deadline| is_long_ago(deadline))?;
    let machine = pod.spec.as_ref()?.node_name.as_ref()?;
    Some(format!(
        "The pod {} does not stop, so its machine may be down. Fix: If {machine} is off for good, delete that Node.",
        pod.name_any()
    ))
}

pub(super) fn evicted(pod: &Pod) -> Option<String> {
    let status = pod.status.as_ref().filter(|status| status.reason.as_deref() == Some("Evicted"))?;
    Some(format!("The pod {} was evicted: {}", pod.name_any(), status.message.as_ref()?))
}

/// Describes why a pod has crashed or cannot start.
pub(super) fn failure(pod: &Pod) -> Option<String> {
    // An evicted pod stays listed long after another has replaced it.
    if is_terminating(pod) || pod.status.as_ref()?.reason.is_some() {
        return None;
    }
    let containers = pod.status.as_ref()?.container_statuses.as_ref()?;
    containers
        .iter()
        .filter(|container| !container.ready)
        .find_map(|container| container_failure(pod, container))
}

/// Describes why a pod is not scheduled. That is normal while a volume or machine is being provisioned.
pub(super) fn unscheduled(pod: &Pod) -> Option<String> {
    let conditions = pod.status.as_ref()?.conditions.as_ref()?;
    let refusal = conditions.iter().find(|found| found.type_ == "PodScheduled" && found.status == "False")?;
    Some(format!("The pod {} is not scheduled: {}", pod.name_any(), refusal.message.as_ref()?))
}

fn container_failure(pod: &Pod, container: &ContainerStatus) -> Option<String> {
    let state = container.state.as_ref()?;
    if let Some(waiting) = &state.waiting
        && let Some(reason) = waiting.reason.as_deref()
        && reason != "CrashLoopBackOff"
        && !STARTING.contains(&reason)
    {
        let message = waiting.message.as_deref().unwrap_or_default();
        return Some(format!("The pod {} cannot start: {reason}: {message}", pod.name_any()));
    }
    if state.running.as_ref().and_then(|running| running.started_at.as_ref()).is_some_and(is_long_ago) {
        return None;
    }
    // The last exit counts while the next attempt runs, or the cause would come and go with each restart.
    let exit = state.terminated.as_ref().or_else(|| container.last_state.as_ref()?.terminated.as_ref())?;
    Some(exit.message.as_deref().and_then(last_error).unwrap_or_else(|| describe_exit(pod, exit)))
}

/// Extracts the worker's final `error: cause` and `Fix: ...` as one line. The rest of its log stays out of the
/// status.
fn last_error(log: &str) -> Option<String> {
    let log = format!("\n{log}");
    let (_, error) = log.rsplit_once("\nerror: ")?;
    let lines = error.lines().map(|line| line.trim().trim_end_matches('.')).filter(|line| !line.is_empty());
    lines.map(|line| format!("{line}.")).reduce(|text, line| format!("{text} {line}"))
}

fn describe_exit(pod: &Pod, exit: &ContainerStateTerminated) -> String {
    let name = pod.name_any();
    let reason = exit.reason.as_deref().unwrap_or("Error");
    format!(
        "The pod {name} exited with code {} ({reason}). See `kubectl logs --previous {name}`.",
        exit.exit_code
    )
}

#[cfg(test)]
mod tests {
    use k8s_openapi::jiff::Timestamp;
    use serde_json::{Value, json};

    use super::*;

    fn failure_of(container: Value) -> Option<String> {
        let pod = json!({"metadata": {"name": "p"}, "status": {"containerStatuses": [container]}});
        failure(&serde_json::from_value(pod).unwrap())
    }

    #[test]
    fn a_crash_gives_the_last_error_and_its_fix() {
        let log = "error: an old one\nINFO starting\nerror: the password is wrong\nFix: Correct it.\n";
        let exit = json!({"terminated": {"exitCode": 1, "message": log}});
        for container in [
            json!({"state": exit}),
            json!({"state": {"waiting": {"reason": "CrashLoopBackOff"}}, "lastState": exit}),
            json!({"state": {"running": {}}, "lastState": exit}),
        ] {
            assert_eq!(failure_of(container).unwrap(), "the password is wrong. Fix: Correct it.");
        }
        assert_eq!(failure_of(json!({"ready": true, "state": {"running": {}}, "lastState": exit})), None);
    }

    #[test]
    fn other_exits_give_their_reason_and_no_log() {
        for log in ["INFO private", "error: ", "error: ."] {
            let exit = json!({"exitCode": 137, "reason": "OOMKilled", "message": log});
            let message = failure_of(json!({"state": {"terminated": exit}})).unwrap();
            assert!(message.contains("137 (OOMKilled)") && !message.contains("private"), "{message}");
        }
    }

    #[test]
    fn an_old_crash_is_forgotten_and_a_pod_that_never_stops_is_not() {
        let (long_ago, now) = ("2020-01-01T00:00:00Z", Timestamp::now().to_string());
        let crashed = |since: &str| {
            failure_of(
                json!({"state": {"running": {"startedAt": since}}, "lastState": {"terminated": {"exitCode": 1}}}),
            )
        };
        assert!(crashed(long_ago).is_none() && crashed(&now).is_some());
        let deleted = |time: &str| {
            let pod = json!({"metadata": {"deletionTimestamp": time}, "spec": {"nodeName": "m1", "containers": []}});
            stranded(&serde_json::from_value(pod).unwrap())
        };
        assert!(deleted(long_ago).unwrap().contains("If m1 is off") && deleted(&now).is_none());
    }

    #[test]
    fn a_missing_image_is_a_failure_and_starting_is_not() {
        let waiting =
            |reason| failure_of(json!({"state": {"waiting": {"reason": reason, "message": "why"}}}));
        assert_eq!(waiting("ErrImagePull").unwrap(), "The pod p cannot start: ErrImagePull: why");
        assert_eq!(waiting("ContainerCreating"), None);
    }
}
