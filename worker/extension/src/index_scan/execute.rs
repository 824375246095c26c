//! Runs an index scan.

use std::{
    ffi::{CStr, c_int},
    mem, ptr,
};

use pgrx::{
    PgMemoryContexts, pg_guard,
    pg_sys::{self, NodeTag},
};
use tailrace_model::key::KeyLayout;
use tailrace_shared::{IndexScan, Order, SharedError};

use super::{ranges, spec::Spec};
use crate::{
    emit::Emitter,
    nodes::{self, Methods},
    shared::{OrRaise, check_interrupts, reader},
    table,
};

pub(super) const NAME: &CStr = c"TailraceIndexScan";

static METHODS: Methods<pg_sys::CustomExecMethods> = Methods(pg_sys::CustomExecMethods {
    ExplainCustomScan: Some(explain),
    ..nodes::plain_executor(NAME, begin, execute, rescan, end)
});

#[repr(C)]
struct State {
    base: pg_sys::CustomScanState,
    spec: Spec,
    values: Vec<*mut pg_sys::ExprState>,
    /// Opened at the first row, so that EXPLAIN and pruned partitions need no readable table.
    open: Option<Open>,
    is_positioned: bool,
}

struct Open {
    layout: KeyLayout,
    scan: IndexScan,
    emitter: Emitter,
}

#[pg_guard]
pub(super) unsafe extern "C-unwind" fn create(plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    let mut base = pg_sys::CustomScanState { methods: &METHODS.0, ..Default::default() };
    base.ss.ps.type_ = NodeTag::T_CustomScanState;
    // SAFETY: PostgreSQL passes the plan that `plan` made, or a copy.
    let spec = unsafe { Spec::from_list((*plan).custom_private) };
    let state = State { base, spec, values: Vec::new(), open: None, is_positioned: false };
    PgMemoryContexts::CurrentMemoryContext.leak_and_drop_on_delete(state).cast()
}

#[pg_guard]
unsafe extern "C-unwind" fn begin(
    node: *mut pg_sys::CustomScanState,
    _state: *mut pg_sys::EState,
    _flags: c_int,
) {
    // SAFETY: `create` made the node.
    unsafe {
        let state = &mut *node.cast::<State>();
        let values = expressions(node).take(state.spec.bounds.len());
        state.values = values.map(|value| pg_sys::ExecInitExpr(value, node.cast())).collect();
    }
}

/// The value of each bound, and then the conditions that the bounds stand for.
unsafe fn expressions(node: *mut pg_sys::CustomScanState) -> impl Iterator<Item = *mut pg_sys::Expr> {
    // SAFETY: the node's plan has a list of expressions.
    unsafe { nodes::items(nodes::custom_expressions(node)) }
}

#[pg_guard]
unsafe extern "C-unwind" fn rescan(node: *mut pg_sys::CustomScanState) {
    // SAFETY: `create` made the node.
    unsafe {
        (*node.cast::<State>()).is_positioned = false;
        pg_sys::ExecScanReScan(node.cast());
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn end(node: *mut pg_sys::CustomScanState) {
    // SAFETY: `create` made the node.
    unsafe { (*node.cast::<State>()).open = None };
}

#[pg_guard]
unsafe extern "C-unwind" fn explain(
    node: *mut pg_sys::CustomScanState,
    ancestors: *mut pg_sys::List,
    output: *mut pg_sys::ExplainState,
) {
    // SAFETY: `create` made the node.
    unsafe {
        let spec = &(*node.cast::<State>()).spec;
        pg_sys::ExplainPropertyText(c"Index".as_ptr(), pg_sys::get_rel_name(spec.index), output);
        let decided = nodes::list(expressions(node).skip(spec.bounds.len()));
        nodes::explain_conditions(c"Index Cond", decided, node.cast(), ancestors, output);
        let bounded = spec.bounds.last().map_or(0, |bound| bound.part + 1);
        pg_sys::ExplainPropertyInteger(c"Bounded Columns".as_ptr(), ptr::null(), bounded as i64, output);
        if spec.order == Order::Backward {
            pg_sys::ExplainPropertyText(c"Scan Direction".as_ptr(), c"Backward".as_ptr(), output);
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn execute(node: *mut pg_sys::CustomScanState) -> *mut pg_sys::TupleTableSlot {
    // SAFETY: `create` made the node, and `begin` an expression for each bound.
    unsafe {
        let State { spec, values, open, is_positioned, .. } = &mut *node.cast::<State>();
        let node = node.cast::<pg_sys::ScanState>();
        let Open { layout, scan, emitter } = open.get_or_insert_with(|| Open::new(&*node, spec));
        if !mem::replace(is_positioned, true) {
            let context = (*node).ps.ps_ExprContext;
            nodes::reset_row_memory(context);
            let find = || ranges::of(emitter.schema(), layout, &spec.bounds, values, context);
            let (ranges, is_whole) = nodes::in_memory((*context).ecxt_per_tuple_memory, find);
            scan.seek(
                ranges,
                if spec.order == Order::Unique && !is_whole { Order::Forward } else { spec.order },
            );
        }
        while let Some(row) = scan.next(reader()).or_raise() {
            if let Some(slot) = emitter.emit(node, &row, [(*node).ps.qual, ptr::null_mut()]) {
                return slot;
            }
            if !spec.meets_hidden_rows {
                nodes::count_filtered(node.cast(), 1);
            }
            check_interrupts();
        }
        ptr::null_mut()
    }
}

impl Open {
    unsafe fn new(node: &pg_sys::ScanState, spec: &Spec) -> Self {
        // SAFETY: a running scan has its relation open, and its query a snapshot.
        let opened = unsafe { table::open(node.ss_currentRelation, (*node.ps.state).es_snapshot) };
        let schema = &opened.table.manifest.schema;
        let index = schema.indexes.iter().find(|index| index.id == spec.index.to_u32());
        let layout = index.and_then(|index| KeyLayout::of_index(schema, index).ok());
        let layout = layout.filter(|layout| spec.bounds.iter().all(|bound| bound.part < layout.parts.len()));
        let layout = layout.ok_or(SharedError::IndexGone).or_raise();
        Self {
            scan: IndexScan::new(opened.table.clone(), layout.id),
            layout,
            emitter: Emitter::new(opened, ptr::null_mut()),
        }
    }
}
