//! What both custom scans do with a row: decode the columns that the plan uses, check it and project it.

use std::ptr;

use pgrx::pg_sys::{self, NodeTag};
use tailrace_model::TableSchema;
use tailrace_shared::Row;

use crate::{decode::Decoder, nodes, table::Opened};

/// Every call is for the same node, in a memory context that lives as long as the node does.
pub(crate) struct Emitter {
    /// Fills the scan's slot for the conditions, and for a projection that computes something.
    for_scan: Option<Decoder>,
    /// Fills the result's slot, if that is only columns.
    for_result: Option<Decoder>,
    opened: Opened,
    /// The conditions that the node may check beside those of its plan.
    more_conditions: *mut pg_sys::List,
}

impl Emitter {
    pub(crate) fn new(opened: Opened, more_conditions: *mut pg_sys::List) -> Self {
        Self { for_scan: None, for_result: None, opened, more_conditions }
    }

    /// The schema of the version being read.
    pub(crate) fn schema(&self) -> &TableSchema {
        &self.opened.table.manifest.schema
    }

    /// Whether the row passes the conditions, of which any may be null.
    pub(crate) unsafe fn check(
        &mut self,
        node: *mut pg_sys::ScanState,
        row: &Row,
        conditions: [*mut pg_sys::ExprState; 2],
    ) -> bool {
        // SAFETY: the node is running, its scan slot is a virtual one, and the conditions were made for it.
        unsafe {
            let (slot, context) = ((*node).ss_ScanTupleSlot, (*node).ps.ps_ExprContext);
            nodes::reset_row_memory(context);
            self.for_scan
                .get_or_insert_with(|| scan_decoder(node, &self.opened, self.more_conditions))
                .fill(slot, Some(row));
            (*context).ecxt_scantuple = slot;
            conditions.into_iter().all(|condition| condition.is_null() || nodes::holds(condition, context))
        }
    }

    /// The node's result for a row, unless it fails the conditions.
    #[inline]
    pub(crate) unsafe fn emit(
        &mut self,
        node: *mut pg_sys::ScanState,
        row: &Row,
        conditions: [*mut pg_sys::ExprState; 2],
    ) -> Option<*mut pg_sys::TupleTableSlot> {
        // SAFETY: the node is running, and both of its slots are virtual ones.
        unsafe {
            let plan = &raw mut (*node).ps;
            if conditions == [ptr::null_mut(); 2] {
                if self.for_result.is_none() && self.for_scan.is_none() {
                    self.for_result = result_decoder(node, &self.opened);
                }
                if let Some(decoder) = &mut self.for_result {
                    decoder.fill((*plan).ps_ResultTupleSlot, Some(row));
                    return Some((*plan).ps_ResultTupleSlot);
                }
            }
            if !self.check(node, row, conditions) {
                return None;
            }
            Some(if (*plan).ps_ProjInfo.is_null() {
                (*node).ss_ScanTupleSlot
            } else {
                nodes::project((*plan).ps_ProjInfo)
            })
        }
    }
}

unsafe fn scan_decoder(
    node: *mut pg_sys::ScanState,
    opened: &Opened,
    more_conditions: *mut pg_sys::List,
) -> Decoder {
    // SAFETY: the node's plan is a `CustomScan` of the open relation.
    unsafe {
        let plan = &(*(*node).ps.plan.cast::<pg_sys::CustomScan>()).scan;
        let expressions = [plan.plan.targetlist, plan.plan.qual, more_conditions].map(|list| list.cast());
        let used = nodes::columns_in(expressions, plan.scanrelid);
        Decoder::in_place(opened, |number| used.contains(&0) || used.contains(&number))
    }
}

unsafe fn result_decoder(node: *mut pg_sys::ScanState, opened: &Opened) -> Option<Decoder> {
    // SAFETY: a plan's target list holds target entries, and the result's slot has a place for each.
    unsafe {
        let entries = nodes::items::<pg_sys::TargetEntry>((*(*node).ps.plan).targetlist);
        let numbers = entries.map(|entry| {
            Some(nodes::downcast::<pg_sys::Var>((*entry).expr.cast(), NodeTag::T_Var)?.varattno)
        });
        Decoder::placed(opened, numbers.collect::<Option<Vec<_>>>()?.into_iter().zip(0..))
    }
}
