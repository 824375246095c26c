//! Keeps clients out until the node can answer, as a standby does until it is consistent.

use std::time::Duration;

use pgrx::{PgSqlErrorCode, ereport, pg_sys};

use crate::shared;

/// Ends a client's session if the node is not ready. Call it once the password has been checked.
pub(crate) fn refuse_until_ready(is_authenticated: bool) {
    // Only the agent can reach the Unix socket, which has no port.
    // SAFETY: the function takes no argument.
    let is_agent = unsafe { pgrx::direct_function_call_as_datum(pg_sys::inet_server_port, &[]) }.is_none();
    // Until the catalog is in, every password is wrong, so a login that began before then fails for this reason.
    // SAFETY: both only read the clock and this process's globals.
    let began = Duration::from_micros(
        unsafe { pg_sys::GetCurrentTimestamp() - pg_sys::MyStartTimestamp }.max(0) as u64,
    );
    let was_early = |ready_for| !is_authenticated && ready_for <= began;
    if !is_agent && shared::reader().control().ready_for().is_none_or(was_early) {
        ereport!(
            FATAL,
            PgSqlErrorCode::ERRCODE_CANNOT_CONNECT_NOW,
            "the replica is starting up",
            "It is copying tables or catching up. `tailrace status` shows its progress."
        );
    }
}
