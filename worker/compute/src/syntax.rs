//! The expressions and conditions that can be evaluated on columns.

use std::{cmp::Ordering, ops::RangeInclusive};

use tailrace_model::Class;

/// How a number is held in 64 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// With its number of bits. Booleans, dates and timestamps are integers too.
    Integer(u32),
    Numeric,
    /// Held as the bits of an `f64`.
    Float,
}

impl Kind {
    /// How the values of a class are held. `None` for strings.
    pub fn of(class: Class) -> Option<Self> {
        match class {
            Class::Integer(bits) => Some(Self::Integer(bits)),
            Class::Bool | Class::Date | Class::Timestamp | Class::TimestampWithZone => {
                Some(Self::Integer(64))
            }
            Class::Numeric => Some(Self::Numeric),
            Class::Real | Class::Double => Some(Self::Float),
            Class::Text | Class::Padded | Class::Bytea | Class::Uuid => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Add,
    Subtract,
    Multiply,
    /// For integers only, like `Remainder`.
    Divide,
    Remainder,
}

/// An expression whose values are numbers.
#[derive(Debug, PartialEq)]
pub enum Expression {
    Column(usize),
    /// A `float4` column, widened.
    RealColumn(usize),
    Parameter(usize),
    Integer(i64),
    /// With the kind of the result.
    Arithmetic(Operator, Kind, Box<[Expression; 2]>),
    IntegerToFloat(Box<Expression>),
    /// The first where the predicate is true, and otherwise the second.
    Case(Box<Predicate>, Box<[Expression; 2]>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Less,
    AtMost,
    Equal,
    AtLeast,
    Greater,
    Unequal,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TextTest {
    /// By bytes.
    Compare(Comparison),
    In,
    Like,
}

/// A condition. It only has to say where it is true, so NOT is folded into its parts and NULL counts as false.
#[derive(Debug, PartialEq)]
pub enum Predicate {
    All(Vec<Predicate>),
    Any(Vec<Predicate>),
    IsNull {
        column: usize,
        is_negated: bool,
    },
    Compare(Comparison, Kind, [Expression; 2]),
    /// Floats are listed by their [`float_order`](crate::float_order).
    In {
        value: Expression,
        kind: Kind,
        list: usize,
        is_negated: bool,
    },
    Text {
        column: usize,
        is_padded: bool,
        test: TextTest,
        parameter: usize,
        is_negated: bool,
    },
}

impl Comparison {
    pub fn negated(self) -> Self {
        match self {
            Self::Less => Self::AtLeast,
            Self::AtMost => Self::Greater,
            Self::Equal => Self::Unequal,
            Self::AtLeast => Self::Less,
            Self::Greater => Self::AtMost,
            Self::Unequal => Self::Equal,
        }
    }

    /// The same comparison with its sides swapped.
    pub fn mirrored(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::AtMost => Self::AtLeast,
            Self::AtLeast => Self::AtMost,
            Self::Greater => Self::Less,
            Self::Equal | Self::Unequal => self,
        }
    }

    #[inline]
    pub(crate) fn holds(self, order: Ordering) -> bool {
        let accepted: u8 = match self {
            Self::Less => 0b001,
            Self::AtMost => 0b011,
            Self::Equal => 0b010,
            Self::AtLeast => 0b110,
            Self::Greater => 0b100,
            Self::Unequal => 0b101,
        };
        accepted >> (order as i8).wrapping_add(1) & 1 != 0
    }

    /// The units at `scale` that compare so with a constant. For `Unequal`, those that do not.
    pub(crate) fn range(self, (units, its_scale): (i64, u8), scale: u8) -> RangeInclusive<i128> {
        let (scaled, unit) = (i128::from(units) * 10i128.pow(scale.into()), 10i128.pow(its_scale.into()));
        let (floor, ceiling) = (scaled.div_euclid(unit), -(-scaled).div_euclid(unit));
        let (low, high) = match self {
            Self::Less => (i128::MIN, ceiling - 1),
            Self::AtMost => (i128::MIN, floor),
            Self::Equal | Self::Unequal => (ceiling, floor),
            Self::AtLeast => (ceiling, i128::MAX),
            Self::Greater => (floor + 1, i128::MAX),
        };
        low.max(i64::MIN.into())..=high.min(i64::MAX.into())
    }
}
