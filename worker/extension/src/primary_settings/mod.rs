//! The primary's custom variables, beyond those that the agent puts in `postgresql.conf`.

mod unknown;

use std::{ffi::CStr, fs};

use pgrx::pg_sys::{self, GucContext, GucSource};
use tailrace_model::mirror::START_SETTINGS_FILE;

/// Called once, in the postmaster.
pub(crate) fn install() {
    set_from_file();
    unknown::install();
}

/// For the names that `postgresql.conf` cannot hold. As arguments, anyone could see the values.
fn set_from_file() {
    // The postmaster runs in its data folder.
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
