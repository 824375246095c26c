//! Answers in place of the C library's functions for wide characters, in the database's locale.

use std::mem;

use libc::locale_t;

use super::{LIBC, table::TESTS};
use crate::imports;

type Plain = unsafe extern "C" fn(u32) -> u32;
type WithLocale = unsafe extern "C" fn(u32, locale_t) -> u32;

/// The tests, and then the two cases.
const COUNT: usize = TESTS.len() + 2;

/// glibc's `NL_LOCALE_NAME (LC_CTYPE)`
const LOCALE_NAME: libc::nl_item = 0xFFFF;

static mut PLAIN: [usize; COUNT] = [0; COUNT];
static mut WITH_LOCALE: [usize; COUNT] = [0; COUNT];

pub(super) unsafe fn install() {
    macro_rules! wrappers {
        ($($at:literal)*) => { [$((plain::<$at> as Plain, with_locale::<$at> as WithLocale)),*] };
    }
    let wrappers: [_; COUNT] = wrappers!(0 1 2 3 4 5 6 7 8 9 10);
    let names =
        TESTS.map(|test| format!("isw{test}")).into_iter().chain(["towupper".into(), "towlower".into()]);
    for (at, (name, (plain, with_locale))) in names.zip(wrappers).enumerate() {
        // SAFETY: the caller is the only thread, and each wrapper has its function's signature.
        unsafe {
            PLAIN[at] = imports::replace(&name, plain as usize).unwrap_or(0);
            WITH_LOCALE[at] = imports::replace(&format!("{name}_l"), with_locale as usize).unwrap_or(0);
        }
    }
}

fn on_primary(function: usize, code: u32) -> Option<u32> {
    let table = LIBC.consult()?;
    Some(match function.checked_sub(TESTS.len()) {
        Some(case) => table.cases[case].single(code),
        None => table.passes(function, code).into(),
    })
}

/// A session's own locale is the database's.
unsafe extern "C" fn plain<const AT: usize>(code: u32) -> u32 {
    // SAFETY: the wrapper was put in the place of that function.
    on_primary(AT, code).unwrap_or_else(|| unsafe { mem::transmute::<usize, Plain>(PLAIN[AT])(code) })
}

/// From 18 on, the default collation comes this way too.
unsafe extern "C" fn with_locale<const AT: usize>(code: u32, locale: locale_t) -> u32 {
    // SAFETY: the wrapper was put in the place of that function, and a locale's name is a C string.
    unsafe {
        let (name, default) = (libc::nl_langinfo_l(LOCALE_NAME, locale), libc::nl_langinfo(LOCALE_NAME));
        let is_default = name == default || libc::strcmp(name, default) == 0;
        let answer = if is_default { on_primary(AT, code) } else { None };
        answer.unwrap_or_else(|| mem::transmute::<usize, WithLocale>(WITH_LOCALE[AT])(code, locale))
    }
}
