//! What Tailrace can do with each of PostgreSQL's own types: store it, convert its text, index it and compute with it.
//!
//! [`TypeSupport::of`] is the only table of that. A type that it does not list is still replicated, as opaque bytes.

use serde::{Deserialize, Serialize};

use crate::{Encoding, Scalar};

/// One row of the table of types.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TypeSupport {
    /// How it is stored, if its binary form is available.
    pub encoding: Encoding,
    /// How its text becomes its binary form.
    pub scalar: Option<Scalar>,
    /// How its stored values become keys.
    pub key: KeyKind,
    /// How filters and aggregates compute with it.
    pub class: Option<Class>,
    /// How many of a datum's low bytes hold a value, if it is passed by value and can be a key.
    pub datum_bytes: Option<usize>,
    /// The type whose text may not hold all of a value, if it is this one or this array's element.
    pub inexact_part: Option<u32>,
}

impl TypeSupport {
    const OPAQUE: Self = Self {
        encoding: Encoding::Binary,
        scalar: None,
        key: KeyKind::Opaque,
        class: None,
        datum_bytes: None,
        inexact_part: None,
    };

    /// Looks up a type that is not a domain.
    #[inline]
    #[rustfmt::skip]
    pub const fn of(base_type: u32) -> Self {
        use Scalar as S;
        match base_type {
            /* bool */              16 => Self::computed(S::Bool, Class::Bool),
            /* int2 */              21 => Self::computed(S::Int16, Class::Integer(16)),
            /* int4 */              23 => Self::computed(S::Int32, Class::Integer(32)),
            /* int8 */              20 => Self::computed(S::Int64, Class::Integer(64)),
            /* float4 */           700 => Self::computed(S::Float32, Class::Real),
            /* float8 */           701 => Self::computed(S::Float64, Class::Double),
            /* numeric */         1700 => Self::computed(S::Numeric, Class::Numeric).keyed(KeyKind::Numeric),
            /* date */            1082 => Self::computed(S::Date, Class::Date),
            /* timestamp */       1114 => Self::computed(S::Timestamp, Class::Timestamp),
            /* timestamptz */     1184 => Self::computed(S::Timestamp, Class::TimestampWithZone),
            /* text */              25 => Self::computed(S::Text, Class::Text),
            /* varchar */         1043 => Self::computed(S::Text, Class::Text),
            /* char(n) */         1042 => Self::computed(S::Text, Class::Padded).keyed(KeyKind::Padded),
            /* bytea */             17 => Self::computed(S::Hex, Class::Bytea),
            /* uuid */            2950 => Self::computed(S::Hex, Class::Uuid),

            /* oid */               26 => Self::converted(S::Unsigned32).keyed(KeyKind::Bytes).by_value(4),
            /* money */            790 => Self::converted(S::Money).keyed(KeyKind::Integer).by_value(8),
            /* time */            1083 => Self::converted(S::Time).keyed(KeyKind::Integer).by_value(8),
            /* interval */        1186 => Self::converted(S::Interval).keyed(KeyKind::Interval),

            /* name, json */  19 | 114 => Self::converted(S::Text),
            /* pg_node_tree */     194 => Self::converted(S::Text),
            /* refcursor */       1790 => Self::converted(S::Text),
            /* jsonb */           3802 => Self::converted(S::VersionedText),
            /* jsonpath */        4072 => Self::converted(S::VersionedText),
            /* "char" */            18 => Self::converted(S::Char),
            /* xid, cid */     28 | 29 => Self::converted(S::Unsigned32),
            /* xid8 */            5069 => Self::converted(S::Unsigned64),
            /* macaddr(8) */ 829 | 774 => Self::converted(S::Hex),
            /* pg_mcv_list */     5017 => Self::converted(S::Hex),
            /* (var)bit */ 1560 | 1562 => Self::converted(S::Bits),
            /* timetz */          1266 => Self::converted(S::TimeWithZone),
            /* inet */             869 => Self::converted(S::Inet),
            /* cidr */             650 => Self::converted(S::Cidr),
            /* pg_lsn */          3220 => Self::converted(S::Lsn),
            /* tid */               27 => Self::converted(S::Tid),
            /* txid_snapshot */   2970 => Self::converted(S::Snapshot),
            /* pg_snapshot */     5038 => Self::converted(S::Snapshot),
            /* point, box */ 600 | 603 => Self::converted(S::Shape),
            /* lseg, line */ 601 | 628 => Self::converted(S::Shape),
            /* circle */           718 => Self::converted(S::Shape),
            /* path */             602 => Self::converted(S::Path),
            /* polygon */          604 => Self::converted(S::Polygon),
            /* int2vector */        22 => Self::converted(S::Int2Vector),
            /* oidvector */         30 => Self::converted(S::OidVector),
            /* tsvector */        3614 => Self::converted(S::TsVector),

            // Each with its array. An `xml` value loses its declaration in both forms. As text, a `tsquery` loses
            // how equal operators nest, and an overloaded name loses which function or operator it is.
            /* xml */        142 | 143 => Self::inexact(142),
            /* tsquery */  3615 | 3645 => Self::inexact(3615),
            /* regproc */    24 | 1008 => Self::inexact(24),
            /* regoper */  2203 | 2208 => Self::inexact(2203),
            _ => Self::OPAQUE,
        }
    }

