//! Makes a node behave as a hot standby for everyone but its agent, superusers included.
//!
//! Three layers. Every transaction is read-only and cannot be made otherwise (`settings`), so PostgreSQL
//! refuses writes and DDL by itself. What it allows a read-only transaction but not a standby is refused by
//! name (`statements`, `functions`). Whatever still gets a transaction id cannot commit (here).

mod functions;
mod missing;
mod settings;
mod statements;
mod users_code;

pub(crate) use functions::{check_access, check_lookup};
pub(crate) use missing::explain_failed_lookup;
use pgrx::{pg_sys::panic::ErrorReport, prelude::*};
pub(crate) use statements::{check_range_table, check_utility};
pub(crate) use users_code::{check_call, without_users_code};

use crate::process;

/// # Safety
/// Call it once, in the postmaster.
pub(crate) unsafe fn install() {
    // SAFETY: no session exists yet.
    unsafe { settings::install() };
    statements::define_settings();
    functions::find_refused_builtins();
}

/// Refuses to commit a client's transaction that has a transaction id.
pub(crate) fn refuse_to_commit_writes() {
    // SAFETY: it reads this process's global.
    let has_written = unsafe { pg_sys::GetTopTransactionIdIfAny() } != pg_sys::InvalidTransactionId;
    if has_written && !process::is_agent() {
        Refusal::Write.raise("a write");
    }
}

#[derive(Clone, Copy)]
enum Refusal {
    Write,
    ServerAccess,
    LargeObjects,
    Transactions,
}

impl Refusal {
    fn raise(self, what: &str) {
        let (code, message) = match self {
            Self::Write => (
                PgSqlErrorCode::ERRCODE_READ_ONLY_SQL_TRANSACTION,
                format!("cannot execute {what} in a read-only transaction"),
            ),
            Self::ServerAccess => (
                PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE,
                format!("cannot execute {what}: a Tailrace node's files and programs are closed to clients"),
            ),
            Self::LargeObjects => (
                PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED,
                format!("cannot execute {what}: large objects are not replicated"),
            ),
            Self::Transactions => (
                PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED,
                format!("cannot execute {what}: a Tailrace node does not have the primary's transaction ids"),
            ),
        };
        raise(code, message, "Run it on the primary.");
    }
}

fn raise(code: PgSqlErrorCode, message: impl Into<String>, hint: &str) {
    ErrorReport::new(code, message.into(), "guard").set_hint(hint).report(PgLogLevel::ERROR);
}
