//! `TailraceTraversal` stands in for a function scan of `traverse`, which would store every column of every row
//! before the query saw one. That takes longer than the walk.

use std::{
    ffi::{CStr, c_int},
    ptr,
};

use pgrx::{
    PgMemoryContexts, pg_guard,
    pg_sys::{self, CustomScanState, Datum, NodeTag},
};
use tailrace_model::mirror::NODE_OIDS;

use super::{call::Arguments, traversal::Traversal};
use crate::{
    compat,
    nodes::{self, Methods},
    shared::check_interrupts,
};

const NAME: &CStr = c"TailraceTraversal";

static PATH_METHODS: Methods<pg_sys::CustomPathMethods> = nodes::path_methods(NAME, plan);
static SCAN_METHODS: Methods<pg_sys::CustomScanMethods> = nodes::scan_methods(NAME, create);
static METHODS: Methods<pg_sys::CustomExecMethods> = Methods(pg_sys::CustomExecMethods {
    ExplainCustomScan: Some(explain),
    ..nodes::plain_executor(NAME, begin, execute, rescan, end)
});

pub(crate) fn install() {
    // SAFETY: the methods are static.
    unsafe { pg_sys::RegisterCustomScanMethods(&SCAN_METHODS.0) };
}

/// The call, if that is all that the entry has.
unsafe fn call_in(entry: &pg_sys::RangeTblEntry) -> Option<&pg_sys::FuncExpr> {
    // SAFETY: the entry's list holds `RangeTblFunction`s, and a called function has a name.
    unsafe {
        let [function] = Vec::from_iter(nodes::items::<pg_sys::RangeTblFunction>(entry.functions))[..] else {
            return None;
        };
        let call = nodes::downcast::<pg_sys::FuncExpr>((*function).funcexpr, NodeTag::T_FuncExpr)?;
        let is_ours = NODE_OIDS.contains(&call.funcid.to_u32())
            && CStr::from_ptr(pg_sys::get_func_name(call.funcid)) == c"traverse";
        (is_ours && !entry.funcordinality).then_some(call)
    }
}

/// The numbers of the relation's columns that the path's result and these conditions use. 0 is the whole row.
unsafe fn used_columns(path: &pg_sys::Path, restrictions: *mut pg_sys::List) -> Vec<i16> {
    // SAFETY: a path has its relation and its target, and the list holds restrictions.
    unsafe {
        let clauses = nodes::items::<pg_sys::RestrictInfo>(restrictions).map(|it| (*it).clause.cast());
        nodes::columns_in(clauses.chain([(*path.pathtarget).exprs.cast()]), (*path.parent).relid)
    }
}

