//! Tells the proxy of changes that it cannot see in a statement's text: to the catalog, and to a session's settings.

use std::{
    cell::Cell,
    ffi::{CStr, c_int, c_void},
};

use pgrx::{
    pg_guard,
    pg_sys::{self, GucStackState, SysCacheIdentifier},
};
use tailrace_model::proxy;

use super::{CHECKED, report};
use crate::compat;

thread_local! {
    static HAS_NEW_CATALOG: Cell<bool> = const { Cell::new(false) };
    /// A plan of this process calls a user's function in C. The plan may be kept, so this lasts.
    static RUNS_C: Cell<bool> = const { Cell::new(false) };
}

pub(super) unsafe fn install() {
    use SysCacheIdentifier::{AUTHMEMROLEMEM, NAMESPACEOID, OPEROID, PROCOID, TYPEOID};
    // SAFETY: the caller is the only thread, and the callbacks stay loaded.
    unsafe {
        pg_sys::CacheRegisterRelcacheCallback(Some(relation_changed), 0.into());
        for cache in [AUTHMEMROLEMEM, NAMESPACEOID, OPEROID, PROCOID, TYPEOID] {
            pg_sys::CacheRegisterSyscacheCallback(cache as c_int, Some(object_changed), 0.into());
        }
        pg_sys::RegisterXactCallback(Some(report_settings), std::ptr::null_mut());
    }
}

extern "C-unwind" fn relation_changed(_: pg_sys::Datum, _: pg_sys::Oid) {
    HAS_NEW_CATALOG.set(true);
}

extern "C-unwind" fn object_changed(_: pg_sys::Datum, _: c_int, _: u32) {
    HAS_NEW_CATALOG.set(true);
}

/// Call it once a statement has its plan and its version.
pub(super) fn report_catalog() {
    if HAS_NEW_CATALOG.replace(false) {
        report(proxy::CATALOG, "");
    }
}

/// Code in C can change a setting without a query that the proof would see.
pub(super) fn watch_settings() {
    RUNS_C.set(true);
}

#[pg_guard]
unsafe extern "C-unwind" fn report_settings(event: pg_sys::XactEvent::Type, _data: *mut c_void) {
    if event != pg_sys::XactEvent::XACT_EVENT_PRE_COMMIT || !RUNS_C.get() || !CHECKED.get() {
        return;
    }
    // SAFETY: no setting is added meanwhile. One has a stack only while its transaction has changed it.
    unsafe {
        for &setting in compat::settings() {
            let state = (*setting).stack.as_ref().map(|stack| stack.state);
            if matches!(state, Some(GucStackState::GUC_SET | GucStackState::GUC_SET_LOCAL)) {
                report(proxy::CHANGED, &CStr::from_ptr((*setting).name).to_string_lossy());
            }
        }
    }
}
