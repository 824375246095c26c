//! The bytes by which a row is found.
//!
//! Two keys are equal exactly when their values have the same bytes. Keys of integers, dates and timestamps
//! also sort as their values do, and keys of short strings sort by their bytes.

use sha2::{Digest, Sha256};
use smallvec::SmallVec;

use crate::{Encoding, TableSchema, row::Cell};

pub type Key = SmallVec<[u8; 24]>;

/// Longer keys are cut and end in a hash, which keeps them within LMDB's limit.
pub const MAX_KEY_BYTES: usize = 256;
const HASH_BYTES: usize = 16;

/// The row's primary key or, in a table that has none, a hash of all its streamed columns.
pub fn of_row(schema: &TableSchema, cells: &[Cell<'_>]) -> Key {
    if !schema.key.is_empty() {
        return of_values(
            schema.key.iter().map(|&at| (schema.columns[at].encoding, cells[at].unwrap_or_default())),
        );
    }
    let mut hash = Sha256::new();
    for (_, cell) in schema.columns.iter().zip(cells).filter(|(column, _)| !column.generated) {
        hash.update(cell.map_or(u32::MAX, |value| value.len() as u32).to_be_bytes());
        hash.update(cell.unwrap_or_default());
    }
    Key::from_slice(&hash.finalize()[..HASH_BYTES])
}

/// The key with these values in its columns.
pub fn of_values<'a>(values: impl IntoIterator<Item = (Encoding, &'a [u8])>) -> Key {
    let mut key = Key::new();
    for (encoding, value) in values {
        match (encoding, value) {
            (
                Encoding::Int16 | Encoding::Int32 | Encoding::Int64 | Encoding::Date | Encoding::Timestamp,
                [first, rest @ ..],
            ) => {
                key.push(first ^ 0x80);
                key.extend_from_slice(rest);
            }
            _ if encoding.width().is_some() => key.extend_from_slice(value),
            _ => {
                for &byte in value {
                    key.push(byte);
                    if byte == 0 {
                        key.push(0xFF);
                    }
                }
                key.extend_from_slice(&[0, 0]);
            }
        }
    }
    if key.len() >= MAX_KEY_BYTES {
        let hash = Sha256::digest(&key);
        key.truncate(MAX_KEY_BYTES - HASH_BYTES);
        key.extend_from_slice(&hash[..HASH_BYTES]);
    }
    key
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn keys_compare_as_their_values_do() {
        let mut rng = StdRng::seed_from_u64(1);
        let mut value = || {
            let bytes: Vec<u8> =
                (0..rng.random_range(0..4)).map(|_| [0, 1, 0xFF][rng.random_range(0..3)]).collect();
            (bytes, [i32::MIN, -1, 0, 1, i32::MAX][rng.random_range(0..5)])
        };
        let key = |(bytes, number): &(Vec<u8>, i32)| {
            of_values([(Encoding::Bytea, &bytes[..]), (Encoding::Int32, &number.to_be_bytes()[..])])
        };
        for _ in 0..5000 {
            let (a, b) = (value(), value());
            assert_eq!(key(&a).cmp(&key(&b)), a.cmp(&b), "{a:?} {b:?}");
        }
    }

    #[test]
    fn long_keys_are_bounded_and_distinct() {
        let key = |last: u8| of_values([(Encoding::Text, &[&[b'k'; 2300][..], &[last]].concat()[..])]);
        assert_eq!(key(b'1').len(), MAX_KEY_BYTES);
        assert_ne!(key(b'1'), key(b'2'));
    }
}
