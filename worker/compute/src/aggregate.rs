//! Partial counts, sums, minimums and maximums by group, which PostgreSQL combines and finishes.

use std::iter;

use tailrace_store::Value;

use crate::{
    Expression, Inputs, Kind, Predicate, Stop, float_order, groups::Level, numbers::Numbers, selection,
};

/// Sums and squares of smaller floats cannot overflow, which is an error in PostgreSQL.
const MAX_SUMMED_FLOAT: f64 = 1e100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Function {
    Count,
    Sum,
    Min,
    Max,
}

#[derive(Debug, PartialEq)]
pub struct Aggregate {
    pub function: Function,
    /// `None` counts rows.
    pub argument: Option<(Kind, Expression)>,
    pub filter: Option<Predicate>,
}

/// One aggregate of one group.
#[derive(Clone, Copy, Default)]
pub struct Partial {
    /// Units, or a float's bits. It means nothing while the count is zero.
    pub value: i128,
    /// Of the values that are not NULL.
    pub count: i64,
}

struct Accumulator {
    aggregate: Aggregate,
    /// The scale of the first values. Rows with another scale are declined.
    scale: Option<u8>,
    by_group: Vec<Partial>,
}

pub struct Aggregation {
    levels: Vec<Level>,
    accumulators: Vec<Accumulator>,
    groups: usize,
}

impl Aggregation {
    pub fn new(key_columns: impl IntoIterator<Item = usize>) -> Self {
        Self {
            levels: key_columns.into_iter().map(Level::new).collect(),
            accumulators: Vec::new(),
            groups: 0,
        }
    }

    /// Adds an aggregate, and returns its number for [`Self::partial`]. `sum` and `avg` of one expression share one.
    pub fn compute(&mut self, aggregate: Aggregate) -> usize {
        self.accumulators.iter().position(|known| known.aggregate == aggregate).unwrap_or_else(|| {
            self.accumulators.push(Accumulator { aggregate, scale: None, by_group: Vec::new() });
            self.accumulators.len() - 1
        })
    }

    /// Adds all of these rows, or none.
    pub fn add(&mut self, inputs: &dyn Inputs, rows: &[u32]) -> Result<(), Stop> {
        let arguments = self.accumulators.iter().map(|accumulator| accumulator.arguments(inputs, rows));
        let arguments = arguments.collect::<Result<Vec<_>, _>>()?;
        let (mut groups, mut count) = (vec![0; rows.len()], 1);
        for level in &mut self.levels {
            level.divide(inputs.column(level.column)?, rows, &mut groups, count)?;
            count = level.len();
        }
        self.groups = count;
        for (accumulator, (is_wanted, numbers)) in self.accumulators.iter_mut().zip(arguments) {
            accumulator.by_group.resize(count, Partial::default());
            match is_wanted {
                None => accumulator.add(&groups, numbers),
                Some(is_wanted) => {
                    let mut groups = groups.clone();
                    selection::retain(&mut groups, |at, _| is_wanted[at]);
                    accumulator.add(&groups, numbers);
                }
            }
        }
        Ok(())
    }

    pub fn clear(&mut self) {
        self.levels.iter_mut().for_each(|level| *level = Level::new(level.column));
        for accumulator in &mut self.accumulators {
            (accumulator.scale, accumulator.by_group) = (None, Vec::new());
        }
        self.groups = 0;
    }

    pub fn groups(&self) -> usize {
        self.groups
    }

    pub fn bytes(&self) -> usize {
        self.levels.iter().map(Level::bytes).sum::<usize>()
            + self.groups * self.accumulators.len() * size_of::<Partial>()
    }

    /// A group's keys, each with its place among the key columns.
    pub fn keys(&self, mut group: usize) -> impl Iterator<Item = (usize, Value<'_>)> {
        self.levels.iter().enumerate().rev().map(move |(at, level)| {
            let (parent, key) = level.get(group);
            group = parent;
            (at, key)
        })
    }

