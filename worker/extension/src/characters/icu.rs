//! Answers in place of ICU's tests of a character, and refuses a change of case that the primary might make otherwise.

use std::{
    cell::RefCell,
    ffi::{c_char, c_void},
    mem, ptr, slice,
};

use pgrx::pg_guard;

use super::{
    ICU,
    table::{CODE_POINTS, TESTS, Table},
};
use crate::{caught, imports, process};

type Test = unsafe extern "C" fn(u32) -> u8;
type Simple = unsafe extern "C-unwind" fn(u32) -> u32;
/// The fifth argument is a locale's name, or the options of folding.
type Full = unsafe extern "C-unwind" fn(*mut u16, i32, *const u16, i32, *const c_char, *mut i32) -> i32;
type Title =
    unsafe extern "C-unwind" fn(*mut u16, i32, *const u16, i32, *mut c_void, *const c_char, *mut i32) -> i32;

static mut TEST: [usize; TESTS.len()] = [0; TESTS.len()];
static mut SIMPLE: [usize; 2] = [0; 2];
static mut FULL: [usize; 3] = [0; 3];
static mut TITLE: usize = 0;

#[derive(Clone, Copy, PartialEq)]
enum Difference {
    None,
    Classes,
    Case,
}

thread_local! {
    /// By code point, for those that this session has met.
    static DIFFERENCES: RefCell<Vec<Option<Difference>>> = const { RefCell::new(Vec::new()) };
}

pub(super) unsafe fn install() {
    let tests: [Test; TESTS.len()] =
        [test::<0>, test::<1>, test::<2>, test::<3>, test::<4>, test::<5>, test::<6>, test::<7>, test::<8>];
    let simples: [(_, Simple); 2] = [("u_toupper", simple::<0>), ("u_tolower", simple::<1>)];
    let fulls: [(_, Full); 3] =
        [("u_strToUpper", full::<0>), ("u_strToLower", full::<1>), ("u_strFoldCase", full::<2>)];
    // SAFETY: the caller is the only thread, and each wrapper has its function's signature.
    unsafe {
        for (at, (name, wrapper)) in TESTS.into_iter().zip(tests).enumerate() {
            TEST[at] = imports::replace(&format!("u_is{name}"), wrapper as usize).unwrap_or(0);
        }
        for (at, (name, wrapper)) in simples.into_iter().enumerate() {
            SIMPLE[at] = imports::replace(name, wrapper as usize).unwrap_or(0);
        }
        for (at, (name, wrapper)) in fulls.into_iter().enumerate() {
            FULL[at] = imports::replace(name, wrapper as usize).unwrap_or(0);
        }
        TITLE = imports::replace("u_strToTitle", title as Title as usize).unwrap_or(0);
    }
}

/// ICU's classes are the same in every locale.
unsafe extern "C" fn test<const AT: usize>(code: u32) -> u8 {
    ICU.consult().map_or_else(|| passes_here(AT, code), |table| table.passes(AT, code)).into()
}

unsafe extern "C-unwind" fn simple<const AT: usize>(code: u32) -> u32 {
    // SAFETY: the wrapper was put in the place of that function, and has nothing to drop if the check fails.
    unsafe {
        check_character(code);
        mem::transmute::<usize, Simple>(SIMPLE[AT])(code)
    }
}

unsafe extern "C-unwind" fn full<const AT: usize>(
    out: *mut u16,
    room: i32,
    text: *const u16,
    length: i32,
    locale: *const c_char,
    status: *mut i32,
) -> i32 {
    // SAFETY: the wrapper has that function's arguments, and nothing to drop if the check fails.
    unsafe {
        check_text(text, length, false);
        mem::transmute::<usize, Full>(FULL[AT])(out, room, text, length, locale, status)
    }
}

unsafe extern "C-unwind" fn title(
    out: *mut u16,
    room: i32,
    text: *const u16,
    length: i32,
    words: *mut c_void,
    locale: *const c_char,
    status: *mut i32,
) -> i32 {
    // SAFETY: the wrapper has that function's arguments, and nothing to drop if the check fails.
    unsafe {
        check_text(text, length, true);
        mem::transmute::<usize, Title>(TITLE)(out, room, text, length, words, locale, status)
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn check_character(code: u32) {
    if let Some((table, character)) = ICU.consult().zip(char::from_u32(code))
        && difference(table, character) == Difference::Case
    {
        refuse(character);
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn check_text(text: *const u16, length: i32, finds_words: bool) {
    let Some(table) = ICU.consult().filter(|_| length > 0) else { return };
    // SAFETY: PostgreSQL always gives the text's length.
    let units = unsafe { slice::from_raw_parts(text, length as usize) };
    // Greek letters and accents change by what their neighbours are, and so does the Lithuanian i.
    let neighbours_count = || {
        finds_words
            || table.locale.to_bytes().starts_with(b"lt")
            || units.iter().any(|unit| matches!(unit, 0x300..=0x3FF | 0x1F00..=0x1FFF))
    };
    let mut counts = None;
    for character in char::decode_utf16(units.iter().copied()).flatten() {
        match difference(table, character) {
            Difference::None => {}
            Difference::Classes if !*counts.get_or_insert_with(neighbours_count) => {}
            Difference::Classes | Difference::Case => refuse(character),
        }
    }
}

fn refuse(character: char) {
    if !process::is_agent() {
        caught::refuse(format!(
            "this node cannot change the case of text with U+{:04X}, which its ICU treats otherwise than the primary's",
            u32::from(character)
        ));
    }
}

fn difference(table: &Table, character: char) -> Difference {
    let code = u32::from(character);
    let compare = || {
        if (0..2).any(|case| case_here(table, case, character) != table.cases[case].full(code)) {
            Difference::Case
        } else if (0..TESTS.len()).any(|test| passes_here(test, code) != table.passes(test, code)) {
            Difference::Classes
        } else {
            Difference::None
        }
    };
    DIFFERENCES.with_borrow_mut(|known| {
        if known.len() <= code as usize {
            known.resize((code as usize + 1).next_power_of_two().min(CODE_POINTS), None);
        }
        *known[code as usize].get_or_insert_with(compare)
    })
}

fn passes_here(test: usize, code: u32) -> bool {
    // SAFETY: a PostgreSQL that calls one of ICU's functions imports all the tests.
    unsafe { mem::transmute::<usize, Test>(TEST[test])(code) != 0 }
}

fn case_here(table: &Table, case: usize, character: char) -> Vec<u32> {
    let (mut units, mut out, mut status) = ([0; 2], [0; 16], 0);
    let text = character.encode_utf16(&mut units);
    // SAFETY: it also imports both cases, and each buffer comes with its length.
    let length = unsafe {
        let (room, length, locale) = (out.len() as i32, text.len() as i32, table.locale.as_ptr());
        let change = mem::transmute::<usize, Full>(FULL[case]);
        change(out.as_mut_ptr(), room, text.as_ptr(), length, locale, ptr::from_mut(&mut status))
    };
    char::decode_utf16(out.into_iter().take(length as usize)).flatten().map(u32::from).collect()
}
