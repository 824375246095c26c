//! Numbers the groups of rows, one key column after the other.
//!
//! Keys are the same here only if they are identical. That may split what PostgreSQL calls one group, as with
//! `citext` or `1.0` and `1.00`, and the aggregation that combines the results puts those together again.

use foldhash::fast::RandomState;
use indexmap::IndexSet;
use tailrace_store::{Value, Values, Vector};

use crate::{Stop, selection};

/// Combinations of a group and a key are looked up in an array if there are at most this many.
const MAX_DIRECT: u64 = 1024;
const UNSEEN: u32 = u32::MAX;
/// What an entry takes in an `IndexSet`, beside a string's bytes.
const ENTRY_BYTES: usize = 48;

/// Divides the groups of the columns before it by one more.
pub(crate) struct Level {
    pub(crate) column: usize,
    form: Option<Form>,
    /// Each group's parent and key, which for a string is its place in `strings`.
    groups: IndexSet<(u32, Option<i64>), RandomState>,
    strings: IndexSet<Box<[u8]>, RandomState>,
    string_bytes: usize,
}

/// How a column's keys are held. A `numeric` column can have a different form in each extent.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    Words,
    Decimals(u8),
    Strings,
}

impl Level {
    pub(crate) fn new(column: usize) -> Self {
        Self {
            column,
            form: None,
            groups: IndexSet::default(),
            strings: IndexSet::default(),
            string_bytes: 0,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.groups.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        (self.groups.len() + self.strings.len()) * ENTRY_BYTES + self.string_bytes
    }

    /// A group's parent and key.
    pub(crate) fn get(&self, group: usize) -> (usize, Value<'_>) {
        let (parent, key) = self.groups[group];
        let value = match key.zip(self.form) {
            None => Value::Null,
            Some((word, Form::Words)) => Value::Word(word),
            Some((units, Form::Decimals(scale))) => Value::Decimal(units, scale),
            Some((at, Form::Strings)) => Value::Bytes(&self.strings[at as usize]),
        };
        (parent as usize, value)
    }

    /// Replaces each row's group, of which there are `parents`, with its group at this level.
    pub(crate) fn divide(
        &mut self,
        vector: &Vector,
        rows: &[u32],
        groups: &mut [u32],
        parents: usize,
    ) -> Result<(), Stop> {
        let (form, keys) = match &vector.values {
            Values::Words(words) => (Form::Words, selection::gather(vector, words, rows)),
            Values::Decimals(units, scale) => {
                (Form::Decimals(*scale), selection::gather(vector, units, rows))
            }
            _ => (Form::Strings, self.places_of_strings(vector, rows)),
        };
        let nulls = selection::gather_nulls(vector, rows);
        let has_values = nulls.as_ref().is_none_or(|nulls| nulls.contains(&false));
        if has_values && *self.form.get_or_insert(form) != form {
            return Err(Stop::Declined);
        }
        let mut find = |parent, key| self.groups.insert_full((parent, key)).0 as u32;
        let (low, high) =
            keys.iter().fold((i64::MAX, i64::MIN), |(low, high), &key| (low.min(key), high.max(key)));
        // One more for NULL.
        let width = high.abs_diff(low).saturating_add(2);
        let key_at = |at: usize| Some(keys[at]).filter(|_| !nulls.as_ref().is_some_and(|nulls| nulls[at]));
        if width.saturating_mul(parents as u64) <= MAX_DIRECT {
            let (width, mut known) = (width as usize, vec![UNSEEN; width as usize * parents]);
            for (at, group) in groups.iter_mut().enumerate() {
                let offset = key_at(at).map_or(width - 1, |key| key.wrapping_sub(low) as usize);
                let found = &mut known[(*group as usize).wrapping_mul(width).wrapping_add(offset)];
                if *found == UNSEEN {
                    *found = find(*group, key_at(at));
                }
                *group = *found;
            }
        } else {
            let mut last = ((UNSEEN, None), UNSEEN);
            for (at, group) in groups.iter_mut().enumerate() {
                if last.0 != (*group, key_at(at)) {
                    last = ((*group, key_at(at)), find(*group, key_at(at)));
                }
                *group = last.1;
            }
        }
        Ok(())
    }

    fn places_of_strings(&mut self, vector: &Vector, rows: &[u32]) -> Vec<i64> {
        let mut place_of = |string: &[u8]| match self.strings.get_index_of(string) {
            Some(place) => place as i64,
            None => {
                self.string_bytes += string.len();
                self.strings.insert_full(string.into()).0 as i64
            }
        };
        let Values::Coded(codes, distinct) = &vector.values else {
            let places = rows.iter().map(|&row| match vector.value(row as usize) {
                Value::Bytes(string) => place_of(string),
                _ => 0,
            });
            return places.collect();
        };
        let (codes, mut places): (&[u16], _) = (codes, vec![-1; distinct.offsets().len()]);
        Vec::from_iter(rows.iter().map(|&row| {
            let code = usize::from(codes[row as usize]);
            if places[code] < 0 {
                places[code] = place_of(distinct.value(code));
            }
            places[code]
        }))
    }
}
