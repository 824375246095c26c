//! Keeps the planner away from what a node's tables lack, and offers it what they have.

use pgrx::pg_sys;

use crate::{access_method, graph, index_scan, inexact, nodes, proxied, pushdown, table, timescale};

/// # Safety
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

/// Keeps PostgreSQL's own scans off a replicated table's indexes, which are empty. They stay listed, since they still
/// prove columns unique.
///
/// # Safety
/// The planner has locked the relation, and `rel` describes it.
pub(crate) unsafe fn describe_relation(id: pg_sys::Oid, rel: &pg_sys::RelOptInfo) {
    // SAFETY: the caller vouches for the lock.
    if !unsafe { is_replicated(id) } {
        return;
    }
    timescale::check_relation(id);
    // SAFETY: the list holds the relation's indexes, which a hook may change.
    for index in unsafe { nodes::items::<pg_sys::IndexOptInfo>(rel.indexlist).map(|index| &mut *index) } {
        index.amhasgettuple = false;
        index.amhasgetbitmap = false;
        index.amcanparallel = false;
        index.hypothetical = true;
    }
}

/// Adds the custom scans' paths to those that PostgreSQL has made for a base relation.
///
/// # Safety
/// The arguments are those of `set_rel_pathlist_hook`.
pub(crate) unsafe fn add_paths(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    entry: &pg_sys::RangeTblEntry,
) {
    if entry.rtekind == pg_sys::RTEKind::RTE_FUNCTION {
        // SAFETY: `rel` is the scan of that entry.
        return unsafe { graph::replace_path(rel, entry) };
    }
    // Writes and row locks get the read-only error later, which says more than ours would.
    // SAFETY: the planner has its query, and has locked each relation that it scans.
    let reads_our_table = unsafe {
        entry.rtekind == pg_sys::RTEKind::RTE_RELATION
            && !entry.inh
            && !pg_sys::is_dummy_rel(rel)
            && (*(*root).parse).commandType == pg_sys::CmdType::CMD_SELECT
            && (*root).rowMarks.is_null()
            && is_replicated(entry.relid)
    };
    if !reads_our_table {
        return;
    }
    // SAFETY: a relation has its target and its restrictions.
    let used = unsafe { nodes::scanned_columns(&*(*rel).reltarget, (*rel).baserestrictinfo, (*rel).relid) };
    // The system columns have negative numbers, and `tableoid` the lowest.
    if used.iter().any(|&number| (pg_sys::TableOidAttributeNumber + 1..0).contains(&number.into())) {
        access_method::refuse_ctid();
    }
    let Some(table) = table::for_planning(entry.relid) else { return };
    inexact::check_scan(entry, &table.manifest.schema, &used);
    if entry.tablesample.is_null() {
        // SAFETY: `rel` is the scan of that table, and has only PostgreSQL's sequential paths so far.
        unsafe {
            proxied::report_lookup(root, rel);
            pushdown::add_paths(root, rel, &table.manifest.schema);
            index_scan::add_paths(root, rel, &table.manifest);
        }
    }
}
