//! The primary's custom variables that `postgresql.conf` has no way to name.

use std::{ffi::CStr, fs};

use pgrx::pg_sys::{self, GucContext, GucSource};
use tailrace_model::mirror::START_SETTINGS_FILE;

/// Called once, in the postmaster, which runs in its data folder. As arguments, anyone could see the values.
pub(crate) fn install() {
    let bytes = fs::read(format!("../{START_SETTINGS_FILE}")).unwrap_or_default();
    let mut texts =
        bytes.split_inclusive(|&byte| byte == 0).filter_map(|text| CStr::from_bytes_with_nul(text).ok());
    while let Some((name, value)) = texts.next().zip(texts.next()) {
        // SAFETY: PostgreSQL copies both strings.
        unsafe {
            pg_sys::SetConfigOption(
                name.as_ptr(),
                value.as_ptr(),
                GucContext::PGC_POSTMASTER,
                GucSource::PGC_S_ARGV,
            );
        }
    }
}
