//! Decides from an extent's bounds that a condition is true for none of its rows.

use tailrace_shared::{Result, Statistics};
use tailrace_store::{Value, segment::Bounds};

use crate::{Comparison, Expression, Kind, Parameter, Predicate, TextTest};

impl Predicate {
    /// False if it is true for no row of the extent. `parameter` gives the values that are known by now.
    pub fn may_hold<'a>(
        &self,
        extent: &Statistics<'_>,
        parameter: &dyn Fn(usize) -> Option<&'a Parameter>,
    ) -> Result<bool> {
        let with = |column, number, look: &dyn Fn(&Parameter, Bounds<'_>) -> bool| {
            extent.with_bounds(column, |bounds| {
                bounds.may_have_values && parameter(number).is_none_or(|it| look(it, bounds))
            })
        };
        match *self {
            Self::All(ref parts) => {
                parts.iter().try_fold(true, |all, part| Ok(all && part.may_hold(extent, parameter)?))
            }
            Self::Any(ref parts) => {
                parts.iter().try_fold(false, |any, part| Ok(any || part.may_hold(extent, parameter)?))
            }
            Self::IsNull { column, is_negated } => extent
                .with_bounds(column, |it| if is_negated { it.may_have_values } else { it.may_have_nulls }),
            Self::Compare(
                how,
                Kind::Integer(_),
                [Expression::Column(column), Expression::Parameter(number)],
            ) => with(column, number, &|constant, bounds| match (constant, bounds.lowest, bounds.highest) {
                (&Parameter::Number(units, scale), Value::Word(low), Value::Word(high))
                    if how != Comparison::Unequal =>
                {
                    let range = how.range((units, scale), 0);
                    i128::from(low).max(*range.start()) <= i128::from(high).min(*range.end())
                }
                _ => true,
            }),
            Self::In {
                value: Expression::Column(column),
                kind: Kind::Integer(_),
                list,
                is_negated: false,
            } => with(column, list, &|list, bounds| match list {
                Parameter::Numbers(set, 0, _) => set.may_meet(bounds),
                _ => true,
            }),
            Self::Text {
                column,
                is_padded: false,
                test: test @ (TextTest::Compare(_) | TextTest::In),
                parameter,
                is_negated: false,
            } => with(column, parameter, &|constant, bounds| match (bounds.lowest, bounds.highest) {
                (Value::Bytes(low), Value::Bytes(high)) => text_may_hold(test, constant, low, high),
                _ => true,
            }),
            _ => Ok(true),
        }
    }
}

fn text_may_hold(test: TextTest, constant: &Parameter, low: &[u8], high: &[u8]) -> bool {
    use Comparison::{AtLeast, AtMost, Equal, Greater, Less};
    let is_within = |text: &Vec<u8>| (low..=high).contains(&&text[..]);
    match (test, constant) {
        (TextTest::Compare(how @ (Less | AtMost)), Parameter::Text(text)) => how.holds(low.cmp(text)),
        (TextTest::Compare(how @ (Greater | AtLeast)), Parameter::Text(text)) => how.holds(high.cmp(text)),
        (TextTest::Compare(Equal), Parameter::Text(text)) => is_within(text),
        (TextTest::In, Parameter::Texts(list, _)) => {
            list.get(list.partition_point(|text| &text[..] < low)).is_some_and(is_within)
        }
        _ => true,
    }
}
