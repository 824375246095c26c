//! Lets a cursor that is declared neither SCROLL nor NO SCROLL go backward, if the primary's plan for it might.
//!
//! `TailraceScroll` tops the plan. It only counts rows until the cursor first turns back, so a cursor that never
//! does costs nothing. Then it runs the plan again, and from there on stores the rows. Why they are the same rows:
//! a cursor has one version and no workers. A query with volatile functions is stored from its start.

use std::{ffi::c_int, mem, ptr};

use pgrx::pg_sys::{self, NodeTag, ScanDirection::ForwardScanDirection};

use crate::{
    custom_scan::{CustomScan, Methods, ScanNode},
    nodes,
    shared::check_interrupts,
};

pub(crate) static SCROLL: Methods = Methods::new::<Scroll>(c"TailraceScroll");

/// What must be known of an undeclared cursor's query, which the planner takes apart.
pub(crate) struct Cursor {
    is_sorted: bool,
    is_volatile: bool,
}

impl Cursor {
    /// `None` unless the query is that of a cursor that is declared neither SCROLL nor NO SCROLL.
    ///
    /// # Safety
    /// The query has been rewritten.
    pub(crate) unsafe fn before_planning(query: *mut pg_sys::Query, options: c_int) -> Option<Self> {
        use pg_sys::{CURSOR_OPT_FAST_PLAN, CURSOR_OPT_NO_SCROLL, CURSOR_OPT_PARALLEL_OK, CURSOR_OPT_SCROLL};
        // Only cursors ask for a fast start.
        let telling =
            CURSOR_OPT_FAST_PLAN | CURSOR_OPT_SCROLL | CURSOR_OPT_NO_SCROLL | CURSOR_OPT_PARALLEL_OK;
        let is_undeclared = options as u32 & telling == CURSOR_OPT_FAST_PLAN;
        // SAFETY: the caller vouches for the query.
        unsafe {
            (is_undeclared && (*query).commandType == pg_sys::CmdType::CMD_SELECT).then(|| Self {
                is_sorted: is_sorted(query),
                is_volatile: pg_sys::contain_volatile_functions(query.cast()),
            })
        }
    }

    /// Tops the plan with `TailraceScroll`, if it cannot go backward and the primary's might.
    ///
    /// # Safety
    /// The statement is that query's new plan.
    pub(crate) unsafe fn after_planning(self, statement: &mut pg_sys::PlannedStmt) {
        let top = statement.planTree;
        // SAFETY: a statement has a finished plan.
        unsafe {
            if !pg_sys::ExecSupportsBackwardScan(top) && (self.is_sorted || scrolls_with_native_scans(top)) {
                statement.planTree = above(top, self.is_volatile);
            }
        }
    }
}

/// Whether any level has ORDER BY. The primary may then use a sort or an index, which go backward, where a node
/// does not.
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

/// # Safety
/// `child` is a finished plan.
unsafe fn above(child: *mut pg_sys::Plan, is_volatile: bool) -> *mut pg_sys::Plan {
    // SAFETY: the caller vouches for the plan.
    let pg_sys::Plan { startup_cost, total_cost, plan_rows, plan_width, targetlist, .. } = unsafe { *child };
    // SAFETY: a target list holds target entries, and only their copies are changed.
    let targets = unsafe {
        nodes::list(nodes::items::<pg_sys::TargetEntry>(targetlist).map(|entry| {
            let copy = pg_sys::flatCopyTargetEntry(entry);
            (*copy).expr = pg_sys::makeVarFromTargetEntry(pg_sys::OUTER_VAR, entry).cast();
            copy
        }))
    };
    let scan = SCROLL.new_plan(pg_sys::CUSTOMPATH_SUPPORT_BACKWARD_SCAN);
    scan.scan.plan = pg_sys::Plan {
        startup_cost,
        total_cost,
        plan_rows,
        plan_width,
        targetlist: targets,
        lefttree: child,
        ..scan.scan.plan
    };
    nodes::set_private_flag(scan, is_volatile);
    ptr::from_mut(scan).cast()
}

struct Scroll {
    child: *mut pg_sys::PlanState,
    is_volatile: bool,
    /// How many rows the child has given, and whether that is all.
    rows: i64,
    is_complete: bool,
    /// The number of the last row, from 1. 0 is before the first, and `rows + 1` after the last.
    position: i64,
    /// Null until it is needed. It has all of `rows`, and is read at `position`.
    store: *mut pg_sys::Tuplestorestate,
    /// Takes the store's rows.
    slot: *mut pg_sys::TupleTableSlot,
}

