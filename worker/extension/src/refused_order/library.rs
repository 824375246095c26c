//! Stands between PostgreSQL and the functions with which a library orders text.

use std::{cell::Cell, mem};

use pgrx::{
    pg_guard,
    pg_sys::{self, Datum, FunctionCallInfo, ffi::pg_guard_ffi_boundary},
};

use crate::{builtins, imports, process};

/// Each of those functions takes at most six integers or pointers, and all are passed in registers.
type Function = unsafe extern "C-unwind" fn(usize, usize, usize, usize, usize, usize) -> usize;

const LIBC: [&str; 4] = ["strcoll_l", "strcoll", "strxfrm_l", "strxfrm"];
const ICU: [&str; 4] = ["ucol_strcoll", "ucol_strcollUTF8", "ucol_getSortKey", "ucol_nextSortKeyPart"];
const WRAPPERS: [Function; 4] = [wrapper::<0>, wrapper::<1>, wrapper::<2>, wrapper::<3>];

static mut ORIGINALS: [usize; 4] = [0; 4];
static mut JSONB_EQ: Option<builtins::Code> = None;

thread_local! {
    /// Set while the caller only wants to know whether two texts are equal.
    static IS_EQUATING: Cell<bool> = const { Cell::new(false) };
}

pub(super) unsafe fn install(library: &str) {
    let names = if library == "icu" { ICU } else { LIBC };
    // SAFETY: the caller is the only thread, and a wrapper passes on whatever arguments it gets.
    unsafe {
        for (at, name) in names.into_iter().enumerate() {
            ORIGINALS[at] = imports::replace(name, WRAPPERS[at] as usize).unwrap_or(0);
        }
        // Every version calls the first. Without it the library is linked in, and nothing would be refused.
        if ORIGINALS[0] == 0 {
            pgrx::error!(
                "this PostgreSQL sorts otherwise than the primary, and does not load {library} dynamically"
            );
        }
        JSONB_EQ = builtins::replace(pg_sys::F_JSONB_EQ, jsonb_equal);
        builtins::replace(pg_sys::F_JSONB_NE, jsonb_unequal);
    }
}

unsafe extern "C-unwind" fn wrapper<const AT: usize>(
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> usize {
    // SAFETY: the wrapper was put in the place of that function, and has nothing to drop if the check fails.
    unsafe {
        check_caller();
        mem::transmute::<usize, Function>(ORIGINALS[AT])(a, b, c, d, e, f)
    }
}

/// The agent has to sort in order to compare the orders. A session that is starting only tests the library.
#[pg_guard]
unsafe extern "C-unwind" fn check_caller() {
    // SAFETY: it reads this process's global.
    let has_started = unsafe { pg_sys::Mode == pg_sys::ProcessingMode::NormalProcessing };
    if has_started && !IS_EQUATING.get() && !process::is_agent() {
        super::refuse();
    }
}

struct Equating;

impl Drop for Equating {
    fn drop(&mut self) {
        IS_EQUATING.set(false);
    }
}

/// PostgreSQL tests `jsonb` for equality by ordering its strings. Any order gives the same result.
#[pg_guard]
unsafe extern "C-unwind" fn jsonb_equal(call: FunctionCallInfo) -> Datum {
    let _equating = Equating;
    IS_EQUATING.set(true);
    // SAFETY: the call goes on to the code that it was meant for.
    unsafe {
        let original = JSONB_EQ.expect("every version has jsonb_eq");
        pg_guard_ffi_boundary(|| original(call))
    }
}

unsafe extern "C-unwind" fn jsonb_unequal(call: FunctionCallInfo) -> Datum {
    // SAFETY: both functions take the same arguments.
    Datum::from(unsafe { jsonb_equal(call) }.value() == 0)
}
