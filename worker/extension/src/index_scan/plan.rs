//! Offers index scans to the planner: alone, in order, and as the inner side of joins.

use std::{mem, ptr};

use pgrx::pg_sys::{self, ScanDirection};
use tailrace_model::key::KeyLayout;
use tailrace_shared::{Order, SharedError};
use tailrace_store::Manifest;

use super::{
    conditions::{Condition, Index},
    execute::{INDEX_SCAN, KEY_LOOKUP, Scan},
    spec::{Spec, Test},
};
use crate::{
    compat,
    custom_scan::{ChosenPath, FromPath},
    error::OrRaise,
    expression::Restriction,
    hidden_rows, nodes,
};

/// As multiples of `cpu_tuple_cost`: to find where a range begins, and to read a row in it.
const COST_PER_RANGE: f64 = 6.0;
const COST_PER_ROW: f64 = 1.2;

/// The relation's indexes that are ready, without the partial ones whose predicate the query does not imply.
///
/// # Safety
/// `rel` is the planner's scan of the table, and outlives the result.
unsafe fn indexes(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    table: &Manifest,
) -> Vec<Index<'_>> {
    // SAFETY: the relation's list holds the planner's indexes.
    let ready = unsafe { nodes::items::<pg_sys::IndexOptInfo>((*rel).indexlist) }.filter_map(|info| {
        // SAFETY: it is one of them.
        let planned = unsafe { &*info };
        if !planned.indpred.is_null() && !planned.predOK {
            return None;
        }
        let (id, key_columns) = (planned.indexoid, planned.nkeycolumns as usize);
        let schema = &*table.schema;
        let index = schema.indexes.iter().find(|index| index.id == id.to_u32())?;
        let layout =
            KeyLayout::of_index(schema, index).ok().filter(|layout| table.has_index_files(layout.id))?;
        // SAFETY: the layout is that index's, and has no more parts than it has keys.
        (layout.parts.len() <= key_columns).then(|| unsafe { Index::new(root, info, schema, layout) })
    });
    ready.collect()
}

/// Adds a path for each useful way to scan each index.
///
/// # Safety
/// `rel` is the planner's scan of the table.
pub(crate) unsafe fn add_paths(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    table: &Manifest,
) {
    // SAFETY: it reads this process's global.
    if !unsafe { pg_sys::enable_indexscan } {
        return;
    }
    // SAFETY: the caller vouches for the relation.
    let (alone, indexes) = unsafe {
        (pg_sys::get_baserel_parampathinfo(root, rel, (*rel).lateral_relids), indexes(root, rel, table))
    };
    for index in indexes {
        for parameters in [alone].into_iter().chain(join_parameters(&index)) {
            // SAFETY: the planner made the parameters for this relation.
            unsafe { add_paths_with(&index, parameters) };
        }
    }
}

