//! Keeps users' functions from running in the agent, which is a superuser, while it reads users' values. A range
//! type, for one, compares its bounds with a function that may be written in SQL.

use std::cell::Cell;

use pgrx::{pg_sys::Oid, prelude::*};

use super::{functions::code_of, raise};
use crate::process::is_agent;

thread_local! {
    static IS_REFUSED: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work` with users' functions refused. It must catch its errors.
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

/// Refuses a call of a user's function within [`without_users_code`].
pub(crate) fn check_call(function: Oid) {
    if IS_REFUSED.get() && is_watched(function) {
        let code = PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE;
        raise(code, "Tailrace's agent runs no user's function", "Write the function in C.");
    }
}
