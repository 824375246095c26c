//! Which collations compare text as its bytes compare.

use std::{ffi::CStr, ptr, sync::OnceLock};

use pgrx::pg_sys::{self, Oid};

use crate::{compat, refused_order, syscache};

/// Whether texts are equal only if their bytes are. That is also true for no collation, which other types have.
pub(crate) fn equates_by_bytes(collation: Oid) -> bool {
    collation == pg_sys::InvalidOid || syscache::is_deterministic(collation)
}

/// Whether texts sort as their bytes do.
pub(crate) fn sorts_by_bytes(collation: Oid) -> bool {
    // An error on the way would poison a `LazyLock` for the rest of the session.
    static DEFAULT_IS_C_UTF8: OnceLock<bool> = OnceLock::new();
    let default_is_c_utf8 = || *DEFAULT_IS_C_UTF8.get_or_init(default_collation_is_c_utf8);
    compat::collates_as_c(collation)
        || (collation == pg_sys::DEFAULT_COLLATION_OID && default_is_c_utf8() && !refused_order::is_on())
}

/// From glibc 2.35 on, `C.UTF-8` is defined to sort by bytes.
fn default_collation_is_c_utf8() -> bool {
    // SAFETY: asked with null, it gives a C string, which is copied before the locale can change.
    let locale = unsafe { CStr::from_ptr(libc::setlocale(libc::LC_COLLATE, ptr::null())) }
        .to_bytes()
        .to_ascii_lowercase();
    // SAFETY: the version is a constant C string.
    let glibc = unsafe { CStr::from_ptr(libc::gnu_get_libc_version()) }.to_string_lossy();
    let glibc: Vec<u32> = glibc.split('.').map_while(|number| number.parse().ok()).collect();
    compat::default_collation_is_libc()
        && matches!(&locale[..], b"c.utf-8" | b"c.utf8")
        && glibc >= vec![2, 35]
}
