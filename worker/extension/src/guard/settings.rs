//! Settings that clients cannot change. A setting's check hook sees every way of setting it: `SET`, `BEGIN`,
//! `set_config`, a function's `SET` clause, a role's defaults and a connection's options.

use std::ffi::{CStr, c_char, c_int, c_void};

use pgrx::{
    pg_sys::{GucSource, ffi::pg_guard_ffi_boundary},
    prelude::*,
};
use tailrace_model::mirror::AGENT_ROLE;

use crate::process::is_agent;

pub(super) const READ_WRITE: &CStr = c"cannot set transaction read-write mode inside a read-only transaction";
pub(super) const SERIALIZABLE: &CStr = c"cannot use serializable mode on a Tailrace node";
pub(super) const SERIALIZABLE_HINT: &CStr = c"You can use REPEATABLE READ instead.";

static mut CHECK_READ_ONLY: pg_sys::GucBoolCheckHook = None;
static mut CHECK_ISOLATION: pg_sys::GucEnumCheckHook = None;
static mut CHECK_ROLE: pg_sys::GucStringCheckHook = None;
static mut CHECK_SESSION_USER: pg_sys::GucStringCheckHook = None;

pub(super) unsafe fn install() {
    // SAFETY: each setting is taken as the type that PostgreSQL gives it.
    unsafe {
        let read_only = find::<pg_sys::config_bool>(c"transaction_read_only");
        CHECK_READ_ONLY = read_only.check_hook.replace(check_read_only);
        // A reset goes round the check hook.
        read_only.reset_val = true;
        find::<pg_sys::config_bool>(c"default_transaction_read_only").check_hook =
            Some(keep_default_read_only);
        find::<pg_sys::config_bool>(c"in_hot_standby").show_hook = Some(show_on);
        CHECK_ISOLATION =
            find::<pg_sys::config_enum>(c"transaction_isolation").check_hook.replace(check_isolation);
        CHECK_ROLE = find::<pg_sys::config_string>(c"role").check_hook.replace(check_role);
        CHECK_SESSION_USER =
            find::<pg_sys::config_string>(c"session_authorization").check_hook.replace(check_session_user);
        for libraries in [c"session_preload_libraries", c"local_preload_libraries"] {
            find::<pg_sys::config_string>(libraries).check_hook = Some(check_libraries);
        }
    }
}

unsafe fn find<Setting>(name: &CStr) -> &'static mut Setting {
    // SAFETY: PostgreSQL's own settings are statics, and each begins with a `config_generic`.
    unsafe {
        let all = crate::compat::settings();
        let found = all.iter().copied().find(|&setting| CStr::from_ptr((*setting).name) == name);
        &mut *found.expect("every supported PostgreSQL has this setting").cast()
    }
}

/// A parallel worker puts each setting back to its built-in default before it takes its leader's.
fn is_guarded(source: GucSource::Type) -> bool {
    source != GucSource::PGC_S_DEFAULT && !is_agent()
}

/// What a check hook returns to refuse a value.
fn refuse(code: PgSqlErrorCode, message: &'static CStr) -> bool {
    // SAFETY: PostgreSQL only reads the message.
    unsafe {
        pg_sys::GUC_check_errcode(code as c_int);
        pg_sys::GUC_check_errmsg_string = message.as_ptr().cast_mut();
    }
    false
}

type Extra = *mut *mut c_void;
type Check<Value> = Option<unsafe extern "C-unwind" fn(*mut Value, Extra, GucSource::Type) -> bool>;

unsafe fn passes<Value>(
    check: Check<Value>,
    value: *mut Value,
    extra: Extra,
    source: GucSource::Type,
) -> bool {
    // SAFETY: these are the arguments that PostgreSQL meant for this hook.
    check.is_none_or(|check| unsafe { pg_guard_ffi_boundary(|| check(value, extra, source)) })
}

#[pg_guard]
unsafe extern "C-unwind" fn check_read_only(value: *mut bool, extra: Extra, source: GucSource::Type) -> bool {
    // SAFETY: PostgreSQL passes a valid value, and only `install` writes the old hook.
    unsafe {
        if !*value && is_guarded(source) {
            return refuse(PgSqlErrorCode::ERRCODE_READ_ONLY_SQL_TRANSACTION, READ_WRITE);
        }
        passes(CHECK_READ_ONLY, value, extra, source)
    }
}

/// Drivers turn this off as a matter of course, and a standby lets them, to no effect.
#[pg_guard]
unsafe extern "C-unwind" fn keep_default_read_only(
    value: *mut bool,
    _extra: Extra,
    source: GucSource::Type,
) -> bool {
    // SAFETY: PostgreSQL passes a valid value.
    unsafe { *value |= is_guarded(source) };
    true
}

/// libpq's `target_session_attrs` goes by this.
extern "C-unwind" fn show_on() -> *const c_char {
    c"on".as_ptr()
}

#[pg_guard]
unsafe extern "C-unwind" fn check_isolation(
    value: *mut c_int,
    extra: Extra,
    source: GucSource::Type,
) -> bool {
    // SAFETY: PostgreSQL passes a valid value, and only `install` writes the old hook.
    unsafe {
        if *value == pg_sys::XACT_SERIALIZABLE as c_int && is_guarded(source) {
            pg_sys::GUC_check_errhint_string = SERIALIZABLE_HINT.as_ptr().cast_mut();
            return refuse(PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, SERIALIZABLE);
        }
        passes(CHECK_ISOLATION, value, extra, source)
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn check_role(
    value: *mut *mut c_char,
    extra: Extra,
    source: GucSource::Type,
) -> bool {
    // SAFETY: PostgreSQL passes a valid value, and only `install` writes the old hook.
    unsafe { may_become(*value) && passes(CHECK_ROLE, value, extra, source) }
}

#[pg_guard]
unsafe extern "C-unwind" fn check_session_user(
    value: *mut *mut c_char,
    extra: Extra,
    source: GucSource::Type,
) -> bool {
    // SAFETY: PostgreSQL passes a valid value, and only `install` writes the old hook.
    unsafe { may_become(*value) && passes(CHECK_SESSION_USER, value, extra, source) }
}

unsafe fn may_become(role: *const c_char) -> bool {
    role.is_null()
        // SAFETY: a string setting that is not null is a C string.
        || unsafe { CStr::from_ptr(role) }.to_bytes() != AGENT_ROLE.as_bytes()
        || is_agent()
        || refuse(
            PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE,
            c"permission denied to become Tailrace's agent",
        )
}

/// These are `LOAD` by another name. From a role's defaults, the refusal is a warning and the login goes on.
#[pg_guard]
unsafe extern "C-unwind" fn check_libraries(
    value: *mut *mut c_char,
    _extra: Extra,
    _source: GucSource::Type,
) -> bool {
    // SAFETY: a string setting is null or a C string.
    let is_empty = unsafe { (*value).is_null() || **value == 0 };
    is_empty
        || refuse(PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE, c"a Tailrace node preloads no libraries")
}
