//! `TailraceTraversal` stands in for a function scan of `traverse`, which would store every column of every row
//! before the query saw one. That takes longer than the walk.

use std::{ffi::c_int, ptr};

use pgrx::pg_sys::{self, NodeTag};
use tailrace_model::mirror::NODE_OIDS;

use super::{call::Arguments, traversal::Traversal};
use crate::{
    compat,
    custom_scan::{ChosenPath, CustomScan, Explain, FromPath, Methods, ScanNode},
    expression::Restriction,
    nodes,
    shared::check_interrupts,
    syscache,
};

pub(crate) static TRAVERSAL: Methods =
    Methods::new::<TraversalScan>(c"TailraceTraversal").with_paths::<TraversalScan>();

/// The call of `traverse`, if that is all that the entry has.
///
/// # Safety
/// The entry is the planner's.
unsafe fn call_in(entry: &pg_sys::RangeTblEntry) -> Option<&pg_sys::FuncExpr> {
    // SAFETY: the entry's list holds `RangeTblFunction`s.
    let [function] = Vec::from_iter(unsafe { nodes::refs::<pg_sys::RangeTblFunction>(entry.functions) })[..]
    else {
        return None;
    };
    // SAFETY: each of those has an expression.
    let call = unsafe { nodes::downcast::<pg_sys::FuncExpr>(function.funcexpr, NodeTag::T_FuncExpr) }?;
    let is_ours =
        NODE_OIDS.contains(&call.funcid.to_u32()) && *syscache::function_name(call.funcid) == *c"traverse";
    (is_ours && !entry.funcordinality).then_some(call)
}

/// Puts a `TailraceTraversal` in the place of a function scan of `traverse`, unless the whole row is used.
///
/// # Safety
/// `rel` is the scan of the entry, which is of functions.
pub(crate) unsafe fn replace_path(rel: *mut pg_sys::RelOptInfo, entry: &pg_sys::RangeTblEntry) {
    // SAFETY: the caller vouches for both, and the relation's list holds paths.
    let (rel, mut paths) = unsafe {
        if call_in(entry).is_none() {
            return;
        }
        (&mut *rel, nodes::refs::<pg_sys::Path>((*rel).pathlist))
    };
    let Some(path) = paths.find(|path| path.pathtype == NodeTag::T_FunctionScan) else { return };
    // SAFETY: a path has its target, and a relation its restrictions.
    if !unsafe { nodes::scanned_columns(&*path.pathtarget, rel.baserestrictinfo, rel.relid) }.contains(&0) {
        let flags = compat::SUPPORTS_PROJECTION | pg_sys::CUSTOMPATH_SUPPORT_BACKWARD_SCAN;
        rel.pathlist = nodes::list([ptr::from_mut(TRAVERSAL.new_path(*path, flags))]);
    }
}

impl FromPath for TraversalScan {
    fn plan(chosen: &ChosenPath<'_>, plan: &mut pg_sys::CustomScan) {
        let (entry, relid) = (chosen.entry(), chosen.relid());
        // SAFETY: the path and the restrictions are the planner's.
        let used =
            unsafe { nodes::scanned_columns(&*chosen.path.path.pathtarget, chosen.restrictions, relid) };
        // SAFETY: the entry is the relation's, and each of its columns is a `Var`.
        plan.custom_scan_tlist = unsafe {
            let all = nodes::items::<pg_sys::Var>(compat::columns_of_entry(entry, relid));
            let columns = all.filter(|&var| used.contains(&(*var).varattno));
            nodes::list(
                columns
                    .zip(1..)
                    .map(|(var, at)| pg_sys::makeTargetEntry(var.cast(), at, ptr::null_mut(), false)),
            )
        };
        // SAFETY: the entry is the planner's.
        plan.custom_exprs =
            nodes::list(unsafe { call_in(&*entry) }.map(|call| ptr::from_ref(call).cast_mut()));
        plan.scan.plan.qual = Restriction::clauses(chosen.restrictions());
    }
}

