//! Keeps clients out until the node can answer, as a standby does until it is consistent.

use std::{ffi::c_int, time::Duration};

use pgrx::{PgSqlErrorCode, ereport, pg_guard, pg_sys};

use crate::shared;

type Hook = Option<unsafe extern "C-unwind" fn(*mut pg_sys::Port, c_int)>;

unsafe extern "C" {
    static mut ClientAuthentication_hook: Hook;
}
static mut NEXT: Hook = None;

pub(crate) fn install() {
    // SAFETY: the postmaster has one thread, and no session yet.
    unsafe {
        NEXT = ClientAuthentication_hook;
        ClientAuthentication_hook = Some(authenticated);
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn authenticated(port: *mut pg_sys::Port, status: c_int) {
    // Only the agent can reach the Unix socket, which has no port.
    // SAFETY: the function takes no argument.
    let is_agent = unsafe { pgrx::direct_function_call_as_datum(pg_sys::inet_server_port, &[]) }.is_none();
    // Until the catalog is in, every password is wrong, so a login that began before then fails for this reason.
    // SAFETY: both only read the clock and this process's globals.
    let began = Duration::from_micros(
        unsafe { pg_sys::GetCurrentTimestamp() - pg_sys::MyStartTimestamp }.max(0) as u64,
    );
    let was_early = |ready_for| status != pg_sys::STATUS_OK as c_int && ready_for <= began;
    if !is_agent && shared::reader().control().ready_for().is_none_or(was_early) {
        ereport!(
            FATAL,
            PgSqlErrorCode::ERRCODE_CANNOT_CONNECT_NOW,
            "the replica is starting up",
            "It is copying tables or catching up. `tailrace status` shows its progress."
        );
    }
    // SAFETY: only `install` writes it.
    if let Some(next) = unsafe { NEXT } {
        // SAFETY: the arguments are PostgreSQL's, and go on unchanged.
        unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| next(port, status)) };
    }
}
