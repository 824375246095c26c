//! The parts of pushed expressions that are the same for all rows. PostgreSQL evaluates each when it is first needed.

use std::{cell::OnceCell, slice};

use pgrx::{
    direct_function_call_as_datum,
    pg_sys::{self, Datum},
};
use tailrace_compute::{KeySet, Kind, Parameter, Pattern, float_order, without_padding};
use tailrace_model::{Class, Decimal};

use crate::{custom_scan::ScanNode, nodes};

const DAY_MICROSECONDS: i64 = 86_400_000_000;

pub(super) struct ParameterSource {
    pub(super) expression: *mut pg_sys::Node,
    pub(super) class: Class,
    pub(super) usage: Usage,
    /// Whether it is a constant or a client's parameter. Any other could raise an error, so it is not evaluated
    /// before a row needs it.
    pub(super) is_given: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Usage {
    Value,
    /// An array of the class.
    List,
    Pattern,
    /// A timestamp that is compared with dates, or a date with timestamps.
    OtherCalendarUnit,
}

pub(super) struct Parameters {
    node: ScanNode,
    entries: Vec<(ParameterSource, *mut pg_sys::ExprState, OnceCell<Parameter>)>,
}

impl Parameters {
    /// # Safety
    /// The sources are expressions of the node's query.
    pub(super) unsafe fn new(node: ScanNode, sources: Vec<ParameterSource>) -> Self {
        let entries = sources.into_iter().map(|source| {
            // SAFETY: the expression is from the running node's plan.
            let state = unsafe { pg_sys::ExecInitExpr(source.expression.cast(), node.as_ptr()) };
            (source, state, OnceCell::new())
        });
        Self { node, entries: entries.collect() }
    }

    pub(super) fn forget_values(&mut self) {
        self.entries.iter_mut().for_each(|(.., value)| drop(value.take()));
    }

    pub(super) fn get(&self, number: usize) -> &Parameter {
        let (source, state, value) = &self.entries[number];
        // SAFETY: the node outlives this, and the expression was made for it.
        value.get_or_init(|| unsafe {
            let (context, mut is_null) = (self.node.context(), false);
            nodes::in_memory((*context).ecxt_per_tuple_memory, || {
                match nodes::evaluate(*state, context, &mut is_null) {
                    _ if is_null => Parameter::Null,
                    datum => source.convert(datum).unwrap_or(Parameter::Unfit),
                }
            })
        })
    }

    pub(super) fn if_known(&self, number: usize) -> Option<&Parameter> {
        let (source, _, value) = &self.entries[number];
        if source.is_given { Some(self.get(number)) } else { value.get() }
    }
}

impl ParameterSource {
    unsafe fn convert(&self, datum: Datum) -> Option<Parameter> {
        let class = self.class;
        // SAFETY: the datum is of the class or, for a list, an array of it.
        unsafe {
            Some(match self.usage {
                Usage::Value if Kind::of(class).is_none() => Parameter::Text(string(class, datum)),
                Usage::Value => number(class, datum).map(|(units, scale)| Parameter::Number(units, scale))?,
                Usage::Pattern => Parameter::Pattern(Pattern::new(&string(class, datum))?),
                Usage::List => list(class, &nodes::elements(datum))?,
                // The infinite dates overflow.
                Usage::OtherCalendarUnit if class == Class::Date => {
                    Parameter::Number(class.word(datum.value()).checked_mul(DAY_MICROSECONDS)?, 0)
                }
                Usage::OtherCalendarUnit => {
                    let time = Some(class.word(datum.value()))
                        .filter(|time| ![i64::MIN, i64::MAX].contains(time))?;
                    // Any time of day compares with dates as noon does.
                    let noon = if time % DAY_MICROSECONDS == 0 { 0 } else { 5 };
                    Parameter::Number(time.div_euclid(DAY_MICROSECONDS) * 10 + noon, 1)
                }
            })
        }
    }
}

unsafe fn number(class: Class, datum: Datum) -> Option<(i64, u8)> {
    Some(match class {
        Class::Real => (f64::from(f32::from_bits(datum.value() as u32)).to_bits() as i64, 0),
        Class::Numeric => {
            // SAFETY: the datum is a `numeric`.
            let binary = unsafe { direct_function_call_as_datum(pg_sys::numeric_send, &[Some(datum)]) }?;
            // SAFETY: a send function gives a `bytea`.
            Decimal::from_binary(unsafe { nodes::contents(binary) }).map(|it| (it.units as i64, it.scale))?
        }
        _ => (class.word(datum.value()), 0),
    })
}

unsafe fn string(class: Class, datum: Datum) -> Vec<u8> {
    match class {
        // SAFETY: a `uuid` is 16 bytes, passed by reference.
        Class::Uuid => unsafe { slice::from_raw_parts(datum.cast_mut_ptr(), 16) },
        // SAFETY: the other classes of strings are varlenas.
        Class::Padded => without_padding(unsafe { nodes::contents(datum) }),
        // SAFETY: the other classes of strings are varlenas.
        _ => unsafe { nodes::contents(datum) },
    }
    .to_vec()
}

unsafe fn list(class: Class, elements: &[Option<Datum>]) -> Option<Parameter> {
    // `<> ALL` of nothing is true even for NULL.
    elements.first()?;
    let (present, has_null) = (elements.iter().flatten(), elements.contains(&None));
    let Some(kind) = Kind::of(class) else {
        // SAFETY: each element is of the class.
        let mut strings = Vec::from_iter(present.map(|&datum| unsafe { string(class, datum) }));
        strings.sort_unstable();
        return Some(Parameter::Texts(strings, has_null));
    };
    // SAFETY: each element is of the class.
    let numbers: Vec<_> = present.map(|&datum| unsafe { number(class, datum) }).collect::<Option<_>>()?;
    let scale = numbers.iter().map(|(_, scale)| *scale).max().unwrap_or(0);
    let keys = numbers.into_iter().map(|(units, its_scale)| match kind {
        Kind::Float => Some(float_order(units)),
        _ => units.checked_mul(10i64.pow((scale - its_scale).into())),
    });
    Some(Parameter::Numbers(KeySet::new(&keys.collect::<Option<Vec<_>>>()?), scale, has_null))
}
