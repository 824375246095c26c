//! Runs a `TailraceAggregate`, which stands over PostgreSQL's partial aggregation of one or more `TailraceScan`s.
//!
//! The scans aggregate what they can themselves, and pass the other rows up. This node returns the partial results of
//! both, and the aggregation above it combines them. So each row counts once, whichever way it went.

use std::{cell::Cell, ffi::c_int, ptr, rc::Rc};

use pgrx::pg_sys::{self, PlanState};

use super::{
    partials::{Partials, Request},
    scan::TableScan,
    tree,
};
use crate::{
    custom_scan::{self, CustomScan, Methods, ScanNode},
    nodes,
};

pub(crate) static AGGREGATE: Methods =
    Methods::new::<Aggregate>(c"TailraceAggregate").with_paths::<Aggregate>();

pub(super) struct Aggregate {
    /// PostgreSQL's partial aggregation, which takes the rows that the scans pass up.
    child: *mut PlanState,
    scans: Vec<*mut TableScan>,
    /// The scan and the group to return next, once the child has returned all of its own.
    next: Option<(usize, usize)>,
}

impl CustomScan for Aggregate {
    fn methods() -> &'static Methods {
        &AGGREGATE
    }

    fn begin(node: ScanNode, flags: c_int) -> Self {
        // SAFETY: the plan's only child is an aggregation, which has an input.
        let (child, targets, input, width) = unsafe {
            let plan =
                nodes::items::<pg_sys::Plan>(node.plan().custom_plans).next().expect("the plan has a child");
            let child = pg_sys::ExecInitNode(plan, node.query(), flags);
            (*node.as_ptr().cast::<pg_sys::CustomScanState>()).custom_ps = nodes::list([child]);
            let input = (*child).lefttree;
            (child, (*plan).targetlist, input, nodes::items::<()>((*(*input).plan).targetlist).count() as i16)
        };
        // SAFETY: it reads this process's settings.
        let budget = Rc::new(Cell::new(unsafe { pg_sys::get_hash_memory_limit() } as isize));
        // Each node comes with where its result has each of the aggregation's inputs.
        let (mut waiting, mut scans) = (vec![(input, Vec::from_iter((1..=width).map(Some)))], Vec::new());
        while let Some((below, positions)) = waiting.pop() {
            // SAFETY: the node was started with the child, and has not run yet.
            unsafe {
                let columns =
                    Vec::from_iter(positions.into_iter().map(|at| Some(tree::output(below, at?)?.varattno)));
                waiting.extend(tree::relayed(below).iter().map(|&child| (child, columns.clone())));
                if let Some(scan) = custom_scan::downcast::<TableScan>(below) {
                    (*scan).task.aggregation = Some(Request { targets, columns, budget: budget.clone() });
                    scans.push(scan);
                }
            }
        }
        Self { child, scans, next: None }
    }

    fn next(&mut self, node: ScanNode) -> *mut pg_sys::TupleTableSlot {
        if self.next.is_none() {
            // SAFETY: `begin` started the child.
            let slot = unsafe { nodes::next_row(self.child) };
            // SAFETY: a node gives null or a slot.
            if !unsafe { nodes::is_empty(slot) } {
                return slot;
            }
        }
        let (mut scan, mut group) = self.next.unwrap_or_default();
        while scan < self.scans.len() {
            if let Some(partials) = self.partials(scan).filter(|partials| group < partials.groups()) {
                // SAFETY: the parent is done with the last row, and the result slot has the request's targets.
                unsafe { node.in_new_row_memory(|| partials.fill(node.result_slot(), group)) };
                self.next = Some((scan, group + 1));
                return node.result_slot();
            }
            (scan, group) = (scan + 1, 0);
        }
        self.next = Some((scan, group));
        ptr::null_mut()
    }

    fn rescan(&mut self, node: ScanNode) {
        for scan in 0..self.scans.len() {
            self.partials(scan).into_iter().for_each(Partials::clear);
        }
        self.next = None;
        // SAFETY: `begin` started an aggregation as the child.
        let fallback = unsafe { &mut *self.child.cast::<pg_sys::AggState>() };
        // Only this keeps a hash aggregation from returning its old groups without running the scans.
        fallback.hash_ever_spilled |= fallback.table_filled;
        // SAFETY: this is how every node passes a rescan on. With changed parameters, the child does it when it runs.
        unsafe {
            if !node.changed_parameters().is_null() {
                pg_sys::UpdateChangedParamSet(self.child, node.changed_parameters());
            }
            if (*self.child).chgParam.is_null() {
                pg_sys::ExecReScan(self.child);
            }
        }
    }

    fn end(self, _node: ScanNode) {
        // SAFETY: `begin` started the child.
        unsafe { pg_sys::ExecEndNode(self.child) };
    }
}

impl Aggregate {
    /// What one of the scans has aggregated, if it has run.
    fn partials(&mut self, scan: usize) -> Option<&mut Partials> {
        // SAFETY: the scan is below this node, so it ends with it, and runs only when this node calls it.
        unsafe { &mut *self.scans[scan] }.open.as_mut()?.1.partials.as_mut()
    }
}