    const fn converted(scalar: Scalar) -> Self {
        Self { scalar: Some(scalar), ..Self::OPAQUE }
    }

    const fn computed(scalar: Scalar, class: Class) -> Self {
        let encoding = class.encoding();
        let datum_bytes = match encoding.width() {
            Some(width @ ..=8) => Some(width),
            _ => None,
        };
        let key = KeyKind::of_encoding(encoding);
        Self { encoding, key, class: Some(class), datum_bytes, ..Self::converted(scalar) }
    }

    const fn inexact(part: u32) -> Self {
        Self { inexact_part: Some(part), ..Self::OPAQUE }
    }

    const fn keyed(self, key: KeyKind) -> Self {
        Self { key, ..self }
    }

    const fn by_value(self, bytes: usize) -> Self {
        Self { datum_bytes: Some(bytes), ..self }
    }
}

impl Encoding {
    /// Chooses a column's encoding. `base_type` is its type with domains taken off. It `is_binary` if the stream's
    /// values are in binary form, or can be [converted](crate::Conversion) to it.
    pub fn of(base_type: u32, is_binary: bool) -> Self {
        match TypeSupport::of(base_type).encoding {
            always @ (Self::Bool | Self::Int16 | Self::Int32 | Self::Int64 | Self::Uuid | Self::String) => {
                always
            }
            encoding if is_binary => encoding,
            _ => Self::Text,
        }
    }
}

/// How a column's values become the bytes of a key. The numbers are part of stored layout ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum KeyKind {
    /// Booleans, integers, dates, times and money, widened to 64 bits.
    Integer = 0,
    Float = 1,
    Numeric = 2,
    Interval = 3,
    /// `bytea`, `uuid` and `oid`.
    Bytes = 4,
    Text = 5,
    /// `char(n)`, whose trailing blanks do not count.
    Padded = 6,
    #[serde(rename = "Label")]
    Enum = 7,
    /// Identical values are equal, and nothing else is known. That is enough to find a changed row.
    Opaque = 8,
}

impl KeyKind {
    /// The kind that an encoding gives, unless the type's row names another.
    pub(crate) const fn of_encoding(encoding: Encoding) -> Self {
        use Encoding::*;
        match encoding {
            Bool | Int16 | Int32 | Int64 | Date | Timestamp => Self::Integer,
            Float32 | Float64 => Self::Float,
            Uuid | Bytea => Self::Bytes,
            String => Self::Text,
            Binary | Text => Self::Opaque,
        }
    }
}

/// A group of types that filters and aggregates treat alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Bool,
    /// With its number of bits.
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
    /// The class of a type that is not a domain, if it has one.
    #[inline]
    pub fn of(base_type: u32) -> Option<Self> {
        TypeSupport::of(base_type).class
    }

    /// How a column must be stored to be read as this class.
    pub const fn encoding(self) -> Encoding {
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

    /// Whether it is an integer, a float or `numeric`.
    pub fn is_number(self) -> bool {
        matches!(self, Self::Integer(_) | Self::Real | Self::Double | Self::Numeric)
    }

    /// Whether values of both classes compare without a conversion, once they are widened.
    pub fn compares_with(self, other: Self) -> bool {
        use Class::{Double, Integer, Real};
        self == other || matches!((self, other), (Integer(_), Integer(_)) | (Real | Double, Real | Double))
    }

    /// Widens a datum that is passed by value. Only as many of its bits count as its type has.
    #[inline]
    pub fn word(self, datum: usize) -> i64 {
        match self {
            Self::Bool => (datum as u8 != 0).into(),
            Self::Integer(16) => (datum as i16).into(),
            Self::Integer(32) | Self::Date => (datum as i32).into(),
            _ => datum as i64,
        }
    }
}
