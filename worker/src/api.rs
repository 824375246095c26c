//! The replica's API, as the commands use it.

use std::{error::Error, time::Duration};

use anyhow::Result;
use tailrace_model::Problem;
use tailrace_proto::Client;
use tonic::{Code, Response, Status};

use crate::{credentials, failure::split_fix};

const CALL_LIMIT: Duration = Duration::from_secs(20);

pub struct Api {
    address: String,
    client: Client,
}

pub struct ApiError {
    pub problem: Problem,
    pub kind: ErrorKind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ErrorKind {
    Unreachable,
    /// The replica answered that it cannot do this yet.
    NotYet,
    Refused,
}

impl Api {
    pub fn new(address: &str) -> Result<Self> {
        Ok(Self {
            address: address.to_owned(),
            client: tailrace_proto::client(address, credentials::for_client()?)?,
        })
    }

    pub async fn call<T>(
        &mut self,
        call: impl AsyncFnOnce(&mut Client) -> Result<Response<T>, Status>,
    ) -> Result<T, ApiError> {
        match tokio::time::timeout(CALL_LIMIT, call(&mut self.client)).await {
            Ok(outcome) => outcome.map(Response::into_inner).map_err(|status| self.explain(&status)),
            Err(_) => Err(self.unreachable(&format!("no answer in {} s", CALL_LIMIT.as_secs()))),
        }
    }

    fn unreachable(&self, why: &str) -> ApiError {
        self.unreachable_with_fix(
            why,
            "Check that the replica is running, and that --api is its --api-listen address.",
        )
    }

    fn unreachable_with_fix(&self, why: &str, fix: &str) -> ApiError {
        let cause = format!("cannot reach a replica's API at {}: {why}", self.address);
        ApiError { problem: Problem::new(cause, fix), kind: ErrorKind::Unreachable }
    }

    /// Maps a failed call to its remedy, and to a kind that says whether to retry.
    pub fn explain(&self, status: &Status) -> ApiError {
        // Only a failure of the transport has a source.
        if let Some(root) = std::iter::successors(status.source(), |&error| error.source()).last() {
            return match root.downcast_ref::<Problem>() {
                Some(handshake) => self.unreachable_with_fix(&handshake.cause, &handshake.fix),
                None => self.unreachable(&root.to_string()),
            };
        }
        let (cause, own_fix) = split_fix(status.message());
        // No wildcard arm: each code has to choose.
        let (kind, fix) = match status.code() {
            Code::Unimplemented => return self.unreachable("another kind of server answers there"),
            Code::Unauthenticated => (ErrorKind::Refused, credentials::HOW_TO_SET_TOKEN),
            Code::NotFound | Code::InvalidArgument => {
                (ErrorKind::Refused, "Name tables as `tailrace status` does.")
            }
            Code::FailedPrecondition => (ErrorKind::Refused, "Change `tables` in the replica's settings."),
            Code::Unavailable | Code::ResourceExhausted => {
                (ErrorKind::NotYet, "See `tailrace status`, and try again.")
            }
            Code::Ok
            | Code::Cancelled
            | Code::Unknown
            | Code::DeadlineExceeded
            | Code::AlreadyExists
            | Code::PermissionDenied
            | Code::Aborted
            | Code::OutOfRange
            | Code::Internal
            | Code::DataLoss => (ErrorKind::Refused, "See the replica's log."),
        };
        ApiError { problem: Problem::new(cause, own_fix.unwrap_or(fix)), kind }
    }
}
