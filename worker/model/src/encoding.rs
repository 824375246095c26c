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
    /// `base_type` is the column's type with domains taken off. It `is_binary` if the stream's values are in binary
    /// form, or can be [converted](crate::Conversion) to it.
    pub fn of(base_type: u32, is_binary: bool) -> Self {
        match base_type {
            16 => Self::Bool,
            21 => Self::Int16,
            23 => Self::Int32,
            20 => Self::Int64,
            2950 => Self::Uuid,
            25 | 1042 | 1043 => Self::String,
            _ if !is_binary => Self::Text,
            700 => Self::Float32,
            701 => Self::Float64,
            1082 => Self::Date,
            1114 | 1184 => Self::Timestamp,
            17 => Self::Bytea,
            _ => Self::Binary,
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
            Self::String | Self::Bytea | Self::Binary | Self::Text => None,
        }
    }

    /// Whether a value that arrived in binary is in this form.
    pub fn accepts_binary(self, value: &[u8]) -> bool {
        self != Self::Text && self.width().is_none_or(|width| width == value.len())
    }
}
