//! This backend's connection to shared memory.

use std::{
    cell::OnceCell,
    ffi::{CString, OsStr},
    os::unix::ffi::OsStrExt,
    path::Path,
};

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};
use tailrace_shared::{Paths, Reader};

use crate::error::OrRaise;

static SHARED_DIR: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(None);

pub(crate) fn define_settings() {
    GucRegistry::define_string_guc(
        c"tailrace.shared_dir",
        c"The folder that the agent shares with this server.",
        c"",
        &SHARED_DIR,
        GucContext::Postmaster,
        GucFlags::SUPERUSER_ONLY,
    );
}

/// This backend's reader, which is opened at its first use.
pub(crate) fn reader() -> &'static Reader {
    thread_local!(static READER: OnceCell<&'static Reader> = const { OnceCell::new() });
    READER.with(|reader| {
        *reader.get_or_init(|| {
            let folder = SHARED_DIR.get().unwrap_or_default();
            let paths = Paths::new(Path::new(OsStr::from_bytes(folder.as_bytes())));
            Box::leak(Box::new(Reader::open(paths, check_interrupts).or_raise()))
        })
    })
}

pub(crate) fn check_interrupts() {
    pgrx::check_for_interrupts!();
}
