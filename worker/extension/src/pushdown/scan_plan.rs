//! Offers `TailraceScan` to the planner in place of its sequential scans.

use std::ptr;

use pgrx::pg_sys::{self, NodeTag, RestrictInfo};
use tailrace_model::TableSchema;

use super::{
    ENABLED,
    scan::{SCAN, TableScan},
    translate::{self, Translator},
};
use crate::{
    compat,
    custom_scan::{ChosenPath, FromPath},
    expression::Restriction,
    hidden_rows, nodes,
};

/// As fractions of `cpu_tuple_cost`: what each row costs to pass over, and to test against a pushed condition.
const PASS: f64 = 0.01;
const TEST: f64 = 0.015;
/// In the same unit: to hand a row to PostgreSQL, to decode each of its columns, and to open the table.
const EMIT: f64 = 0.2;
const DECODE: f64 = 0.08;
const OPEN: f64 = 20.0;

/// Whether it is a path of `TailraceScan`.
///
/// # Safety
/// `path` is valid.
pub(super) unsafe fn is_scan(path: *mut pg_sys::Path) -> bool {
    // SAFETY: the caller vouches for the path.
    let custom = unsafe { nodes::downcast::<pg_sys::CustomPath>(path.cast(), NodeTag::T_CustomPath) };
    custom.is_some_and(|custom| SCAN.made_path(custom))
}

/// The part of a scan's cost that is for handing its result to PostgreSQL.
pub(super) unsafe fn cost_of_emitting(path: *mut pg_sys::Path) -> f64 {
    // SAFETY: a path has its relation.
    unsafe { (*path).rows * emit_cost((*path).parent) }
}

unsafe fn emit_cost(rel: *mut pg_sys::RelOptInfo) -> f64 {
    // SAFETY: a relation has its target.
    unsafe {
        pg_sys::cpu_tuple_cost
            * (EMIT + DECODE * nodes::items::<()>((*(*rel).reltarget).exprs).count() as f64)
    }
}

/// Replaces the relation's sequential paths with ours.
///
/// # Safety
/// `rel` is the scan of a replicated table, and has only PostgreSQL's sequential paths.
pub(crate) unsafe fn add_paths(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    schema: &TableSchema,
) {
    if !ENABLED.get() {
        return;
    }
    // SAFETY: the relation is the planner's, with its restrictions.
    let [pushed, others] =
        unsafe { divide(schema, (*rel).relid, Restriction::list((*rel).baserestrictinfo), true) };
    let list = |restrictions: &[Restriction]| nodes::list(restrictions.iter().map(|it| it.as_ptr()));
    let (mut checking, inner) = (pg_sys::QualCost::default(), pg_sys::JoinType::JOIN_INNER);
    // SAFETY: both lists hold restrictions on this relation.
    let (passing, emitting) = unsafe {
        pg_sys::cost_qual_eval(&mut checking, list(&others), root);
        (pg_sys::clauselist_selectivity(root, list(&pushed), 0, inner, ptr::null_mut()), emit_cost(rel))
    };
    // SAFETY: a relation has its target, and the planner waits for this function.
    let (target, rel) = unsafe { ((*(*rel).reltarget).cost, &mut *rel) };
    // SAFETY: it reads this process's globals.
    let (tuple_cost, is_enabled, disable_cost) =
        unsafe { (pg_sys::cpu_tuple_cost, pg_sys::enable_seqscan, pg_sys::disable_cost) };
    let per_row =
        tuple_cost * (PASS + TEST * pushed.len() as f64) + passing * (emitting + checking.per_tuple);
    // From 18 on a path counts its disabled nodes, and ours takes the sequential one's count.
    let disabled = if is_enabled || compat::MAJOR >= 18 { 0.0 } else { disable_cost };
    let startup_cost = disabled + OPEN * tuple_cost + rel.baserestrictcost.startup + target.startup;

    // PostgreSQL has worked out the parameters, the workers and each one's share of the rows.
    for list in [&mut rel.pathlist, &mut rel.partial_pathlist] {
        // SAFETY: the list holds paths.
        let mut paths = unsafe { nodes::refs::<pg_sys::Path>(*list) };
        let Some(sequential) = paths.find(|path| path.pathtype == NodeTag::T_SeqScan) else { continue };
        let total_cost = startup_cost
            + rel.tuples * per_row / parallel_divisor(sequential.parallel_workers)
            + sequential.rows * target.per_tuple;
        let flags = compat::SUPPORTS_PROJECTION | pg_sys::CUSTOMPATH_SUPPORT_BACKWARD_SCAN;
        let custom = SCAN.new_path(pg_sys::Path { startup_cost, total_cost, ..*sequential }, flags);
        *list = nodes::list([ptr::from_mut(custom)]);
    }
}

/// How many processes' worth of work goes into a parallel plan, as PostgreSQL reckons it.
fn parallel_divisor(workers: i32) -> f64 {
    // SAFETY: it reads this process's global.
    let leader = if workers == 0 || unsafe { pg_sys::parallel_leader_participation } {
        1.0 - 0.3 * f64::from(workers)
    } else {
        0.0
    };
    f64::from(workers) + leader.max(0.0)
}

/// The conditions that are pushed down, and the others, each in the given order.
fn divide(
    schema: &TableSchema,
    relation: pg_sys::Index,
    restrictions: Vec<Restriction>,
    may_reorder: bool,
) -> [Vec<Restriction>; 2] {
    let resolve = |var: &pg_sys::Var| {
        translate::stored(schema, var.varattno).filter(|_| i64::from(var.varno) == i64::from(relation))
    };
    let (mut pushed, mut others) = (Vec::new(), Vec::new());
    for restriction in restrictions.into_iter().filter(|it| !it.info().pseudoconstant) {
        let RestrictInfo { leakproof, security_level, .. } = *restriction.info();
        let mut translator = Translator::new(&resolve);
        let is_translated = translator.predicate(restriction.clause(), false).is_some();
        let may_overtake = |other: &Restriction| {
            may_reorder
                && !translator.may_fail
                && (leakproof || other.info().security_level >= security_level)
        };
        if is_translated && others.iter().all(may_overtake) { &mut pushed } else { &mut others }
            .push(restriction);
    }
    [pushed, others]
}

impl FromPath for TableScan {
    fn plan(chosen: &ChosenPath<'_>, plan: &mut pg_sys::CustomScan) {
        let table = chosen.table();
        // SAFETY: this level is being planned.
        let meets_hidden_rows = unsafe { hidden_rows::may_be_met(chosen.root) };
        let [pushed, others] = match table {
            Some(table) => {
                divide(&table.manifest.schema, chosen.relid(), chosen.restrictions(), !meets_hidden_rows)
            }
            None => [Vec::new(), chosen.restrictions()],
        };
        plan.scan.scanrelid = chosen.relid();
        plan.scan.plan.qual = Restriction::clauses(others);
        plan.custom_exprs = Restriction::clauses(pushed);
        nodes::set_private_flag(plan, meets_hidden_rows);
    }
}
