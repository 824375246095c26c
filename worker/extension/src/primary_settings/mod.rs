//! The primary's custom variables, beyond those that the agent puts in `postgresql.conf`.

mod unknown;

use std::{ffi::CStr, fs};

use pgrx::pg_sys::{self, GucContext, GucSource};
use tailrace_model::mirror::START_SETTINGS_FILE;
pub(crate) use unknown::{add_checks, must_not_inline};

pub(crate) fn define_settings() {
    set_from_file();
    unknown::define_settings();
}

/// Sets the variables whose names `postgresql.conf` cannot hold. On the command line, anyone could see their values.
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
