//! PostgreSQL's table of built-in functions, and a way to put our code in a function's place.
//!
//! No hook sees a built-in function's arguments. Every caller finds its code in this table, but for compiled
//! expressions, which go by its symbol. So a plan that may call a replaced function must not be compiled.

use std::{
    ffi::{CStr, c_char, c_int},
    io, slice,
};

use pgrx::pg_sys::{Datum, FunctionCallInfo, Oid};

pub(crate) type Code = unsafe extern "C-unwind" fn(FunctionCallInfo) -> Datum;

#[repr(C)]
#[derive(Clone, Copy)]
pub(crate) struct Builtin {
    pub(crate) oid: Oid,
    arguments: i16,
    is_strict: bool,
    returns_set: bool,
    symbol: *const c_char,
    pub(crate) code: Code,
}

unsafe extern "C" {
    static mut fmgr_builtins: [Builtin; 0];
    static fmgr_nbuiltins: c_int;
}

fn table() -> *mut [Builtin] {
    // SAFETY: the number is constant.
    std::ptr::slice_from_raw_parts_mut((&raw mut fmgr_builtins).cast(), unsafe { fmgr_nbuiltins } as usize)
}

/// In the order of their OIDs.
pub(crate) fn all() -> Vec<Builtin> {
    // SAFETY: the table has that many entries, and only this thread changes it.
    unsafe { slice::from_raw_parts(table().cast::<Builtin>(), table().len()) }.to_vec()
}

impl Builtin {
    pub(crate) fn symbol(&self) -> &'static CStr {
        // SAFETY: it is a constant of the server's.
        unsafe { CStr::from_ptr(self.symbol) }
    }
}

/// Returns the code that the function had, if this version has it. Only later lookups find the new code.
pub(crate) fn replace(function: u32, code: Code) -> Option<Code> {
    // SAFETY: the entry is in the table, and its page is writable while it is changed.
    unsafe {
        let at = (*table()).binary_search_by_key(&function, |it| it.oid.to_u32()).ok()?;
        let place = &raw mut (*table().cast::<Builtin>().add(at)).code;
        let size = libc::sysconf(libc::_SC_PAGESIZE) as usize;
        let page = place.map_addr(|address| address / size * size);
        let protect = |rights| {
            assert!(libc::mprotect(page.cast(), size, rights) == 0, "{}", io::Error::last_os_error());
        };
        protect(libc::PROT_READ | libc::PROT_WRITE);
        let before = place.replace(code);
        // A page that the table shares may hold variables.
        if table().addr() <= page.addr() && page.addr() + size <= table().addr() + size_of_val(&*table()) {
            protect(libc::PROT_READ);
        }
        Some(before)
    }
}
