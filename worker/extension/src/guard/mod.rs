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

use std::{ffi::c_void, ptr::null_mut};

pub(crate) use functions::{C_LANGUAGE, INTERNAL_LANGUAGE, cached_texts, with_cached_row};
use pgrx::{pg_sys::panic::ErrorReport, prelude::*};
use tailrace_model::mirror::NODE_OIDS;
pub(crate) use users_code::without_users_code;

/// Called once, in the postmaster.
pub(crate) fn install() {
    // SAFETY: no session exists yet, and the callback stays loaded for the life of the process.
    unsafe {
        settings::install();
        statements::install();
        functions::install();
        missing::install();
        users_code::install();
        pg_sys::RegisterXactCallback(Some(refuse_to_commit_writes), null_mut());
    }
}

/// Goes by who logged in, which `SET ROLE` and `SET SESSION AUTHORIZATION` do not change. So it is false until
/// the login is complete. The agent's is the only role among a node's own objects.
pub(crate) fn is_agent() -> bool {
    // SAFETY: it reads this process's globals. The postmaster has no `MyProc`.
    unsafe {
        !pg_sys::IsPostmasterEnvironment
            || pg_sys::MyProc.as_ref().is_some_and(|own| NODE_OIDS.contains(&own.roleId.to_u32()))
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn refuse_to_commit_writes(event: pg_sys::XactEvent::Type, _data: *mut c_void) {
    // SAFETY: a transaction is open until its commit.
    let wrote = || unsafe { pg_sys::GetTopTransactionIdIfAny() } != pg_sys::InvalidTransactionId;
    if event == pg_sys::XactEvent::XACT_EVENT_PRE_COMMIT && wrote() && !is_agent() {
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
