//! What a scan does with each batch before PostgreSQL sees its rows: skip it, filter it, aggregate it.

use std::{
    ptr,
    rc::Rc,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use pgrx::pg_sys;
use tailrace_compute::{CHUNK_ROWS, Inputs, Parameter, Predicate, Stop};
use tailrace_shared::{Result, Row, RowBatch, ScanFilter, Statistics};
use tailrace_store::Vector;

use super::{
    counts::{Count, Counts},
    join_keys::JoinKeys,
    parameters::Parameters,
    partials::{Partials, Request},
    translate::{self, Translator},
};
use crate::{
    custom_scan::{Emitter, ScanNode},
    expression::Expr,
    shared::{check_interrupts, reader},
    table::OpenTable,
};

/// What the plan asks of a scan, whichever version it reads.
pub(super) struct Task {
    pub(super) node: ScanNode,
    /// PostgreSQL's form of the pushed conditions.
    pub(super) pushed: *mut pg_sys::ExprState,
    /// The filters of hash joins above the scan, each with the number of its column.
    pub(super) joins: Vec<(i16, Rc<JoinKeys>)>,
    pub(super) aggregation: Option<Request>,
    pub(super) counts: Rc<Counts>,
    pub(super) meets_hidden_rows: bool,
}

impl Task {
    /// Whether the scan must leave all work to PostgreSQL, for the reason in [`crate::hidden_rows`].
    pub(super) fn is_row_by_row(&self) -> bool {
        self.meets_hidden_rows && !self.node.instrument().is_null()
    }
}

pub(super) struct Pushdown {
    node: ScanNode,
    pushed: *mut pg_sys::ExprState,
    /// `None` if the scan goes row by row, or this version of the table does not store a column as the plan expected.
    filter: Option<Predicate>,
    parameters: Parameters,
    joins: Vec<(usize, Rc<JoinKeys>)>,
    counts: Rc<Counts>,
    pub(super) partials: Option<Partials>,
    pub(super) emitter: Emitter,
    /// Null unless processes share the scan.
    pub(super) next_part: *const AtomicUsize,
    /// What PostgreSQL has yet to check for the current batch's rows.
    pub(super) unchecked: [*mut pg_sys::ExprState; 2],
}

struct BatchInputs<'a>(&'a RowBatch, &'a Parameters);

impl Inputs for BatchInputs<'_> {
    fn column(&self, at: usize) -> Result<&Vector> {
        self.0.column(reader(), at)
    }

    fn parameter(&self, number: usize) -> &Parameter {
        self.1.get(number)
    }
}

/// False if the step declined.
fn succeeded(outcome: std::result::Result<(), Stop>) -> Result<bool> {
    match outcome {
        Ok(()) => Ok(true),
        Err(Stop::Declined) => Ok(false),
        Err(Stop::Failed(error)) => Err(error),
    }
}

impl Pushdown {
    /// # Safety
    /// `opened` is the table of the task's node, and the current memory context lives as long as that node.
    pub(super) unsafe fn new(task: &Task, opened: OpenTable) -> Self {
        let schema = opened.table.manifest.schema.clone();
        let resolve = |var: &pg_sys::Var| translate::stored(&schema, var.varattno);
        let mut translator = Translator::new(&resolve);
        let (node, conditions) = (task.node, task.node.plan().custom_exprs);
        // SAFETY: the plan's list holds the pushed conditions.
        let filter =
            unsafe { Expr::list(conditions) }.map(|condition| translator.predicate(condition, false));
        let uses_columns = !task.is_row_by_row();
        let filter = filter.collect::<Option<_>>().filter(|_| uses_columns).map(Predicate::All);
        let joins = task.joins.iter().filter(|_| uses_columns).filter_map(|(number, keys)| {
            let (at, encoding) = translate::stored(&schema, *number)?;
            (encoding == keys.encoding).then(|| (at, keys.clone()))
        });
        let aggregation = task.aggregation.as_ref().filter(|_| uses_columns);
        Self {
            node,
            pushed: task.pushed,
            filter,
            // SAFETY: the sources are from the node's plan.
            parameters: unsafe { Parameters::new(node, translator.sources) },
            joins: joins.collect(),
            counts: task.counts.clone(),
            // SAFETY: the request is from the aggregation above the node, which outlives it.
            partials: aggregation.and_then(|request| unsafe { Partials::new(request, node, &opened) }),
            // SAFETY: the table and the conditions are the node's.
            emitter: unsafe { Emitter::new(node, opened, conditions) },
            next_part: ptr::null(),
            unchecked: [ptr::null_mut(); 2],
        }
    }

