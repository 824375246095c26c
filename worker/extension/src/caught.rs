//! Raises a refusal, and raises it again if a function has caught it and answered in its own way.

use std::{
    cell::RefCell,
    ffi::{c_char, c_int},
};

use pgrx::{
    pg_guard,
    pg_sys::{self, QueryDesc, ScanDirection, ffi::pg_guard_ffi_boundary},
};

use crate::decode;

thread_local! {
    /// When the last statement that was refused began, and the cause.
    static REFUSED: RefCell<Option<(pg_sys::TimestampTz, String)>> = const { RefCell::new(None) };
}

static mut NEXT_PLANNER: pg_sys::planner_hook_type = None;
static mut NEXT_RUN: pg_sys::ExecutorRun_hook_type = None;

/// Called once, in the postmaster.
pub(crate) fn install() {
    // SAFETY: the postmaster has one thread, and no session yet.
    unsafe {
        NEXT_PLANNER = pg_sys::planner_hook;
        pg_sys::planner_hook = Some(planner);
        NEXT_RUN = pg_sys::ExecutorRun_hook;
        pg_sys::ExecutorRun_hook = Some(run);
    }
}

pub(crate) fn refuse(cause: String) -> ! {
    REFUSED.set(Some((statement(), cause.clone())));
    decode::refuse(cause)
}

fn refuse_again() {
    if let Some((_, cause)) = REFUSED.take().filter(|(began, _)| *began == statement()) {
        refuse(cause);
    }
}

fn statement() -> pg_sys::TimestampTz {
    // SAFETY: it reads this process's global.
    unsafe { pg_sys::GetCurrentStatementStartTimestamp() }
}

/// A plan may hold the result of a function that caught a refusal.
#[pg_guard]
unsafe extern "C-unwind" fn planner(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    // SAFETY: the arguments are PostgreSQL's, and go on unchanged.
    let plan = unsafe { crate::planner::pass_on(NEXT_PLANNER, query, text, options, parameters) };
    refuse_again();
    plan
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
