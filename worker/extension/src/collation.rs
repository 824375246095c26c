//! Which collations compare text as its bytes compare.

use std::{ffi::CStr, ptr, sync::OnceLock};

use pgrx::pg_sys::{self, Oid};

use crate::{compat, refused_order};

/// Also true for no collation, which is what other types have.
pub(crate) unsafe fn equates_by_bytes(collation: Oid) -> bool {
    // SAFETY: it only looks in the catalog.
    collation == pg_sys::InvalidOid || unsafe { pg_sys::get_collation_isdeterministic(collation) }
}

pub(crate) unsafe fn sorts_by_bytes(collation: Oid) -> bool {
    // An error on the way would poison a `LazyLock` for the rest of the session.
    static DEFAULT_IS_C_UTF8: OnceLock<bool> = OnceLock::new();
    // SAFETY: a query is being planned or run, so the session has its database.
    let default_is_c_utf8 = || *DEFAULT_IS_C_UTF8.get_or_init(|| unsafe { default_collation_is_c_utf8() });
    // SAFETY: the collation is from a query's expression, so it exists.
    let is_c = unsafe { compat::collates_as_c(collation) };
    is_c || (collation == pg_sys::DEFAULT_COLLATION_OID && default_is_c_utf8() && !refused_order::is_on())
}

/// From glibc 2.35 on, `C.UTF-8` is defined to sort by bytes.
unsafe fn default_collation_is_c_utf8() -> bool {
    // SAFETY: both calls give C strings, which are copied before the locale can change.
    unsafe {
        let locale =
            CStr::from_ptr(libc::setlocale(libc::LC_COLLATE, ptr::null())).to_bytes().to_ascii_lowercase();
        let glibc = CStr::from_ptr(libc::gnu_get_libc_version()).to_string_lossy();
        let glibc: Vec<u32> = glibc.split('.').map_while(|number| number.parse().ok()).collect();
        compat::default_collation_is_libc()
            && matches!(&locale[..], b"c.utf-8" | b"c.utf8")
            && glibc >= vec![2, 35]
    }
}
