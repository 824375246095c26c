//! Input functions depend on the session's settings. Stored values must not.

use std::{
    ffi::{CStr, CString},
    ptr,
};

use pgrx::pg_sys;

use crate::error;

/// The forms that a table's columns have.
#[derive(Clone, Copy)]
pub(super) struct Needs {
    pub(super) binary: bool,
    pub(super) text: bool,
}

/// Runs `decode` with the settings under which the primary wrote the values.
/// If it raises an error, the transaction's abort restores the session's.
pub(super) fn as_on_primary<T>(needs: Needs, decode: impl FnOnce() -> T) -> T {
    // Receive functions convert from the client's encoding.
    // SAFETY: both read this process's globals.
    let converts =
        needs.binary && unsafe { pg_sys::pg_get_client_encoding() != pg_sys::GetDatabaseEncoding() };
    if !needs.text && !converts {
        return decode();
    }
    // SAFETY: the level of settings is ended below, or else by the abort.
    let level = unsafe { pg_sys::NewGUCNestLevel() };
    if converts {
        // SAFETY: the encoding's name is a constant C string.
        set(c"client_encoding", Some(unsafe { CStr::from_ptr(pg_sys::GetDatabaseEncodingName()) }));
    }
    if needs.text {
        ensure(c"search_path", c"pg_catalog");
        ensure(c"lc_monetary", c"C");
        ensure(c"quote_all_identifiers", c"off");
    }
    let decoded = decode();
    // SAFETY: it ends the level that was begun above.
    unsafe { pg_sys::AtEOXact_GUC(true, level) };
    decoded
}

/// What `RESET` would give, unless there is no such setting.
pub(super) fn default_of(name: &CStr) -> Option<CString> {
    // SAFETY: the name is a C string, and so is a value that is not null.
    unsafe {
        let flags = pg_sys::GetConfigOptionFlags(name.as_ptr(), true);
        if flags & pg_sys::GUC_CUSTOM_PLACEHOLDER as i32 != 0 {
            return Some(CString::default());
        }
        pg_sys::GetConfigOption(name.as_ptr(), true, false).as_ref()?;
        Some(
            pg_sys::GetConfigOptionResetString(name.as_ptr())
                .as_ref()
                .map_or(c"", |it| CStr::from_ptr(it))
                .into(),
        )
    }
}

/// The settings that any user may change, of the extensions that this session has loaded.
pub(super) struct OfExtensions(Vec<*mut pg_sys::config_generic>);

impl OfExtensions {
    pub(super) fn now() -> Self {
        // SAFETY: each setting has a name, and only a placeholder is ever freed.
        unsafe {
            let is_extensions = |it: &&*mut pg_sys::config_generic| {
                let (it, name) = (&***it, CStr::from_ptr((***it).name).to_bytes());
                it.context == pg_sys::GucContext::PGC_USERSET
                    && it.flags & pg_sys::GUC_CUSTOM_PLACEHOLDER as i32 == 0
                    && name.contains(&b'.')
                    && !name.starts_with(b"tailrace")
            };
            Self(crate::compat::settings().iter().filter(is_extensions).copied().collect())
        }
    }

    /// Gives each the database's value, as [`set`] does.
    pub(super) fn reset(&self) {
        const DATABASE: pg_sys::GucSource::Type = pg_sys::GucSource::PGC_S_DATABASE;
        for &setting in &self.0 {
            // SAFETY: a setting that is no placeholder lasts as long as the process, and so does its name.
            let (name, source, reset_source) =
                unsafe { (CStr::from_ptr((*setting).name), (*setting).source, (*setting).reset_source) };
            if reset_source > DATABASE {
                error::refuse(format!("the session has its own default for {}", name.to_string_lossy()));
            } else if source > DATABASE {
                set(name, None);
            }
        }
    }
}

/// As [`set`], unless it has that value already. Some settings are slow to assign.
pub(super) fn ensure(name: &CStr, value: &CStr) {
    // SAFETY: the name is a C string, and so is a value that is not null.
    let current =
        unsafe { pg_sys::GetConfigOption(name.as_ptr(), true, false).as_ref().map(|it| CStr::from_ptr(it)) };
    if current != Some(value) {
        set(name, Some(value));
    }
}

/// Sets or resets a setting until the current nesting level of settings ends.
fn set(name: &CStr, value: Option<&CStr>) {
    let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
    let (value, action) = (value.map_or(ptr::null(), CStr::as_ptr), pg_sys::GucAction::GUC_ACTION_SAVE);
    // SAFETY: the name is a C string, and the value is one or null. PostgreSQL copies both.
    unsafe { pg_sys::set_config_option(name.as_ptr(), value, context, source, action, true, 0, false) };
}
