//! Offers key lookups to the planner, alone and as the inner side of joins.

use std::{mem, ptr};

use pgrx::{
    pg_guard,
    pg_sys::{self, NodeTag},
};
use tailrace_model::TableSchema;

use super::{Methods, NAME, conditions, execute};
use crate::{nodes, table};

/// About what scanning forty rows costs.
const COST_PER_KEY: f64 = 0.5;

static PATH_METHODS: Methods<pg_sys::CustomPathMethods> = Methods(pg_sys::CustomPathMethods {
    CustomName: NAME.as_ptr(),
    PlanCustomPath: Some(plan),
    ReparameterizeCustomPathByChild: None,
});

static SCAN_METHODS: Methods<pg_sys::CustomScanMethods> = Methods(pg_sys::CustomScanMethods {
    CustomName: NAME.as_ptr(),
    CreateCustomScanState: Some(execute::create),
});

pub(crate) fn install() {
    unsafe { pg_sys::RegisterCustomScanMethods(&SCAN_METHODS.0) };
}

/// # Safety
/// `rel` is the scan of the replicated table `id`.
pub(crate) unsafe fn add_paths(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    id: pg_sys::Oid,
) {
    let table = table::newest(id).filter(|table| !table.root.schema.key.is_empty());
    let Some(table) = table.filter(|_| unsafe { pg_sys::enable_indexscan }) else { return };
    unsafe {
        let alone = pg_sys::get_baserel_parampathinfo(root, rel, (*rel).lateral_relids);
        for parameters in [alone].into_iter().chain(join_parameters(root, rel)) {
            add_path(root, rel, &table.root.schema, parameters);
        }
    }
}

/// The sets of outer relations with which the planner would scan the table's unique indexes, if it could.
unsafe fn join_parameters(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
) -> Vec<*mut pg_sys::ParamPathInfo> {
    unsafe {
        if (*rel).joininfo.is_null() && !(*rel).has_eclass_joins {
            return Vec::new();
        }
        let real_paths = mem::replace(&mut (*rel).pathlist, ptr::null_mut());
        let indexes = (*rel).indexlist;
        let mut found = Vec::new();
        // One index at a time, or a path on another could crowd out the primary key's.
        for index in nodes::items::<pg_sys::IndexOptInfo>(indexes).filter(|&index| (*index).unique) {
            (*rel).indexlist = pg_sys::lappend(ptr::null_mut(), index.cast());
            (*index).amhasgettuple = true;
            pg_sys::create_index_paths(root, rel);
            (*index).amhasgettuple = false;
            let paths = mem::replace(&mut (*rel).pathlist, ptr::null_mut());
            found.extend(
                nodes::items::<pg_sys::Path>(paths)
                    .map(|path| (*path).param_info)
                    .filter(|info| !info.is_null()),
            );
        }
        (*rel).indexlist = indexes;
        (*rel).pathlist = real_paths;
        found
    }
}

unsafe fn add_path(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    schema: &TableSchema,
    parameters: *mut pg_sys::ParamPathInfo,
) {
    unsafe {
        let joins = parameters.as_ref().map_or(ptr::null_mut(), |info| info.ppi_clauses);
        let restrictions = pg_sys::list_concat_copy((*rel).baserestrictinfo, joins);
        let Some(key) = conditions::of_key(root, (*rel).relid, schema, restrictions) else { return };
        let arrays = key.iter().filter(|equality| equality.is_array);
        let keys: f64 =
            arrays.map(|equality| f64::from(pg_sys::estimate_array_length(equality.value))).product();

        let custom = nodes::make::<pg_sys::CustomPath>(NodeTag::T_CustomPath);
        custom.flags = pg_sys::CUSTOMPATH_SUPPORT_PROJECTION;
        custom.methods = &PATH_METHODS.0;
        let path = &mut custom.path;
        path.pathtype = NodeTag::T_CustomScan;
        path.parent = rel;
        path.pathtarget = (*rel).reltarget;
        path.param_info = parameters;
        path.parallel_safe = (*rel).consider_parallel;
        path.rows = parameters.as_ref().map_or((*rel).rows, |info| info.ppi_rows);
        path.startup_cost = (*rel).baserestrictcost.startup;
        path.total_cost = path.startup_cost + keys * (COST_PER_KEY + (*rel).baserestrictcost.per_tuple);
        pg_sys::add_path(rel, path);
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
    unsafe {
        let index = (*rel).relid;
        let scan = nodes::make::<pg_sys::CustomScan>(NodeTag::T_CustomScan);
        scan.flags = (*path).flags;
        scan.methods = &SCAN_METHODS.0;
        scan.scan.scanrelid = index;
        scan.scan.plan.targetlist = targets;
        scan.scan.plan.qual = pg_sys::extract_actual_clauses(restrictions, false);
        let table = table::newest((**(*root).simple_rte_array.add(index as usize)).relid);
        let key = table.and_then(|table| conditions::of_key(root, index, &table.root.schema, restrictions));
        for equality in key.unwrap_or_default() {
            scan.custom_exprs = pg_sys::lappend(scan.custom_exprs, equality.value.cast());
            let column = execute::KeyColumn { number: equality.column, is_array: equality.is_array };
            scan.custom_private = pg_sys::lappend_int(scan.custom_private, column.pack());
        }
        &mut scan.scan.plan
    }
}
