//! The planner's hooks.

use std::ffi::{c_char, c_int, c_void};

use pgrx::{
    pg_guard,
    pg_sys::{self, PlannerInfo, RelOptInfo, UpperRelationKind},
};

use crate::{caught, inexact, planner, primary_settings, proof, pushdown, refused_order, scroll};

#[pg_guard]
pub(super) unsafe extern "C-unwind" fn planner(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    // SAFETY: PostgreSQL passes a rewritten query, which a planner may change. The later steps get its plan.
    let plan = unsafe {
        let text_order = refused_order::TextOrder::before_planning(query);
        proof::check_query(query);
        let cursor = scroll::Cursor::before_planning(query, options);
        let checked_uses = inexact::check_query(query);
        // This adds calls, so it comes last: the checks above must see the query as it was written.
        primary_settings::add_checks(query);

        let plan = previous!(
            planner(query, text, options, parameters),
            pg_sys::standard_planner(query, text, options, parameters)
        );

        drop(checked_uses);
        if let Some(cursor) = cursor {
            cursor.after_planning(&mut *plan);
        }
        if let Some(text_order) = text_order {
            text_order.after_planning(&*plan);
        }
        plan
    };
    // The plan may hold the result of a function that caught a refusal.
    caught::refuse_again();
    plan
}

#[pg_guard]
pub(super) unsafe extern "C-unwind" fn relation_info(
    root: *mut PlannerInfo,
    id: pg_sys::Oid,
    is_parent: bool,
    rel: *mut RelOptInfo,
) {
    // SAFETY: the arguments are the planner's, and go on unchanged.
    unsafe { previous!(relation_info(root, id, is_parent, rel)) };
    proof::check_relation(id);
    // SAFETY: the planner has locked the relation, and `rel` describes it.
    unsafe { planner::describe_relation(id, &*rel) };
}

#[pg_guard]
pub(super) unsafe extern "C-unwind" fn relation_paths(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    index: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    // SAFETY: the arguments are the planner's, for a base relation and its entry.
    unsafe {
        previous!(relation_paths(root, rel, index, entry));
        planner::add_paths(root, rel, &*entry);
    }
}

#[pg_guard]
pub(super) unsafe extern "C-unwind" fn upper_paths(
    root: *mut PlannerInfo,
    stage: UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    // SAFETY: the arguments are the planner's, and go on unchanged.
    unsafe { previous!(upper_paths(root, stage, input, output, extra)) };
    match stage {
        // SAFETY: at this stage `extra` is a `GroupPathExtraData`.
        UpperRelationKind::UPPERREL_GROUP_AGG => unsafe {
            pushdown::add_aggregate_paths(root, input, output, &*extra.cast())
        },
        // SAFETY: the planner has finished this level of the query.
        UpperRelationKind::UPPERREL_FINAL => unsafe { refused_order::note_level(&*root) },
        _ => {}
    }
}
