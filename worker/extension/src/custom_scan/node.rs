//! A scan's view of the executor.

use pgrx::pg_sys::{self, CustomScanState, ExprState, List, ScanDirection, TupleTableSlot};

use crate::{
    nodes,
    table::{self, OpenTable},
};

/// PostgreSQL's part of a started custom scan. It is valid as long as the scan that was given it.
#[derive(Clone, Copy)]
pub(crate) struct ScanNode(*mut CustomScanState);

/// Defines a method that reads a field of the node.
macro_rules! field {
    ($(#[$doc:meta])* $name:ident: $($path:ident).+ -> $type:ty) => {
        $(#[$doc])*
        #[inline]
        pub(crate) fn $name(self) -> $type {
            // SAFETY: the node is valid, and the field is copied.
            unsafe { (*self.0).$($path).+ }
        }
    };
}

impl ScanNode {
    /// # Safety
    /// `ExecInitCustomScan` has set the node up, and it outlives the result.
    pub(super) unsafe fn new(node: *mut CustomScanState) -> Self {
        Self(node)
    }

    field!(query: ss.ps.state -> *mut pg_sys::EState);
    field!(context: ss.ps.ps_ExprContext -> *mut pg_sys::ExprContext);
    field!(
        /// The plan's `qual`, ready to run. Null if there is none.
        conditions: ss.ps.qual -> *mut ExprState
    );
    field!(
        /// Null if the scan's slot is already the result.
        projection: ss.ps.ps_ProjInfo -> *mut pg_sys::ProjectionInfo
    );
    field!(
        /// A virtual slot, with the relation's columns or those of `custom_scan_tlist`.
        scan_slot: ss.ss_ScanTupleSlot -> *mut TupleTableSlot
    );
    field!(
        /// A virtual slot, with the columns of the target list.
        result_slot: ss.ps.ps_ResultTupleSlot -> *mut TupleTableSlot
    );
    field!(
        /// The parameters that have changed since the last scan. Null if none has.
        changed_parameters: ss.ps.chgParam -> *mut pg_sys::Bitmapset
    );
    field!(
        /// Null unless the plan has a `scanrelid`.
        relation: ss.ss_currentRelation -> pg_sys::Relation
    );
    field!(instrument: ss.ps.instrument -> *mut pg_sys::Instrumentation);

    #[inline]
    pub(crate) fn as_ptr(self) -> *mut pg_sys::PlanState {
        self.0.cast()
    }

    pub(crate) fn plan(&self) -> &pg_sys::CustomScan {
        // SAFETY: a custom scan's plan is a `CustomScan`, which outlives it and does not change.
        unsafe { &*(*self.0).ss.ps.plan.cast() }
    }

    #[inline]
    pub(crate) fn direction(self) -> ScanDirection::Type {
        // SAFETY: a started node has its query.
        unsafe { (*self.query()).es_direction }
    }

    /// Opens the scanned table at the query's version.
    pub(crate) fn open_table(self) -> OpenTable {
        assert!(!self.relation().is_null(), "only a scan of a table opens one");
        // SAFETY: the executor keeps the relation open, and the snapshot registered, until the query ends.
        unsafe { table::open(self.relation(), (*self.query()).es_snapshot) }
    }

    /// Prepares each of a list of expressions, to be evaluated in [`Self::context`].
    ///
    /// # Safety
    /// The list is part of this node's plan.
    pub(crate) unsafe fn prepare(self, expressions: *mut List) -> impl Iterator<Item = *mut ExprState> {
        // SAFETY: the caller vouches for the list.
        let expressions = unsafe { nodes::items(expressions) };
        // SAFETY: each is an expression of this node's plan.
        expressions.map(move |expression| unsafe { pg_sys::ExecInitExpr(expression, self.as_ptr()) })
    }

    /// Frees what was made for the last row, and runs `work` in the memory for the next.
    ///
    /// # Safety
    /// Nothing that was made for the last row is still in use.
    #[inline]
    pub(crate) unsafe fn in_new_row_memory<T>(self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the context is the node's, and the caller vouches that its memory is unused.
        unsafe {
            nodes::reset_row_memory(self.context());
            nodes::in_memory((*self.context()).ecxt_per_tuple_memory, work)
        }
    }

    /// Whether the row in the scan's slot passes the conditions. Null stands for none.
    ///
    /// # Safety
    /// The slot is filled, and the conditions were made for this node.
    #[inline]
    pub(crate) unsafe fn passes(self, conditions: &[*mut ExprState]) -> bool {
        let context = self.context();
        // SAFETY: the context is the node's.
        unsafe { (*context).ecxt_scantuple = self.scan_slot() };
        // SAFETY: the caller vouches for the conditions, and the context now has their row.
        conditions.iter().all(|&it| it.is_null() || unsafe { nodes::holds(it, context) })
    }

    /// Makes the node's result from the row in the scan's slot.
    ///
    /// # Safety
    /// That row has just [passed](Self::passes).
    #[inline]
    pub(crate) unsafe fn project(self) -> *mut TupleTableSlot {
        match self.projection() {
            none if none.is_null() => self.scan_slot(),
            // SAFETY: `passes` gave the context its row.
            projection => unsafe { nodes::project(projection) },
        }
    }

    /// Adds to EXPLAIN ANALYZE's "Rows Removed by Filter".
    #[inline]
    pub(crate) fn count_filtered(self, rows: usize) {
        // SAFETY: it is null, or the node's own.
        if let Some(instrument) = unsafe { self.instrument().as_mut() } {
            instrument.nfiltered1 += rows as f64;
        }
    }

    /// Does PostgreSQL's share of a rescan of a table.
    pub(crate) fn reset(self) {
        // SAFETY: a custom scan's state begins with a `ScanState`.
        unsafe { pg_sys::ExecScanReScan(self.0.cast()) };
    }
}
