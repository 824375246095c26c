//! Keeps users' functions from running in the agent, which is a superuser, while it reads users' values. A range
//! type, for one, compares its bounds with a function that may be written in SQL.

use std::cell::Cell;

use pgrx::{
    pg_sys::{FmgrHookEventType, Oid, ffi::pg_guard_ffi_boundary},
    prelude::*,
};

use super::{functions::code_of, is_agent, raise};

thread_local! {
    static IS_REFUSED: Cell<bool> = const { Cell::new(false) };
}

static mut NEXT_CALL: pg_sys::fmgr_hook_type = None;

pub(super) unsafe fn install() {
    // SAFETY: the caller is the only thread.
    unsafe {
        NEXT_CALL = pg_sys::fmgr_hook;
        pg_sys::fmgr_hook = Some(call);
    }
}

/// `work` must catch its errors.
pub(crate) fn without_users_code<T>(work: impl FnOnce() -> T) -> T {
    IS_REFUSED.set(true);
    let result = work();
    IS_REFUSED.set(false);
    result
}

/// Whether PostgreSQL is to report the calls of a function. Only a superuser can create one in C.
pub(super) fn is_watched(function: Oid) -> bool {
    is_agent() && function.to_u32() >= pg_sys::FirstNormalObjectId && code_of(function).is_none()
}

#[pg_guard]
unsafe extern "C-unwind" fn call(
    event: FmgrHookEventType::Type,
    function: *mut pg_sys::FmgrInfo,
    state: *mut pg_sys::Datum,
) {
    // SAFETY: the arguments are PostgreSQL's, and go on unchanged.
    unsafe {
        if event == FmgrHookEventType::FHET_START && IS_REFUSED.get() && is_watched((*function).fn_oid) {
            let code = PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE;
            raise(code, "Tailrace's agent runs no user's function", "Write the function in C.");
        }
        if let Some(next) = NEXT_CALL {
            pg_guard_ffi_boundary(|| next(event, function, state));
        }
    }
}