impl CustomScan for Scroll {
    fn methods() -> &'static Methods {
        &SCROLL
    }

    fn begin(node: ScanNode, flags: c_int) -> Self {
        let flags = flags & !((pg_sys::EXEC_FLAG_BACKWARD | pg_sys::EXEC_FLAG_REWIND) as c_int);
        // SAFETY: `above` gave the plan its child, and the slot is made for that child's columns.
        let (child, slot) = unsafe {
            let child = pg_sys::ExecInitNode(node.plan().scan.plan.lefttree, node.query(), flags);
            (*node.as_ptr()).lefttree = child;
            let columns = pg_sys::ExecGetResultType(child);
            (
                child,
                pg_sys::ExecInitExtraTupleSlot(node.query(), columns, &raw const pg_sys::TTSOpsMinimalTuple),
            )
        };
        let is_volatile = nodes::private_flag(node.plan());
        Self { child, is_volatile, rows: 0, is_complete: false, position: 0, store: ptr::null_mut(), slot }
    }

    fn next(&mut self, node: ScanNode) -> *mut pg_sys::TupleTableSlot {
        let is_forward = node.direction() == ForwardScanDirection;
        if self.store.is_null() && (!is_forward || self.is_volatile) {
            self.begin_storing(node);
        }
        let pulled = if is_forward && self.position == self.rows { self.pull(node) } else { ptr::null_mut() };
        self.position = (self.position + if is_forward { 1 } else { -1 }).clamp(0, self.rows + 1);
        if self.store.is_null() {
            return pulled;
        }
        // SAFETY: the store holds the child's rows, for which the slot was made.
        unsafe { pg_sys::tuplestore_gettupleslot(self.store, is_forward, false, self.slot) };
        self.slot
    }

    /// Nothing is above this node, so no parameter has changed.
    fn rescan(&mut self, _node: ScanNode) {
        self.position = 0;
        if self.store.is_null() {
            self.restart_child();
        } else {
            // SAFETY: the store lasts until the node ends.
            unsafe { pg_sys::tuplestore_rescan(self.store) };
        }
    }

    fn end(self, _node: ScanNode) {
        if !self.store.is_null() {
            // SAFETY: this is the store's last use.
            unsafe { pg_sys::tuplestore_end(self.store) };
        }
        // SAFETY: `begin` started the child.
        unsafe { pg_sys::ExecEndNode(self.child) };
    }
}

impl Scroll {
    /// The child's next row, which is counted and perhaps stored.
    fn pull(&mut self, node: ScanNode) -> *mut pg_sys::TupleTableSlot {
        if self.is_complete {
            return ptr::null_mut();
        }
        // SAFETY: `begin` started the child, and the query's direction is put back.
        let row = unsafe {
            let direction = mem::replace(&mut (*node.query()).es_direction, ForwardScanDirection);
            let row = nodes::next_row(self.child);
            (*node.query()).es_direction = direction;
            row
        };
        // SAFETY: a node gives null or a slot.
        self.is_complete = unsafe { nodes::is_empty(row) };
        if !self.is_complete {
            self.rows += 1;
            if !self.store.is_null() {
                // SAFETY: the slot has a row, which the store copies.
                unsafe { pg_sys::tuplestore_puttupleslot(self.store, row) };
            }
        }
        row
    }

    fn restart_child(&mut self) {
        (self.rows, self.is_complete) = (0, false);
        // SAFETY: `begin` started the child.
        unsafe { pg_sys::ExecReScan(self.child) };
    }

    fn begin_storing(&mut self, node: ScanNode) {
        // SAFETY: a node runs in the query's memory context, which outlives the store.
        self.store = unsafe { pg_sys::tuplestore_begin_heap(true, false, pg_sys::work_mem) };
        if self.position > 0 {
            self.restart_child();
            while self.rows < self.position && !self.is_complete {
                check_interrupts();
                self.pull(node);
            }
            // SAFETY: the store was just made, and stops at its end.
            unsafe { pg_sys::tuplestore_skiptuples(self.store, self.position, true) };
        }
    }
}
