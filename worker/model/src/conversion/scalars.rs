//! The types that hold no other type's values.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{Conversion, Input, count, parse, temporal};
use crate::{
    Lsn,
    numeric::{Header, sign},
};

/// A pair of a text form and a binary form, which several types may share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scalar {
    /// Both forms are the same bytes.
    Text,
    /// The binary form is the byte 1 and the text.
    VersionedText,
    Bool,
    Char,
    Int16,
    Int32,
    Int64,
    Unsigned32,
    Unsigned64,
    Float32,
    Float64,
    Numeric,
    Money,
    /// The text is the bytes in hexadecimal, with or without marks between them.
    Hex,
    Bits,
    Date,
    Time,
    TimeWithZone,
    Timestamp,
    Interval,
    Inet,
    Cidr,
    Lsn,
    Tid,
    Snapshot,
    /// A fixed number of coordinates.
    Shape,
    Path,
    Polygon,
    Cube,
    Int2Vector,
    OidVector,
    TsVector,
    Hstore,
    /// That of pgvector.
    Embedding,
}

impl Scalar {
    /// Finds the conversion of an extension's type, by the names that its output and send functions have in C.
    pub fn of_functions(output: &str, send: &str) -> Option<Self> {
        Some(match (output, send) {
            ("textout", "textsend") => Self::Text,
            ("ltree_out", "ltree_send") | ("lquery_out", "lquery_send") | ("ltxtq_out", "ltxtq_send") => {
                Self::VersionedText
            }
            ("cube_out", "cube_send") => Self::Cube,
            ("LWGEOM_out", "LWGEOM_send") | ("geography_out", "geography_send") => Self::Hex,
            ("vector_out", "vector_send") => Self::Embedding,
            ("hstore_out", "hstore_send") => Self::Hstore,
            _ => return None,
        })
    }

    pub(super) fn convert(self, text: &[u8], out: &mut Vec<u8>) -> Option<()> {
        let mut input = Input(text);
        match self {
            Self::Text => out.extend(text),
            Self::VersionedText => out.extend([1].iter().chain(text)),
            Self::Bool => out.push([b"f", b"t"].iter().position(|word| *word == text)? as u8),
            Self::Char => out.push(match text {
                [] => 0,
                [byte] => *byte,
                _ => u8::from_str_radix(str::from_utf8(text.strip_prefix(b"\\")?).ok()?, 8).ok()?,
            }),
            Self::Int16 => out.extend(parse::<i16>(text)?.to_be_bytes()),
            Self::Int32 => out.extend(parse::<i32>(text)?.to_be_bytes()),
            Self::Int64 => out.extend(parse::<i64>(text)?.to_be_bytes()),
            Self::Unsigned32 => out.extend(parse::<u32>(text)?.to_be_bytes()),
            Self::Unsigned64 => out.extend(parse::<u64>(text)?.to_be_bytes()),
            Self::Float32 => out.extend(parse::<f32>(text)?.to_be_bytes()),
            Self::Float64 => out.extend(parse::<f64>(text)?.to_be_bytes()),
            Self::Numeric => numeric(text, out)?,
            Self::Money => out.extend(parse::<i64>(&without(text, b"$,."))?.to_be_bytes()),
            Self::Hex => out.extend(hex::decode(without(text, b"\\x-:")).ok()?),
            Self::Bits => {
                let byte =
                    |bits: &[u8]| bits.iter().zip(0..).map(|(bit, at)| (bit & 1) << (7 - at)).sum::<u8>();
                out.extend(count(text.len()).into_iter().chain(text.chunks(8).map(byte)));
            }
            Self::Date => out.extend(temporal::date(text)?.to_be_bytes()),
            Self::Time => out.extend(temporal::time(text)?.to_be_bytes()),
            Self::TimeWithZone => {
                let (time, zone) = temporal::time_with_zone(text)?;
                out.extend(time.to_be_bytes().into_iter().chain(zone.to_be_bytes()));
            }
            Self::Timestamp => out.extend(temporal::timestamp(text)?.to_be_bytes()),
            Self::Interval => {
                let (micros, days, months) = temporal::interval(text)?;
                out.extend([&micros.to_be_bytes()[..], &days.to_be_bytes(), &months.to_be_bytes()].concat());
            }
            Self::Inet | Self::Cidr => {
                let (family, address) = match parse(input.take_while(|byte| byte != b'/'))? {
                    IpAddr::V4(address) => (2, address.octets().to_vec()),
                    IpAddr::V6(address) => (3, address.octets().to_vec()),
                };
                let length = address.len() as u8;
                let bits = if input.skip(b"/") { parse(input.0)? } else { length * 8 };
                out.extend([family, bits, (self == Self::Cidr).into(), length].into_iter().chain(address));
            }
            Self::Lsn => out.extend(parse::<Lsn>(text)?.0.to_be_bytes()),
            Self::Tid => {
                input.expect(b"(")?;
                Self::Unsigned32.convert(input.until(b',')?, out)?;
                out.extend(parse::<u16>(input.until(b')')?)?.to_be_bytes());
            }
            Self::Snapshot => {
                let ids = Vec::from_iter(words(text, b":,"));
                out.extend(count(ids.len().checked_sub(2)?));
                ids.into_iter().try_for_each(|id| Self::Unsigned64.convert(id, out))?;
            }
            Self::Shape | Self::Path | Self::Polygon | Self::Cube => self.coordinates(text, out)?,
            Self::Int2Vector => vector(text, 21, Self::Int16, out)?,
            Self::OidVector => vector(text, 26, Self::Unsigned32, out)?,
            Self::TsVector => text_search_vector(input, out)?,
            Self::Embedding => {
                let dimensions = u16::try_from(words(text, b"[,]").count()).ok()?;
                out.extend([dimensions, 0].into_iter().flat_map(u16::to_be_bytes));
                words(text, b"[,]").try_for_each(|number| Self::Float32.convert(number, out))?;
            }
            Self::Hstore => hstore(input, out)?,
        }
        Some(())
    }

