//! This backend's connection to shared memory, and how its errors reach the client.

use std::{
    cell::OnceCell,
    ffi::{CString, OsStr},
    os::unix::ffi::OsStrExt,
    path::Path,
};

use pgrx::{
    GucContext, GucFlags, GucRegistry, GucSetting, PgLogLevel, PgSqlErrorCode, function_name,
    pg_sys::panic::ErrorReport,
};
use tailrace_store::{
    StoreError,
    shared::{Paths, Reader},
};

static SHARED_DIR: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(None);

pub(crate) fn install() {
    GucRegistry::define_string_guc(
        c"tailrace.shared_dir",
        c"The folder that the agent shares with this server.",
        c"",
        &SHARED_DIR,
        GucContext::Postmaster,
        GucFlags::SUPERUSER_ONLY,
    );
}

pub(crate) fn reader() -> &'static Reader {
    thread_local!(static READER: OnceCell<&'static Reader> = const { OnceCell::new() });
    READER.with(|reader| {
        *reader.get_or_init(|| {
            let folder = SHARED_DIR.get().unwrap_or_default();
            let paths = Paths::new(Path::new(OsStr::from_bytes(folder.as_bytes())));
            Box::leak(Box::new(Reader::open(paths, check_interrupts).or_raise()))
        })
    })
}

pub(crate) fn check_interrupts() {
    pgrx::check_for_interrupts!();
}

/// Ends the statement with an error.
pub(crate) fn raise(code: PgSqlErrorCode, cause: impl Into<String>, fix: &str) -> ! {
    ErrorReport::new(code, cause.into(), function_name!()).set_hint(fix.to_owned()).report(PgLogLevel::ERROR);
    unreachable!("an ERROR does not return")
}

pub(crate) trait OrRaise<T> {
    fn or_raise(self) -> T;
}

impl<T> OrRaise<T> for Result<T, StoreError> {
    fn or_raise(self) -> T {
        self.unwrap_or_else(|error| {
            let (code, fix) = match error {
                StoreError::VersionGone | StoreError::IndexGone => {
                    (PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE, "Run the transaction again.")
                }
                StoreError::Fetch(_) => {
                    (PgSqlErrorCode::ERRCODE_IO_ERROR, "Check that the ingest worker runs, and try again.")
                }
                StoreError::Io(_) | StoreError::Shared(_) => {
                    (PgSqlErrorCode::ERRCODE_IO_ERROR, "Check the node's disk, or restart the node.")
                }
                StoreError::NewerFormat { .. } => {
                    (PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, "Upgrade this node.")
                }
                StoreError::Damaged(_)
                | StoreError::Row(_)
                | StoreError::Parquet(_)
                | StoreError::Arrow(_)
                | StoreError::Root(_) => {
                    (PgSqlErrorCode::ERRCODE_DATA_CORRUPTED, "Copy the table again with `tailrace resync`.")
                }
            };
            raise(code, error.to_string(), fix)
        })
    }
}
