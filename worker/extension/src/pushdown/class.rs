//! The types that can be computed with on columns.

use pgrx::pg_sys::{self, Oid};
use tailrace_compute::Kind;
use tailrace_model::Encoding;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    Bool,
    /// Of so many bits.
    Integer(u32),
    Numeric,
    Real,
    Double,
    Date,
    Timestamp,
    TimestampWithZone,
    Text,
    /// `char(n)`.
    Padded,
    Bytea,
    Uuid,
}

impl Class {
    pub(super) fn of(type_oid: Oid) -> Option<Self> {
        Some(match type_oid {
            pg_sys::BOOLOID => Self::Bool,
            pg_sys::INT2OID => Self::Integer(16),
            pg_sys::INT4OID => Self::Integer(32),
            pg_sys::INT8OID => Self::Integer(64),
            pg_sys::NUMERICOID => Self::Numeric,
            pg_sys::FLOAT4OID => Self::Real,
            pg_sys::FLOAT8OID => Self::Double,
            pg_sys::DATEOID => Self::Date,
            pg_sys::TIMESTAMPOID => Self::Timestamp,
            pg_sys::TIMESTAMPTZOID => Self::TimestampWithZone,
            pg_sys::TEXTOID | pg_sys::VARCHAROID => Self::Text,
            pg_sys::BPCHAROID => Self::Padded,
            pg_sys::BYTEAOID => Self::Bytea,
            pg_sys::UUIDOID => Self::Uuid,
            _ => return None,
        })
    }

    /// `None` for strings.
    pub(super) fn kind(self) -> Option<Kind> {
        match self {
            Self::Integer(bits) => Some(Kind::Integer(bits)),
            Self::Bool | Self::Date | Self::Timestamp | Self::TimestampWithZone => Some(Kind::Integer(64)),
            Self::Numeric => Some(Kind::Numeric),
            Self::Real | Self::Double => Some(Kind::Float),
            Self::Text | Self::Padded | Self::Bytea | Self::Uuid => None,
        }
    }

    /// How a column must be stored to be read as this class.
    pub(super) fn encoding(self) -> Encoding {
        match self {
            Self::Bool => Encoding::Bool,
            Self::Integer(16) => Encoding::Int16,
            Self::Integer(32) => Encoding::Int32,
            Self::Integer(_) => Encoding::Int64,
            Self::Numeric => Encoding::Binary,
            Self::Real => Encoding::Float32,
            Self::Double => Encoding::Float64,
            Self::Date => Encoding::Date,
            Self::Timestamp | Self::TimestampWithZone => Encoding::Timestamp,
            Self::Text | Self::Padded => Encoding::String,
            Self::Bytea => Encoding::Bytea,
            Self::Uuid => Encoding::Uuid,
        }
    }

    /// Whether values of both compare without a conversion, once they are widened.
    pub(super) fn compares_with(self, other: Self) -> bool {
        use Class::{Double, Integer, Real};
        self == other || matches!((self, other), (Integer(_), Integer(_)) | (Real | Double, Real | Double))
    }

    /// A value that is passed as an integer. Only as many of a datum's bits count as its type has.
    pub(super) fn word(self, datum: pg_sys::Datum) -> i64 {
        match self {
            Self::Bool => (datum.value() as u8 != 0).into(),
            Self::Integer(16) => (datum.value() as i16).into(),
            Self::Integer(32) | Self::Date => (datum.value() as i32).into(),
            _ => datum.value() as i64,
        }
    }
}

/// The name and the operands' classes of one of PostgreSQL's own binary operators.
pub(super) unsafe fn of_operator(operator: Oid) -> Option<(&'static [u8], [Class; 2])> {
    if !is_built_in(operator) {
        return None;
    }
    // SAFETY: a built-in operator exists, so its name is a C string.
    unsafe {
        let [mut left, mut right] = [pg_sys::InvalidOid; 2];
        pg_sys::op_input_types(operator, &mut left, &mut right);
        let classes = [Class::of(left)?, Class::of(right)?];
        Some((std::ffi::CStr::from_ptr(pg_sys::get_opname(operator)).to_bytes(), classes))
    }
}

pub(super) fn is_built_in(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstGenbkiObjectId
}
