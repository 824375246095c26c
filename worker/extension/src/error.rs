//! How errors reach the client.

use std::os::unix::process::parent_id;

use pgrx::{
    PgLogLevel, PgSqlErrorCode, function_name,
    pg_sys::{self, panic::ErrorReport},
};
use tailrace_shared::{Refusal, SharedError};
use tailrace_store::StoreError;

/// Ends the statement with an error.
pub(crate) fn raise(code: PgSqlErrorCode, cause: impl Into<String>, fix: &str) -> ! {
    ErrorReport::new(code, cause.into(), function_name!()).set_hint(fix.to_owned()).report(PgLogLevel::ERROR);
    unreachable!("an ERROR does not return")
}

/// Ends a statement that a node cannot answer exactly.
pub(crate) fn refuse(cause: String) -> ! {
    raise(PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, cause, "Run it on the primary.")
}

fn code_and_fix(refusal: &Refusal) -> (PgSqlErrorCode, &'static str) {
    use PgSqlErrorCode::{
        ERRCODE_DATA_CORRUPTED, ERRCODE_IO_ERROR, ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
        ERRCODE_SNAPSHOT_TOO_OLD,
    };
    match refusal {
        Refusal::TooOld => (ERRCODE_SNAPSHOT_TOO_OLD, "Run the transaction again, or raise maxSnapshotAge."),
        Refusal::LeaseRanOut => {
            (ERRCODE_SNAPSHOT_TOO_OLD, "Run the transaction again, or raise leaseDuration.")
        }
        Refusal::Damaged { .. } => (
            ERRCODE_DATA_CORRUPTED,
            "Ingest checks the file, and copies its table or repairs its graph. Try again once `tailrace status` shows it ready.",
        ),
        Refusal::CannotFetch(_) => (
            ERRCODE_IO_ERROR,
            "Check the ingest worker, any object store and the node's disk, and try again.",
        ),
        Refusal::AgentSilent => {
            (ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, "Use another node. If this lasts, restart this one.")
        }
        Refusal::Stale => (
            ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            "Check that the ingest worker runs and can be reached.",
        ),
    }
}

/// A busy backend does not notice that the postmaster was killed, and the agent empties the folder under it.
fn has_outlived_postmaster() -> bool {
    // SAFETY: both are set before a backend runs anything, and never again.
    let postmaster = unsafe { pg_sys::IsUnderPostmaster.then_some(pg_sys::PostmasterPid) };
    postmaster.is_some_and(|pid| pid.cast_unsigned() != parent_id())
}

/// Turns a storage error into PostgreSQL's, with a SQLSTATE and a remedy.
pub(crate) trait OrRaise<T> {
    fn or_raise(self) -> T;
}

impl<T, E: Into<SharedError>> OrRaise<T> for Result<T, E> {
    fn or_raise(self) -> T {
        self.unwrap_or_else(|error| {
            if has_outlived_postmaster() {
                let cause = "this node's postmaster has ended";
                raise(PgSqlErrorCode::ERRCODE_ADMIN_SHUTDOWN, cause, "Connect again.");
            }
            let error = error.into();
            let (code, fix) = match error {
                SharedError::VersionGone => (
                    PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE,
                    "Its commits kept new ones out of the cache. Run the transaction again, or raise tableIdCacheSize.",
                ),
                SharedError::IndexGone => {
                    (PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE, "Run the transaction again.")
                }
                SharedError::Refused(ref refusal) => code_and_fix(refusal),
                SharedError::Store(StoreError::Io(_)) | SharedError::Lmdb(_) => {
                    (PgSqlErrorCode::ERRCODE_IO_ERROR, "Check the node's disk, or restart the node.")
                }
                SharedError::Store(StoreError::NewerFormat { .. }) => {
                    (PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, "Upgrade this node.")
                }
                SharedError::Store(StoreError::Damaged(_)
                | StoreError::Row(_)
                | StoreError::Parquet(_)
                | StoreError::Arrow(_)
                | StoreError::Manifest(_)) => {
                    (PgSqlErrorCode::ERRCODE_DATA_CORRUPTED, "Copy the table again with `tailrace resync`.")
                }
            };
            raise(code, error.to_string(), fix)
        })
    }
}
