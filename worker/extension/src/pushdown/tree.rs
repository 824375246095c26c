//! Walks a query's tree of running nodes.

use std::{ffi::c_void, slice};

use pgrx::pg_sys::{self, NodeTag, PlanState};

use crate::{expression::Expr, nodes};

/// A node's children, and the top nodes of its subqueries.
pub(super) unsafe fn children(node: *mut PlanState) -> Vec<*mut PlanState> {
    unsafe extern "C-unwind" fn collect(child: *mut PlanState, all: *mut c_void) -> bool {
        // SAFETY: `children` passes its own list.
        unsafe { &mut *all.cast::<Vec<*mut PlanState>>() }.push(child);
        false
    }
    let mut all = Vec::new();
    // SAFETY: the node is of a started query, and the list outlives the walk.
    unsafe { pg_sys::planstate_tree_walker(node, Some(collect), (&raw mut all).cast()) };
    all
}

/// The nodes whose rows this one passes on as they come, if it does nothing else with them.
pub(super) unsafe fn relayed<'a>(node: *mut PlanState) -> &'a [*mut PlanState] {
    // SAFETY: the tag says what the node is, and an append has that many children.
    unsafe {
        match (*node).type_ {
            NodeTag::T_AppendState => match *node.cast::<pg_sys::AppendState>() {
                pg_sys::AppendState { appendplans, as_nplans: count @ 1.., .. } => {
                    slice::from_raw_parts(appendplans, count as usize)
                }
                _ => &[],
            },
            NodeTag::T_ResultState if !(*node).lefttree.is_null() => slice::from_ref(&(*node).lefttree),
            _ => &[],
        }
    }
}

/// What stands in a node's result at this position, from 1, if it is a plain column of its input or table.
pub(super) unsafe fn output<'a>(node: *mut PlanState, position: i16) -> Option<&'a pg_sys::Var> {
    // SAFETY: a running node has a plan, whose list holds target entries.
    unsafe {
        let mut entries = nodes::items::<pg_sys::TargetEntry>((*(*node).plan).targetlist);
        column(Expr::new((*entries.nth(usize::try_from(position).ok()?.checked_sub(1)?)?).expr))
    }
}

/// The column that the expression is, unless that is the whole row or a system column.
pub(super) fn column(expression: Expr<'_>) -> Option<&pg_sys::Var> {
    expression.as_column().filter(|var| var.varattno > 0)
}
