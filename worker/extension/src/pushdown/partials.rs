//! One scan's share of an aggregation, and its results as the states that PostgreSQL's own aggregates combine.

use std::{cell::Cell, rc::Rc};

use pgrx::pg_sys::{self, Aggref, Datum};
use tailrace_compute::{Aggregate, Aggregation, Function, Kind, Partial, Predicate, Stop};
use tailrace_model::{Class, Decimal};

use super::{
    class,
    parameters::Parameters,
    translate::{self, Translator},
};
use crate::{
    compat,
    custom_scan::ScanNode,
    decode::{self, Decoder},
    expression::Expr,
    nodes, syscache,
    table::OpenTable,
};

pub(super) struct Request {
    /// The result of the partial aggregation above: columns of its input, and aggregates.
    pub(super) targets: *mut pg_sys::List,
    /// The table's column at each position of that input.
    pub(super) columns: Vec<Option<i16>>,
    /// The bytes that the aggregation's scans may still take.
    pub(super) budget: Rc<Cell<isize>>,
}

/// The form of an aggregate's state.
#[derive(Clone, Copy)]
pub(super) enum Shape {
    Count,
    /// The sum, minimum or maximum itself.
    Value(Class),
    /// An array of the count and the sum.
    SmallIntegerMean,
    /// An array of the count, the sum and the squared deviations, which a mean does not use.
    FloatMean,
    /// Serialized, and the same for a sum and a mean.
    BigIntegerSum,
    NumericSum,
}

/// Translates a call of an aggregate, and gives the form of its state.
///
/// # Safety
/// The call is from a query or a plan.
pub(super) unsafe fn translate(translator: &mut Translator<'_>, call: &Aggref) -> Option<(Aggregate, Shape)> {
    if !class::is_built_in(call.aggfnoid) || !call.aggdistinct.is_null() || !call.aggorder.is_null() {
        return None;
    }
    let name = syscache::function_name(call.aggfnoid);
    let (name, mut filter) = (name.to_bytes(), Vec::new());
    if !call.aggfilter.is_null() {
        // SAFETY: a filter is an expression.
        filter.push(translator.predicate(unsafe { Expr::new(call.aggfilter) }, false)?);
    }
    // SAFETY: an aggregate's arguments are target entries, each with an expression.
    let mut argument =
        unsafe { nodes::refs::<pg_sys::TargetEntry>(call.args).next().map(|it| Expr::new(it.expr)) };
    if name == b"count"
        && let Some((column, _)) = argument.and_then(|argument| translator.any_column(argument))
    {
        filter.push(Predicate::IsNull { column, is_negated: true });
        argument = None;
    }
    let filter = (!filter.is_empty()).then_some(Predicate::All(filter));
    let Some(argument) = argument else {
        return (name == b"count")
            .then_some((Aggregate { function: Function::Count, argument: None, filter }, Shape::Count));
    };
    let class = class::of_type(argument.type_oid())?;
    let (function, shape) = match (name, class) {
        (b"count", _) => (Function::Count, Shape::Count),
        (b"min", _) => (Function::Min, Shape::Value(class)),
        (b"max", _) => (Function::Max, Shape::Value(class)),
        (b"sum" | b"avg", Class::Integer(64)) => (Function::Sum, Shape::BigIntegerSum),
        (b"sum" | b"avg", Class::Numeric) => (Function::Sum, Shape::NumericSum),
        (b"sum", Class::Integer(_)) => (Function::Sum, Shape::Value(Class::Integer(64))),
        (b"avg", Class::Integer(_)) => (Function::Sum, Shape::SmallIntegerMean),
        (b"sum", Class::Double) => (Function::Sum, Shape::Value(class)),
        (b"avg", Class::Real | Class::Double) => (Function::Sum, Shape::FloatMean),
        _ => return None,
    };
    let argument = Some((Kind::of(class)?, translator.number(argument, class)?));
    Some((Aggregate { function, argument, filter }, shape))
}

pub(super) struct Partials {
    aggregation: Aggregation,
    parameters: Parameters,
    /// The positions of the columns that it reads.
    pub(super) columns: Vec<usize>,
    keys: Decoder,
    outputs: Vec<Output>,
    budget: Rc<Cell<isize>>,
}

struct Output {
    place: usize,
    aggregate: usize,
    shape: Shape,
    buffer: Vec<u64>,
}

