use serde::{Deserialize, Serialize};

/// The form in which the primary streams values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum WireFormat {
    #[default]
    Binary,
    /// For databases in which a column nests a type that has no binary form.
    Text,
}

/// The one form that a column's values have, whether they were copied or streamed. Rows are matched by their
/// bytes, which works only because there is one form.
///
/// All but `Printed` are the output of the type's send function.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Encoding {
    Bool,
    Int16,
    Int32,
    Int64,
    Float32,
    Float64,
    /// Days since 2000-01-01.
    Date,
    /// Microseconds since 2000-01-01, with or without a time zone.
    Timestamp,
    Uuid,
    /// `text`, `varchar` and `char(n)`.
    Text,
    Bytea,
    /// Any other type's binary form.
    Sent,
    /// The output of the type's output function.
    #[default]
    Printed,
}

impl Encoding {
    /// `base_type` is the column's type with domains taken off.
    pub fn of(base_type: u32, has_send_function: bool, format: WireFormat) -> Self {
        match base_type {
            16 => Self::Bool,
            21 => Self::Int16,
            23 => Self::Int32,
            20 => Self::Int64,
            2950 => Self::Uuid,
            25 | 1042 | 1043 => Self::Text,
            _ if format == WireFormat::Text || !has_send_function => Self::Printed,
            700 => Self::Float32,
            701 => Self::Float64,
            1082 => Self::Date,
            1114 | 1184 => Self::Timestamp,
            17 => Self::Bytea,
            _ => Self::Sent,
        }
    }

    /// The length that every value has, if there is one.
    pub fn width(self) -> Option<usize> {
        match self {
            Self::Bool => Some(1),
            Self::Int16 => Some(2),
            Self::Int32 | Self::Float32 | Self::Date => Some(4),
            Self::Int64 | Self::Float64 | Self::Timestamp => Some(8),
            Self::Uuid => Some(16),
            Self::Text | Self::Bytea | Self::Sent | Self::Printed => None,
        }
    }

    /// Whether a value that arrived in binary is in this form.
    pub fn accepts_binary(self, value: &[u8]) -> bool {
        self != Self::Printed && self.width().is_none_or(|width| width == value.len())
    }

    /// Brings a value that arrived as text into this form, or gives `None` where only PostgreSQL could.
    pub fn convert_text<'a>(self, text: &'a [u8], scratch: &'a mut [u8; 16]) -> Option<&'a [u8]> {
        let integer = || str::from_utf8(text).ok()?.parse::<i64>().ok();
        match self {
            Self::Text | Self::Printed => return Some(text),
            Self::Bool => scratch[0] = [b"f", b"t"].iter().position(|word| *word == text)? as u8,
            Self::Int16 => scratch[..2].copy_from_slice(&i16::try_from(integer()?).ok()?.to_be_bytes()),
            Self::Int32 => scratch[..4].copy_from_slice(&i32::try_from(integer()?).ok()?.to_be_bytes()),
            Self::Int64 => scratch[..8].copy_from_slice(&integer()?.to_be_bytes()),
            Self::Uuid => {
                let digits: Vec<u8> = text.iter().copied().filter(|&byte| byte != b'-').collect();
                hex::decode_to_slice(digits, scratch).ok()?;
            }
            Self::Float32 | Self::Float64 | Self::Date | Self::Timestamp | Self::Bytea | Self::Sent => {
                return None;
            }
        }
        Some(&scratch[..self.width()?])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn converted(encoding: Encoding, text: &str) -> Option<Vec<u8>> {
        encoding.convert_text(text.as_bytes(), &mut [0; 16]).map(<[u8]>::to_vec)
    }

    #[test]
    fn text_becomes_the_binary_form() {
        assert_eq!(converted(Encoding::Int16, "-2"), Some(vec![0xFF, 0xFE]));
        assert_eq!(converted(Encoding::Bool, "t"), Some(vec![1]));
        let uuid = converted(Encoding::Uuid, "00010203-0405-0607-0809-0a0b0c0d0e0f");
        assert_eq!(uuid, Some((0..16).collect()));
        assert_eq!(converted(Encoding::Int16, "40000"), None);
        assert_eq!(converted(Encoding::Sent, "1.5"), None);
    }

    #[test]
    fn a_text_stream_uses_only_forms_that_text_converts_to() {
        for base_type in [17, 700, 701, 1082, 1114, 1184, 1700] {
            assert_eq!(Encoding::of(base_type, true, WireFormat::Text), Encoding::Printed);
        }
    }
}