    fn coordinates(self, text: &[u8], out: &mut Vec<u8>) -> Option<()> {
        const IS_POINT: usize = 1 << 31;
        let numbers = Vec::from_iter(words(text, b"()[]{}<>, "));
        match self {
            Self::Path => {
                out.extend([text.starts_with(b"(").into()].into_iter().chain(count(numbers.len() / 2)))
            }
            Self::Cube if text.iter().filter(|&&byte| byte == b'(').count() == 1 => {
                out.extend(count(numbers.len() | IS_POINT))
            }
            Self::Polygon | Self::Cube => out.extend(count(numbers.len() / 2)),
            _ => {}
        }
        numbers.into_iter().try_for_each(|number| Self::Float64.convert(number, out))
    }
}

fn without(text: &[u8], marks: &[u8]) -> Vec<u8> {
    text.iter().copied().filter(|byte| !marks.contains(byte)).collect()
}

fn words<'a>(text: &'a [u8], marks: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
    text.split(|byte| marks.contains(byte)).filter(|word| !word.is_empty())
}

fn numeric(text: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let special = match text {
        b"NaN" => Some(sign::NAN),
        b"Infinity" => Some(sign::INFINITY),
        b"-Infinity" => Some(sign::NEGATIVE_INFINITY),
        _ => None,
    };
    if let Some(sign) = special {
        Header::special(sign).write(&[], out);
        return Some(());
    }
    let mut input = Input(text);
    let sign = if input.skip(b"-") { sign::NEGATIVE } else { sign::POSITIVE };
    let whole = input.take_while(|byte| byte.is_ascii_digit());
    input.skip(b".");
    let fraction = input.take_while(|byte| byte.is_ascii_digit());
    input.end()?;
    let value = |group: &[u8]| group.iter().fold(0, |value, digit| value * 10 + u16::from(digit - b'0'));
    let after_point = fraction.chunks(4).map(|group| value(group) * 10u16.pow(4 - group.len() as u32));
    let all = Vec::from_iter(whole.rchunks(4).rev().map(value).chain(after_point));
    let end = all.iter().rposition(|&digit| digit != 0).map_or(0, |last| last + 1);
    let start = all.iter().position(|&digit| digit != 0).unwrap_or(0);
    let weight = if end == 0 { 0 } else { whole.len().div_ceil(4) as isize - 1 - start as isize };
    Header { weight: weight as i16, sign, scale: fraction.len() as u16 }.write(&all[start..end], out);
    Some(())
}

