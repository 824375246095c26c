//! One column of a key.
//!
//! Why indexes are exact. Two values have the same bytes here exactly when their type's default B-tree
//! operator class calls them equal, given a deterministic collation, and no value's bytes begin another's.
//! The bytes also sort as the values do, except for an enum, and for text outside a collation that sorts by bytes.

use serde::{Deserialize, Serialize};

use super::{Key, KeyRange, after_prefix};
use crate::{Column, Encoding, row::Cell};

/// The numbers are part of stored layout ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum KeyKind {
    /// Booleans, integers, dates, times and money, widened to 64 bits.
    Integer = 0,
    Float = 1,
    Numeric = 2,
    Interval = 3,
    /// `bytea`, `uuid` and `oid`.
    Bytes = 4,
    Text = 5,
    /// `char(n)`, whose trailing blanks do not count.
    Padded = 6,
    #[serde(rename = "Label")]
    Enum = 7,
    /// Identical values are equal, and nothing else is known. That is enough to find a changed row.
    Opaque = 8,
}

impl KeyKind {
    pub fn of(column: &Column) -> Self {
        use Encoding::{
            Binary, Bool, Bytea, Date, Float32, Float64, Int16, Int32, Int64, String, Text, Timestamp, Uuid,
        };
        const OID: u32 = 26;
        const MONEY: u32 = 790;
        const CHAR: u32 = 1042;
        const TIME: u32 = 1083;
        const INTERVAL: u32 = 1186;
        const NUMERIC: u32 = 1700;
        match (column.encoding, column.base_type) {
            _ if column.is_enum => Self::Enum,
            (Bool | Int16 | Int32 | Int64 | Date | Timestamp, _) | (Binary, TIME | MONEY) => Self::Integer,
            (Float32 | Float64, _) => Self::Float,
            (Binary, NUMERIC) => Self::Numeric,
            (Binary, INTERVAL) => Self::Interval,
            (Uuid | Bytea, _) | (Binary, OID) => Self::Bytes,
            (String, CHAR) => Self::Padded,
            (String, _) => Self::Text,
            (Binary | Text, _) => Self::Opaque,
        }
    }
}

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

/// The binary form is a count of digits, a weight, a sign and a scale, then digits in base 10,000,
/// without zeros at either end.
fn push_numeric(key: &mut Key, bytes: &[u8]) {
    let words = bytes.as_chunks().0;
    let word = |at: usize| words.get(at).map_or(0, |&word| u16::from_be_bytes(word));
    let is_negative = match word(2) {
        0xF000 => return key.push(0),
        0xD000 => return key.push(4),
        0xC000 => return key.push(5),
        _ if words.len() <= 4 => return key.push(2),
        sign => sign != 0,
    };
    key.push(if is_negative { 1 } else { 3 });
    let start = key.len();
    let digits = (4..words.len()).map(|at| word(at).saturating_add(1));
    for word in [word(1) ^ 0x8000].into_iter().chain(digits).chain([0]) {
        key.extend_from_slice(&word.to_be_bytes());
    }
    if is_negative {
        invert(&mut key[start..]);
    }
}

fn push_bytes(key: &mut Key, bytes: &[u8]) {
    for run in bytes.split_inclusive(|&byte| byte == 0) {
        key.extend_from_slice(run);
        if run.ends_with(&[0]) {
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
