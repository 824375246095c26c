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
/// All but `Text` are the output of the type's send function.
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
    #[serde(rename = "Text")]
    String,
    Bytea,
    /// Any other type's binary form.
    #[serde(rename = "Sent")]
    Binary,
    /// The output of the type's output function.
    #[default]
    #[serde(rename = "Printed")]
    Text,
}

impl Encoding {
    /// The length that every value has, if there is one.
    #[inline]
    pub const fn width(self) -> Option<usize> {
        match self {
            Self::Bool => Some(1),
            Self::Int16 => Some(2),
            Self::Int32 | Self::Float32 | Self::Date => Some(4),
            Self::Int64 | Self::Float64 | Self::Timestamp => Some(8),
            Self::Uuid => Some(16),
            Self::String | Self::Bytea | Self::Binary | Self::Text => None,
        }
    }

    /// Whether a value that arrived in binary is in this form.
    pub fn accepts_binary(self, value: &[u8]) -> bool {
        self != Self::Text && self.width().is_none_or(|width| width == value.len())
    }
}
