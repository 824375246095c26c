//! Tells the proxy of changes that it cannot see in a statement's text: to the catalog, and to a session's settings.

use std::{cell::Cell, ffi::CStr};

use pgrx::pg_sys::GucStackState;
use tailrace_model::proxy;

use super::{CHECKED, report};
use crate::compat;

thread_local! {
    static HAS_NEW_CATALOG: Cell<bool> = const { Cell::new(false) };
    /// A plan of this process calls a user's function in C. The plan may be kept, so this lasts.
    static RUNS_C: Cell<bool> = const { Cell::new(false) };
}

pub(crate) fn note_catalog_change() {
    HAS_NEW_CATALOG.set(true);
}

/// Tells the proxy if the catalog has changed. Call it once a statement has its plan and its version.
pub(super) fn report_catalog() {
    if HAS_NEW_CATALOG.replace(false) {
        report(proxy::CATALOG, "");
    }
}

/// Has each later commit report the settings that it changed. Code in C can change one unseen by the proof.
pub(crate) fn watch_settings() {
    RUNS_C.set(true);
}

/// Tells the proxy which settings the transaction has changed, if they are watched. Call it before the commit.
pub(crate) fn report_changed_settings() {
    if !RUNS_C.get() || !CHECKED.get() {
        return;
    }
    // SAFETY: no setting is defined meanwhile, and each pointer is to one.
    for setting in unsafe { compat::settings().iter().map(|&setting| &*setting) } {
        // SAFETY: it has a stack only while its transaction has changed it, and null otherwise.
        let state = unsafe { setting.stack.as_ref() }.map(|stack| stack.state);
        if matches!(state, Some(GucStackState::GUC_SET | GucStackState::GUC_SET_LOCAL)) {
            // SAFETY: a setting's name is a C string.
            report(proxy::CHANGED, &unsafe { CStr::from_ptr(setting.name) }.to_string_lossy());
        }
    }
}
