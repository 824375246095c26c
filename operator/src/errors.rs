//! Why a step of a reconcile failed, and what is done about it.

use kube::core::Status;

use crate::resources::{Finding, Reason};

/// The kinds of failure of a request to the API server.
enum ErrorKind {
    /// The object was changed after it was read.
    Conflict,
    /// The API server or its storage did not serve the request.
    Unavailable,
    /// Validation, a quota, an admission policy or a missing permission.
    Refused,
    NamespaceTerminating,
}

impl ErrorKind {
    fn of(error: &kube::Error) -> Self {
        let kube::Error::Api(status) = error else { return Self::Unavailable };
        let mut causes = status.details.iter().flat_map(|details| &details.causes);
        match status.code {
            _ if status.is_conflict() => Self::Conflict,
            _ if is_from_etcd(status) => Self::Unavailable,
            403 if causes.any(|cause| cause.reason == "NamespaceTerminating") => Self::NamespaceTerminating,
            // A malformed quantity and a webhook that is down both give 500.
            400 | 403 | 422 | 500 => Self::Refused,
            _ => Self::Unavailable,
        }
    }
}

/// The API server passes etcd's errors on with the code 500 and no reason, so only their text marks them.
fn is_from_etcd(status: &Status) -> bool {
    status.message.contains("etcdserver:") || status.message.contains("rpc error:")
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Recovery {
    RetryAtOnce,
    RetryLater,
    /// The resource's status shows the error. `may_pass` says that the same request could succeed later.
    NeedsUser {
        remedy: &'static str,
        may_pass: bool,
    },
}

/// Decides what to do about a failed request.
pub(crate) fn recovery(error: &kube::Error) -> Recovery {
    let remedy = "Undo the change to the spec that led to this, or lift the restriction.";
    // No wildcard arm: a new kind has to choose.
    match ErrorKind::of(error) {
        ErrorKind::Conflict => Recovery::RetryAtOnce,
        ErrorKind::Unavailable => Recovery::RetryLater,
        ErrorKind::Refused => Recovery::NeedsUser { remedy, may_pass: true },
        ErrorKind::NamespaceTerminating => Recovery::NeedsUser { remedy, may_pass: false },
    }
}

/// Why the spec was not applied.
pub(crate) enum ApplyError {
    /// The resource's owner has to correct the spec, or an object that it names.
    Blocked(Finding),
    /// The API server refused a request.
    Refused { finding: Finding, may_pass: bool },
    /// A request failed, and the reconcile is tried again.
    Failed(kube::Error),
}

impl From<kube::Error> for ApplyError {
    fn from(error: kube::Error) -> Self {
        match (recovery(&error), error) {
            (Recovery::NeedsUser { remedy, may_pass }, kube::Error::Api(status)) => {
                let cause = format!("The API server refused: {}", status.message);
                Self::Refused { finding: Finding::with_fix(Reason::Rejected, cause, remedy), may_pass }
            }
            (_, error) => Self::Failed(error),
        }
    }
}

impl ApplyError {
    /// Separates the errors to retry (the outer `Err`) from those to show in the status (the inner one).
    pub fn split<T>(outcome: Result<T, Self>) -> kube::Result<Result<T, Finding>> {
        match outcome {
            Ok(value) => Ok(Ok(value)),
            Err(Self::Blocked(finding) | Self::Refused { finding, .. }) => Ok(Err(finding)),
            Err(Self::Failed(error)) => Err(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn recovery_from(status: Value) -> Recovery {
        recovery(&kube::Error::Api(serde_json::from_value(status).unwrap()))
    }

    #[test]
    fn outages_are_retried_and_refusals_are_shown() {
        assert_eq!(recovery_from(json!({"code": 409, "reason": "Conflict"})), Recovery::RetryAtOnce);
        assert_eq!(recovery_from(json!({"code": 409, "reason": "AlreadyExists"})), Recovery::RetryLater);
        assert_eq!(recovery_from(json!({"code": 503})), Recovery::RetryLater);
        assert_eq!(
            recovery_from(json!({"code": 500, "message": "etcdserver: timeout"})),
            Recovery::RetryLater
        );
        let quota = recovery_from(json!({"code": 403, "message": "exceeded quota"}));
        assert!(matches!(quota, Recovery::NeedsUser { may_pass: true, .. }));
        let terminating = json!({"code": 403, "details": {"causes": [{"reason": "NamespaceTerminating"}]}});
        assert!(matches!(recovery_from(terminating), Recovery::NeedsUser { may_pass: false, .. }));
    }
}
