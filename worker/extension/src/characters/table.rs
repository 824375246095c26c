//! The primary's answers, in a form that is as quick to search as the library's own.

use std::{collections::HashMap, ffi::CString};

use tailrace_model::mirror::{CHARACTER_CLASSES, Characters};

pub(super) const CODE_POINTS: usize = 0x11_0000;

/// What PostgreSQL asks of a character, as the names of both libraries' functions end.
pub(super) const TESTS: [&str; 9] = {
    let [alpha, digit, upper, lower, graph, print, punct, space] = CHARACTER_CLASSES;
    [alpha, digit, upper, lower, graph, print, punct, space, "alnum"]
};

pub(super) struct Table {
    pub(super) setting: Vec<u8>,
    pub(super) locale: CString,
    /// By code point, a bit for each of `CHARACTER_CLASSES`.
    classes: Vec<u8>,
    /// To upper case, and to lower.
    pub(super) cases: [Case; 2],
}

pub(super) struct Case {
    /// By code point. Zero for one that stays as it is.
    single: Vec<u32>,
    several: HashMap<u32, Vec<u32>>,
}

impl Table {
    pub(super) fn parse(setting: &[u8]) -> Option<Self> {
        let (locale, reported) = Characters::parse(setting)?;
        let mut classes = vec![0; CODE_POINTS];
        for (bit, stretches) in (0..u8::BITS).zip(reported.classes) {
            for (first, last) in stretches {
                classes.get_mut(first as usize..=last as usize)?.iter_mut().for_each(|it| *it |= 1 << bit);
            }
        }
        Some(Self {
            setting: setting.to_vec(),
            locale: CString::new(locale).ok()?,
            classes,
            cases: [Case::new(&reported.upper)?, Case::new(&reported.lower)?],
        })
    }

    /// `test` is a place in [`TESTS`].
    pub(super) fn passes(&self, test: usize, code: u32) -> bool {
        let bits = if test < CHARACTER_CLASSES.len() { 1 << test } else { 0b11 };
        self.classes.get(code as usize).is_some_and(|classes| classes & bits != 0)
    }
}

impl Case {
    fn new(changes: &[Vec<u32>]) -> Option<Self> {
        let mut case = Self { single: vec![0; CODE_POINTS], several: HashMap::new() };
        for change in changes {
            match change.split_first()? {
                (&code, &[other]) => *case.single.get_mut(code as usize)? = other,
                (&code, others) => _ = case.several.insert(code, others.to_vec()),
            }
        }
        Some(case)
    }

    /// The C library turns each character into one.
    pub(super) fn single(&self, code: u32) -> u32 {
        self.single.get(code as usize).copied().filter(|&other| other != 0).unwrap_or(code)
    }

    pub(super) fn full(&self, code: u32) -> Vec<u32> {
        self.several.get(&code).cloned().unwrap_or_else(|| vec![self.single(code)])
    }
}