/// The sets of outer relations with which the planner would scan the index, if it could.
fn join_parameters(&Index { root, info, .. }: &Index<'_>) -> Vec<*mut pg_sys::ParamPathInfo> {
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

/// Whether the conditions fix all columns of a unique index.
fn is_unique(index: &Index<'_>, conditions: &[Condition]) -> bool {
    let info = index.info();
    let fixed = conditions.iter().filter(|condition| matches!(condition.bound.test, Test::Equal | Test::In));
    info.unique && info.immediate && info.indpred.is_null() && fixed.count() == info.nkeycolumns as usize
}

/// # Safety
/// `parameters` is null, or the planner's for the index's relation.
unsafe fn add_paths_with(index: &Index<'_>, parameters: *mut pg_sys::ParamPathInfo) {
    let (root, info, rel) = (index.root, index.info, index.info().rel);
    // SAFETY: both lists hold the planner's restrictions on the relation.
    let restrictions = unsafe {
        let joins = parameters.as_ref().map_or(ptr::null_mut(), |info| info.ppi_clauses);
        Vec::from_iter(
            nodes::items((*rel).baserestrictinfo).chain(nodes::items(joins)).map(|it| Restriction::new(it)),
        )
    };
    let conditions = index.conditions(&restrictions);

    let mut orders = [(Order::Forward, ptr::null_mut()), (Order::Backward, ptr::null_mut())];
    // SAFETY: the index is the planner's. Its count of keys is only lowered, and is put back.
    unsafe {
        if pg_sys::has_useful_pathkeys(root, rel) {
            let ordered = index.ordered_columns(&restrictions);
            let key_columns = mem::replace(&mut (*info).nkeycolumns, ordered as _);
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
    }
    let narrows = index.layout.filter.is_some()
        || conditions.iter().any(|condition| condition.bound.test != Test::IsNotNull);
    for (order, keys) in orders {
        if !keys.is_null() || (narrows && order == Order::Forward) {
            // SAFETY: the parameters and the keys are the planner's, for this relation.
            unsafe { pg_sys::add_path(rel, path(index, parameters, &conditions, order, keys)) };
        }
    }
}

/// # Safety
/// `parameters` and `keys` are null, or the planner's for the index's relation.
unsafe fn path(
    index: &Index<'_>,
    parameters: *mut pg_sys::ParamPathInfo,
    conditions: &[Condition],
    order: Order,
    keys: *mut pg_sys::List,
) -> *mut pg_sys::Path {
    // SAFETY: an index has its relation, and the cost is this process's global.
    let (rel, tuple_cost) = unsafe { (&*index.info().rel, pg_sys::cpu_tuple_cost) };
    let arrays = conditions.iter().filter(|condition| condition.bound.test == Test::In);
    // SAFETY: the value of such a condition is an array in this query.
    let ranges: f64 =
        arrays.map(|it| unsafe { compat::estimate_array_length(index.root, it.value) }).product();
    // A search for a unique key stops at its row. Any other goes through every sorted run.
    let (range_cost, rows_read) = if is_unique(index, conditions) {
        (COST_PER_RANGE, ranges)
    } else {
        let used = nodes::list(conditions.iter().map(|used| used.source.as_ptr()));
        let (relid, join) = (rel.relid as _, pg_sys::JoinType::JOIN_INNER);
        // SAFETY: the list holds restrictions on this relation, and the predicate's clauses are on it too.
        let rows = unsafe {
            // A clause that the conditions imply would count twice.
            let filtered = index.filtered_clauses();
            let filtered =
                filtered.filter(|&it| !pg_sys::predicate_implied_by(nodes::list([it]), used, false));
            let used = pg_sys::list_concat(nodes::list(filtered), used);
            let fraction = pg_sys::clauselist_selectivity(index.root, used, relid, join, ptr::null_mut());
            pg_sys::clamp_row_est(fraction * rel.tuples)
        };
        (1.5 * COST_PER_RANGE, rows)
    };
    let range_cost = range_cost * tuple_cost;
    let row_cost = COST_PER_ROW * tuple_cost + rel.baserestrictcost.per_tuple;
    let path = pg_sys::Path {
        parent: index.info().rel,
        pathtarget: rel.reltarget,
        param_info: parameters,
        parallel_safe: rel.consider_parallel,
        pathkeys: keys,
        // SAFETY: the caller vouches for the parameters.
        rows: unsafe { parameters.as_ref() }.map_or(rel.rows, |info| info.ppi_rows),
        startup_cost: rel.baserestrictcost.startup + range_cost,
        total_cost: rel.baserestrictcost.startup + ranges * range_cost + rows_read * row_cost,
        ..Default::default()
    };
    let custom = INDEX_SCAN.new_path(path, compat::SUPPORTS_PROJECTION);
    // SAFETY: the index's level is being planned.
    let meets_hidden_rows = unsafe { hidden_rows::may_be_met(index.root) };
    custom.custom_private =
        Spec { index: index.info().indexoid, order, meets_hidden_rows, bounds: Vec::new() }.to_list();
    ptr::from_mut(custom).cast()
}

impl FromPath for Scan {
    fn plan(chosen: &ChosenPath<'_>, plan: &mut pg_sys::CustomScan) {
        // SAFETY: `path` made this list of a `Spec`.
        let mut spec = unsafe { Spec::from_list(chosen.path.custom_private) };
        let table = chosen.table();
        // SAFETY: the relation is the scan of that table.
        let mut ready =
            table.iter().flat_map(|table| unsafe { indexes(chosen.root, chosen.rel, &table.manifest) });
        let index =
            ready.find(|index| index.info().indexoid == spec.index).ok_or(SharedError::IndexGone).or_raise();
        // The conditions are matched again, since the planner may have rewritten them for a partition.
        let restrictions = chosen.restrictions();
        let conditions = index.conditions(&restrictions);
        if spec.order == Order::Forward && is_unique(&index, &conditions) {
            spec.order = Order::Unique;
            KEY_LOOKUP.assign_to(plan);
        }
        if spec.order == Order::Forward && chosen.path.path.pathkeys.is_null() {
            spec.order = Order::Any;
        }
        spec.bounds = conditions.iter().map(|condition| condition.bound).collect();

        let decided = index.decided_by_keys(&conditions);
        let mut checked = Restriction::clauses(restrictions.into_iter().filter(|it| !decided.contains(it)));
        // Our partial index may have rows that the primary's lacks. They must not reach a policy's subqueries.
        if spec.meets_hidden_rows && index.info().predOK {
            // SAFETY: both are lists of expressions, and the index's own is copied first.
            checked = unsafe {
                pg_sys::list_concat(pg_sys::copyObjectImpl(index.info().indpred.cast()).cast(), checked)
            };
        }
        plan.scan.scanrelid = chosen.relid();
        plan.scan.plan.qual = checked;
        plan.custom_private = spec.to_list();
        let values = conditions.iter().map(|used| used.value);
        plan.custom_exprs = nodes::list(values.chain(decided.iter().map(|it| it.clause().as_ptr())));
    }
}
