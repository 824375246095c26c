//! Runs a `TailraceAggregate`, which stands over PostgreSQL's partial aggregation of one or more `TailraceScan`s.
//!
//! The scans aggregate what they can themselves, and pass the other rows up. This node returns the partial results of
//! both, and the aggregation above it combines them. So each row counts once, whichever way it went.

use std::{
    cell::Cell,
    ffi::{CStr, c_int},
    ptr,
    rc::Rc,
};

use pgrx::{
    PgMemoryContexts, pg_guard,
    pg_sys::{self, CustomScanState, NodeTag, PlanState},
};

use super::{
    partials::{Partials, Request},
    scan, tree,
};
use crate::nodes::{self, Methods};

pub(super) const NAME: &CStr = c"TailraceAggregate";

static METHODS: Methods<pg_sys::CustomExecMethods> =
    Methods(nodes::plain_executor(NAME, begin, execute, rescan, end));

#[repr(C)]
struct State {
    base: CustomScanState,
    child: *mut PlanState,
    scans: Vec<*mut scan::State>,
    /// The scan and the group to return next, once the child has returned all of its own.
    next: Option<(usize, usize)>,
}

#[pg_guard]
pub(super) unsafe extern "C-unwind" fn create(_plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    let mut base = CustomScanState { methods: &METHODS.0, ..Default::default() };
    base.ss.ps.type_ = NodeTag::T_CustomScanState;
    let state = State { base, child: ptr::null_mut(), scans: Vec::new(), next: None };
    PgMemoryContexts::CurrentMemoryContext.leak_and_drop_on_delete(state).cast()
}

#[pg_guard]
unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, query: *mut pg_sys::EState, flags: c_int) {
    // SAFETY: `create` made the node, and its plan's child is an aggregation with an input.
    unsafe {
        let state = &mut *node.cast::<State>();
        let mut plans =
            nodes::items::<pg_sys::Plan>((*state.base.ss.ps.plan.cast::<pg_sys::CustomScan>()).custom_plans);
        let plan = plans.next().expect("the plan has a child");
        state.child = pg_sys::ExecInitNode(plan, query, flags);
        state.base.custom_ps = nodes::list([state.child]);

        let (input, budget) =
            ((*state.child).lefttree, Rc::new(Cell::new(pg_sys::get_hash_memory_limit() as isize)));
        let width = nodes::items::<()>((*(*input).plan).targetlist).count() as i16;
        // Each node comes with where its result has each of the aggregation's inputs.
        let mut waiting = vec![(input, Vec::from_iter((1..=width).map(Some)))];
        while let Some((node, positions)) = waiting.pop() {
            let columns =
                Vec::from_iter(positions.into_iter().map(|at| Some(tree::output(node, at?)?.varattno)));
            waiting.extend(tree::relayed(node).iter().map(|&child| (child, columns.clone())));
            if let Some(scan) = scan::State::of(node) {
                (*scan).task.aggregation =
                    Some(Request { targets: (*plan).targetlist, columns, budget: budget.clone() });
                state.scans.push(scan);
            }
        }
    }
}

unsafe fn partials<'a>(scan: *mut scan::State) -> Option<&'a mut Partials> {
    // SAFETY: the scan is below this node, and so lives as long.
    unsafe { &mut *scan }.open.as_mut()?.1.partials.as_mut()
}

#[pg_guard]
unsafe extern "C-unwind" fn execute(node: *mut CustomScanState) -> *mut pg_sys::TupleTableSlot {
    // SAFETY: `create` made the node, and its virtual result slot is for the request's targets.
    unsafe {
        let State { base, child, scans, next } = &mut *node.cast::<State>();
        if next.is_none() {
            let slot = nodes::next_row(*child);
            if !nodes::is_empty(slot) {
                return slot;
            }
        }
        let (scan, group) = next.get_or_insert_default();
        let pg_sys::PlanState { ps_ResultTupleSlot: slot, ps_ExprContext: context, .. } = base.ss.ps;
        while let Some(&state) = scans.get(*scan) {
            if let Some(partials) = partials(state).filter(|partials| *group < partials.groups()) {
                nodes::reset_row_memory(context);
                nodes::in_memory((*context).ecxt_per_tuple_memory, || partials.fill(slot, *group));
                *group += 1;
                return slot;
            }
            (*scan, *group) = (*scan + 1, 0);
        }
        ptr::null_mut()
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    // SAFETY: `create` made the node, and `begin` started an aggregation as its child.
    unsafe {
        let State { base, child, scans, next } = &mut *node.cast::<State>();
        scans.iter().filter_map(|&scan| partials(scan)).for_each(Partials::clear);
        *next = None;
        // Only this keeps a hash aggregation from returning its old groups without running the scans.
        let fallback = &mut *child.cast::<pg_sys::AggState>();
        fallback.hash_ever_spilled |= fallback.table_filled;
        if !base.ss.ps.chgParam.is_null() {
            pg_sys::UpdateChangedParamSet(*child, base.ss.ps.chgParam);
        }
        if (**child).chgParam.is_null() {
            pg_sys::ExecReScan(*child);
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: `create` made the node, and `begin` started its child.
    unsafe { pg_sys::ExecEndNode((*node.cast::<State>()).child) };
}
