//! Computes a value's binary form from its text, so that a column is stored alike under either format of the stream.
//!
//! Why that is exact. The primary prints under the settings that Tailrace's sessions pin, so each type has one
//! syntax. A type is listed here only if its text holds all that its binary form does, but for the bits that
//! [`Conversion::twin`] names. Text that does not fit gives `None`, and the table is copied again.

mod containers;
mod scalars;
mod temporal;

pub use containers::array_elements;
pub use scalars::Scalar;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Conversion {
    Scalar(Scalar),
    /// With the database's encoding, which the binary form declares unless it is UTF-8.
    Xml(String),
    Array {
        element_type: u32,
        delimiter: u8,
        element: Box<Conversion>,
    },
    /// Each field that is not dropped, with its type.
    Composite(Vec<(u32, Conversion)>),
    Range(Box<Conversion>),
    /// With the conversion of its ranges.
    Multirange(Box<Conversion>),
}

impl Conversion {
    /// Appends the binary form to `out`.
    pub fn convert(&self, text: &[u8], out: &mut Vec<u8>) -> Option<()> {
        match self {
            Self::Scalar(scalar) => scalar.convert(text, out),
            Self::Xml(encoding) => scalars::xml(text, encoding, out),
            Self::Array { element_type, delimiter, element } => {
                containers::array(text, *element_type, *delimiter, element, out)
            }
            Self::Composite(fields) => containers::composite(text, fields, out),
            Self::Range(bound) => containers::range(text, bound, out),
            Self::Multirange(range) => containers::multirange(text, range, out),
        }
    }

    /// Another binary form that prints as `value` does. A NaN has a sign, and an array that once held a NULL keeps
    /// the flag for it.
    pub fn twin(&self, value: &[u8]) -> Option<Vec<u8>> {
        let (at, bit) = match self {
            Self::Scalar(Scalar::Float32) if f32::from_be_bytes(value.try_into().ok()?).is_nan() => (0, 0x80),
            Self::Scalar(Scalar::Float64) if f64::from_be_bytes(value.try_into().ok()?).is_nan() => (0, 0x80),
            Self::Array { .. } => (7, 1),
            _ => return None,
        };
        let mut twin = value.to_vec();
        *twin.get_mut(at)? ^= bit;
        Some(twin)
    }

    /// Appends a length, which is -1 for NULL, and the binary form.
    fn convert_with_length(&self, text: Option<&[u8]>, out: &mut Vec<u8>) -> Option<()> {
        let start = out.len();
        out.extend((-1i32).to_be_bytes());
        if let Some(text) = text {
            self.convert(text, out)?;
            let length = i32::try_from(out.len() - start - 4).ok()?;
            out[start..start + 4].copy_from_slice(&length.to_be_bytes());
        }
        Some(())
    }
}

fn parse<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

fn count(items: usize) -> [u8; 4] {
    (items as u32).to_be_bytes()
}

/// The text that is still to be read.
struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn next(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    /// Skips `word` if it comes next.
    fn skip(&mut self, word: &[u8]) -> bool {
        self.0.strip_prefix(word).map(|rest| self.0 = rest).is_some()
    }

    fn expect(&mut self, word: &[u8]) -> Option<()> {
        self.skip(word).then_some(())
    }

    fn take_while(&mut self, belongs: impl Fn(u8) -> bool) -> &'a [u8] {
        let taken;
        (taken, self.0) = self.0.split_at(self.0.iter().take_while(|&&byte| belongs(byte)).count());
        taken
    }

    /// Takes what comes before `end`, and skips that.
    fn until(&mut self, end: u8) -> Option<&'a [u8]> {
        let taken = self.take_while(|byte| byte != end);
        self.next().map(|_| taken)
    }

    /// Takes a string whose opening quote has been read. A backslash escapes any byte, and a quote may be doubled.
    fn quoted(&mut self, quote: u8) -> Option<Vec<u8>> {
        let mut unquoted = Vec::new();
        loop {
            unquoted.extend(self.take_while(|byte| byte != quote && byte != b'\\'));
            match self.next()? {
                b'\\' => unquoted.push(self.next()?),
                _ if self.skip(&[quote]) => unquoted.push(quote),
                _ => return Some(unquoted),
            }
        }
    }

    fn end(&self) -> Option<()> {
        self.0.is_empty().then_some(())
    }
}
