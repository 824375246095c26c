//! Checked arithmetic on vectors of numbers.

use tailrace_model::Decimal;

use crate::{Kind, Operator, Stop};

/// An expression's values for the rows of a selection.
pub(crate) struct Numbers {
    pub(crate) values: Vec<i64>,
    pub(crate) scale: u8,
    pub(crate) nulls: Option<Vec<bool>>,
}

impl Numbers {
    #[inline]
    pub(crate) fn is_null(&self, at: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls[at])
    }

    /// Whether any value is not NULL. If none is, the scale means nothing.
    pub(crate) fn has_values(&self) -> bool {
        (0..self.values.len()).any(|at| !self.is_null(at))
    }

    pub(crate) fn into_floats(mut self, convert: impl Fn(i64) -> f64) -> Self {
        self.values.iter_mut().for_each(|value| *value = convert(*value).to_bits() as i64);
        self
    }

    /// Gives both the larger of their scales.
    pub(crate) fn align(&mut self, other: &mut Self) -> Result<(), Stop> {
        let (coarse, scale) =
            if self.scale < other.scale { (self, other.scale) } else { (other, self.scale) };
        let (factor, mut overflows) = (10i64.pow((scale - coarse.scale).into()), false);
        if factor > 1 {
            for value in &mut coarse.values {
                let (product, overflow) = value.overflowing_mul(factor);
                (*value, overflows) = (product, overflows | overflow);
            }
        }
        coarse.scale = scale;
        if overflows { Err(Stop::Declined) } else { Ok(()) }
    }

    pub(crate) fn combine(mut self, operator: Operator, kind: Kind, mut other: Self) -> Result<Self, Stop> {
        if operator == Operator::Multiply {
            self.scale += other.scale;
        } else {
            self.align(&mut other)?;
        }
        self.nulls = match (self.nulls, other.nulls.take()) {
            (Some(ours), Some(theirs)) => {
                Some(ours.iter().zip(theirs).map(|(ours, theirs)| ours | theirs).collect())
            }
            (ours, theirs) => ours.or(theirs),
        };
        let checked = |result: Option<i64>| (result.unwrap_or(0), result.is_none());
        let fails = match (kind, operator) {
            (Kind::Float, _) => self.apply(&other, |left, right| float_arithmetic(operator, left, right)),
            (_, Operator::Add) => self.apply(&other, i64::overflowing_add),
            (_, Operator::Subtract) => self.apply(&other, i64::overflowing_sub),
            (_, Operator::Multiply) => self.apply(&other, i64::overflowing_mul),
            (_, Operator::Divide) => self.apply(&other, |left, right| checked(left.checked_div(right))),
            (_, Operator::Remainder) => self.apply(&other, |left, right| checked(left.checked_rem(right))),
        };
        let leaves_type = match kind {
            Kind::Integer(bits @ ..64) => {
                self.values.iter().fold(0, |all, value| all | value ^ value >> 63) >> (bits - 1) != 0
            }
            _ => self.scale > Decimal::MAX_SCALE,
        };
        if fails || leaves_type { Err(Stop::Declined) } else { Ok(self) }
    }

    /// True if the operation failed for a row that is not NULL.
    #[inline]
    fn apply(&mut self, other: &Self, operation: impl Fn(i64, i64) -> (i64, bool)) -> bool {
        let outcomes = self.values.iter_mut().zip(&other.values).map(|(left, &right)| {
            let (result, fails) = operation(*left, right);
            *left = result;
            fails
        });
        match &self.nulls {
            None => outcomes.fold(false, |any, fails| any | fails),
            Some(nulls) => outcomes.zip(nulls).fold(false, |any, (fails, is_null)| any | fails & !is_null),
        }
    }

    /// Takes each value from the second where `is_second` says so. A value's scale shows in a result, so both must
    /// have the same.
    pub(crate) fn interleave(is_second: &[bool], both: [Self; 2]) -> Result<Self, Stop> {
        let scale = match both.each_ref().map(|numbers| numbers.has_values().then_some(numbers.scale)) {
            [Some(first), Some(second)] if first != second => return Err(Stop::Declined),
            [first, second] => first.or(second).unwrap_or(0),
        };
        let mut next = [0, 0];
        let taken = is_second.iter().map(|&is_second| {
            let (from, at) = (&both[usize::from(is_second)], &mut next[usize::from(is_second)]);
            *at += 1;
            (from.values[*at - 1], from.is_null(*at - 1))
        });
        let (values, nulls) = taken.unzip();
        Ok(Self { values, scale, nulls: both.iter().any(|numbers| numbers.nulls.is_some()).then_some(nulls) })
    }
}

/// PostgreSQL raises an error for an overflow, and for a product that underflows to zero.
fn float_arithmetic(operator: Operator, left: i64, right: i64) -> (i64, bool) {
    let (left, right) = (f64::from_bits(left as u64), f64::from_bits(right as u64));
    let (result, fails) = match operator {
        Operator::Add => (left + right, false),
        Operator::Subtract => (left - right, false),
        Operator::Multiply => (left * right, left * right == 0.0 && left != 0.0 && right != 0.0),
        Operator::Divide | Operator::Remainder => (0.0, true),
    };
    (result.to_bits() as i64, fails || result.is_infinite() && left.is_finite() && right.is_finite())
}
