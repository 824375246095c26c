//! The hooks that belong to no one phase of a statement.

use std::ffi::{c_int, c_void};

use pgrx::{
    pg_guard,
    pg_sys::{self, Datum, FmgrHookEventType, ObjectAccessType, Oid},
};

use crate::{guard, login::refuse_until_ready, primary_settings, proxied};

#[pg_guard]
pub(super) unsafe extern "C-unwind" fn login(port: *mut pg_sys::Port, status: c_int) {
    refuse_until_ready(status == pg_sys::STATUS_OK as c_int);
    // SAFETY: the arguments are PostgreSQL's, and go on unchanged.
    unsafe { previous!(login(port, status)) };
}

/// Sees each function that a statement is about to call, and each object that is created.
#[pg_guard]
pub(super) unsafe extern "C-unwind" fn object_access(
    access: ObjectAccessType::Type,
    class: Oid,
    object: Oid,
    part: c_int,
    argument: *mut c_void,
) {
    guard::check_access(access, object);
    // SAFETY: the arguments are PostgreSQL's, and go on unchanged.
    unsafe { previous!(object_access(access, class, object, part, argument)) };
}

/// Sees each function that is not built in before it is first called. If the answer is true, the function is not
/// inlined, and its calls go through [`function_call`].
#[pg_guard]
pub(super) unsafe extern "C-unwind" fn function_lookup(function: Oid) -> bool {
    guard::check_lookup(function)
        || primary_settings::must_not_inline(function)
        // SAFETY: the argument is PostgreSQL's, and goes on unchanged.
        || unsafe { previous!(function_lookup(function), false) }
}

#[pg_guard]
pub(super) unsafe extern "C-unwind" fn function_call(
    event: FmgrHookEventType::Type,
    function: *mut pg_sys::FmgrInfo,
    state: *mut Datum,
) {
    if event == FmgrHookEventType::FHET_START {
        // SAFETY: PostgreSQL passes the function that it is about to call.
        guard::check_call(unsafe { (*function).fn_oid });
    }
    // SAFETY: the arguments are PostgreSQL's, and go on unchanged.
    unsafe { previous!(function_call(event, function, state)) };
}

#[pg_guard]
pub(super) unsafe extern "C-unwind" fn log(error: *mut pg_sys::ErrorData) {
    // SAFETY: PostgreSQL passes the error that it is reporting, in the memory context of its texts.
    unsafe {
        if proxied::is_refusal(&*error) {
            // These are routine, and the proxy counts them.
            (*error).output_to_server = false;
        } else {
            guard::explain_failed_lookup(&mut *error);
            previous!(log(error));
        }
    }
}

pub(super) extern "C-unwind" fn relation_changed(_argument: Datum, _relation: Oid) {
    proxied::note_catalog_change();
}

pub(super) extern "C-unwind" fn object_changed(_argument: Datum, _cache: c_int, _hash: u32) {
    proxied::note_catalog_change();
}