/// # Safety
/// `rel` is the scan of the entry, which is of functions.
pub(crate) unsafe fn replace_path(rel: *mut pg_sys::RelOptInfo, entry: &pg_sys::RangeTblEntry) {
    // SAFETY: the planner's list holds paths, and a new node lives as long as they do.
    unsafe {
        let is_function_scan = |&path: &*mut pg_sys::Path| (*path).pathtype == NodeTag::T_FunctionScan;
        let Some(path) = call_in(entry).and_then(|_| nodes::items((*rel).pathlist).find(is_function_scan))
        else {
            return;
        };
        if used_columns(&*path, (*rel).baserestrictinfo).contains(&0) {
            return;
        }
        let custom = nodes::make::<pg_sys::CustomPath>(NodeTag::T_CustomPath);
        custom.path = pg_sys::Path { type_: NodeTag::T_CustomPath, pathtype: NodeTag::T_CustomScan, ..*path };
        custom.flags = compat::SUPPORTS_PROJECTION | pg_sys::CUSTOMPATH_SUPPORT_BACKWARD_SCAN;
        custom.methods = &PATH_METHODS.0;
        (*rel).pathlist = nodes::list([&raw mut custom.path]);
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn plan(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    path: *mut pg_sys::CustomPath,
    targets: *mut pg_sys::List,
    restrictions: *mut pg_sys::List,
    _children: *mut pg_sys::List,
) -> *mut pg_sys::Plan {
    // SAFETY: the arguments are the planner's, for a path that `replace_path` made.
    unsafe {
        let entry = *(*root).simple_rte_array.add((*rel).relid as usize);
        let mut all = ptr::null_mut();
        let (number, no_names) = ((*rel).relid as _, ptr::null_mut());
        cfg_select! {
            feature = "pg18" => {
                let plain = pg_sys::VarReturningType::VAR_RETURNING_DEFAULT;
                pg_sys::expandRTE(entry, number, 0, plain, -1, false, no_names, &mut all);
            }
            _ => { pg_sys::expandRTE(entry, number, 0, -1, false, no_names, &mut all); }
        }
        let used = used_columns(&(*path).path, restrictions);
        let columns = nodes::items::<pg_sys::Var>(all).filter(|&var| used.contains(&(*var).varattno));
        let scan = nodes::make::<pg_sys::CustomScan>(NodeTag::T_CustomScan);
        scan.custom_scan_tlist = nodes::list(
            columns.zip(1..).map(|(var, at)| pg_sys::makeTargetEntry(var.cast(), at, ptr::null_mut(), false)),
        );
        scan.custom_exprs = nodes::list(call_in(&*entry).map(|call| ptr::from_ref(call).cast_mut()));
        scan.flags = (*path).flags;
        scan.methods = &SCAN_METHODS.0;
        scan.scan.plan.targetlist = targets;
        scan.scan.plan.qual = pg_sys::extract_actual_clauses(restrictions, false);
        &mut scan.scan.plan
    }
}

#[repr(C)]
struct State {
    base: CustomScanState,
    call: pg_sys::FunctionCallInfo,
    arguments: Vec<*mut pg_sys::ExprState>,
    columns: Vec<i16>,
    /// Made at the first row.
    result: Option<Option<Traversal<'static>>>,
    /// Of the last row, from 1. 0 is before the first.
    position: usize,
}

#[pg_guard]
unsafe extern "C-unwind" fn create(_plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    let mut base = CustomScanState { methods: &METHODS.0, ..Default::default() };
    base.ss.ps.type_ = NodeTag::T_CustomScanState;
    let (call, arguments, columns, result, position) = Default::default();
    PgMemoryContexts::CurrentMemoryContext
        .leak_and_drop_on_delete(State { base, call, arguments, columns, result, position })
        .cast()
}

#[pg_guard]
unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, _query: *mut pg_sys::EState, _flags: c_int) {
    // SAFETY: `create` made the node and `plan` its plan, and the call has room for its arguments.
    unsafe {
        let (state, plan) = (&mut *node.cast::<State>(), &*(*node).ss.ps.plan.cast::<pg_sys::CustomScan>());
        let call =
            &*nodes::items::<pg_sys::FuncExpr>(plan.custom_exprs).next().expect("the plan has its call");
        state.arguments =
            nodes::items(call.args).map(|argument| pg_sys::ExecInitExpr(argument, node.cast())).collect();
        let entries = nodes::items::<pg_sys::TargetEntry>(plan.custom_scan_tlist);
        state.columns = entries.map(|entry| (*(*entry).expr.cast::<pg_sys::Var>()).varattno).collect();
        let bytes = size_of::<pg_sys::FunctionCallInfoBaseData>()
            + state.arguments.len() * size_of::<pg_sys::NullableDatum>();
        state.call = pg_sys::palloc0(bytes).cast();
        (*state.call).nargs = state.arguments.len() as _;
        (*state.call).flinfo = pg_sys::palloc0(size_of::<pg_sys::FmgrInfo>()).cast();
        pg_sys::fmgr_info(call.funcid, (*state.call).flinfo);
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn execute(node: *mut CustomScanState) -> *mut pg_sys::TupleTableSlot {
    // SAFETY: `create` made the node, and its virtual slot has a place for each of `columns`.
    unsafe {
        let State { base, call, arguments, columns, result, position } = &mut *node.cast::<State>();
        let (slot, pg_sys::PlanState { ps_ExprContext: context, qual, ps_ProjInfo: projection, .. }) =
            (base.ss.ss_ScanTupleSlot, base.ss.ps);
        let memory = (*context).ecxt_per_tuple_memory;
        let result = result.get_or_insert_with(|| {
            nodes::reset_row_memory(context);
            nodes::in_memory(memory, || {
                for (&argument, place) in arguments.iter().zip((**call).args.as_mut_slice(arguments.len())) {
                    place.value = nodes::evaluate(argument, context, &mut place.isnull);
                }
                Traversal::run(Arguments::new(*call))
            })
        });
        let Some(traversal) = result else { return ptr::null_mut() };
        let step = (*base.ss.ps.state).es_direction as isize;
        loop {
            *position = position.saturating_add_signed(step).min(traversal.rows() + 1);
            let Some(row) = position.checked_sub(1).filter(|&row| row < traversal.rows()) else {
                return ptr::null_mut();
            };
            check_interrupts();
            nodes::reset_row_memory(context);
            nodes::clear_slot(slot);
            for (place, &column) in columns.iter().enumerate() {
                let value = nodes::in_memory(memory, || traversal.value(row, column));
                (*(*slot).tts_values.add(place), *(*slot).tts_isnull.add(place)) =
                    (value.unwrap_or(Datum::null()), value.is_none());
            }
            nodes::mark_filled(slot);
            (*context).ecxt_scantuple = slot;
            if qual.is_null() || nodes::holds(qual, context) {
                return if projection.is_null() { slot } else { nodes::project(projection) };
            }
            nodes::count_filtered(&raw mut base.ss.ps, 1);
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    // SAFETY: `create` made the node, whose plan holds the call.
    unsafe {
        let (state, call) = (&mut *node.cast::<State>(), nodes::custom_expressions(node));
        let (changed, used) = (state.base.ss.ps.chgParam, pg_sys::pull_paramids(call.cast()));
        let may_differ =
            pg_sys::bms_overlap(changed, used) || !changed.is_null() && pg_sys::contain_subplans(call.cast());
        pg_sys::bms_free(used);
        state.result.take_if(|_| may_differ);
        state.position = 0;
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn explain(
    node: *mut CustomScanState,
    ancestors: *mut pg_sys::List,
    output: *mut pg_sys::ExplainState,
) {
    // SAFETY: PostgreSQL is explaining this node.
    unsafe {
        if (*output).verbose {
            nodes::explain_conditions(
                c"Function Call",
                nodes::custom_expressions(node),
                node.cast(),
                ancestors,
                output,
            );
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: `create` made the node.
    unsafe { (*node.cast::<State>()).result = None };
}
