//! Offers index scans to the planner: alone, in order, and as the inner side of joins.

use std::{mem, ptr};

use pgrx::{
    pg_guard,
    pg_sys::{self, NodeTag, ScanDirection},
};
use tailrace_model::key::KeyLayout;
use tailrace_shared::{Order, SharedError};
use tailrace_store::Manifest;

use super::{
    conditions::{Condition, Index},
    execute,
    spec::{Spec, Test},
};
use crate::{
    compat, hidden_rows,
    nodes::{self, Methods},
    shared::OrRaise,
    table,
};

/// As multiples of `cpu_tuple_cost`: to find where a range begins, and to read a row in it.
const COST_PER_RANGE: f64 = 6.0;
const COST_PER_ROW: f64 = 1.2;

static PATH_METHODS: Methods<pg_sys::CustomPathMethods> = nodes::path_methods(execute::NAME, plan);

/// The two differ only in what EXPLAIN calls them.
static INDEX_SCAN: Methods<pg_sys::CustomScanMethods> = nodes::scan_methods(execute::NAME, execute::create);
static KEY_LOOKUP: Methods<pg_sys::CustomScanMethods> =
    nodes::scan_methods(c"TailraceKeyLookup", execute::create);

pub(crate) fn install() {
    // SAFETY: the methods are static.
    unsafe {
        pg_sys::RegisterCustomScanMethods(&INDEX_SCAN.0);
        pg_sys::RegisterCustomScanMethods(&KEY_LOOKUP.0);
    }
}

/// The relation's indexes that are ready.
unsafe fn indexes(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    table: &Manifest,
) -> Vec<Index<'_>> {
    // SAFETY: the relation's list holds the planner's indexes.
    let ready = unsafe { nodes::items::<pg_sys::IndexOptInfo>((*rel).indexlist) }.filter_map(|info| {
        // SAFETY: it is one of them.
        let (schema, info_ref) = (&*table.schema, unsafe { &*info });
        let index = schema.indexes.iter().find(|index| index.id == info_ref.indexoid.to_u32())?;
        let layout =
            KeyLayout::of_index(schema, index).ok().filter(|layout| table.has_index_files(layout.id))?;
        (layout.parts.len() <= info_ref.nkeycolumns as usize).then_some(Index { root, info, schema, layout })
    });
    ready.collect()
}

/// # Safety
/// `rel` is the scan of the table.
pub(crate) unsafe fn add_paths(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    table: &Manifest,
) {
    // SAFETY: the arguments are the planner's.
    unsafe {
        if !pg_sys::enable_indexscan {
            return;
        }
        let alone = pg_sys::get_baserel_parampathinfo(root, rel, (*rel).lateral_relids);
        for index in indexes(root, rel, table) {
            // The primary could not use it, so it would tell more of hidden rows here.
            if !(*index.info).indpred.is_null() && !(*index.info).predOK && hidden_rows::may_be_met(root) {
                continue;
            }
            for parameters in [alone].into_iter().chain(join_parameters(&index)) {
                add_paths_with(&index, parameters);
            }
        }
    }
}

/// The sets of outer relations with which the planner would scan the index, if it could.
unsafe fn join_parameters(&Index { root, info, .. }: &Index<'_>) -> Vec<*mut pg_sys::ParamPathInfo> {
    // SAFETY: the lists that are set aside are put back, and after an error the planner's state is dropped.
    unsafe {
        let rel = (*info).rel;
        if (*rel).joininfo.is_null() && !(*rel).has_eclass_joins {
            return Vec::new();
        }
        let real_paths = mem::replace(&mut (*rel).pathlist, ptr::null_mut());
        let indexes = mem::replace(&mut (*rel).indexlist, nodes::list([info]));
        (*info).amhasgettuple = true;
        pg_sys::create_index_paths(root, rel);
        (*info).amhasgettuple = false;
        (*rel).indexlist = indexes;
        let paths = nodes::items::<pg_sys::Path>(mem::replace(&mut (*rel).pathlist, real_paths));
        paths.map(|path| (*path).param_info).filter(|parameters| !parameters.is_null()).collect()
    }
}

unsafe fn is_unique(index: &Index<'_>, conditions: &[Condition]) -> bool {
    // SAFETY: the planner's index outlives `index`.
    let info = unsafe { &*index.info };
    let fixed = conditions.iter().filter(|condition| matches!(condition.bound.test, Test::Equal | Test::In));
    info.unique && info.immediate && info.indpred.is_null() && fixed.count() == info.nkeycolumns as usize
}

unsafe fn add_paths_with(index: &Index<'_>, parameters: *mut pg_sys::ParamPathInfo) {
    // SAFETY: the index and the parameters are the planner's, and the count of keys is put back.
    unsafe {
        let (root, info, rel) = (index.root, index.info, (*index.info).rel);
        let joins = parameters.as_ref().map_or(ptr::null_mut(), |info| info.ppi_clauses);
        let restrictions = pg_sys::list_concat_copy((*rel).baserestrictinfo, joins);
        let conditions = index.conditions(restrictions);

        let mut orders = [(Order::Forward, ptr::null_mut()), (Order::Backward, ptr::null_mut())];
        if pg_sys::has_useful_pathkeys(root, rel) {
            let key_columns =
                mem::replace(&mut (*info).nkeycolumns, index.ordered_columns(restrictions) as _);
            let directions = [ScanDirection::ForwardScanDirection, ScanDirection::BackwardScanDirection];
            for ((_, keys), direction) in orders.iter_mut().zip(directions) {
                *keys = pg_sys::truncate_useless_pathkeys(
                    root,
                    rel,
                    pg_sys::build_index_pathkeys(root, info, direction),
                );
            }
            (*info).nkeycolumns = key_columns;
        }
        let narrows = conditions.iter().any(|condition| condition.bound.test != Test::IsNotNull);
        for (order, keys) in orders {
            if !keys.is_null() || (narrows && order == Order::Forward) {
                pg_sys::add_path(rel, path(index, parameters, &conditions, order, keys));
            }
        }
    }
}

