//! Which collations compare text as its bytes compare.

use std::{ffi::CStr, ptr, sync::LazyLock};

use pgrx::pg_sys::{self, Oid};

/// Also true for no collation, which is what other types have.
pub(crate) unsafe fn equates_by_bytes(collation: Oid) -> bool {
    collation == pg_sys::InvalidOid || unsafe { pg_sys::get_collation_isdeterministic(collation) }
}

unsafe extern "C-unwind" {
    fn lc_collate_is_c(collation: Oid) -> bool;
}

pub(crate) unsafe fn sorts_by_bytes(collation: Oid) -> bool {
    static DEFAULT_IS_C_UTF8: LazyLock<bool> = LazyLock::new(|| unsafe { default_collation_is_c_utf8() });
    let is_c = unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| lc_collate_is_c(collation)) };
    is_c || (collation == pg_sys::DEFAULT_COLLATION_OID && *DEFAULT_IS_C_UTF8)
}

/// From glibc 2.35 on, `C.UTF-8` is defined to sort by bytes.
unsafe fn default_collation_is_c_utf8() -> bool {
    unsafe {
        let database = pg_sys::SearchSysCache1(
            pg_sys::SysCacheIdentifier::DATABASEOID as _,
            pg_sys::MyDatabaseId.into(),
        );
        let provider = (*pg_sys::GETSTRUCT(database).cast::<pg_sys::FormData_pg_database>()).datlocprovider;
        pg_sys::ReleaseSysCache(database);
        let locale =
            CStr::from_ptr(libc::setlocale(libc::LC_COLLATE, ptr::null())).to_bytes().to_ascii_lowercase();
        let glibc = CStr::from_ptr(libc::gnu_get_libc_version()).to_string_lossy();
        let glibc: Vec<u32> = glibc.split('.').map_while(|number| number.parse().ok()).collect();
        provider as u8 == pg_sys::COLLPROVIDER_LIBC
            && matches!(&locale[..], b"c.utf-8" | b"c.utf8")
            && glibc >= vec![2, 35]
    }
}
