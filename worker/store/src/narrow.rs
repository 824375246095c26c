//! Converts a column to the form that is smallest in a node's cache, and quickest to compute with.

use std::sync::Arc;

use arrow_array::{
    Array, ArrayRef, ArrowPrimitiveType, BinaryArray, DictionaryArray, Int8Array, Int64Array, PrimitiveArray,
    UInt16Array,
    cast::AsArray,
    types::{Int8Type, Int16Type, Int32Type, Int64Type},
};
use arrow_schema::DataType;
use indexmap::IndexSet;
use tailrace_model::Decimal;

use crate::Result;

/// A column gets a dictionary if each value occurs this often, on average.
const MIN_REPEATS: usize = 8;

/// Returns the column in its smallest form, and the scale if `numeric` values became integers.
pub(crate) fn smallest_form(array: ArrayRef, is_numeric: bool) -> Result<(ArrayRef, Option<u8>)> {
    let smaller: Option<ArrayRef> = match array.data_type() {
        DataType::Boolean => Some(Arc::new(Int8Array::from_unary(array.as_boolean(), i8::from))),
        DataType::Int16 => narrowed(array.as_primitive::<Int16Type>()),
        DataType::Int32 => narrowed(array.as_primitive::<Int32Type>()),
        DataType::Int64 => narrowed(array.as_primitive::<Int64Type>()),
        DataType::Binary => match is_numeric.then(|| decimals(array.as_binary())).flatten() {
            Some((units, scale)) => return Ok((narrowed(&units).unwrap_or(Arc::new(units)), Some(scale))),
            None => coded(array.as_binary())?,
        },
        _ => None,
    };
    Ok((smaller.unwrap_or(array), None))
}

fn narrowed<T: ArrowPrimitiveType<Native: Into<i64>>>(array: &PrimitiveArray<T>) -> Option<ArrayRef> {
    let magnitudes =
        array.values().iter().map(|&word| word.into()).fold(0, |all, word: i64| all | word ^ word >> 63);
    let bytes = (i64::BITS + 1 - magnitudes.leading_zeros()).div_ceil(8).next_power_of_two();
    Some(match bytes {
        _ if bytes as usize >= size_of::<T::Native>() => return None,
        1 => Arc::new(array.unary::<_, Int8Type>(|word| word.into() as i8)),
        2 => Arc::new(array.unary::<_, Int16Type>(|word| word.into() as i16)),
        _ => Arc::new(array.unary::<_, Int32Type>(|word| word.into() as i32)),
    })
}

/// Converts `numeric` values to integers if all have one scale, since the scale is part of a value's text.
fn decimals(array: &BinaryArray) -> Option<(Int64Array, u8)> {
    let (mut units, mut scale) = (Vec::with_capacity(array.len()), None);
    for binary in array {
        units.push(match binary {
            None => 0,
            Some(binary) => {
                let value = Decimal::from_binary(binary)?;
                (*scale.get_or_insert(value.scale) == value.scale).then_some(value.units as i64)?
            }
        });
    }
    Some((Int64Array::new(units.into(), array.nulls().cloned()), scale.unwrap_or(0)))
}

fn coded(array: &BinaryArray) -> Result<Option<ArrayRef>> {
    let most = (array.len() / MIN_REPEATS).min(u16::MAX.into());
    let mut distinct = IndexSet::<&[u8], foldhash::fast::RandomState>::default();
    let mut codes = Vec::with_capacity(array.len());
    for at in 0..array.len() {
        codes.push(distinct.insert_full(array.value(at)).0 as u16);
        if distinct.len() > most {
            return Ok(None);
        }
    }
    let codes = UInt16Array::new(codes.into(), array.nulls().cloned());
    Ok(Some(Arc::new(DictionaryArray::try_new(codes, Arc::new(BinaryArray::from_iter_values(distinct)))?)))
}

#[cfg(test)]
mod tests {
    use tailrace_model::{Column, Encoding};

    use crate::{Value, Values, Vector, Words};

    #[test]
    fn integers_take_the_width_that_their_extremes_need() {
        let column = Column { encoding: Encoding::Int64, ..Column::default() };
        for (word, bytes) in
            [(127, 1), (-128, 1), (128, 2), (-129, 2), (32_768, 4), (1 << 31, 8), (i64::MIN, 8)]
        {
            let vector = Vector::of_cells(&column, [None, Some(&i64::to_be_bytes(word)[..])]).unwrap();
            assert_eq!([vector.value(0), vector.value(1)], [Value::Null, Value::Word(word)]);
            let width = match vector.values {
                Values::Words(Words::One(_)) => 1,
                Values::Words(Words::Two(_)) => 2,
                Values::Words(Words::Four(_)) => 4,
                _ => 8,
            };
            assert_eq!(width, bytes, "{word}");
        }
    }

    #[test]
    fn numerics_become_integers_only_if_all_have_one_scale() {
        let column = Column { encoding: Encoding::Binary, base_type: 1700, ..Column::default() };
        let [one, two, other] =
            [(100, 2), (-250, 2), (10, 1)].map(|(units, scale)| super::Decimal { units, scale }.to_binary());
        let second = |cells: [&[u8]; 2], expected: Value<'_>| {
            assert_eq!(Vector::of_cells(&column, cells.map(Some)).unwrap().value(1), expected);
        };
        second([&one, &two], Value::Decimal(-250, 2));
        second([&other, &two], Value::Bytes(&two));
    }
}