unsafe fn path(
    index: &Index<'_>,
    parameters: *mut pg_sys::ParamPathInfo,
    conditions: &[Condition],
    order: Order,
    keys: *mut pg_sys::List,
) -> *mut pg_sys::Path {
    // SAFETY: the index has its relation, and a new node lives as long as the planner's.
    unsafe {
        let rel = &mut *(*index.info).rel;
        let arrays = conditions.iter().filter(|condition| condition.bound.test == Test::In);
        let ranges: f64 =
            arrays.map(|condition| compat::estimate_array_length(index.root, condition.value)).product();
        // A search for a unique key stops at its row. Any other goes through every index file.
        let (range_cost, rows_read) = if is_unique(index, conditions) {
            (COST_PER_RANGE, ranges)
        } else {
            let used = nodes::list(conditions.iter().map(|used| used.source));
            let join = pg_sys::JoinType::JOIN_INNER;
            let fraction =
                pg_sys::clauselist_selectivity(index.root, used, rel.relid as _, join, ptr::null_mut());
            (1.5 * COST_PER_RANGE, pg_sys::clamp_row_est(fraction * rel.tuples))
        };

        let custom = nodes::make::<pg_sys::CustomPath>(NodeTag::T_CustomPath);
        custom.flags = compat::SUPPORTS_PROJECTION;
        custom.methods = &PATH_METHODS.0;
        let meets_hidden_rows = hidden_rows::may_be_met(index.root);
        custom.custom_private =
            Spec { index: (*index.info).indexoid, order, meets_hidden_rows, bounds: Vec::new() }.to_list();
        let path = &mut custom.path;
        path.pathtype = NodeTag::T_CustomScan;
        path.pathtarget = rel.reltarget;
        path.param_info = parameters;
        path.parallel_safe = rel.consider_parallel;
        path.pathkeys = keys;
        path.rows = parameters.as_ref().map_or(rel.rows, |info| info.ppi_rows);
        let range_cost = range_cost * pg_sys::cpu_tuple_cost;
        path.startup_cost = rel.baserestrictcost.startup + range_cost;
        let row_cost = COST_PER_ROW * pg_sys::cpu_tuple_cost + rel.baserestrictcost.per_tuple;
        path.total_cost = rel.baserestrictcost.startup + ranges * range_cost + rows_read * row_cost;
        path.parent = rel;
        path
    }
}

/// The conditions are matched again here, since the planner may have rewritten them for a partition.
#[pg_guard]
unsafe extern "C-unwind" fn plan(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    path: *mut pg_sys::CustomPath,
    targets: *mut pg_sys::List,
    restrictions: *mut pg_sys::List,
    _children: *mut pg_sys::List,
) -> *mut pg_sys::Plan {
    // SAFETY: the arguments are the planner's, for a path that `path` made.
    unsafe {
        let mut spec = Spec::from_list((*path).custom_private);
        let table = table::for_planning((**(*root).simple_rte_array.add((*rel).relid as usize)).relid);
        let mut ready = table.iter().flat_map(|table| indexes(root, rel, &table.manifest));
        let index =
            ready.find(|index| (*index.info).indexoid == spec.index).ok_or(SharedError::IndexGone).or_raise();
        let conditions = index.conditions(restrictions);
        if spec.order == Order::Forward && is_unique(&index, &conditions) {
            spec.order = Order::Unique;
        }
        if spec.order == Order::Forward && (*path).path.pathkeys.is_null() {
            spec.order = Order::Any;
        }
        spec.bounds = conditions.iter().map(|condition| condition.bound).collect();

        let scan = nodes::make::<pg_sys::CustomScan>(NodeTag::T_CustomScan);
        scan.flags = (*path).flags;
        scan.methods = if spec.order == Order::Unique { &KEY_LOOKUP.0 } else { &INDEX_SCAN.0 };
        scan.scan.scanrelid = (*rel).relid;
        scan.scan.plan.targetlist = targets;
        let decided = index.decided_by_keys(&conditions);
        let others = nodes::items(restrictions).filter(|restriction| !decided.contains(restriction));
        scan.scan.plan.qual = pg_sys::extract_actual_clauses(nodes::list(others), false);
        // Our partial index has all rows. Those that the primary's lacks must not reach a policy's subqueries.
        if spec.meets_hidden_rows && (*index.info).predOK {
            let predicate = pg_sys::copyObjectImpl((*index.info).indpred.cast());
            scan.scan.plan.qual = pg_sys::list_concat(predicate.cast(), scan.scan.plan.qual);
        }
        scan.custom_private = spec.to_list();
        scan.custom_exprs = nodes::list(
            conditions.iter().map(|used| used.value).chain(decided.iter().map(|&it| (*it).clause.cast())),
        );
        &mut scan.scan.plan
    }
}
