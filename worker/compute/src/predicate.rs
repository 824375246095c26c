//! Conditions. One only has to say where it is true, so NOT is folded into its parts and NULL counts as false.

use std::{cmp::Ordering, ops::RangeInclusive};

use crate::{Expression, Inputs, Kind, Parameter, Stop, float_order, selection, without_padding};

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

#[derive(Debug, PartialEq)]
pub enum Predicate {
    All(Vec<Predicate>),
    Any(Vec<Predicate>),
    IsNull {
        column: usize,
        is_negated: bool,
    },
    Compare(Comparison, Kind, [Expression; 2]),
    /// Floats are listed by their [`float_order`].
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

    /// With its sides swapped.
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

impl Predicate {
    /// Keeps the rows for which it is true. If it declines, it has removed only rows for which it is not.
    pub fn retain(&self, inputs: &dyn Inputs, rows: &mut Vec<u32>) -> Result<(), Stop> {
        if rows.is_empty() {
            return Ok(());
        }
        match self {
            Self::All(parts) => parts.iter().try_for_each(|part| part.retain(inputs, rows))?,
            Self::Any(parts) => {
                let mut undecided = rows.clone();
                for part in parts {
                    let mut passed = undecided.clone();
                    part.retain(inputs, &mut passed)?;
                    remove(&mut undecided, &passed);
                }
                remove(rows, &undecided);
            }
            Self::IsNull { column, is_negated } => {
                selection::retain_nulls(inputs.column(*column)?, rows, !is_negated)
            }
            Self::Compare(
                comparison,
                Kind::Integer(_) | Kind::Numeric,
                [Expression::Column(at), Expression::Parameter(number)],
            ) => {
                compare_column(inputs, *at, *comparison, inputs.parameter(*number), rows)?;
            }
            Self::Compare(comparison, kind, [left, right]) => {
                let (mut left, mut right) = (left.evaluate(inputs, rows)?, right.evaluate(inputs, rows)?);
                left.align(&mut right)?;
                if *kind == Kind::Float {
                    left.values
                        .iter_mut()
                        .chain(&mut right.values)
                        .for_each(|bits| *bits = float_order(*bits));
                }
                let (ours, theirs) = (&left.values[..], &right.values[..]);
                if left.nulls.is_none() && right.nulls.is_none() {
                    selection::retain(rows, |at, _| comparison.holds(ours[at].cmp(&theirs[at])));
                } else {
                    selection::retain(rows, |at, _| {
                        comparison.holds(ours[at].cmp(&theirs[at])) & !left.is_null(at) & !right.is_null(at)
                    });
                }
            }
            Self::In { value, kind, list, is_negated } => {
                let numbers = value.evaluate(inputs, rows)?;
                let (set, scale) = match inputs.parameter(*list) {
                    Parameter::Numbers(set, scale, has_null) if !(*has_null && *is_negated) => (set, *scale),
                    Parameter::Numbers(..) | Parameter::Null => return none(rows),
                    _ => return Err(Stop::Declined),
                };
                let key = |value: i64| match *kind {
                    Kind::Float => Some(float_order(value)),
                    _ if numbers.scale <= scale => {
                        value.checked_mul(10i64.pow((scale - numbers.scale).into()))
                    }
                    _ => Some(10i64.pow((numbers.scale - scale).into()))
                        .filter(|unit| value % unit == 0)
                        .map(|unit| value / unit),
                };
                selection::retain(rows, |at, _| {
                    !numbers.is_null(at)
                        && key(numbers.values[at]).is_some_and(|key| set.contains(key)) != *is_negated
                });
            }
            &Self::Text { column, is_padded, test, parameter, is_negated } => {
                let mut retain = |test: &dyn Fn(&[u8]) -> bool| {
                    let passes = |text: &[u8]| {
                        test(if is_padded { without_padding(text) } else { text }) != is_negated
                    };
                    inputs.column(column).map(|vector| selection::retain_strings(vector, rows, passes))
                };
                match (test, inputs.parameter(parameter)) {
                    (_, Parameter::Null) => rows.clear(),
                    (_, Parameter::Texts(_, true)) if is_negated => rows.clear(),
                    (TextTest::Compare(how), Parameter::Text(other)) => {
                        retain(&|text| how.holds(text.cmp(other)))?
                    }
                    (TextTest::In, Parameter::Texts(list, _)) => {
                        retain(&|text| list.binary_search_by(|it| it[..].cmp(text)).is_ok())?
                    }
                    (TextTest::Like, Parameter::Pattern(pattern)) => retain(&|text| pattern.matches(text))?,
                    _ => return Err(Stop::Declined),
                }
            }
        }
        Ok(())
    }
}

fn none(rows: &mut Vec<u32>) -> Result<(), Stop> {
    rows.clear();
    Ok(())
}

fn remove(rows: &mut Vec<u32>, unwanted: &[u32]) {
    if !unwanted.is_empty() {
        let is_unwanted = selection::membership(rows, unwanted);
        selection::retain(rows, |at, _| !is_unwanted[at]);
    }
}

/// The commonest condition, as one subtraction and one comparison for each row.
fn compare_column(
    inputs: &dyn Inputs,
    at: usize,
    comparison: Comparison,
    constant: &Parameter,
    rows: &mut Vec<u32>,
) -> Result<(), Stop> {
    let constant = match *constant {
        Parameter::Number(units, scale) => (units, scale),
        Parameter::Null => return none(rows),
        _ => return Err(Stop::Declined),
    };
    let vector = inputs.column(at)?;
    let (words, scale) = selection::words_of(vector)?;
    let (range, wants_outside) = (comparison.range(constant, scale), comparison == Comparison::Unequal);
    if range.is_empty() {
        selection::retain_words(vector, words, rows, |_| wants_outside);
    } else {
        let (low, span) = (*range.start() as i64, (range.end() - range.start()) as u64);
        selection::retain_words(vector, words, rows, |word| {
            (word.wrapping_sub(low) as u64 > span) == wants_outside
        });
    }
    Ok(())
}
