//! What kind of process this is, and the state of its session.

use pgrx::pg_sys;
use tailrace_model::mirror::NODE_OIDS;

/// Whether this is one of the agent's sessions. It goes by who logged in, which `SET ROLE` and
/// `SET SESSION AUTHORIZATION` do not change. So it is false until the login is complete.
pub(crate) fn is_agent() -> bool {
    // SAFETY: it reads this process's globals. `MyProc` is null in the postmaster, and valid elsewhere.
    let (is_single_user, own) = unsafe { (!pg_sys::IsPostmasterEnvironment, pg_sys::MyProc.as_ref()) };
    // The agent's is the only role among a node's own objects.
    is_single_user || own.is_some_and(|own| NODE_OIDS.contains(&own.roleId.to_u32()))
}

pub(crate) fn is_parallel_worker() -> bool {
    // SAFETY: it reads this process's global.
    unsafe { pg_sys::ParallelWorkerNumber >= 0 }
}

/// Whether all statements of the transaction share one snapshot, as under REPEATABLE READ.
pub(crate) fn has_one_snapshot() -> bool {
    // SAFETY: it reads this process's global.
    unsafe { pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32 }
}

/// When the client's current statement began.
pub(crate) fn statement_start() -> pg_sys::TimestampTz {
    // SAFETY: it reads this process's global.
    unsafe { pg_sys::GetCurrentStatementStartTimestamp() }
}

pub(crate) fn database_is_utf8() -> bool {
    // SAFETY: it reads this process's global.
    unsafe { pg_sys::GetDatabaseEncoding() == pg_sys::pg_enc::PG_UTF8 as i32 }
}