    pub(super) fn forget_parameters(&mut self) {
        self.parameters.forget_values();
    }

    /// Drops the rows that fail. False if PostgreSQL has to check the pushed conditions on what is left.
    fn filter(&self, batch: &RowBatch, rows: &mut Vec<u32>) -> Result<bool> {
        let before = rows.len();
        for (at, keys) in &self.joins {
            if let Some(keys) = keys.current().filter(|_| !rows.is_empty()) {
                succeeded(keys.retain(batch.column(reader(), *at)?, rows))?;
            }
        }
        let (joinable, inputs) = (rows.len(), BatchInputs(batch, &self.parameters));
        let is_done =
            self.filter.as_ref().map_or(Ok(false), |filter| succeeded(filter.retain(&inputs, rows)))?;
        self.counts.add(Count::RemovedByKeys, before - joinable);
        self.counts.add(Count::RemovedByFilter, joinable - rows.len());
        Ok(is_done)
    }

    /// Has PostgreSQL check what is left of the conditions, and then takes the rows unless the aggregates decline.
    fn aggregate(
        &mut self,
        batch: &Rc<RowBatch>,
        rows: &mut Vec<u32>,
        unchecked: [*mut pg_sys::ExprState; 2],
    ) -> Result<()> {
        if unchecked != [ptr::null_mut(); 2] {
            let before = rows.len();
            rows.retain(|&at| {
                check_interrupts();
                // SAFETY: the conditions are the node's, and no row has left it since it was last called.
                unsafe { self.emitter.check(&Row::of(batch, at as usize), unchecked) }
            });
            self.node.count_filtered(before - rows.len());
        }
        let Some(partials) = self.partials.as_mut().filter(|_| !rows.is_empty()) else { return Ok(()) };
        batch.fetch(reader(), partials.columns.iter().copied())?;
        if succeeded(
            partials.add(|aggregation, parameters| aggregation.add(&BatchInputs(batch, parameters), rows)),
        )? {
            self.counts.add(Count::Aggregated, rows.len());
            rows.clear();
        }
        Ok(())
    }
}

impl ScanFilter for Pushdown {
    fn claim(&mut self) -> Option<usize> {
        // SAFETY: the scan sets it before each row, to null or to memory that is still there.
        unsafe { self.next_part.as_ref() }.map(|next| next.fetch_add(1, Relaxed))
    }

    fn may_keep(&self, extent: &Statistics<'_>) -> Result<bool> {
        let parameter = |number| self.parameters.if_known(number);
        let mut may = self.filter.as_ref().map_or(Ok(true), |filter| filter.may_hold(extent, &parameter))?;
        for (at, keys) in &self.joins {
            if let Some(keys) = keys.current().filter(|_| may) {
                may = extent.with_bounds(*at, |bounds| keys.may_meet(bounds))?;
            }
        }
        Ok(may)
    }

    fn note_skipped(&mut self) {
        self.counts.add(Count::Skipped, 1);
    }

    fn apply(&mut self, batch: &Rc<RowBatch>, rows: &mut Vec<u32>) -> Result<()> {
        self.counts.add(Count::Read, 1);
        let aggregates = self.partials.as_ref().is_some_and(Partials::has_room);
        let others = self.node.conditions();
        self.unchecked = [ptr::null_mut(), if aggregates { ptr::null_mut() } else { others }];
        let (mut chunk, mut kept) = (Vec::with_capacity(CHUNK_ROWS), 0);
        for start in (0..rows.len()).step_by(CHUNK_ROWS) {
            check_interrupts();
            chunk.clear();
            chunk.extend_from_slice(&rows[start..rows.len().min(start + CHUNK_ROWS)]);
            let pushed = if self.filter(batch, &mut chunk)? { ptr::null_mut() } else { self.pushed };
            if !pushed.is_null() {
                self.counts.add(Count::Declined, chunk.len());
            }
            if aggregates {
                self.aggregate(batch, &mut chunk, [pushed, others])?;
            } else if !pushed.is_null() {
                self.unchecked[0] = pushed;
            }
            rows[kept..][..chunk.len()].copy_from_slice(&chunk);
            kept += chunk.len();
        }
        rows.truncate(kept);
        Ok(())
    }
}
