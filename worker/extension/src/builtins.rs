//! PostgreSQL's table of built-in functions, and a way to put our code in a function's place.
//!
//! No hook sees a built-in function's arguments. Every caller finds its code in this table, but for compiled
//! expressions, which go by its symbol. So a plan that may call a replaced function must not be compiled.

use std::{
    ffi::{CStr, c_char, c_int},
    slice,
};

use pgrx::pg_sys::{Datum, FunctionCallInfo, Oid};

use crate::patch;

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

/// All built-in functions, in the order of their OIDs.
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

/// Puts `code` in a function's place, and returns the code that it had, if this version has the function.
/// Only later lookups find the new code.
pub(crate) fn replace(function: u32, code: Code) -> Option<Code> {
    let table = table();
    // SAFETY: the table has that many entries, and only this thread changes it.
    let at = unsafe { &*table }.binary_search_by_key(&function, |it| it.oid.to_u32()).ok()?;
    let whole = table.addr()..table.addr() + table.len() * size_of::<Builtin>();
    // SAFETY: the entry is in the table, which holds no variable, and PostgreSQL's processes have one thread.
    Some(unsafe { patch::overwrite(&raw mut (*table.cast::<Builtin>().add(at)).code, code, whole) })
}
