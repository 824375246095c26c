//! Offers `TailraceScan` to the planner in place of its sequential scans.

use std::ptr;

use pgrx::{
    pg_guard,
    pg_sys::{self, NodeTag, RestrictInfo},
};
use tailrace_model::TableSchema;

use super::{
    ENABLED, scan,
    translate::{self, Translator},
};
use crate::{
    compat, hidden_rows,
    nodes::{self, Methods},
    table,
};

/// As fractions of `cpu_tuple_cost`: what each row costs to pass over, and to test against a pushed condition.
const PASS: f64 = 0.01;
const TEST: f64 = 0.015;
/// Likewise: to hand a row to PostgreSQL, and each of its columns.
const EMIT: f64 = 0.2;
const DECODE: f64 = 0.08;
const OPEN: f64 = 20.0;

static PATH_METHODS: Methods<pg_sys::CustomPathMethods> = nodes::path_methods(scan::NAME, plan);
static SCAN_METHODS: Methods<pg_sys::CustomScanMethods> = nodes::scan_methods(scan::NAME, scan::create);

pub(super) fn install() {
    // SAFETY: the methods are static.
    unsafe { pg_sys::RegisterCustomScanMethods(&SCAN_METHODS.0) };
}

/// # Safety
/// `path` is valid.
pub(super) unsafe fn is_scan(path: *mut pg_sys::Path) -> bool {
    // SAFETY: the caller vouches for the path.
    let custom = unsafe { nodes::downcast::<pg_sys::CustomPath>(path.cast(), NodeTag::T_CustomPath) };
    custom.is_some_and(|custom| ptr::eq(custom.methods, &PATH_METHODS.0))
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
    // SAFETY: the arguments are the planner's, and new nodes live as long as its own.
    unsafe {
        let [pushed, others] = divide(schema, (*rel).relid, (*rel).baserestrictinfo, true);
        let mut checking = pg_sys::QualCost::default();
        pg_sys::cost_qual_eval(&mut checking, others, root);
        let passing =
            pg_sys::clauselist_selectivity(root, pushed, 0, pg_sys::JoinType::JOIN_INNER, ptr::null_mut());
        let per_row = pg_sys::cpu_tuple_cost * (PASS + TEST * nodes::items::<()>(pushed).count() as f64)
            + passing * (emit_cost(rel) + checking.per_tuple);
        let target = (*(*rel).reltarget).cost;
        // From 18 on a path counts its disabled nodes, and ours takes the sequential one's count.
        let disabled = if pg_sys::enable_seqscan || compat::MAJOR >= 18 { 0.0 } else { pg_sys::disable_cost };
        let startup_cost =
            disabled + OPEN * pg_sys::cpu_tuple_cost + (*rel).baserestrictcost.startup + target.startup;

        // PostgreSQL has worked out the parameters, the workers and each one's share of the rows.
        for list in [&mut (*rel).pathlist, &mut (*rel).partial_pathlist] {
            let Some(sequential) =
                nodes::items::<pg_sys::Path>(*list).find(|&path| (*path).pathtype == NodeTag::T_SeqScan)
            else {
                continue;
            };
            let custom = nodes::make::<pg_sys::CustomPath>(NodeTag::T_CustomPath);
            let total_cost = startup_cost
                + (*rel).tuples * per_row / sharers((*sequential).parallel_workers)
                + (*sequential).rows * target.per_tuple;
            custom.path = pg_sys::Path {
                type_: NodeTag::T_CustomPath,
                pathtype: NodeTag::T_CustomScan,
                startup_cost,
                total_cost,
                ..*sequential
            };
            custom.flags = compat::SUPPORTS_PROJECTION | pg_sys::CUSTOMPATH_SUPPORT_BACKWARD_SCAN;
            custom.methods = &PATH_METHODS.0;
            *list = nodes::list([&raw mut custom.path]);
        }
    }
}

/// How many processes' worth of work goes into a parallel plan, as PostgreSQL reckons it.
pub(super) unsafe fn sharers(workers: i32) -> f64 {
    // SAFETY: it reads this process's global.
    let leader = if workers == 0 || unsafe { pg_sys::parallel_leader_participation } {
        1.0 - 0.3 * f64::from(workers)
    } else {
        0.0
    };
    f64::from(workers) + leader.max(0.0)
}

/// The conditions that are pushed down, and the others, each in the given order.
unsafe fn divide(
    schema: &TableSchema,
    relation: pg_sys::Index,
    restrictions: *mut pg_sys::List,
    may_reorder: bool,
) -> [*mut pg_sys::List; 2] {
    let resolve = |var: &pg_sys::Var| {
        translate::stored(schema, var.varattno).filter(|_| i64::from(var.varno) == i64::from(relation))
    };
    let (mut pushed, mut others) = (Vec::new(), Vec::<*mut RestrictInfo>::new());
    // SAFETY: the caller passes the planner's list of restrictions.
    for restriction in unsafe { nodes::items::<RestrictInfo>(restrictions) } {
        // SAFETY: it is one of them.
        let RestrictInfo { clause, pseudoconstant: false, leakproof, security_level, .. } =
            (unsafe { *restriction })
        else {
            continue;
        };
        let mut translator = Translator::new(&resolve);
        // SAFETY: a restriction's clause is an expression.
        let is_translated = unsafe { translator.predicate(clause.cast(), false) }.is_some();
        let may_overtake = |&other: &*mut RestrictInfo| {
            // SAFETY: it is one of them.
            may_reorder
                && !translator.may_fail
                && (leakproof || unsafe { (*other).security_level } >= security_level)
        };
        if is_translated && others.iter().all(may_overtake) { &mut pushed } else { &mut others }
            .push(restriction);
    }
    [pushed, others].map(nodes::list)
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
    // SAFETY: the arguments are the planner's, for a path that `add_paths` made.
    unsafe {
        let table = table::for_planning((**(*root).simple_rte_array.add((*rel).relid as usize)).relid);
        let meets_hidden_rows = hidden_rows::may_be_met(root);
        let [pushed, others] = table.map_or([ptr::null_mut(), restrictions], |table| {
            divide(&table.manifest.schema, (*rel).relid, restrictions, !meets_hidden_rows)
        });
        let scan = nodes::make::<pg_sys::CustomScan>(NodeTag::T_CustomScan);
        scan.flags = (*path).flags;
        scan.methods = &SCAN_METHODS.0;
        scan.scan.scanrelid = (*rel).relid;
        scan.scan.plan.targetlist = targets;
        scan.scan.plan.qual = pg_sys::extract_actual_clauses(others, false);
        nodes::set_private_flag(scan, meets_hidden_rows);
        scan.custom_exprs = pg_sys::extract_actual_clauses(pushed, false);
        &mut scan.scan.plan
    }
}
