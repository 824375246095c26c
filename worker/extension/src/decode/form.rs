//! Turns one column's stored values into datums.

use std::{slice, sync::Arc};

use pgrx::pg_sys::{self, Datum};
use tailrace_model::{
    Column, Conversion, Decimal, Encoding, TableSchema,
    numeric::{self, Header},
};
use tailrace_store::Value;

use super::receive::Receiver;
use crate::error::refuse;

pub(super) struct Form {
    kind: Kind,
    /// Holds the last datum, unless PostgreSQL made it. It is in words for their alignment.
    buffer: Vec<u64>,
}

enum Kind {
    /// A word, or a fixed number of bytes.
    Plain,
    Varlena,
    Numeric,
    Binary(Receiver),
    /// The conversion takes containers apart, and leaves their parts as text.
    Text(Conversion, Receiver),
}

impl Form {
    /// Makes the form of values that were stored under `schema`.
    pub(super) fn of(column: &Column, schema: &Arc<TableSchema>) -> Self {
        let type_oid = pg_sys::Oid::from(column.type_oid);
        let kind = match column.encoding {
            Encoding::String | Encoding::Bytea => Kind::Varlena,
            _ if column.is_binary_numeric() => Kind::Numeric,
            Encoding::Binary => Kind::Binary(Receiver::of_stored(type_oid, schema, false).0),
            Encoding::Text => {
                let (receiver, conversion) = Receiver::of_stored(type_oid, schema, true);
                Kind::Text(conversion, receiver)
            }
            _ => Kind::Plain,
        };
        Self { kind, buffer: Vec::new() }
    }

    pub(super) fn is_binary(&self) -> bool {
        matches!(self.kind, Kind::Binary(_))
    }

    pub(super) fn is_text(&self) -> bool {
        matches!(self.kind, Kind::Text(..))
    }

    /// The datum lasts until the next call, and as long as the current memory context.
    #[inline]
    pub(super) unsafe fn datum(&mut self, value: Value<'_>) -> Option<Datum> {
        match value {
            Value::Null => None,
            Value::Word(word) => Some(Datum::from(word)),
            Value::Decimal(units, scale) => {
                Some(decimal(&mut self.buffer, Decimal { units: units.into(), scale }))
            }
            // SAFETY: the bytes are a stored value of this form's column.
            Value::Bytes(bytes) => Some(unsafe { self.of_bytes(bytes) }),
        }
    }

    unsafe fn of_bytes(&mut self, bytes: &[u8]) -> Datum {
        match &mut self.kind {
            Kind::Plain => {
                room(&mut self.buffer, bytes.len()).copy_from_slice(bytes);
                self.buffer.as_ptr().into()
            }
            Kind::Varlena => {
                varlena(&mut self.buffer, bytes.len()).copy_from_slice(bytes);
                self.buffer.as_ptr().into()
            }
            Kind::Numeric => {
                let (header, digits) = numeric::read(bytes).unwrap_or_default();
                numeric(&mut self.buffer, header, digits.iter())
            }
            // SAFETY: the receiver is for the column's type, and checks the bytes.
            Kind::Binary(receiver) => unsafe { receiver.receive(bytes) },
            Kind::Text(conversion, receiver) => {
                let mut parts = Vec::new();
                if conversion.convert(bytes, &mut parts).is_none() {
                    refuse("a node cannot read the text that the primary sent for a value".into());
                }
                // SAFETY: the receiver was made together with the conversion.
                unsafe { receiver.receive(&parts) }
            }
        }
    }
}

fn room(buffer: &mut Vec<u64>, bytes: usize) -> &mut [u8] {
    if buffer.len() * 8 < bytes {
        *buffer = vec![0; bytes.div_ceil(8)];
    }
    // SAFETY: the words hold that many bytes.
    unsafe { slice::from_raw_parts_mut(buffer.as_mut_ptr().cast(), bytes) }
}

/// Writes a header, and gives the room after it.
fn varlena(buffer: &mut Vec<u64>, bytes: usize) -> &mut [u8] {
    let whole = room(buffer, pg_sys::VARHDRSZ + bytes);
    // SAFETY: it has room for a header, and is aligned.
    unsafe { pgrx::set_varsize_4b(whole.as_mut_ptr().cast(), whole.len() as i32) };
    &mut whole[pg_sys::VARHDRSZ..]
}

/// Makes a `numeric` datum in the buffer.
pub(crate) fn decimal(buffer: &mut Vec<u64>, value: Decimal) -> Datum {
    let (header, digits) = value.digits();
    numeric(buffer, header, digits.iter().copied())
}

fn numeric(buffer: &mut Vec<u64>, header: Header, digits: impl ExactSizeIterator<Item = u16>) -> Datum {
    let (header, header_words) = header.in_datum();
    let words = varlena(buffer, 2 * (header_words + digits.len())).as_chunks_mut().0;
    let (head, tail) = words.split_at_mut(header_words);
    head.iter_mut().zip(header).for_each(|(place, word)| *place = word.to_ne_bytes());
    tail.iter_mut().zip(digits).for_each(|(place, word)| *place = word.to_ne_bytes());
    buffer.as_ptr().into()
}
