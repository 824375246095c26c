//! The loops over a selection: the rising positions of the rows that are still in question.

use tailrace_store::{Value, Values, Vector, Words};

use crate::Stop;

/// Runs the body with the words as a slice of their own width.
macro_rules! with_slice {
    ($words:expr, $slice:ident => $body:expr) => {
        match $words {
            Words::One($slice) => $body,
            Words::Two($slice) => $body,
            Words::Four($slice) => $body,
            Words::Eight($slice) => $body,
        }
    };
}

/// `keep` gets each row's place in the selection, and the row. There is no branch on its answer to mispredict.
#[inline]
pub(crate) fn retain(rows: &mut Vec<u32>, mut keep: impl FnMut(usize, usize) -> bool) {
    let (all, mut kept) = (rows.as_mut_slice(), 0);
    for at in 0..all.len() {
        let row = all[at];
        all[kept] = row;
        kept = kept.wrapping_add(keep(at, row as usize).into());
    }
    rows.truncate(kept);
}

/// For each row of `all`, whether it is in `some`.
pub(crate) fn membership(all: &[u32], some: &[u32]) -> Vec<bool> {
    let mut next = 0;
    Vec::from_iter(all.iter().map(|row| {
        let is_member = some.get(next) == Some(row);
        next += usize::from(is_member);
        is_member
    }))
}

/// The integers of a column, with their scale.
pub(crate) fn words_of(vector: &Vector) -> Result<(&Words, u8), Stop> {
    match &vector.values {
        Values::Words(words) => Ok((words, 0)),
        Values::Decimals(units, scale) => Ok((units, *scale)),
        Values::Fixed(_) | Values::Variable(_) | Values::Coded(..) => Err(Stop::Declined),
    }
}

pub(crate) fn gather(vector: &Vector, words: &Words, rows: &[u32]) -> Vec<i64> {
    #[inline]
    fn widened<T: Copy + Into<i64>>(words: &[T], rows: &[u32]) -> Vec<i64> {
        match rows {
            &[first, .., last] if (last - first) as usize + 1 == rows.len() => {
                words[first as usize..=last as usize].iter().map(|&word| word.into()).collect()
            }
            _ => rows.iter().map(|&row| words[row as usize].into()).collect(),
        }
    }
    if vector.is_constant {
        return vec![words.get(0); rows.len()];
    }
    with_slice!(words, words => widened(words, rows))
}

pub(crate) fn gather_nulls(vector: &Vector, rows: &[u32]) -> Option<Vec<bool>> {
    let nulls = vector.nulls.as_ref()?;
    Some(rows.iter().map(|&row| vector.is_constant || nulls.is_null(row as usize)).collect())
}

pub(crate) fn retain_nulls(vector: &Vector, rows: &mut Vec<u32>, wants_nulls: bool) {
    match &vector.nulls {
        Some(nulls) if !vector.is_constant => retain(rows, |_, row| nulls.is_null(row) == wants_nulls),
        nulls if nulls.is_some() == wants_nulls => {}
        _ => rows.clear(),
    }
}

/// Keeps the rows whose integer is not NULL and passes.
#[inline]
pub(crate) fn retain_words(vector: &Vector, words: &Words, rows: &mut Vec<u32>, test: impl Fn(i64) -> bool) {
    #[inline]
    fn of_width<T: Copy + Into<i64>>(words: &[T], rows: &mut Vec<u32>, test: impl Fn(i64) -> bool) {
        retain(rows, |_, row| test(words[row].into()));
    }
    if !vector.is_constant {
        with_slice!(words, words => of_width(words, rows, test));
    } else if !test(words.get(0)) {
        rows.clear();
    }
    retain_nulls(vector, rows, false);
}

/// Keeps the rows whose string is not NULL and passes. A coded string is tested once.
pub(crate) fn retain_strings(vector: &Vector, rows: &mut Vec<u32>, test: impl Fn(&[u8]) -> bool) {
    match &vector.values {
        Values::Coded(codes, distinct) if distinct.offsets().len() <= rows.len() => {
            let verdicts = Vec::from_iter(distinct.iter().map(|string| string.is_some_and(&test)));
            let codes: &[u16] = codes;
            retain(rows, |_, row| verdicts[usize::from(codes[row])]);
            retain_nulls(vector, rows, false);
        }
        _ => retain(rows, |_, row| matches!(vector.value(row), Value::Bytes(string) if test(string))),
    }
}
