//! Input functions depend on the session's settings. Stored values must not.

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
    unsafe {
        // Receive functions convert from the client's encoding, and `xml` asks `xmloption`.
        let converts = needs.sent && pg_sys::pg_get_client_encoding() != pg_sys::GetDatabaseEncoding();
        let strict_xml = needs.sent && xmloption == pg_sys::XmlOptionType::XMLOPTION_DOCUMENT as i32;
        if !needs.printed && !converts && !strict_xml {
            return decode();
        }
        let level = pg_sys::NewGUCNestLevel();
        let set = |name: &std::ffi::CStr, value| {
            let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
            let action = pg_sys::GucAction::GUC_ACTION_SAVE;
            pg_sys::set_config_option(name.as_ptr(), value, context, source, action, true, 0, false);
        };
        if converts {
            set(c"client_encoding", pg_sys::GetDatabaseEncodingName());
        }
        set(c"xmloption", c"content".as_ptr());
        if needs.printed {
            set(c"search_path", c"pg_catalog".as_ptr());
            set(c"lc_monetary", c"C".as_ptr());
            set(c"array_nulls", c"on".as_ptr());
        }
        let decoded = decode();
        pg_sys::AtEOXact_GUC(true, level);
        decoded
    }
}

unsafe extern "C" {
    static xmloption: std::ffi::c_int;
}
