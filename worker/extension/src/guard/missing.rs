//! Says what a node lacks of all that the primary's objects use: libraries, locales and other objects.

use std::{
    cell::RefCell,
    collections::BTreeSet,
    ffi::{CStr, CString},
    os::unix::ffi::OsStringExt,
    path::PathBuf,
    ptr::null_mut,
};

use pgrx::prelude::*;

use super::functions::{Code, code_of, is_refused_library};

thread_local! {
    /// The libraries that this session has found, so that calling a function costs no system call.
    static FOUND: RefCell<BTreeSet<String>> = const { RefCell::new(BTreeSet::new()) };
}

/// Adds a hint to "cache lookup failed". PostgreSQL never expects an object to be missing while another uses it.
///
/// # Safety
/// The error is being reported, in the memory context that its texts are freed from.
pub(crate) unsafe fn explain_failed_lookup(error: &mut pg_sys::ErrorData) {
    const HINT: &CStr =
        c"The query may use an object that nodes leave out. tailrace.unavailable lists what does.";
    // SAFETY: a message is null or a C string.
    let message = unsafe { error.message.as_ref().map(|text| CStr::from_ptr(text)) }.unwrap_or_default();
    if error.hint.is_null() && message.to_bytes().starts_with(b"cache lookup failed") {
        // SAFETY: the copy is made in the context that the caller vouches for.
        error.hint = unsafe { pg_sys::pstrdup(HINT.as_ptr()) };
    }
}

/// Why a library cannot be used, if its file is not here.
pub(super) fn missing_library(name: &str) -> Option<String> {
    FOUND.with_borrow_mut(|found| {
        if !found.contains(name) {
            match find_library(name) {
                Ok(_) => found.insert(name.to_owned()),
                Err(why) => return Some(why),
            };
        }
        None
    })
}

/// Looks where PostgreSQL would.
fn find_library(name: &str) -> Result<PathBuf, String> {
    // It ends a session that loads it later than at the server's start.
    if name.rsplit('/').next().is_some_and(|file| file.starts_with("timescaledb")) {
        return Err(format!("needs the library {name}, which nodes cannot preload"));
    }
    // SAFETY: both are C strings from the server's start on.
    let (libdir, search_path) = unsafe {
        let libdir = CStr::from_ptr((&raw const pg_sys::pkglib_path).cast());
        (libdir.to_string_lossy(), CStr::from_ptr(pg_sys::Dynamic_library_path).to_string_lossy())
    };
    let places = if name.contains('/') {
        vec![name.to_owned()]
    } else {
        search_path.split(':').map(|folder| format!("{folder}/{name}")).collect()
    };
    let expand =
        |place: String| place.strip_prefix("$libdir").map_or(place.clone(), |rest| format!("{libdir}{rest}"));
    let files = places.into_iter().map(expand).flat_map(|place| [place.clone(), place + ".so"]);
    let file = files.map(PathBuf::from).find(|file| file.is_file());
    file.ok_or_else(|| format!("needs the library {name}, which is not installed on this node"))
}

/// Why a function in C cannot run here, or null. It takes no path, so a client cannot choose what is opened.
#[pg_extern]
fn function_problem(function: pg_sys::Oid) -> Option<String> {
    let Code::Library { name, symbol } = code_of(function)? else { return None };
    if is_refused_library(&name) {
        return Some(format!("needs the library {name}, which works on the server's files"));
    }
    let file = match find_library(&name) {
        Ok(file) => CString::new(file.into_os_string().into_vec()).ok()?,
        Err(why) => return Some(why),
    };
    // Unlike PostgreSQL's loader, this does not call `_PG_init`. The library stays open for its other functions.
    // SAFETY: the name is a C string, of a library that a superuser has declared a function in.
    let library = unsafe { libc::dlopen(file.as_ptr(), libc::RTLD_LAZY | libc::RTLD_LOCAL) };
    if library.is_null() {
        // SAFETY: after a failure, the error is a C string.
        let why = unsafe { CStr::from_ptr(libc::dlerror()) }.to_string_lossy();
        return Some(format!("needs the library {name}, which this node cannot load: {why}"));
    }
    // SAFETY: the library is open, and the symbol is a C string.
    let is_missing = unsafe { libc::dlsym(library, symbol.as_ptr()) }.is_null();
    is_missing.then(|| format!("needs {symbol:?}, which this node's version of the library {name} lacks"))
}

/// Why a collation of the C library cannot be used here, or null.
#[pg_extern]
fn collation_problem(collation: pg_sys::Oid) -> Option<String> {
    let locales = crate::compat::locales_of(collation)?;
    let missing = locales.iter().find(|name| !name.is_empty() && !has_locale(name))?;
    Some(format!("needs the locale {}, which is not installed on this node", missing.to_string_lossy()))
}

fn has_locale(name: &CStr) -> bool {
    // SAFETY: the name is a C string, and a locale that was made is freed once.
    unsafe {
        let locale = libc::newlocale(libc::LC_COLLATE_MASK | libc::LC_CTYPE_MASK, name.as_ptr(), null_mut());
        if !locale.is_null() {
            libc::freelocale(locale);
        }
        !locale.is_null()
    }
}
