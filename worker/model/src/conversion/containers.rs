//! Arrays, composites, ranges and multiranges.

use std::borrow::Cow;

use super::{Conversion, Input, count, parse};

const MAX_DIMENSIONS: usize = 6;

/// A value's text without its quotes, or NULL.
type Item<'a> = Option<Cow<'a, [u8]>>;

#[derive(Default)]
struct Array<'a> {
    lengths: Vec<usize>,
    elements: Vec<Item<'a>>,
}

impl<'a> Array<'a> {
    fn read(&mut self, input: &mut Input<'a>, delimiter: u8, depth: usize) -> Option<()> {
        input.expect(b"{").filter(|()| depth < MAX_DIMENSIONS)?;
        if input.skip(b"}") {
            return Some(());
        }
        self.lengths.resize(self.lengths.len().max(depth + 1), 0);
        for length in 1.. {
            if input.0.starts_with(b"{") {
                self.read(input, delimiter, depth + 1)?;
            } else if input.skip(b"\"") {
                self.elements.push(Some(input.quoted(b'"')?.into()));
            } else {
                let bare = input.take_while(|byte| byte != delimiter && byte != b'}');
                self.elements.push((bare != b"NULL").then_some(bare.into()));
            }
            self.lengths[depth] = length;
            if !input.skip(&[delimiter]) {
                break;
            }
        }
        input.expect(b"}")
    }
}

/// The elements of a `text[]` that are not NULL.
pub fn array_elements(text: &str) -> Option<Vec<String>> {
    let mut array = Array::default();
    array.read(&mut Input(text.as_bytes()), b',', 0)?;
    array.elements.into_iter().flatten().map(|element| String::from_utf8(element.into()).ok()).collect()
}

pub(super) fn array(
    text: &[u8],
    element_type: u32,
    delimiter: u8,
    element: &Conversion,
    out: &mut Vec<u8>,
) -> Option<()> {
    let (mut input, mut lower_bounds, mut array) = (Input(text), Vec::new(), Array::default());
    while input.skip(b"[") {
        lower_bounds.push(parse::<i32>(input.until(b':')?)?);
        input.until(b']')?;
    }
    input.skip(b"=");
    array.read(&mut input, delimiter, 0)?;
    out.extend(count(array.lengths.len()));
    out.extend(count(array.elements.contains(&None).into()));
    out.extend(element_type.to_be_bytes());
    for (dimension, &length) in array.lengths.iter().enumerate() {
        out.extend(count(length));
        out.extend(lower_bounds.get(dimension).unwrap_or(&1).to_be_bytes());
    }
    array.elements.iter().try_for_each(|text| element.convert_with_length(text.as_deref(), out))?;
    input.end()
}

/// A composite's field or a range's bound, which ends before one of `ends` unless it is quoted.
fn item<'a>(input: &mut Input<'a>, ends: &[u8]) -> Option<Item<'a>> {
    if input.skip(b"\"") {
        return Some(Some(input.quoted(b'"')?.into()));
    }
    let bare = input.take_while(|byte| !ends.contains(&byte));
    Some((!bare.is_empty()).then_some(bare.into()))
}

pub(super) fn composite(text: &[u8], fields: &[(u32, Conversion)], out: &mut Vec<u8>) -> Option<()> {
    let mut input = Input(text);
    input.expect(b"(")?;
    out.extend(count(fields.len()));
    for (at, (field_type, field)) in fields.iter().enumerate() {
        if at > 0 {
            input.expect(b",")?;
        }
        out.extend(field_type.to_be_bytes());
        field.convert_with_length(item(&mut input, b",)")?.as_deref(), out)?;
    }
    input.expect(b")")?;
    input.end()
}

/// A range's flags, and its bounds.
fn read_range<'a>(input: &mut Input<'a>) -> Option<(u8, [Item<'a>; 2])> {
    const EMPTY: u8 = 1;
    if input.skip(b"empty") {
        return Some((EMPTY, [None, None]));
    }
    let (opening, lower) = (input.next()?, item(input, b",")?);
    input.expect(b",")?;
    let (upper, closing) = (item(input, b")]")?, input.next()?);
    let flags = [opening == b'[', closing == b']', lower.is_none(), upper.is_none()];
    Some((flags.into_iter().zip(1..).map(|(is_set, bit)| u8::from(is_set) << bit).sum(), [lower, upper]))
}

pub(super) fn range(text: &[u8], bound: &Conversion, out: &mut Vec<u8>) -> Option<()> {
    let mut input = Input(text);
    let (flags, bounds) = read_range(&mut input)?;
    out.push(flags);
    bounds.iter().flatten().try_for_each(|text| bound.convert_with_length(Some(text), out))?;
    input.end()
}

pub(super) fn multirange(text: &[u8], range: &Conversion, out: &mut Vec<u8>) -> Option<()> {
    let (mut input, mut ranges) = (Input(text), Vec::new());
    input.expect(b"{")?;
    while !input.skip(b"}") {
        let rest = input.0;
        read_range(&mut input)?;
        ranges.push(&rest[..rest.len() - input.0.len()]);
        input.skip(b",");
    }
    out.extend(count(ranges.len()));
    ranges.into_iter().try_for_each(|text| range.convert_with_length(Some(text), out))?;
    input.end()
}
