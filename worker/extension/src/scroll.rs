//! Lets a cursor that is declared neither SCROLL nor NO SCROLL go backward, if the primary's plan for it might.
//!
//! `TailraceScroll` tops the plan. It only counts rows until the cursor first turns back, so a cursor that never
//! does costs nothing. Then it runs the plan again, and from there on stores the rows. Why they are the same rows:
//! a cursor has one version and no workers. A query with volatile functions is stored from its start.

use std::{
    ffi::{CStr, c_char, c_int},
    mem, ptr,
};

use pgrx::{
    PgMemoryContexts, pg_guard,
    pg_sys::{self, CustomScanState, NodeTag, ScanDirection::ForwardScanDirection},
};

use crate::{
    nodes::{self, Methods},
    shared::check_interrupts,
};

const NAME: &CStr = c"TailraceScroll";

static SCAN_METHODS: Methods<pg_sys::CustomScanMethods> = nodes::scan_methods(NAME, create);
static METHODS: Methods<pg_sys::CustomExecMethods> =
    Methods(nodes::plain_executor(NAME, begin, execute, rescan, end));

static mut NEXT_PLANNER: pg_sys::planner_hook_type = None;

pub(crate) fn install() {
    // SAFETY: the methods are static, and the postmaster has one thread.
    unsafe {
        pg_sys::RegisterCustomScanMethods(&SCAN_METHODS.0);
        NEXT_PLANNER = pg_sys::planner_hook;
        pg_sys::planner_hook = Some(planner);
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn planner(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    use pg_sys::{CURSOR_OPT_FAST_PLAN, CURSOR_OPT_NO_SCROLL, CURSOR_OPT_PARALLEL_OK, CURSOR_OPT_SCROLL};
    // Only cursors ask for a fast start.
    let telling = CURSOR_OPT_FAST_PLAN | CURSOR_OPT_SCROLL | CURSOR_OPT_NO_SCROLL | CURSOR_OPT_PARALLEL_OK;
    let is_undeclared = options as u32 & telling == CURSOR_OPT_FAST_PLAN;
    // SAFETY: the arguments are PostgreSQL's, and go on unchanged.
    unsafe {
        // The planner takes the query apart.
        let cursor = (is_undeclared && (*query).commandType == pg_sys::CmdType::CMD_SELECT)
            .then(|| (is_sorted(query), pg_sys::contain_volatile_functions(query.cast())));
        let statement = crate::planner::pass_on(NEXT_PLANNER, query, text, options, parameters);
        let top = &mut (*statement).planTree;
        if let Some((is_sorted, is_volatile)) = cursor
            && !pg_sys::ExecSupportsBackwardScan(*top)
            && (is_sorted || scrolls_with_native_scans(*top))
        {
            *top = above(*top, is_volatile);
        }
        statement
    }
}

/// The primary may take the order from a sort or an index, which go backward, where a node does not.
unsafe fn is_sorted(query: *mut pg_sys::Query) -> bool {
    // SAFETY: the query has been rewritten, so its lists hold entries and queries.
    unsafe {
        pg_sys::check_stack_depth();
        let from = nodes::items::<pg_sys::RangeTblEntry>((*query).rtable).map(|entry| (*entry).subquery);
        let with = nodes::items::<pg_sys::CommonTableExpr>((*query).cteList).map(|it| (*it).ctequery.cast());
        !(*query).sortClause.is_null() || from.chain(with).any(|inner| !inner.is_null() && is_sorted(inner))
    }
}

/// Whether the plan could go backward if its tables were read by PostgreSQL's own scans.
unsafe fn scrolls_with_native_scans(plan: *mut pg_sys::Plan) -> bool {
    // SAFETY: a plan's tag says what it is.
    unsafe {
        pg_sys::check_stack_depth();
        match plan.as_ref().map(|plan| plan.type_) {
            Some(NodeTag::T_Result | NodeTag::T_Limit) => scrolls_with_native_scans((*plan).lefttree),
            Some(NodeTag::T_SubqueryScan) => {
                scrolls_with_native_scans((*plan.cast::<pg_sys::SubqueryScan>()).subplan)
            }
            Some(NodeTag::T_Append) => nodes::items((*plan.cast::<pg_sys::Append>()).appendplans)
                .all(|part| scrolls_with_native_scans(part)),
            Some(NodeTag::T_CustomScan) if (*plan.cast::<pg_sys::Scan>()).scanrelid > 0 => true,
            _ => pg_sys::ExecSupportsBackwardScan(plan),
        }
    }
}

unsafe fn above(child: *mut pg_sys::Plan, is_volatile: bool) -> *mut pg_sys::Plan {
    // SAFETY: the child is a finished plan, and new nodes live as long as it does.
    unsafe {
        let targets = nodes::items::<pg_sys::TargetEntry>((*child).targetlist).map(|entry| {
            let copy = pg_sys::flatCopyTargetEntry(entry);
            (*copy).expr = pg_sys::makeVarFromTargetEntry(pg_sys::OUTER_VAR, entry).cast();
            copy
        });
        let scan = nodes::make::<pg_sys::CustomScan>(NodeTag::T_CustomScan);
        let pg_sys::Plan { startup_cost, total_cost, plan_rows, plan_width, .. } = *child;
        scan.scan.plan = pg_sys::Plan {
            startup_cost,
            total_cost,
            plan_rows,
            plan_width,
            targetlist: nodes::list(targets),
            lefttree: child,
            ..scan.scan.plan
        };
        scan.flags = pg_sys::CUSTOMPATH_SUPPORT_BACKWARD_SCAN;
        scan.methods = &SCAN_METHODS.0;
        nodes::set_private_flag(scan, is_volatile);
        &mut scan.scan.plan
    }
}

#[repr(C)]
#[derive(Default)]
struct State {
    base: CustomScanState,
    is_volatile: bool,
    /// How many rows the child has given, and whether that is all.
    rows: i64,
    is_complete: bool,
    /// Of the last row, from 1. 0 is before the first, and `rows + 1` after the last.
    position: i64,
    /// Null until it is needed. It has all of `rows`, and is read at `position`.
    store: *mut pg_sys::Tuplestorestate,
    slot: *mut pg_sys::TupleTableSlot,
}

#[pg_guard]
unsafe extern "C-unwind" fn create(plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    let mut base = CustomScanState { methods: &METHODS.0, ..Default::default() };
    base.ss.ps.type_ = NodeTag::T_CustomScanState;
    // SAFETY: PostgreSQL passes the plan that `above` made, or a copy.
    let state = State { base, is_volatile: unsafe { nodes::private_flag(plan) }, ..State::default() };
    PgMemoryContexts::CurrentMemoryContext.leak_and_drop_on_delete(state).cast()
}

#[pg_guard]
unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, query: *mut pg_sys::EState, flags: c_int) {
    let flags = flags & !((pg_sys::EXEC_FLAG_BACKWARD | pg_sys::EXEC_FLAG_REWIND) as c_int);
    // SAFETY: `create` made the node, whose plan has a child.
    unsafe {
        let State { base, slot, .. } = &mut *node.cast::<State>();
        base.ss.ps.lefttree = pg_sys::ExecInitNode((*base.ss.ps.plan).lefttree, query, flags);
        let columns = pg_sys::ExecGetResultType(base.ss.ps.lefttree);
        *slot = pg_sys::ExecInitExtraTupleSlot(query, columns, &raw const pg_sys::TTSOpsMinimalTuple);
    }
}

impl State {
    /// The child's next row, which is counted and perhaps stored.
    unsafe fn pull(&mut self) -> *mut pg_sys::TupleTableSlot {
        if self.is_complete {
            return ptr::null_mut();
        }
        // SAFETY: the node is running, and the store is null or its own.
        unsafe {
            let pg_sys::PlanState { lefttree: child, state: query, .. } = self.base.ss.ps;
            let direction = mem::replace(&mut (*query).es_direction, ForwardScanDirection);
            let row = nodes::next_row(child);
            (*query).es_direction = direction;
            self.is_complete = nodes::is_empty(row);
            if !self.is_complete {
                self.rows += 1;
                if !self.store.is_null() {
                    pg_sys::tuplestore_puttupleslot(self.store, row);
                }
            }
            row
        }
    }

    unsafe fn restart_child(&mut self) {
        (self.rows, self.is_complete) = (0, false);
        // SAFETY: `begin` started the child.
        unsafe { pg_sys::ExecReScan(self.base.ss.ps.lefttree) };
    }

    unsafe fn begin_storing(&mut self) {
        // SAFETY: the node is running, in the query's memory context.
        unsafe {
            self.store = pg_sys::tuplestore_begin_heap(true, false, pg_sys::work_mem);
            if self.position > 0 {
                self.restart_child();
                while self.rows < self.position && !self.is_complete {
                    check_interrupts();
                    self.pull();
                }
                pg_sys::tuplestore_skiptuples(self.store, self.position, true);
            }
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn execute(node: *mut CustomScanState) -> *mut pg_sys::TupleTableSlot {
    // SAFETY: `create` made the node, and `begin` its slot for the store's rows.
    unsafe {
        let state = &mut *node.cast::<State>();
        let is_forward = (*state.base.ss.ps.state).es_direction == ForwardScanDirection;
        if state.store.is_null() && (!is_forward || state.is_volatile) {
            state.begin_storing();
        }
        let pulled = if is_forward && state.position == state.rows { state.pull() } else { ptr::null_mut() };
        state.position = (state.position + if is_forward { 1 } else { -1 }).clamp(0, state.rows + 1);
        if state.store.is_null() {
            return pulled;
        }
        pg_sys::tuplestore_gettupleslot(state.store, is_forward, false, state.slot);
        state.slot
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    // SAFETY: `create` made the node. Nothing is above it, so no parameter has changed.
    unsafe {
        let state = &mut *node.cast::<State>();
        state.position = 0;
        if state.store.is_null() { state.restart_child() } else { pg_sys::tuplestore_rescan(state.store) }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: `create` made the node, and `begin` started its child.
    unsafe {
        let State { base, store, .. } = &*node.cast::<State>();
        if !store.is_null() {
            pg_sys::tuplestore_end(*store);
        }
        pg_sys::ExecEndNode(base.ss.ps.lefttree);
    }
}
