//! Keeps the planner away from what a node's tables lack, and offers it what they have.

use pgrx::{pg_guard, pg_sys};

use crate::{access_method, graph, index_scan, inexact, nodes, proxied, pushdown, table, timescale};

static mut NEXT_INFO: pg_sys::get_relation_info_hook_type = None;
static mut NEXT_PATHS: pg_sys::set_rel_pathlist_hook_type = None;

pub(crate) fn install() {
    // SAFETY: the postmaster has one thread, and no session yet.
    unsafe {
        NEXT_INFO = pg_sys::get_relation_info_hook;
        pg_sys::get_relation_info_hook = Some(relation_info);
        NEXT_PATHS = pg_sys::set_rel_pathlist_hook;
        pg_sys::set_rel_pathlist_hook = Some(relation_paths);
    }
}

/// Has the planner that was there before a hook make the plan. The arguments must be that hook's own.
pub(crate) unsafe fn pass_on(
    next: pg_sys::planner_hook_type,
    query: *mut pg_sys::Query,
    text: *const std::ffi::c_char,
    options: std::ffi::c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    // SAFETY: the arguments are PostgreSQL's, and go on unchanged.
    unsafe {
        match next {
            Some(next) => pg_sys::ffi::pg_guard_ffi_boundary(|| next(query, text, options, parameters)),
            None => pg_sys::standard_planner(query, text, options, parameters),
        }
    }
}

/// The planner holds a lock on the relation.
unsafe fn is_replicated(id: pg_sys::Oid) -> bool {
    // SAFETY: the planner's lock keeps the relation there while it is open.
    unsafe {
        let relation = pg_sys::RelationIdGetRelation(id);
        let ours = access_method::is_ours(relation);
        pg_sys::RelationClose(relation);
        ours
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn relation_info(
    root: *mut pg_sys::PlannerInfo,
    id: pg_sys::Oid,
    is_parent: bool,
    rel: *mut pg_sys::RelOptInfo,
) {
    // SAFETY: the arguments are the planner's, and the relation's list holds its indexes.
    unsafe {
        if let Some(next) = NEXT_INFO {
            pg_sys::ffi::pg_guard_ffi_boundary(|| next(root, id, is_parent, rel));
        }
        proxied::check_relation(id);
        if !is_replicated(id) {
            return;
        }
        timescale::check_relation(id);
        // The indexes are empty. They stay listed, since they still prove columns unique.
        for index in nodes::items::<pg_sys::IndexOptInfo>((*rel).indexlist) {
            (*index).amhasgettuple = false;
            (*index).amhasgetbitmap = false;
            (*index).amcanparallel = false;
            (*index).hypothetical = true;
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn relation_paths(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    index: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    // SAFETY: the arguments are the planner's.
    unsafe {
        if let Some(next) = NEXT_PATHS {
            pg_sys::ffi::pg_guard_ffi_boundary(|| next(root, rel, index, entry));
        }
        let entry = &*entry;
        if entry.rtekind == pg_sys::RTEKind::RTE_FUNCTION {
            return graph::replace_path(rel, entry);
        }
        let is_scanned =
            entry.rtekind == pg_sys::RTEKind::RTE_RELATION && !entry.inh && !pg_sys::is_dummy_rel(rel);
        // Writes and row locks get the read-only error later, which says more than ours would.
        let reads = (*(*root).parse).commandType == pg_sys::CmdType::CMD_SELECT && (*root).rowMarks.is_null();
        if !is_scanned || !reads || !is_replicated(entry.relid) {
            return;
        }
        let used = used_columns(&*rel);
        // The system columns have negative numbers, and `tableoid` the lowest.
        if used.iter().any(|&number| (pg_sys::TableOidAttributeNumber + 1..0).contains(&number.into())) {
            access_method::refuse_position();
        }
        let Some(table) = table::for_planning(entry.relid) else { return };
        inexact::check_scan(entry, &table.manifest.schema, &used);
        if entry.tablesample.is_null() {
            proxied::report_lookup(root, rel);
            pushdown::add_paths(root, rel, &table.manifest.schema);
            index_scan::add_paths(root, rel, &table.manifest);
        }
    }
}

unsafe fn used_columns(rel: &pg_sys::RelOptInfo) -> Vec<i16> {
    // SAFETY: a relation has its target, and its list holds restrictions.
    unsafe {
        let clauses =
            nodes::items::<pg_sys::RestrictInfo>(rel.baserestrictinfo).map(|it| (*it).clause.cast());
        nodes::columns_in(clauses.chain([(*rel.reltarget).exprs.cast()]), rel.relid)
    }
}
