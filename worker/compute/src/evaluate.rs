//! Evaluates conditions and expressions for a selection of rows. Each can hold the other.

use crate::{
    Comparison, Expression, Inputs, Kind, Parameter, Predicate, Stop, TextTest, float_order,
    numbers::Numbers, selection, without_padding,
};

impl Expression {
    pub(crate) fn evaluate(&self, inputs: &dyn Inputs, rows: &[u32]) -> Result<Numbers, Stop> {
        let repeated = |value, scale| Numbers { values: vec![value; rows.len()], scale, nulls: None };
        if rows.is_empty() {
            return Ok(repeated(0, 0));
        }
        Ok(match self {
            Self::Column(at) => {
                let vector = inputs.column(*at)?;
                let (words, scale) = selection::words_of(vector)?;
                Numbers {
                    values: selection::gather(vector, words, rows),
                    scale,
                    nulls: selection::gather_nulls(vector, rows),
                }
            }
            Self::RealColumn(at) => Self::Column(*at)
                .evaluate(inputs, rows)?
                .into_floats(|bits| f32::from_bits(bits as u32).into()),
            Self::Parameter(number) => match *inputs.parameter(*number) {
                Parameter::Number(value, scale) => repeated(value, scale),
                Parameter::Null => Numbers { nulls: Some(vec![true; rows.len()]), ..repeated(0, 0) },
                _ => return Err(Stop::Declined),
            },
            Self::Integer(value) => repeated(*value, 0),
            Self::Arithmetic(operator, kind, sides) => sides[0].evaluate(inputs, rows)?.combine(
                *operator,
                *kind,
                sides[1].evaluate(inputs, rows)?,
            )?,
            Self::IntegerToFloat(integer) => {
                integer.evaluate(inputs, rows)?.into_floats(|integer| integer as f64)
            }
            Self::Case(condition, branches) => {
                let (mut chosen, mut others) = (rows.to_vec(), rows.to_vec());
                condition.retain(inputs, &mut chosen)?;
                let is_chosen = selection::membership(rows, &chosen);
                selection::retain(&mut others, |at, _| !is_chosen[at]);
                Numbers::interleave(
                    &is_chosen,
                    [branches[1].evaluate(inputs, &others)?, branches[0].evaluate(inputs, &chosen)?],
                )?
            }
        })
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
