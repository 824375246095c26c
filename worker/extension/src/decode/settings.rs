//! Input functions depend on the session's settings. Stored values must not.

use std::ffi::{CStr, c_char};

use pgrx::pg_sys;

/// The forms that a table's columns have.
#[derive(Clone, Copy)]
pub(super) struct Needs {
    pub(super) sent: bool,
    pub(super) printed: bool,
}

/// Runs `decode` with the settings under which the primary wrote the values.
/// If it raises an error, the transaction's abort restores the session's.
pub(super) unsafe fn as_on_primary<T>(needs: Needs, decode: impl FnOnce() -> T) -> T {
    // SAFETY: the level of settings is ended here, or else by the abort.
    unsafe {
        // Receive functions convert from the client's encoding.
        let converts = needs.sent && pg_sys::pg_get_client_encoding() != pg_sys::GetDatabaseEncoding();
        if !needs.printed && !converts {
            return decode();
        }
        let level = pg_sys::NewGUCNestLevel();
        if converts {
            set(c"client_encoding", pg_sys::GetDatabaseEncodingName());
        }
        if needs.printed {
            set(c"xmloption", c"content".as_ptr());
            set(c"search_path", c"pg_catalog".as_ptr());
            set(c"lc_monetary", c"C".as_ptr());
            set(c"array_nulls", c"on".as_ptr());
        }
        let decoded = decode();
        pg_sys::AtEOXact_GUC(true, level);
        decoded
    }
}

/// Lasts until the current nesting level of settings ends.
pub(super) unsafe fn set(name: &CStr, value: *const c_char) {
    let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
    let action = pg_sys::GucAction::GUC_ACTION_SAVE;
    // SAFETY: both are C strings, which PostgreSQL copies.
    unsafe { pg_sys::set_config_option(name.as_ptr(), value, context, source, action, true, 0, false) };
}
