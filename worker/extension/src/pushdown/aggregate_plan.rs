//! Offers the planner an aggregation in two steps, of which `TailraceAggregate` is the first.

use std::ptr;

use pgrx::pg_sys::{self, AggSplit, AggStrategy, NodeTag, Path, PlannerInfo, RelOptInfo};
use tailrace_model::Encoding;

use super::{
    ENABLED,
    aggregate::{AGGREGATE, Aggregate},
    partials, scan_plan,
    translate::Translator,
};
use crate::{
    compat,
    custom_scan::{ChosenPath, FromPath},
    expression::Expr,
    nodes::{self, downcast},
    syscache,
};

/// What a key or an aggregate costs for each row, as a fraction of `cpu_operator_cost`.
const COMPUTE: f64 = 0.08;
/// With fewer rows in a group, the second step costs more than the first saves.
const MIN_ROWS_PER_GROUP: f64 = 2.0;

unsafe extern "C-unwind" {
    fn get_agg_clause_costs(
        root: *mut PlannerInfo,
        split: AggSplit::Type,
        costs: *mut pg_sys::AggClauseCosts,
    );
}

/// Adds a path that aggregates in two steps for each path of `input` that has a `TailraceScan`.
///
/// # Safety
/// The arguments are those of `create_upper_paths_hook`, at the stage of grouping.
pub(crate) unsafe fn add_paths(
    root: *mut PlannerInfo,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: &pg_sys::GroupPathExtraData,
) {
    // SAFETY: both relations are the planner's, and the input does not change at this stage.
    let (input, result, may_be_parallel) =
        unsafe { (&*input, (*output).reltarget, (*output).consider_parallel) };
    if input.reloptkind != pg_sys::RelOptKind::RELOPT_BASEREL || !ENABLED.get() {
        return;
    }
    // SAFETY: both lists hold the planner's paths.
    let sources = unsafe {
        let whole = nodes::items::<Path>(input.pathlist).filter(|&path| (*path).param_info.is_null());
        let shared = nodes::items::<Path>(input.partial_pathlist).filter(|_| may_be_parallel);
        let all = whole.map(|path| (path, false)).chain(shared.map(|path| (path, true)));
        Vec::from_iter(all.filter_map(|(path, is_shared)| Some((path, is_shared, cost_of_emitting(path)?))))
    };
    // SAFETY: the planner has its query.
    let (keys, written_keys) = unsafe { (compat::group_keys(&*root), (*(*root).parse).groupClause) };
    let can = |flag: u32| extra.flags & flag as i32 != 0;
    if sources.is_empty()
        // A step without keys would give a row for no input.
        || keys.is_null() != written_keys.is_null()
        || !can(pg_sys::GROUPING_CAN_PARTIAL_AGG)
        || !(keys.is_null() || can(pg_sys::GROUPING_CAN_USE_HASH))
    {
        return;
    }
    // SAFETY: the target and the condition are this stage's.
    let Some(target) = (unsafe { partial_target(root, result, extra.havingQual) }) else { return };
    // SAFETY: each key refers to an entry of that list, and a target has a list of expressions.
    let (key_expressions, width) = unsafe {
        (
            pg_sys::get_sortgrouplist_exprs(keys, extra.targetList),
            nodes::items::<()>((*target).exprs).count() as f64,
        )
    };
    // SAFETY: they read this process's settings.
    let (memory, operator_cost, tuple_cost) = unsafe {
        (pg_sys::get_hash_memory_limit() as f64, pg_sys::cpu_operator_cost, pg_sys::cpu_tuple_cost)
    };
    // SAFETY: the expressions are from this query.
    let groups_in = |rows| unsafe {
        pg_sys::estimate_num_groups(root, key_expressions, rows, ptr::null_mut(), ptr::null_mut())
    };
    let strategy = if keys.is_null() { AggStrategy::AGG_PLAIN } else { AggStrategy::AGG_HASHED };
    // SAFETY: each call below passes a path and a target of this stage.
    let step = |source, target, split, having, groups| unsafe {
        let mut costs = pg_sys::AggClauseCosts::default();
        pg_sys::ffi::pg_guard_ffi_boundary(|| get_agg_clause_costs(root, split, &raw mut costs));
        &mut (*pg_sys::create_agg_path(
            root, output, source, target, strategy, split, keys, having, &costs, groups,
        ))
        .path
    };
    for (source, is_shared, emitting) in sources {
        // SAFETY: it is one of the input's paths.
        let Path { rows, total_cost: source_cost, parallel_workers: workers, .. } = unsafe { *source };
        let groups = groups_in(rows);
        let fits = groups * width * 64.0 <= memory;
        if !keys.is_null() && (rows < groups * MIN_ROWS_PER_GROUP || !fits) {
            continue;
        }
        let fallback = step(source, target, AggSplit::AGGSPLIT_INITIAL_SERIAL, ptr::null_mut(), groups);
        let startup_cost = source_cost - emitting + rows * width * COMPUTE * operator_cost;
        let total_cost = startup_cost + groups * tuple_cost;
        let custom = AGGREGATE.new_path(Path { startup_cost, total_cost, ..*fallback }, 0);
        custom.custom_paths = nodes::list([ptr::from_mut(fallback)]);
        let mut partial: *mut Path = ptr::from_mut(custom).cast();
        if is_shared {
            let mut gathered = groups * f64::from(workers);
            // SAFETY: the path is a partial one of this stage.
            partial = unsafe {
                pg_sys::create_gather_path(root, output, partial, target, ptr::null_mut(), &mut gathered)
            }
            .cast();
        }
        let having = extra.havingQual.cast();
        let whole = step(partial, result, AggSplit::AGGSPLIT_FINAL_DESERIAL, having, groups_in(input.rows));
        // SAFETY: the path was made for that relation.
        unsafe { pg_sys::add_path(output, whole) };
    }
}