    /// One aggregate's result for one group, with its scale.
    pub fn partial(&self, aggregate: usize, group: usize) -> (Partial, u8) {
        let accumulator = &self.accumulators[aggregate];
        (accumulator.by_group[group], accumulator.scale.unwrap_or(0))
    }
}

impl Accumulator {
    /// Which rows count, unless all do, and the values of those.
    fn arguments(
        &self,
        inputs: &dyn Inputs,
        rows: &[u32],
    ) -> Result<(Option<Vec<bool>>, Option<Numbers>), Stop> {
        let Aggregate { function, argument, filter } = &self.aggregate;
        let mut wanted = None;
        if let Some(filter) = filter {
            filter.retain(inputs, wanted.insert(rows.to_vec()))?;
        }
        let mut numbers = None;
        if let Some((kind, argument)) = argument {
            let numbers = numbers.insert(argument.evaluate(inputs, wanted.as_deref().unwrap_or(rows))?);
            if let Some(nulls) = numbers.nulls.take() {
                selection::retain(wanted.get_or_insert_with(|| rows.to_vec()), |at, _| !nulls[at]);
                let mut nulls = nulls.iter();
                numbers.values.retain(|_| nulls.next() == Some(&false));
            }
            let is_small = |&bits: &i64| f64::from_bits(bits as u64).abs() < MAX_SUMMED_FLOAT;
            let may_overflow =
                (*function, *kind) == (Function::Sum, Kind::Float) && !numbers.values.iter().all(is_small);
            if may_overflow || numbers.has_values() && self.scale.is_some_and(|scale| scale != numbers.scale)
            {
                return Err(Stop::Declined);
            }
        }
        Ok((wanted.map(|wanted| selection::membership(rows, &wanted)), numbers))
    }

    fn add(&mut self, groups: &[u32], numbers: Option<Numbers>) {
        let Some((Numbers { values, scale, .. }, &(kind, _))) = numbers.zip(self.aggregate.argument.as_ref())
        else {
            return fold(&mut self.by_group, groups, iter::repeat(0), |_, _| 0);
        };
        if !values.is_empty() {
            self.scale = Some(scale);
        }
        let (partials, values) = (&mut self.by_group[..], values.into_iter());
        let order = |value: i64| if kind == Kind::Float { float_order(value) } else { value };
        // As in PostgreSQL, the later of two equal values wins.
        let unless = |partial: &Partial, value: i64, is_kept: fn(&i64, &i64) -> bool| {
            if partial.count > 0 && is_kept(&order(partial.value as i64), &order(value)) {
                partial.value
            } else {
                value.into()
            }
        };
        match self.aggregate.function {
            Function::Count => fold(partials, groups, values, |_, _| 0),
            Function::Sum if kind == Kind::Float => fold(partials, groups, values, |partial, bits| {
                let sum = if partial.count == 0 { -0.0 } else { f64::from_bits(partial.value as u64) };
                (sum + f64::from_bits(bits as u64)).to_bits().into()
            }),
            // It would take 2^64 rows to overflow.
            Function::Sum => {
                fold(partials, groups, values, |partial, units| partial.value.wrapping_add(units.into()))
            }
            Function::Min => fold(partials, groups, values, |partial, value| unless(partial, value, i64::lt)),
            Function::Max => fold(partials, groups, values, |partial, value| unless(partial, value, i64::gt)),
        }
    }
}

#[inline]
fn fold(
    partials: &mut [Partial],
    groups: &[u32],
    values: impl Iterator<Item = i64>,
    step: impl Fn(&Partial, i64) -> i128,
) {
    let next = |partial: Partial, value| Partial {
        value: step(&partial, value),
        count: partial.count.wrapping_add(1),
    };
    match partials {
        // It then stays in registers.
        [only] => *only = groups.iter().zip(values).fold(*only, |partial, (_, value)| next(partial, value)),
        _ => groups.iter().zip(values).for_each(|(&group, value)| {
            let partial = &mut partials[group as usize];
            *partial = next(*partial, value);
        }),
    }
}
