//! Gives characters the classes and the case that they have on the primary, whatever this machine's libraries say.
//!
//! Why no answer differs. In a UTF8 database PostgreSQL learns both only by asking the C library or ICU. The primary has
//! been asked about every character, and its answers stand in for the library's. ICU changes the case of whole strings,
//! which no table can imitate, so `icu` refuses a string that has a character on which the two disagree.

mod c_library;
mod icu;
mod table;

use std::{
    ffi::{CStr, CString, c_char, c_void},
    ptr::{null, null_mut},
    sync::atomic::{AtomicBool, AtomicPtr, Ordering::Relaxed},
};

use pgrx::{pg_guard, pg_sys};
use tailrace_model::mirror::{ICU_CHARACTERS, LIBC_CHARACTERS};

use self::table::Table;
use crate::process;

static LIBC: Reported = Reported::new();
static ICU: Reported = Reported::new();

/// The primary's table for one library.
struct Reported {
    /// PostgreSQL's own copy of the setting.
    setting: AtomicPtr<c_char>,
    table: AtomicPtr<Table>,
    is_used: AtomicBool,
}

/// Defines the settings, and replaces the libraries' functions.
///
/// # Safety
/// Call it once, in the postmaster.
pub(crate) unsafe fn install() {
    // SAFETY: the postmaster has one thread, and no session yet.
    unsafe {
        LIBC.define(LIBC_CHARACTERS, Some(assign_libc));
        ICU.define(ICU_CHARACTERS, Some(assign_icu));
        c_library::install();
        icu::install();
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn assign_libc(value: *const c_char, _extra: *mut c_void) {
    // SAFETY: the setting is never null.
    LIBC.assign(unsafe { CStr::from_ptr(value) });
}

#[pg_guard]
unsafe extern "C-unwind" fn assign_icu(value: *const c_char, _extra: *mut c_void) {
    // SAFETY: the setting is never null.
    ICU.assign(unsafe { CStr::from_ptr(value) });
}

impl Reported {
    const fn new() -> Self {
        Self {
            setting: AtomicPtr::new(null_mut()),
            table: AtomicPtr::new(null_mut()),
            is_used: AtomicBool::new(false),
        }
    }

    unsafe fn define(&'static self, name: &str, assign: pg_sys::GucStringAssignHook) {
        let name = CString::new(name).expect("a setting's name has no zero byte");
        // SAFETY: PostgreSQL copies the name, and the rest is static.
        unsafe {
            pg_sys::DefineCustomStringVariable(
                name.as_ptr(),
                c"The classes and the case of characters on the primary.".as_ptr(),
                null(),
                self.setting.as_ptr(),
                c"".as_ptr(),
                pg_sys::GucContext::PGC_SIGHUP,
                pg_sys::GUC_NO_SHOW_ALL as _,
                None,
                assign,
                None,
            );
        }
    }

    /// Sessions inherit the postmaster's table. A parallel worker empties the setting and sets it again, which must
    /// cost nothing.
    fn assign(&self, setting: &CStr) {
        let setting = setting.to_bytes();
        if self.current().is_some_and(|table| table.setting == setting) {
            return;
        }
        let Some(table) = Table::parse(setting) else { return };
        self.table.store(Box::into_raw(Box::new(table)), Relaxed);
        // Compiled patterns hold the old answers. The primary's sessions have ended with its old library too.
        // SAFETY: it reads this process's global.
        if self.is_used.load(Relaxed) && unsafe { pg_sys::IsUnderPostmaster } && !process::is_agent() {
            // SAFETY: a session handles this signal, by ending at its next check for interrupts.
            unsafe { libc::raise(libc::SIGTERM) };
        }
    }

    fn current(&self) -> Option<&'static Table> {
        // SAFETY: a table is never freed, and only the main thread runs PostgreSQL's code.
        unsafe { self.table.load(Relaxed).as_ref() }
    }

    /// The table to answer from, once the primary has reported one.
    fn consult(&self) -> Option<&'static Table> {
        self.is_used.store(true, Relaxed);
        self.current()
    }
}
