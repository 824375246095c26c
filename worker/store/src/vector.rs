//! One column's values for some thousands of rows, in Arrow's buffers.

use arrow_array::{
    Array, BinaryArray, FixedSizeBinaryArray,
    cast::AsArray,
    types::{Float32Type, Float64Type, Int8Type, Int16Type, Int32Type, Int64Type, UInt16Type, UInt64Type},
};
use arrow_buffer::{NullBuffer, ScalarBuffer};
use arrow_schema::DataType;
use tailrace_model::{Column, Decimal, Encoding, row::Cell};

use crate::{Result, StoreError, column_builder::ColumnBuilder, narrow};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    Null,
    /// The bits of a value of at most eight bytes, sign-extended.
    Word(i64),
    /// A `numeric`'s units and scale. One that has no such form is `Bytes`.
    Decimal(i64, u8),
    Bytes(&'a [u8]),
}

impl<'a> Value<'a> {
    /// Reads a row's cell.
    #[inline]
    pub fn of(encoding: Encoding, cell: Cell<'a>) -> Self {
        match (cell, encoding.width()) {
            (None, _) => Self::Null,
            (Some([first, rest @ ..]), Some(..=8)) => Self::Word(
                rest.iter().fold(i64::from(*first as i8), |word, &byte| word << 8 | i64::from(byte)),
            ),
            (Some(bytes), _) => Self::Bytes(bytes),
        }
    }

    /// The reverse of [`Self::of`].
    #[inline]
    pub fn with_cell<T>(self, encoding: Encoding, take: impl FnOnce(Cell<'_>) -> T) -> T {
        match self {
            Self::Null => take(None),
            Self::Bytes(bytes) => take(Some(bytes)),
            Self::Decimal(units, scale) => take(Some(&Decimal { units: units.into(), scale }.to_binary())),
            Self::Word(word) => {
                take(Some(&word.to_be_bytes()[8 - encoding.width().map_or(8, |width| width.min(8))..]))
            }
        }
    }
}

/// Integers in the width that they need, whatever their type's.
pub enum Words {
    One(ScalarBuffer<i8>),
    Two(ScalarBuffer<i16>),
    Four(ScalarBuffer<i32>),
    Eight(ScalarBuffer<i64>),
}

impl Words {
    #[inline]
    pub fn get(&self, at: usize) -> i64 {
        match self {
            Self::One(words) => words[at].into(),
            Self::Two(words) => words[at].into(),
            Self::Four(words) => words[at].into(),
            Self::Eight(words) => words[at],
        }
    }
}

pub enum Values {
    Words(Words),
    /// Units, and the scale that all have.
    Decimals(Words, u8),
    Fixed(FixedSizeBinaryArray),
    Variable(BinaryArray),
    /// Each row's position in a list of the distinct values.
    Coded(ScalarBuffer<u16>, BinaryArray),
}

pub struct Vector {
    /// The slot of a NULL holds an arbitrary value.
    pub values: Values,
    pub nulls: Option<NullBuffer>,
    /// It holds one value, which is every row's.
    pub is_constant: bool,
}

impl Vector {
    pub(crate) fn new(array: &dyn Array, scale: Option<u8>) -> Result<Self> {
        const DAMAGED: StoreError = StoreError::Damaged("an extent");
        let words = |words| match scale {
            Some(scale) => Values::Decimals(words, scale),
            None => Values::Words(words),
        };
        let values = match array.data_type() {
            DataType::Boolean => {
                words(Words::One(array.as_boolean().values().iter().map(i8::from).collect()))
            }
            DataType::Int8 => words(Words::One(array.as_primitive::<Int8Type>().values().clone())),
            DataType::Int16 => words(Words::Two(array.as_primitive::<Int16Type>().values().clone())),
            DataType::Int32 => words(Words::Four(array.as_primitive::<Int32Type>().values().clone())),
            DataType::Int64 => words(Words::Eight(array.as_primitive::<Int64Type>().values().clone())),
            DataType::UInt64 => {
                words(Words::Eight(array.as_primitive::<UInt64Type>().values().inner().clone().into()))
            }
            DataType::Float32 => {
                words(Words::Four(array.as_primitive::<Float32Type>().values().inner().clone().into()))
            }
            DataType::Float64 => {
                words(Words::Eight(array.as_primitive::<Float64Type>().values().inner().clone().into()))
            }
            DataType::FixedSizeBinary(_) => Values::Fixed(array.as_fixed_size_binary().clone()),
            DataType::Binary => Values::Variable(array.as_binary().clone()),
            _ => {
                let coded = array.as_dictionary_opt::<UInt16Type>().ok_or(DAMAGED)?;
                Values::Coded(
                    coded.keys().values().clone(),
                    coded.values().as_binary_opt().ok_or(DAMAGED)?.clone(),
                )
            }
        };
        Ok(Self {
            values,
            nulls: array.nulls().filter(|nulls| nulls.null_count() > 0).cloned(),
            is_constant: false,
        })
    }

    pub fn of_cells<'a>(column: &Column, cells: impl IntoIterator<Item = Cell<'a>>) -> Result<Self> {
        let mut builder = ColumnBuilder::new(column.encoding);
        cells.into_iter().try_for_each(|cell| builder.push(cell))?;
        let (array, scale) = narrow::smallest_form(builder.finish(), column.is_binary_numeric())?;
        Self::new(&array, scale)
    }

    /// Builds the constant column of rows that were stored before the column was added.
    pub fn missing(column: &Column) -> Result<Self> {
        Ok(Self { is_constant: true, ..Self::of_cells(column, [column.missing.as_deref()])? })
    }

    #[inline]
    pub fn value(&self, row: usize) -> Value<'_> {
        let at = if self.is_constant { 0 } else { row };
        match &self.values {
            _ if self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(at)) => Value::Null,
            Values::Words(words) => Value::Word(words.get(at)),
            Values::Decimals(units, scale) => Value::Decimal(units.get(at), *scale),
            Values::Fixed(array) => Value::Bytes(array.value(at)),
            Values::Variable(array) => Value::Bytes(array.value(at)),
            Values::Coded(codes, distinct) => Value::Bytes(distinct.value(codes[at].into())),
        }
    }
}
