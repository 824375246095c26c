//! One column of a key.
//!
//! Why indexes are exact. Two values have the same bytes here exactly when their type's default B-tree
//! operator class calls them equal, given a deterministic collation, and no value's bytes begin another's.
//! The bytes also sort as the values do, except for an enum, and for text outside a collation that sorts by bytes.

use super::{Key, KeyKind, KeyRange, after_prefix};
use crate::{
    Column, TypeSupport,
    numeric::{self, sign},
    row::Cell,
};

impl KeyKind {
    /// How this column's stored values become keys.
    pub fn of(column: &Column) -> Self {
        match TypeSupport::of(column.base_type) {
            _ if column.is_enum => Self::Enum,
            support if support.encoding == column.encoding => support.key,
            _ => Self::of_encoding(column.encoding),
        }
    }
}

/// One column of a key, with its sort order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyPart {
    /// The column's position in the schema.
    pub at: usize,
    pub kind: KeyKind,
    pub descending: bool,
    pub nulls_first: bool,
}

/// Comes before each value. NULL is one less or one more.
const PRESENT: u8 = 1;

impl KeyPart {
    pub fn push(&self, key: &mut Key, cell: Cell<'_>) {
        let Some(value) = cell else {
            return key.push(if self.nulls_first { PRESENT - 1 } else { PRESENT + 1 });
        };
        key.push(PRESENT);
        let start = key.len();
        match self.kind {
            KeyKind::Integer => key.extend_from_slice(&(signed(value) as u64 ^ 1 << 63).to_be_bytes()),
            KeyKind::Float => key.extend_from_slice(&float(value).to_be_bytes()),
            KeyKind::Numeric => push_numeric(key, value),
            KeyKind::Interval => key.extend_from_slice(&(interval(value) as u128 ^ 1 << 127).to_be_bytes()),
            KeyKind::Padded => {
                push_bytes(
                    key,
                    &value[..value.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1)],
                );
            }
            KeyKind::Bytes | KeyKind::Text | KeyKind::Enum | KeyKind::Opaque => push_bytes(key, value),
        }
        if self.descending {
            invert(&mut key[start..]);
        }
    }

    /// The keys with this prefix in which this part is not NULL.
    pub fn not_null(prefix: &Key) -> KeyRange {
        let mut present = prefix.clone();
        present.push(PRESENT);
        KeyRange::with_prefix(present)
    }

    /// Leaves in `range` the keys whose part, after `prefix`, is above `value` or, if not `above`, below it.
    pub fn narrow(&self, range: &mut KeyRange, prefix: &Key, value: &[u8], above: bool, inclusive: bool) {
        let mut bound = prefix.clone();
        self.push(&mut bound, Some(value));
        let is_start = above != self.descending;
        if is_start != inclusive {
            bound = after_prefix(&bound);
        }
        if is_start && bound > range.start {
            range.start = bound;
        } else if !is_start && bound < range.end {
            range.end = bound;
        }
    }
}

/// A big-endian number of any width.
fn signed(bytes: &[u8]) -> i64 {
    let sign = bytes.first().map_or(0, |&first| i64::from(first as i8 >> 7));
    bytes.iter().fold(sign, |number, &byte| number << 8 | i64::from(byte))
}

fn float(bytes: &[u8]) -> u64 {
    let bits = signed(bytes);
    let value =
        if bytes.len() == 4 { f32::from_bits(bits as u32).into() } else { f64::from_bits(bits as u64) };
    match value {
        _ if value.is_nan() => u64::MAX,
        _ if value < 0.0 => !value.to_bits(),
        _ => value.abs().to_bits() | 1 << 63,
    }
}

/// PostgreSQL compares intervals as if each month had 30 days and each day 24 hours.
fn interval(bytes: &[u8]) -> i128 {
    let field = |range| i128::from(signed(bytes.get(range).unwrap_or_default()));
    field(0..8) + (field(8..12) + field(12..16) * 30) * 86_400_000_000
}

fn push_numeric(key: &mut Key, bytes: &[u8]) {
    let (header, digits) = numeric::read(bytes).unwrap_or_default();
    let is_negative = match header.sign {
        sign::NEGATIVE_INFINITY => return key.push(0),
        sign::INFINITY => return key.push(4),
        sign::NAN => return key.push(5),
        _ if digits.is_empty() => return key.push(2),
        other => other != sign::POSITIVE,
    };
    key.push(if is_negative { 1 } else { 3 });
    let start = key.len();
    let digits = digits.iter().map(|digit| digit.saturating_add(1));
    for word in [header.weight as u16 ^ 0x8000].into_iter().chain(digits).chain([0]) {
        key.extend_from_slice(&word.to_be_bytes());
    }
    if is_negative {
        invert(&mut key[start..]);
    }
}

fn push_bytes(key: &mut Key, bytes: &[u8]) {
    for piece in bytes.split_inclusive(|&byte| byte == 0) {
        key.extend_from_slice(piece);
        if piece.ends_with(&[0]) {
            key.push(0xFF);
        }
    }
    key.extend_from_slice(&[0, 0]);
}

fn invert(bytes: &mut [u8]) {
    bytes.iter_mut().for_each(|byte| *byte = !*byte);
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn keys_of_two_parts_compare_as_their_values_do() {
        let mut rng = StdRng::seed_from_u64(1);
        let mut value = || {
            let bytes: Vec<u8> =
                (0..rng.random_range(0..4)).map(|_| [0, 1, 0xFF][rng.random_range(0..3)]).collect();
            (bytes, [None, Some(i32::MIN), Some(-1), Some(0), Some(i32::MAX)][rng.random_range(0..5)])
        };
        let key = |(bytes, number): &(Vec<u8>, Option<i32>)| {
            let mut key = Key::new();
            KeyPart { at: 0, kind: KeyKind::Bytes, descending: true, nulls_first: false }
                .push(&mut key, Some(bytes));
            let number = number.map(i32::to_be_bytes);
            let part = KeyPart { at: 1, kind: KeyKind::Integer, descending: false, nulls_first: true };
            part.push(&mut key, number.as_ref().map(|bytes| &bytes[..]));
            key
        };
        for _ in 0..5000 {
            let (a, b) = (value(), value());
            assert_eq!(key(&a).cmp(&key(&b)), b.0.cmp(&a.0).then(a.1.cmp(&b.1)), "{a:?} {b:?}");
        }
    }

    #[test]
    fn floats_sort_as_in_postgresql() {
        let rising = [f64::NEG_INFINITY, -1.0, -5e-324, 0.0, 5e-324, f64::INFINITY, f64::NAN];
        assert!(rising.map(|value| float(&value.to_be_bytes())).is_sorted_by(|a, b| a < b));
        assert_eq!(float(&(-0.0f32).to_be_bytes()), float(&0.0f64.to_be_bytes()));
    }
}
