//! What a scan of a table does with each row: decode the columns that the plan uses, check it and project it.

use std::ptr;

use pgrx::pg_sys::{self, ExprState, NodeTag};
use tailrace_model::TableSchema;
use tailrace_shared::Row;

use super::ScanNode;
use crate::{decode::Decoder, nodes, table::OpenTable};

/// Turns stored rows into one node's results. Call it only in a memory context that lives as long as the node.
pub(crate) struct Emitter {
    node: ScanNode,
    /// Fills the scan's slot for the conditions, and for a projection that computes something.
    for_scan: Option<Decoder>,
    /// Fills the result's slot, if that is only columns.
    for_result: Option<Decoder>,
    opened: OpenTable,
    /// The conditions that the node may check beside those of its plan.
    more_conditions: *mut pg_sys::List,
}

impl Emitter {
    /// # Safety
    /// `opened` is the node's table, and `more_conditions` is null or a list from its plan.
    pub(crate) unsafe fn new(node: ScanNode, opened: OpenTable, more_conditions: *mut pg_sys::List) -> Self {
        Self { node, for_scan: None, for_result: None, opened, more_conditions }
    }

    /// The schema of the version being read.
    pub(crate) fn schema(&self) -> &TableSchema {
        &self.opened.table.manifest.schema
    }

    /// Whether the row passes the conditions.
    ///
    /// # Safety
    /// Each condition is null, or was made for the node. The last row is no longer in use.
    pub(crate) unsafe fn check(&mut self, row: &Row, conditions: [*mut ExprState; 2]) -> bool {
        let Self { node, for_scan, opened, more_conditions, .. } = self;
        // SAFETY: the caller is done with the last row.
        unsafe { nodes::reset_row_memory(node.context()) };
        let decoder = for_scan.get_or_insert_with(|| {
            let plan = &node.plan().scan;
            let expressions =
                [plan.plan.targetlist, plan.plan.qual, *more_conditions].map(|list| list.cast());
            // SAFETY: each is a list of the plan's expressions.
            let used = unsafe { nodes::columns_in(expressions, plan.scanrelid) };
            Decoder::in_place(opened, |number| used.contains(&0) || used.contains(&number))
        });
        // SAFETY: the scan's slot is a virtual one for the relation, and the caller vouches for the conditions.
        unsafe {
            decoder.fill(node.scan_slot(), Some(row));
            node.passes(&conditions)
        }
    }

    /// The node's result for a row, unless it fails the conditions.
    ///
    /// # Safety
    /// As for [`Self::check`].
    #[inline]
    pub(crate) unsafe fn emit(
        &mut self,
        row: &Row,
        conditions: [*mut ExprState; 2],
    ) -> Option<*mut pg_sys::TupleTableSlot> {
        if conditions == [ptr::null_mut(); 2] {
            if self.for_result.is_none() && self.for_scan.is_none() {
                self.for_result = self.result_decoder();
            }
            if let Some(decoder) = &mut self.for_result {
                // SAFETY: the decoder was made for the target list, as this virtual slot was.
                unsafe { decoder.fill(self.node.result_slot(), Some(row)) };
                return Some(self.node.result_slot());
            }
        }
        // SAFETY: the caller vouches for the conditions, and only a row that passes is projected.
        unsafe { self.check(row, conditions).then(|| self.node.project()) }
    }

    /// `None` unless the target list is only stored columns.
    fn result_decoder(&self) -> Option<Decoder> {
        // SAFETY: a plan's target list holds target entries.
        let entries = unsafe { nodes::refs::<pg_sys::TargetEntry>(self.node.plan().scan.plan.targetlist) };
        let numbers = entries.map(|entry| {
            // SAFETY: an entry has its expression.
            Some(unsafe { nodes::downcast::<pg_sys::Var>(entry.expr.cast(), NodeTag::T_Var) }?.varattno)
        });
        Decoder::placed(&self.opened, numbers.collect::<Option<Vec<_>>>()?.into_iter().zip(0..))
    }
}
