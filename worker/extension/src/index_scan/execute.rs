//! Runs an index scan.

use std::ffi::{CStr, c_int};

use pgrx::{
    PgMemoryContexts, pg_guard,
    pg_sys::{self, NodeTag},
};
use tailrace_model::key::KeyLayout;
use tailrace_store::{
    StoreError,
    shared::{IndexScan, Order},
};

use super::{Methods, ranges, spec::Spec};
use crate::{
    decode::Decoder,
    nodes,
    shared::{OrRaise, reader},
    table,
};

pub(super) const NAME: &CStr = c"TailraceIndexScan";

static METHODS: Methods<pg_sys::CustomExecMethods> = Methods(pg_sys::CustomExecMethods {
    CustomName: NAME.as_ptr(),
    BeginCustomScan: Some(begin),
    ExecCustomScan: Some(execute),
    EndCustomScan: Some(end),
    ReScanCustomScan: Some(rescan),
    MarkPosCustomScan: None,
    RestrPosCustomScan: None,
    EstimateDSMCustomScan: None,
    InitializeDSMCustomScan: None,
    ReInitializeDSMCustomScan: None,
    InitializeWorkerCustomScan: None,
    ShutdownCustomScan: None,
    ExplainCustomScan: Some(explain),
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
    decoder: Decoder,
}

#[pg_guard]
pub(super) unsafe extern "C-unwind" fn create(plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    let mut base = pg_sys::CustomScanState { methods: &METHODS.0, ..Default::default() };
    base.ss.ps.type_ = NodeTag::T_CustomScanState;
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
    unsafe {
        let values =
            nodes::items::<pg_sys::Expr>((*(*node).ss.ps.plan.cast::<pg_sys::CustomScan>()).custom_exprs);
        (*node.cast::<State>()).values =
            values.map(|value| pg_sys::ExecInitExpr(value, node.cast())).collect();
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn execute(node: *mut pg_sys::CustomScanState) -> *mut pg_sys::TupleTableSlot {
    unsafe { pg_sys::ExecScan(node.cast(), Some(next), Some(recheck)) }
}

/// Only row locks need one, and a node takes none.
unsafe extern "C-unwind" fn recheck(_: *mut pg_sys::ScanState, _: *mut pg_sys::TupleTableSlot) -> bool {
    true
}

#[pg_guard]
unsafe extern "C-unwind" fn rescan(node: *mut pg_sys::CustomScanState) {
    unsafe {
        (*node.cast::<State>()).is_positioned = false;
        pg_sys::ExecScanReScan(node.cast());
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn end(node: *mut pg_sys::CustomScanState) {
    unsafe { (*node.cast::<State>()).open = None };
}

#[pg_guard]
unsafe extern "C-unwind" fn explain(
    node: *mut pg_sys::CustomScanState,
    _ancestors: *mut pg_sys::List,
    output: *mut pg_sys::ExplainState,
) {
    unsafe {
        let spec = &(*node.cast::<State>()).spec;
        pg_sys::ExplainPropertyText(c"Index".as_ptr(), pg_sys::get_rel_name(spec.index), output);
        let bounded = spec.bounds.last().map_or(0, |bound| bound.part + 1);
        pg_sys::ExplainPropertyInteger(c"Bounded Columns".as_ptr(), std::ptr::null(), bounded as i64, output);
        if spec.order == Order::Backward {
            pg_sys::ExplainPropertyText(c"Scan Direction".as_ptr(), c"Backward".as_ptr(), output);
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn next(node: *mut pg_sys::ScanState) -> *mut pg_sys::TupleTableSlot {
    unsafe {
        let State { base: pg_sys::CustomScanState { ss: node, .. }, spec, values, open, is_positioned } =
            &mut *node.cast::<State>();
        let Open { layout, scan, decoder } = open.get_or_insert_with(|| Open::new(node, spec));
        if !std::mem::replace(is_positioned, true) {
            let context = node.ps.ps_ExprContext;
            let mut memory = PgMemoryContexts::For((*context).ecxt_per_tuple_memory);
            let (ranges, is_whole) = memory.switch_to(|_| ranges::of(layout, &spec.bounds, values, context));
            scan.seek(
                ranges,
                if spec.order == Order::Unique && !is_whole { Order::Forward } else { spec.order },
            );
        }
        decoder.fill(node.ss_ScanTupleSlot, scan.next(reader()).or_raise().as_ref());
        node.ss_ScanTupleSlot
    }
}

impl Open {
    unsafe fn new(node: &pg_sys::ScanState, spec: &Spec) -> Self {
        let (table, decoder) = unsafe { table::open(node.ss_currentRelation, (*node.ps.state).es_snapshot) };
        let schema = &table.root.schema;
        let index = schema.indexes.iter().find(|index| index.id == spec.index.to_u32());
        let layout = index.and_then(|index| KeyLayout::of_index(schema, index).ok());
        let layout = layout.filter(|layout| spec.bounds.iter().all(|bound| bound.part < layout.parts.len()));
        let layout = layout.ok_or(StoreError::IndexGone).or_raise();
        Self { scan: IndexScan::new(table, layout.id), layout, decoder }
    }
}