/// What a path spends on handing rows to PostgreSQL, if some come from a scan that could aggregate them instead.
unsafe fn cost_of_emitting(path: *mut Path) -> Option<f64> {
    // SAFETY: the path is the planner's, and each tag is checked.
    unsafe {
        if let Some(projection) = downcast::<pg_sys::ProjectionPath>(path.cast(), NodeTag::T_ProjectionPath) {
            return cost_of_emitting(projection.subpath);
        }
        if let Some(append) = downcast::<pg_sys::AppendPath>(path.cast(), NodeTag::T_AppendPath) {
            let parts = || nodes::items::<Path>(append.subpaths);
            // The parts of a parallel path are costed for other numbers of workers than the whole.
            let share = (*path).total_cost / parts().map(|part| (*part).total_cost).sum::<f64>();
            return parts()
                .filter_map(|part| cost_of_emitting(part))
                .reduce(|all, part| all + part)
                .map(|all| all * share);
        }
        scan_plan::is_scan(path).then(|| scan_plan::cost_of_emitting(path))
    }
}

/// The first step's result: the keys, and the states of the aggregates. `None` unless all can be pushed down.
unsafe fn partial_target(
    root: *mut PlannerInfo,
    result: *mut pg_sys::PathTarget,
    having: *mut pg_sys::Node,
) -> Option<*mut pg_sys::PathTarget> {
    // SAFETY: it only allocates.
    let (target, mut others) = (unsafe { pg_sys::create_empty_pathtarget() }, Vec::new());
    // SAFETY: the result is the planner's, and has a label for each expression or for none.
    unsafe {
        for (at, expression) in nodes::items::<pg_sys::Node>((*result).exprs).enumerate() {
            let label = if (*result).sortgrouprefs.is_null() { 0 } else { *(*result).sortgrouprefs.add(at) };
            if label != 0
                && !pg_sys::get_sortgroupref_clause_noerr(label, compat::group_keys(&*root)).is_null()
            {
                pg_sys::add_column_to_pathtarget(target, expression.cast(), label);
            } else {
                others.push(expression);
            }
        }
        others.push(having);
        let wanted = pg_sys::PVC_INCLUDE_AGGREGATES
            | pg_sys::PVC_RECURSE_WINDOWFUNCS
            | pg_sys::PVC_INCLUDE_PLACEHOLDERS;
        let parts = pg_sys::pull_var_clause(nodes::list(others).cast(), wanted as _);
        pg_sys::add_new_columns_to_pathtarget(target, pg_sys::copyObjectImpl(parts.cast()).cast());
    }

    // Partitions have their own schemas, so this goes by types. Each scan checks again when it runs.
    let resolve = |var: &pg_sys::Var| {
        let encoding = Encoding::of(syscache::base_type(var.vartype).to_u32(), true);
        (var.varattno > 0).then_some((0, encoding))
    };
    let mut translator = Translator::new(&resolve);
    // SAFETY: a target has a list of expressions.
    for expression in unsafe { Expr::list((*target).exprs) } {
        if let Some(call) = expression.as_aggregate() {
            // SAFETY: the call is the copy that was made above, so it may be changed.
            unsafe {
                partials::translate(&mut translator, call)?;
                pg_sys::mark_partial_aggref(expression.as_ptr().cast(), AggSplit::AGGSPLIT_INITIAL_SERIAL);
            }
        } else {
            translator.any_column(expression)?;
        }
    }
    // SAFETY: the target's expressions are from this query.
    Some(unsafe { pg_sys::set_pathtarget_cost_width(root, target) })
}

impl FromPath for Aggregate {
    fn plan(chosen: &ChosenPath<'_>, plan: &mut pg_sys::CustomScan) {
        // SAFETY: the target list is a tree of nodes.
        plan.custom_scan_tlist = unsafe { pg_sys::copyObjectImpl(plan.scan.plan.targetlist.cast()) }.cast();
        plan.custom_plans = chosen.children;
    }
}
