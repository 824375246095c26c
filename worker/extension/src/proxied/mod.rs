//! What a node tells the proxy: which position a session has seen, and why it refuses a statement.
//! [`crate::proof`] decides what to refuse, and docs/proxy.md describes the other side.

mod changes;

use std::{
    cell::Cell,
    ffi::{CStr, CString},
};

pub(crate) use changes::{note_catalog_change, report_changed_settings, watch_settings};
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, PgSqlErrorCode, pg_sys};
use tailrace_model::proxy::{self, Reason};

use crate::{
    error::{OrRaise, raise},
    process,
    shared::reader,
};

static PROXIED: GucSetting<bool> = GucSetting::<bool>::new(false);
static CHECKED: GucSetting<bool> = GucSetting::<bool>::new(false);

thread_local! {
    /// The number of the last version whose position the proxy was told.
    static REPORTED: Cell<u64> = const { Cell::new(0) };
}

pub(crate) fn define_settings() {
    for (name, setting) in [(proxy::PROXIED, &PROXIED), (proxy::CHECKED, &CHECKED)] {
        let name = CString::new(name).expect("a setting's name has no zero byte").into_boxed_c_str();
        let (summary, flags) = (c"Set by Tailrace's proxy.", GucFlags::NO_SHOW_ALL);
        GucRegistry::define_bool_guc(Box::leak(name), summary, c"", setting, GucContext::Backend, flags);
    }
}

/// Whether the proxy wants the current statement proved to have the primary's answer.
pub(crate) fn is_checked() -> bool {
    // SAFETY: it is null, or the text of the client's current statement.
    let text = || unsafe { pg_sys::debug_query_string.as_ref().map(|text| CStr::from_ptr(text).to_bytes()) };
    CHECKED.get() && !text().is_some_and(|text| text.starts_with(proxy::OWN_QUERY.as_bytes()))
}

/// Tells the proxy a version's position. It comes before any of the version's rows,
/// so the proxy knows of it whatever becomes of the statement.
pub(crate) fn report_version(number: u64) {
    if !PROXIED.get() {
        return;
    }
    changes::report_catalog();
    if REPORTED.get() != number {
        report(proxy::SHOWN, &reader().snapshot(number).or_raise().lsn.to_string());
        REPORTED.set(number);
    }
    if process::has_one_snapshot() {
        report(proxy::SNAPSHOT, "");
    }
}

/// Tells the proxy if the query reads one row by a unique key.
///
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

/// Sends a ParameterStatus message, which the protocol allows between any two others.
pub(crate) fn report(name: &str, value: &str) {
    if process::is_parallel_worker() {
        return;
    }
    let (body, mut message) = (format!("{name}\0{value}\0"), pg_sys::StringInfoData::default());
    // SAFETY: the buffer is initialized by the first call and freed by the last.
    unsafe {
        pg_sys::pq_beginmessage(&mut message, b'S' as _);
        pg_sys::pq_sendbytes(&mut message, body.as_ptr().cast(), body.len() as i32);
        pg_sys::pq_endmessage(&mut message);
    }
}

/// Refuses the statement, so that the proxy sends it to the primary. The proxy hears of that even if a function
/// catches the error.
pub(crate) fn refuse(reason: Reason) -> ! {
    report(proxy::REFUSED, reason.name());
    let cause = format!("this statement needs the primary, because {}", reason.meaning());
    raise(PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, cause, proxy::REFUSAL_HINT)
}

/// Whether the error came from [`refuse`].
///
/// # Safety
/// Its hint is null or a C string.
pub(crate) unsafe fn is_refusal(error: &pg_sys::ErrorData) -> bool {
    // SAFETY: the caller vouches for the hint.
    !error.hint.is_null()
        && unsafe { CStr::from_ptr(error.hint) }.to_bytes() == proxy::REFUSAL_HINT.as_bytes()
}
