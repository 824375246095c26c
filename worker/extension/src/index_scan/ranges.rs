//! Turns a plan's bounds into ranges of keys.

use std::{ffi::CStr, slice};

use pgrx::{
    direct_function_call_as_datum,
    pg_sys::{self, Datum},
};
use tailrace_model::{
    TableSchema, TypeSupport,
    key::{Key, KeyKind, KeyLayout, KeyPart, KeyRange},
};

use super::spec::{Bound, Test};
use crate::{
    decode::stored_label,
    nodes::{self, contents},
};

/// A column whose values would multiply the ranges beyond this is left to the plan's filter.
const MAX_RANGES: usize = 1 << 20;

/// Evaluates the bounds. Returns the ranges, and whether every bound went into them.
///
/// # Safety
/// The expressions are the bounds' values. The current memory context is short-lived.
pub(super) unsafe fn of(
    schema: &TableSchema,
    layout: &KeyLayout,
    bounds: &[Bound],
    expressions: &[*mut pg_sys::ExprState],
    context: *mut pg_sys::ExprContext,
) -> (Vec<KeyRange>, bool) {
    let mut prefixes = vec![layout.prefix()];
    let mut bounds = bounds.iter().zip(expressions).peekable();
    while let Some((bound, &expression)) = bounds.next_if(|(bound, _)| bound.test.fixes_value()) {
        let part = &layout.parts[bound.part];
        let values = match bound.test {
            Test::IsNull => vec![None],
            // SAFETY: the caller vouches that the expression is this bound's.
            _ => unsafe { values(schema, bound, part, expression, context) }.into_iter().map(Some).collect(),
        };
        if prefixes.len() > 1 && prefixes.len().saturating_mul(values.len()) > MAX_RANGES {
            return (prefixes.into_iter().map(KeyRange::with_prefix).collect(), false);
        }
        let longer = |prefix: &Key, value: &Option<Key>| {
            let mut key = prefix.clone();
            part.push(&mut key, value.as_deref());
            key
        };
        prefixes =
            prefixes.iter().flat_map(|prefix| values.iter().map(|value| longer(prefix, value))).collect();
    }
    if bounds.peek().is_none() {
        return (prefixes.into_iter().map(KeyRange::with_prefix).collect(), true);
    }
    let mut ranges: Vec<_> = prefixes.iter().map(KeyPart::not_null).collect();
    for (bound, &expression) in bounds.filter(|(bound, _)| bound.test != Test::IsNotNull) {
        let part = &layout.parts[bound.part];
        // SAFETY: the caller vouches that the expression is this bound's.
        let Some(value) = unsafe { values(schema, bound, part, expression, context) }.pop() else {
            return (Vec::new(), true);
        };
        let above = matches!(bound.test, Test::AtLeast | Test::Greater);
        let inclusive = matches!(bound.test, Test::AtLeast | Test::AtMost);
        for (range, prefix) in ranges.iter_mut().zip(&prefixes) {
            part.narrow(range, prefix, &value, above, inclusive);
        }
    }
    (ranges, true)
}

/// The expression's values that are not NULL, in the form in which they would be stored.
unsafe fn values(
    schema: &TableSchema,
    bound: &Bound,
    part: &KeyPart,
    expression: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
) -> Vec<Key> {
    // SAFETY: the expression gives the bound's type or, for `In`, an array of it.
    unsafe {
        let stored = |datum| {
            let label = || stored_label(schema, schema.columns[part.at].base_type.into(), datum);
            let label = (part.kind == KeyKind::Enum).then(label).flatten();
            label.map_or_else(|| stored_form(datum, part.kind, bound.value_type), Key::from_vec)
        };
        let mut is_null = false;
        let datum = nodes::evaluate(expression, context, &mut is_null);
        if is_null {
            return Vec::new();
        }
        if bound.test != Test::In {
            return vec![stored(datum)];
        }
        nodes::elements(datum).into_iter().flatten().map(stored).collect()
    }
}

/// The bytes under which a value would be stored, for making a key of that kind.
///
/// # Safety
/// The datum is of `value_type`, which suits `kind`.
pub(crate) unsafe fn stored_form(datum: Datum, kind: KeyKind, value_type: pg_sys::Oid) -> Key {
    let TypeSupport { datum_bytes, encoding, .. } = TypeSupport::of(value_type.to_u32());
    if let Some(bytes) = datum_bytes.or(matches!(kind, KeyKind::Integer | KeyKind::Float).then_some(8)) {
        return Key::from_slice(&(datum.value() as u64).to_be_bytes()[8 - bytes..]);
    }
    // SAFETY: the datum is of `value_type`, and each arm reads it as that.
    Key::from_slice(unsafe {
        let call = |function| {
            direct_function_call_as_datum(function, &[Some(datum)]).expect("the function is strict")
        };
        match (kind, encoding.width()) {
            (_, Some(width)) => slice::from_raw_parts(datum.cast_mut_ptr(), width),
            (KeyKind::Numeric, _) => contents(call(pg_sys::numeric_send)),
            (KeyKind::Interval, _) => contents(call(pg_sys::interval_send)),
            (KeyKind::Enum, _) => CStr::from_ptr(call(pg_sys::enum_out).cast_mut_ptr()).to_bytes(),
            (KeyKind::Bytes | KeyKind::Text | KeyKind::Padded, _) => contents(datum),
            (KeyKind::Integer | KeyKind::Float | KeyKind::Opaque, _) => {
                unreachable!("no such key is passed by reference")
            }
        }
    })
}
