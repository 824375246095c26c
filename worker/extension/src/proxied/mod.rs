//! What a node does for the proxy: it says which position a session has seen, waits for one, and refuses what the
//! primary might answer differently. docs/proxy.md describes the other side.

mod changes;
mod proof;

use std::{
    cell::Cell,
    ffi::{CStr, CString},
    time::{Duration, Instant},
};

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, PgSqlErrorCode, pg_extern, pg_guard, pg_sys};
pub(crate) use proof::{check_copy, check_relation, check_show};
use tailrace_model::{
    Lsn,
    proxy::{self, Reason},
};
use tailrace_shared::Reached;

use crate::{
    functions::await_position,
    shared::{OrRaise, raise, reader},
};

static PROXIED: GucSetting<bool> = GucSetting::<bool>::new(false);
static CHECKED: GucSetting<bool> = GucSetting::<bool>::new(false);
static mut NEXT_LOG: pg_sys::emit_log_hook_type = None;

thread_local! {
    /// The number of the last version whose position the proxy was told.
    static REPORTED: Cell<u64> = const { Cell::new(0) };
}

pub(crate) fn install() {
    for (name, setting) in [(proxy::PROXIED, &PROXIED), (proxy::CHECKED, &CHECKED)] {
        let name = CString::new(name).expect("a setting's name has no zero byte").into_boxed_c_str();
        let (summary, flags) = (c"Set by Tailrace's proxy.", GucFlags::NO_SHOW_ALL);
        GucRegistry::define_bool_guc(Box::leak(name), summary, c"", setting, GucContext::Backend, flags);
    }
    // SAFETY: the caller is the only thread.
    unsafe {
        NEXT_LOG = pg_sys::emit_log_hook;
        pg_sys::emit_log_hook = Some(keep_refusals_out_of_the_log);
        proof::install();
        changes::install();
    }
}

pub(crate) fn is_checked() -> bool {
    // SAFETY: it is null, or the text of the client's current statement.
    let text = || unsafe { pg_sys::debug_query_string.as_ref().map(|text| CStr::from_ptr(text).to_bytes()) };
    CHECKED.get() && !text().is_some_and(|text| text.starts_with(proxy::OWN_QUERY.as_bytes()))
}

/// Comes before any of the version's rows, so the proxy knows of it whatever becomes of the statement.
pub(crate) fn report_version(number: u64) {
    if !PROXIED.get() {
        return;
    }
    changes::report_catalog();
    if REPORTED.get() != number {
        report(proxy::SHOWN, &reader().snapshot(number).or_raise().lsn.to_string());
        REPORTED.set(number);
    }
    if has_one_snapshot() {
        report(proxy::SNAPSHOT, "");
    }
}

/// # Safety
/// The planner is making the relation's paths.
pub(crate) unsafe fn report_lookup(root: *mut pg_sys::PlannerInfo, rel: *mut pg_sys::RelOptInfo) {
    let none = std::ptr::null_mut();
    // SAFETY: given no conditions, PostgreSQL takes the relation's own.
    let is_lookup = || unsafe {
        (*root).query_level == 1
            && (*root).simple_rel_array_size == 2
            && pg_sys::relation_has_unique_index_for(root, rel, none, none, none)
    };
    if CHECKED.get() && is_lookup() {
        report(proxy::LOOKUP, "");
    }
}

fn has_one_snapshot() -> bool {
    // SAFETY: it reads this process's global.
    unsafe { pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32 }
}

/// A ParameterStatus message, which the protocol allows between any two others.
fn report(name: &str, value: &str) {
    let body = format!("{name}\0{value}\0");
    // SAFETY: the buffer is initialized by the first call and freed by the last.
    unsafe {
        if pg_sys::ParallelWorkerNumber < 0 {
            let mut message = pg_sys::StringInfoData::default();
            pg_sys::pq_beginmessage(&mut message, b'S' as _);
            pg_sys::pq_sendbytes(&mut message, body.as_ptr().cast(), body.len() as i32);
            pg_sys::pq_endmessage(&mut message);
        }
    }
}

/// The report reaches the proxy even if a function catches the error.
fn refuse(reason: Reason) -> ! {
    report(proxy::REFUSED, reason.name());
    let cause = format!("this statement needs the primary, because {}", reason.meaning());
    raise(PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, cause, proxy::REFUSAL_HINT)
}

/// They are routine, and the proxy counts them.
#[pg_guard]
unsafe extern "C-unwind" fn keep_refusals_out_of_the_log(error: *mut pg_sys::ErrorData) {
    // SAFETY: the error is being reported, and its hint is null or a C string.
    unsafe {
        if !(*error).hint.is_null()
            && CStr::from_ptr((*error).hint).to_bytes() == proxy::REFUSAL_HINT.as_bytes()
        {
            (*error).output_to_server = false;
        } else if let Some(next) = NEXT_LOG {
            pg_sys::ffi::pg_guard_ffi_boundary(|| next(error));
        }
    }
}

/// Waits for a position, and returns the one that the node then has.
#[pg_extern]
fn reach(lsn: i64, timeout_ms: i32) -> i64 {
    let deadline = Instant::now() + Duration::from_millis(timeout_ms.max(0) as u64);
    await_position(Reached::Visible, Lsn(lsn as u64), deadline);
    reader().control().reached(Reached::Visible).0 as i64
}
