//! Raises the refusal, and raises it again if a function has caught it and answered in its own way.

use std::cell::Cell;

use pgrx::{
    pg_guard,
    pg_sys::{self, QueryDesc, ScanDirection, ffi::pg_guard_ffi_boundary},
};

use crate::decode;

thread_local! {
    /// When the last statement that was refused began.
    static REFUSED: Cell<Option<pg_sys::TimestampTz>> = const { Cell::new(None) };
}

static mut NEXT_RUN: pg_sys::ExecutorRun_hook_type = None;

pub(super) unsafe fn install() {
    // SAFETY: the caller is the only thread.
    unsafe {
        NEXT_RUN = pg_sys::ExecutorRun_hook;
        pg_sys::ExecutorRun_hook = Some(run);
    }
}

pub(super) fn refuse() -> ! {
    REFUSED.set(Some(statement()));
    decode::refuse(
        "this node cannot order text, because its machine sorts otherwise than the primary's".into(),
    )
}

pub(super) fn refuse_again() {
    if REFUSED.get() == Some(statement()) {
        refuse();
    }
}

fn statement() -> pg_sys::TimestampTz {
    // SAFETY: it reads this process's global.
    unsafe { pg_sys::GetCurrentStatementStartTimestamp() }
}

#[cfg(not(feature = "pg18"))]
#[pg_guard]
unsafe extern "C-unwind" fn run(
    query: *mut QueryDesc,
    direction: ScanDirection::Type,
    count: u64,
    once: bool,
) {
    // SAFETY: the arguments are PostgreSQL's, and go on unchanged.
    unsafe {
        match NEXT_RUN {
            Some(next) => pg_guard_ffi_boundary(|| next(query, direction, count, once)),
            None => pg_sys::standard_ExecutorRun(query, direction, count, once),
        }
    }
    refuse_again();
}

#[cfg(feature = "pg18")]
#[pg_guard]
unsafe extern "C-unwind" fn run(query: *mut QueryDesc, direction: ScanDirection::Type, count: u64) {
    // SAFETY: the arguments are PostgreSQL's, and go on unchanged.
    unsafe {
        match NEXT_RUN {
            Some(next) => pg_guard_ffi_boundary(|| next(query, direction, count)),
            None => pg_sys::standard_ExecutorRun(query, direction, count),
        }
    }
    refuse_again();
}