struct TraversalScan {
    call: pg_sys::FunctionCallInfo,
    arguments: Vec<*mut pg_sys::ExprState>,
    /// The function's column for each place in the scan's slot.
    columns: Vec<i16>,
    /// Made at the first row. The inner `None` is a result without rows.
    result: Option<Option<Traversal<'static>>>,
    /// The number of the last row, from 1. 0 is before the first.
    position: usize,
}

impl CustomScan for TraversalScan {
    fn methods() -> &'static Methods {
        &TRAVERSAL
    }

    fn begin(node: ScanNode, _flags: c_int) -> Self {
        let plan = node.plan();
        // SAFETY: `plan` put the call in this list.
        let function = unsafe { nodes::refs::<pg_sys::FuncExpr>(plan.custom_exprs) }
            .next()
            .expect("the plan has its call");
        // SAFETY: the arguments are part of the plan.
        let arguments = Vec::from_iter(unsafe { node.prepare(function.args) });
        // SAFETY: `plan` made each of these entries of a `Var`.
        let columns = unsafe {
            let entries = nodes::refs::<pg_sys::TargetEntry>(plan.custom_scan_tlist);
            entries.map(|entry| (*entry.expr.cast::<pg_sys::Var>()).varattno).collect()
        };
        let bytes = size_of::<pg_sys::FunctionCallInfoBaseData>()
            + arguments.len() * size_of::<pg_sys::NullableDatum>();
        // SAFETY: both allocations have their types' sizes, with room for the arguments, and may be all zeros.
        let call = unsafe {
            let call: pg_sys::FunctionCallInfo = pg_sys::palloc0(bytes).cast();
            (*call).nargs = arguments.len() as _;
            (*call).flinfo = pg_sys::palloc0(size_of::<pg_sys::FmgrInfo>()).cast();
            pg_sys::fmgr_info(function.funcid, (*call).flinfo);
            call
        };
        Self { call, arguments, columns, result: None, position: 0 }
    }

    #[inline]
    fn next(&mut self, node: ScanNode) -> *mut pg_sys::TupleTableSlot {
        let Self { call, arguments, columns, result, position } = self;
        // SAFETY: no row has been returned yet. `begin` made the call for `traverse`, with room for its arguments.
        let run = || unsafe {
            node.in_new_row_memory(|| {
                for (&argument, place) in arguments.iter().zip((**call).args.as_mut_slice(arguments.len())) {
                    place.value = nodes::evaluate(argument, node.context(), &mut place.isnull);
                }
                Traversal::run(Arguments::new(*call))
            })
        };
        let Some(traversal) = result.get_or_insert_with(run) else { return ptr::null_mut() };
        let (slot, step) = (node.scan_slot(), node.direction() as isize);
        loop {
            *position = position.saturating_add_signed(step).min(traversal.rows() + 1);
            let Some(row) = position.checked_sub(1).filter(|&row| row < traversal.rows()) else {
                return ptr::null_mut();
            };
            check_interrupts();
            // SAFETY: the last row is no longer in use, and the virtual slot has a place for each of `columns`.
            unsafe {
                nodes::clear_slot(slot);
                node.in_new_row_memory(|| {
                    for (place, &column) in columns.iter().enumerate() {
                        nodes::set_value(slot, place, traversal.value(row, column));
                    }
                });
                nodes::mark_filled(slot);
                if node.passes(&[node.conditions()]) {
                    return node.project();
                }
            }
            node.count_filtered(1);
        }
    }

    fn rescan(&mut self, node: ScanNode) {
        let (call, changed) = (node.plan().custom_exprs, node.changed_parameters());
        // SAFETY: the list holds the call, and the set of its parameters is freed after its last use.
        let may_differ = unsafe {
            let used = pg_sys::pull_paramids(call.cast());
            let overlaps = pg_sys::bms_overlap(changed, used);
            pg_sys::bms_free(used);
            overlaps || !changed.is_null() && pg_sys::contain_subplans(call.cast())
        };
        self.result.take_if(|_| may_differ);
        self.position = 0;
    }

    fn explain(&self, node: ScanNode, output: &Explain) {
        if output.is_verbose() {
            // SAFETY: the call is from the node's plan.
            unsafe { output.expressions(c"Function Call", node.plan().custom_exprs) };
        }
    }
}
