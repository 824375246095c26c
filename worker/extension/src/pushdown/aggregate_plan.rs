//! Offers the planner an aggregation in two steps, of which `TailraceAggregate` is the first.

use std::{ffi::c_void, ptr};

use pgrx::{
    pg_guard,
    pg_sys::{self, AggSplit, AggStrategy, NodeTag, Path, PlannerInfo, RelOptInfo},
};
use tailrace_model::Encoding;

use super::{ENABLED, aggregate, partials, scan_plan, translate::Translator};
use crate::{
    compat,
    nodes::{self, Methods, downcast},
};

/// What a key or an aggregate costs for each row, as a fraction of `cpu_operator_cost`.
const COMPUTE: f64 = 0.08;
/// With fewer rows in a group, the second step costs more than the first saves.
const MIN_ROWS_PER_GROUP: f64 = 2.0;

static PATH_METHODS: Methods<pg_sys::CustomPathMethods> = nodes::path_methods(aggregate::NAME, plan);
static SCAN_METHODS: Methods<pg_sys::CustomScanMethods> =
    nodes::scan_methods(aggregate::NAME, aggregate::create);

static mut NEXT_PATHS: pg_sys::create_upper_paths_hook_type = None;

unsafe extern "C-unwind" {
    fn get_agg_clause_costs(
        root: *mut PlannerInfo,
        split: AggSplit::Type,
        costs: *mut pg_sys::AggClauseCosts,
    );
}