/// It is sent as an array that has one dimension, even when it is empty, and starts at 0.
fn vector(text: &[u8], element_type: usize, element: Scalar, out: &mut Vec<u8>) -> Option<()> {
    out.extend([1, 0, element_type, words(text, b" ").count(), 0].into_iter().flat_map(count));
    words(text, b" ").try_for_each(|word| Conversion::Scalar(element).convert_with_length(Some(word), out))
}

/// Writes the number of items, and then each as `item` does.
fn counted(
    mut input: Input<'_>,
    separator: &[u8],
    out: &mut Vec<u8>,
    item: impl Fn(&mut Input<'_>, &mut Vec<u8>) -> Option<()>,
) -> Option<()> {
    let (mut items, mut body) = (0, Vec::new());
    while !input.0.is_empty() {
        item(&mut input, &mut body)?;
        input.skip(separator);
        items += 1;
    }
    out.extend(count(items).into_iter().chain(body));
    Some(())
}

fn text_search_vector(input: Input<'_>, out: &mut Vec<u8>) -> Option<()> {
    counted(input, b" ", out, |input, out| {
        input.expect(b"'")?;
        out.extend(input.quoted(b'\'')?.into_iter().chain([0]));
        let positions = input.take_while(|byte| byte != b' ');
        out.extend((words(positions, b":,").count() as u16).to_be_bytes());
        for position in words(positions, b":,") {
            let (number, weight) = match position {
                [number @ .., letter @ b'A'..=b'C'] => (number, u16::from(b'D' - letter)),
                _ => (position, 0),
            };
            out.extend((weight << 14 | parse::<u16>(number)?).to_be_bytes());
        }
        Some(())
    })
}

fn hstore(input: Input<'_>, out: &mut Vec<u8>) -> Option<()> {
    counted(input, b", ", out, |input, out| {
        for before in [&b""[..], b"=>"] {
            input.expect(before)?;
            let text = if input.skip(b"NULL") {
                None
            } else {
                Some(input.expect(b"\"").and_then(|()| input.quoted(b'"'))?)
            };
            Conversion::Scalar(Scalar::Text).convert_with_length(text.as_deref(), out)?;
        }
        Some(())
    })
}

/// Both forms leave out a declaration that says nothing, and a newline in its place. The binary form always has one
/// if the encoding is not UTF-8.
pub(super) fn xml(text: &[u8], encoding: &str, out: &mut Vec<u8>) -> Option<()> {
    const START: &[u8] = br#"<?xml version=""#;
    let (mut input, attribute) = (Input(text), [br#"" encoding=""#, encoding.as_bytes(), b"\""].concat());
    if encoding == "UTF8" {
        out.extend(text);
    } else if input.skip(START) {
        out.extend([START, input.until(b'"')?, &attribute, input.0].concat());
    } else {
        let newline = if text.starts_with(b"\n") { &b"\n"[..] } else { b"" };
        out.extend([START, b"1.0", &attribute, b"?>", newline, text].concat());
    }
    Some(())
}

/// The types of contrib and of PostgreSQL itself are compared with a server, in the tests of `tailrace-source`.
#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vector_converts_to_what_pgvector_sends() {
        let (vector, mut out) = (Scalar::of_functions("vector_out", "vector_send").unwrap(), Vec::new());
        vector.convert(b"[0.1,1e-45,-0,3.4028235e+38]", &mut out).unwrap();
        assert_eq!(hex::encode(out), "000400003dcccccd00000001800000007f7fffff");
    }
}
