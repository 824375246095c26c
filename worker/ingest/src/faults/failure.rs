//! Why an epoch ends, and what is done about it. [`Failure::recovery`] has the whole policy.

use std::io;

use anyhow::Error;
use tailrace_bucket::Outage;
use tailrace_client::PgError;
use tailrace_model::Problem;
use tailrace_store::StoreError;

use super::{Fault, Gap};

/// A storage error that ends the worker, since trying again would do harm or cannot help.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub(crate) struct Fatal(pub(crate) Problem);

/// What has ended an epoch.
#[derive(Debug)]
pub(crate) enum Failure {
    /// A panic, or a [`Fatal`] error.
    Fatal(Error),
    /// The primary is not the server that the log was last read from, and an epoch has one identity.
    NewIdentity,
    Gap(Gap),
    /// The stream has gone quiet, so the other connections to the primary are likely to hang too.
    PrimarySilent(Problem),
    Primary(PgError),
    WrongDatabase(Problem),
    ObjectStore(Problem),
    DiskFull(Problem),
    Other(Error),
}

pub(crate) enum Recovery {
    /// Begin a new epoch.
    Restart,
    /// Begin a new epoch, and show the fault and its remedy until that one advances.
    Retry(Fault, Problem),
    /// Begin a new epoch with a new slot, and copy every table again.
    CopyAll(Gap),
    /// End the worker.
    Exit(Error),
}

impl Failure {
    /// `is_new` tells whether the replica has no version yet.
    pub(crate) fn recovery(self, is_new: impl FnOnce() -> anyhow::Result<bool>) -> Recovery {
        // No wildcard arm: a new kind has to choose.
        match self {
            Self::Fatal(error) => Recovery::Exit(error),
            Self::NewIdentity => Recovery::Restart,
            Self::Gap(gap) => Recovery::CopyAll(gap),
            Self::PrimarySilent(problem) => Recovery::Retry(Fault::PrimarySilent, problem),
            Self::Primary(error) => {
                // The login worked at the start, so a refused one means that the password is being changed.
                let may_pass = error.is_transient() || error.refused_the_login();
                match if may_pass { Ok(false) } else { is_new() } {
                    Ok(false) => Recovery::Retry(Fault::of_the_primary(&error), error.problem()),
                    Ok(true) => Recovery::Exit(error.into()),
                    Err(unreadable) => Recovery::Exit(unreadable),
                }
            }
            Self::WrongDatabase(problem) => Recovery::Retry(Fault::PrimaryRefused, problem),
            Self::ObjectStore(problem) => Recovery::Retry(Fault::ObjectStoreUnavailable, problem),
            Self::DiskFull(problem) => Recovery::Retry(Fault::DiskFull, problem),
            Self::Other(error) => {
                let fix = "Ingest tries again from its last checkpoint. If this lasts, check its volume.";
                Recovery::Retry(Fault::IngestFailed, Problem::new(format!("{error:#}"), fix))
            }
        }
    }
}

impl From<Gap> for Failure {
    fn from(gap: Gap) -> Self {
        Self::Gap(gap)
    }
}

impl From<PgError> for Failure {
    fn from(error: PgError) -> Self {
        Self::Primary(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Error::from(error).into()
    }
}

/// Classifies an error of the volume or the object store, which has come up through libraries that erase its type.
impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        if error.chain().any(|link| link.is::<Fatal>() || link.is::<tokio::task::JoinError>()) {
            Self::Fatal(error)
        } else if let Some(problem) = outage(&error) {
            Self::ObjectStore(problem)
        } else if let Some(problem) = disk_full(&format!("{error:#}")) {
            Self::DiskFull(problem)
        } else {
            Self::Other(error)
        }
    }
}

/// The problem to show, if this cause says that the disk is full. RocksDB and Parquet pass on only the system's words.
pub(crate) fn disk_full(cause: &str) -> Option<Problem> {
    let is_full =
        ["No space left on device", "Disk quota exceeded"].iter().any(|words| cause.contains(words));
    let fix = "Grow the volume, or free space on it. Ingest then goes on by itself.";
    is_full.then(|| Problem::new(cause, fix))
}

/// What is wrong with the object store, if that is what this error comes from.
pub(crate) fn outage(error: &Error) -> Option<Problem> {
    error.chain().find_map(|link| {
        let error = match link.downcast_ref() {
            Some(StoreError::Io(error)) => error,
            _ => link.downcast_ref()?,
        };
        Outage::of(error).map(|outage| outage.0.clone())
    })
}