pub(super) fn install() {
    // SAFETY: the methods are static, and the postmaster has one thread.
    unsafe {
        pg_sys::RegisterCustomScanMethods(&SCAN_METHODS.0);
        NEXT_PATHS = pg_sys::create_upper_paths_hook;
        pg_sys::create_upper_paths_hook = Some(upper_paths);
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn upper_paths(
    root: *mut PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    // SAFETY: the arguments are the planner's, and at this stage `extra` is a `GroupPathExtraData`.
    unsafe {
        if let Some(next) = NEXT_PATHS {
            pg_sys::ffi::pg_guard_ffi_boundary(|| next(root, stage, input, output, extra));
        }
        if stage == pg_sys::UpperRelationKind::UPPERREL_GROUP_AGG
            && (*input).reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL
            && ENABLED.get()
        {
            add_paths(root, input, output, &*extra.cast());
        }
    }
}

unsafe fn add_paths(
    root: *mut PlannerInfo,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: &pg_sys::GroupPathExtraData,
) {
    // SAFETY: the arguments are the planner's, and new nodes live as long as its own.
    unsafe {
        let keys = compat::group_keys(&*root);
        let can = |flag: u32| extra.flags & flag as i32 != 0;
        let sources = nodes::items::<Path>((*input).pathlist).filter(|&path| (*path).param_info.is_null());
        let shared = nodes::items::<Path>((*input).partial_pathlist).filter(|_| (*output).consider_parallel);
        let sources = sources.map(|path| (path, false)).chain(shared.map(|path| (path, true)));
        let sources = Vec::from_iter(
            sources.filter_map(|(path, is_shared)| Some((path, is_shared, cost_of_emitting(path)?))),
        );
        if sources.is_empty()
            // A step without keys would give a row for no input.
            || keys.is_null() != (*(*root).parse).groupClause.is_null()
            || !can(pg_sys::GROUPING_CAN_PARTIAL_AGG)
            || !(keys.is_null() || can(pg_sys::GROUPING_CAN_USE_HASH))
        {
            return;
        }
        let Some(target) = partial_target(root, (*output).reltarget, extra.havingQual) else { return };
        let key_expressions = pg_sys::get_sortgrouplist_exprs(keys, extra.targetList);
        let groups_in =
            |rows| pg_sys::estimate_num_groups(root, key_expressions, rows, ptr::null_mut(), ptr::null_mut());
        let step = |source, target, split, having, groups| {
            let mut costs = pg_sys::AggClauseCosts::default();
            pg_sys::ffi::pg_guard_ffi_boundary(|| get_agg_clause_costs(root, split, &raw mut costs));
            let strategy = if keys.is_null() { AggStrategy::AGG_PLAIN } else { AggStrategy::AGG_HASHED };
            pg_sys::create_agg_path(
                root, output, source, target, strategy, split, keys, having, &costs, groups,
            )
            .cast::<Path>()
        };
        for (source, is_shared, emitting) in sources {
            let (rows, groups) = ((*source).rows, groups_in((*source).rows));
            let width = nodes::items::<()>((*target).exprs).count() as f64;
            let fits = groups * width * 64.0 <= pg_sys::get_hash_memory_limit() as f64;
            if !keys.is_null() && (rows < groups * MIN_ROWS_PER_GROUP || !fits) {
                continue;
            }
            let fallback = step(source, target, AggSplit::AGGSPLIT_INITIAL_SERIAL, ptr::null_mut(), groups);
            let startup_cost =
                (*source).total_cost - emitting + rows * width * COMPUTE * pg_sys::cpu_operator_cost;
            let total_cost = startup_cost + groups * pg_sys::cpu_tuple_cost;
            let custom = nodes::make::<pg_sys::CustomPath>(NodeTag::T_CustomPath);
            custom.path = Path {
                type_: NodeTag::T_CustomPath,
                pathtype: NodeTag::T_CustomScan,
                startup_cost,
                total_cost,
                ..*fallback
            };
            custom.custom_paths = nodes::list([fallback]);
            custom.methods = &PATH_METHODS.0;
            let mut partial = &raw mut custom.path;
            if is_shared {
                let mut gathered = groups * f64::from((*source).parallel_workers);
                partial =
                    pg_sys::create_gather_path(root, output, partial, target, ptr::null_mut(), &mut gathered)
                        .cast();
            }
            let having = extra.havingQual.cast();
            pg_sys::add_path(
                output,
                step(
                    partial,
                    (*output).reltarget,
                    AggSplit::AGGSPLIT_FINAL_DESERIAL,
                    having,
                    groups_in((*input).rows),
                ),
            );
        }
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
    // SAFETY: a target has a label for each expression or none, and only copies of aggregates are changed.
    unsafe {
        let (target, mut others) = (pg_sys::create_empty_pathtarget(), Vec::new());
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

        // Partitions have their own schemas, so this goes by types. Each scan checks again when it runs.
        let resolve = |var: &pg_sys::Var| {
            let encoding = Encoding::of(pg_sys::getBaseType(var.vartype).to_u32(), true);
            (var.varattno > 0).then_some((0, encoding))
        };
        let mut translator = Translator::new(&resolve);
        for expression in nodes::items::<pg_sys::Node>((*target).exprs) {
            if let Some(call) = downcast::<pg_sys::Aggref>(expression, NodeTag::T_Aggref) {
                partials::translate(&mut translator, call)?;
                pg_sys::mark_partial_aggref(expression.cast(), AggSplit::AGGSPLIT_INITIAL_SERIAL);
            } else {
                translator.any_column(expression)?;
            }
        }
        Some(pg_sys::set_pathtarget_cost_width(root, target))
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn plan(
    _root: *mut PlannerInfo,
    _rel: *mut RelOptInfo,
    _path: *mut pg_sys::CustomPath,
    targets: *mut pg_sys::List,
    _restrictions: *mut pg_sys::List,
    children: *mut pg_sys::List,
) -> *mut pg_sys::Plan {
    // SAFETY: the lists are the planner's, and a new node lives as long as they do.
    unsafe {
        let scan = nodes::make::<pg_sys::CustomScan>(NodeTag::T_CustomScan);
        scan.methods = &SCAN_METHODS.0;
        scan.scan.plan.targetlist = targets;
        scan.custom_scan_tlist = pg_sys::copyObjectImpl(targets.cast()).cast();
        scan.custom_plans = children;
        &mut scan.scan.plan
    }
}