impl Partials {
    /// `None` if this version of the table does not store a column as the request needs.
    ///
    /// # Safety
    /// The request's targets are from the plan of the node's query.
    pub(super) unsafe fn new(request: &Request, node: ScanNode, opened: &OpenTable) -> Option<Self> {
        let number =
            |var: &pg_sys::Var| *request.columns.get(usize::try_from(var.varattno).ok()?.checked_sub(1)?)?;
        let resolve = |var: &pg_sys::Var| translate::stored(&opened.table.manifest.schema, number(var)?);
        let (mut translator, mut keys, mut calls) = (Translator::new(&resolve), Vec::new(), Vec::new());
        // SAFETY: the targets are target entries, each with an expression.
        let targets =
            unsafe { nodes::refs::<pg_sys::TargetEntry>(request.targets).map(|it| Expr::new(it.expr)) };
        for (place, target) in targets.enumerate() {
            match target.as_aggregate() {
                // SAFETY: the call is from that plan.
                Some(call) => calls.push((place, unsafe { translate(&mut translator, call) }?)),
                None => keys.push((
                    translator.any_column(target)?.0,
                    number(super::tree::column(target)?)?,
                    place,
                )),
            }
        }
        let mut aggregation = Aggregation::new(keys.iter().map(|&(at, ..)| at));
        let outputs = calls.into_iter().map(|(place, (aggregate, shape))| Output {
            place,
            aggregate: aggregation.compute(aggregate),
            shape,
            buffer: Vec::new(),
        });
        translator.columns.sort_unstable();
        translator.columns.dedup();
        Some(Self {
            outputs: outputs.collect(),
            aggregation,
            // SAFETY: the sources are parts of the targets.
            parameters: unsafe { Parameters::new(node, translator.sources) },
            columns: translator.columns,
            keys: Decoder::placed(opened, keys.iter().map(|&(_, number, place)| (number, place)))?,
            budget: request.budget.clone(),
        })
    }

    /// Whether the budget has room. Without it, rows go to PostgreSQL's aggregation, which can spill to disk.
    pub(super) fn has_room(&self) -> bool {
        self.budget.get() > 0
    }

    pub(super) fn add(
        &mut self,
        add: impl FnOnce(&mut Aggregation, &Parameters) -> Result<(), Stop>,
    ) -> Result<(), Stop> {
        if !self.has_room() {
            return Err(Stop::Declined);
        }
        let before = self.aggregation.bytes();
        let outcome = add(&mut self.aggregation, &self.parameters);
        self.budget.update(|budget| budget - (self.aggregation.bytes() - before) as isize);
        outcome
    }

    pub(super) fn clear(&mut self) {
        self.budget.update(|budget| budget + self.aggregation.bytes() as isize);
        self.aggregation.clear();
        self.parameters.forget_values();
    }

    pub(super) fn groups(&self) -> usize {
        self.aggregation.groups()
    }

    /// Puts a group's keys and states in the slot.
    ///
    /// # Safety
    /// The slot is a virtual one for the request's targets. The current memory context is short-lived.
    pub(super) unsafe fn fill(&mut self, slot: *mut pg_sys::TupleTableSlot, group: usize) {
        // SAFETY: the slot has a place for each key.
        unsafe { self.keys.fill_with(slot, self.aggregation.keys(group)) };
        for Output { place, aggregate, shape, buffer } in &mut self.outputs {
            let state = shape.state(self.aggregation.partial(*aggregate, group), buffer);
            // SAFETY: that target is the aggregate, whose state has this shape.
            unsafe { nodes::set_value(slot, *place, state) };
        }
    }
}

impl Shape {
    fn state(self, (Partial { value, count }, scale): (Partial, u8), buffer: &mut Vec<u64>) -> Option<Datum> {
        let (float, sum) = (f64::from_bits(value as u64), Decimal { units: value, scale });
        // SAFETY: both types have eight bytes and are passed by value, as a word is.
        let array = |element, words: &mut [u64]| unsafe {
            let (bytes, align) = (size_of::<u64>() as _, pg_sys::TYPALIGN_DOUBLE as _);
            Datum::from(pg_sys::construct_array(
                words.as_mut_ptr().cast(),
                words.len() as _,
                element,
                bytes,
                true,
                align,
            ))
        };
        Some(match self {
            Self::Count => count.into(),
            Self::SmallIntegerMean => array(pg_sys::INT8OID, &mut [count as u64, value as u64]),
            // A mean's sum begins as +0.
            Self::FloatMean => {
                array(pg_sys::FLOAT8OID, &mut [count as f64, float + 0.0, 0.0].map(f64::to_bits))
            }
            _ if count == 0 => return None,
            Self::Value(Class::Numeric) => decode::decimal(buffer, sum),
            Self::Value(Class::Real) => ((float as f32).to_bits() as i32).into(),
            Self::Value(_) => (value as i64).into(),
            Self::BigIntegerSum | Self::NumericSum => {
                let mut state = serialized(count, sum);
                if let Self::NumericSum = self {
                    // The largest scale and how many have it, and the counts of NaN and the two infinities.
                    state.extend(i32::from(scale).to_be_bytes());
                    state.extend([count, 0, 0, 0].into_iter().flat_map(i64::to_be_bytes));
                }
                pgrx::rust_byte_slice_to_bytea(&state).into_pg().into()
            }
        })
    }
}

/// What `int8_avg_serialize` writes, and what `numeric_avg_serialize` begins with.
fn serialized(count: i64, sum: Decimal) -> Vec<u8> {
    let (header, digits) = sum.digits();
    let mut state = Vec::with_capacity(96);
    state.extend(count.to_be_bytes());
    if compat::MAJOR < 15 {
        header.write(&digits, &mut state);
    } else {
        header.write_wide(&digits, &mut state);
    }
    state
}
