//! Gives the keys of a hash join's inner side to the scans on its outer side, which drop rows that cannot match.
//!
//! Why no row is lost. Each key is added to the filter as it enters the hash table, and the filter counts only while
//! a table stands. PostgreSQL reads no outer row while any process is still building one. The join is of a kind that
//! drops an outer row without a match. Between it and the scan there are only nodes for which a missing input row
//! means missing output rows with the same key, and none that keeps rows for a later run with other keys. Workers see
//! only a part of the plan, so nothing above a join decides whether its keys are gathered, or where.

use std::{
    cell::{Cell, OnceCell},
    collections::HashSet,
    ptr::NonNull,
    rc::Rc,
    sync::atomic::AtomicU64,
};

use pgrx::{
    PgMemoryContexts, pg_guard,
    pg_sys::{self, JoinType, NodeTag, PlanState},
};
use tailrace_compute::{KeyFilter, Kind};
use tailrace_model::{Class, Encoding};

use super::{class, scan::TableScan, tree};
use crate::{custom_scan, expression::Expr, nodes};

pub(super) struct JoinKeys {
    join: *mut pg_sys::HashJoinState,
    /// How the outer key must be stored.
    pub(super) encoding: Encoding,
    pub(super) words: usize,
    private: OnceCell<Box<[AtomicU64]>>,
    /// The words for a hash table that workers build together. One of the scans has them in its shared memory.
    pub(super) shared: Cell<Option<NonNull<[AtomicU64]>>>,
}

impl JoinKeys {
    pub(super) fn current(&self) -> Option<KeyFilter<'_>> {
        // SAFETY: the join is above the scans that hold this, and so outlives them.
        unsafe { (*self.join).hj_HashTable.as_ref() }.and_then(|_| self.filter())
    }

    fn filter(&self) -> Option<KeyFilter<'_>> {
        // SAFETY: a hash join's inner side is a hash node.
        let is_shared =
            !unsafe { (*(*self.join).js.ps.righttree.cast::<pg_sys::HashState>()).parallel_state }.is_null();
        Some(KeyFilter(match is_shared {
            // SAFETY: the hosting scan clears this before the shared memory goes.
            true => unsafe { self.shared.get()?.as_ref() },
            false => self.private.get_or_init(|| (0..self.words).map(|_| AtomicU64::new(0)).collect()),
        }))
    }
}

/// Stands in for an expression that is evaluated for each inner row.
#[repr(C)]
struct Tap {
    base: pg_sys::ExprState,
    replaced: *mut pg_sys::ExprState,
    /// Null if the replaced expression is the key.
    key: *mut pg_sys::ExprState,
    class: Class,
    keys: Rc<JoinKeys>,
}

#[pg_guard]
unsafe extern "C-unwind" fn tapped_key(
    tap: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    is_null: *mut bool,
) -> pg_sys::Datum {
    // SAFETY: only a `Tap` has this function, and it is called with the context of the expression that it replaced.
    unsafe {
        let Tap { replaced, key, class, keys, .. } = &*tap.cast();
        let result = nodes::evaluate(*replaced, context, &mut *is_null);
        let (mut datum, mut key_is_null) = (result, *is_null);
        if !key.is_null() {
            datum = nodes::evaluate(*key, context, &mut key_is_null);
        }
        if let Some(filter) = keys.filter().filter(|_| !key_is_null) {
            filter.add(class.word(datum.value()));
        }
        result
    }
}

/// Where the [`Tap`] for a key goes, and its `key`. From 18 on, one expression hashes all keys, so the key is
/// evaluated a second time. A subquery in it cannot be.
unsafe fn tap_point(
    hash: &mut pg_sys::HashState,
    at: usize,
) -> Option<(&mut *mut pg_sys::ExprState, *mut pg_sys::ExprState)> {
    // SAFETY: the node has been started, and has a key at that position.
    unsafe {
        cfg_select! {
            feature = "pg18" => {
                let key = nodes::items::<pg_sys::Node>((*hash.ps.plan.cast::<pg_sys::Hash>()).hashkeys).nth(at)?;
                let key = (!pg_sys::contain_subplans(key)).then(|| pg_sys::ExecInitExpr(key.cast(), &mut hash.ps))?;
                Some((&mut hash.hash_expr, key))
            }
            _ => Some((&mut *(*hash.hashkeys).elements.add(at).cast(), std::ptr::null_mut())),
        }
    }
}

/// Connects each hash join of a query to the scans that can use its keys.
///
/// # Safety
/// The query has just been started.
pub(crate) unsafe fn connect(query: *mut pg_sys::QueryDesc) {
    // A query on one relation has no join, which spares lookups the search.
    // Only the plan may decide, since the leader and its workers must agree.
    // SAFETY: a query has its statement.
    if unsafe { nodes::items::<()>((*(*query).plannedstmt).rtable) }.nth(1).is_none() {
        return;
    }
    // Each node comes with whether it may be run more than once.
    // SAFETY: a started query has its tree.
    let mut waiting = vec![(unsafe { (*query).planstate }, false)];
    let mut seen = HashSet::new();
    while let Some((node, is_repeated)) = waiting.pop() {
        // Two expressions can have one subquery.
        if !seen.insert(node) {
            continue;
        }
        // SAFETY: each node is of that tree, and its tag says what it is.
        unsafe {
            if (*node).type_ == NodeTag::T_HashJoinState {
                connect_join(node.cast(), !is_repeated);
            }
            let subqueries = Vec::from_iter(
                nodes::items::<pg_sys::SubPlanState>((*node).subPlan).map(|it| (*it).planstate),
            );
            let loops = matches!((*node).type_, NodeTag::T_NestLoopState | NodeTag::T_RecursiveUnionState);
            let repeats =
                |child| is_repeated || subqueries.contains(&child) || (loops && child == (*node).righttree);
            waiting.extend(tree::children(node).into_iter().map(|child| (child, repeats(child))));
        }
    }
}

/// # Safety
/// The join has just been started.
unsafe fn connect_join(join: *mut pg_sys::HashJoinState, runs_once: bool) {
    // SAFETY: a hash join has its plan and its query, and its inner side is a hash node.
    let (outer, hash, plan, hash_plan, memory) = unsafe {
        let PlanState { plan, lefttree: outer, righttree: hash, state: query, .. } = (*join).js.ps;
        (
            outer,
            hash,
            &*plan.cast::<pg_sys::HashJoin>(),
            &*(*hash).plan.cast::<pg_sys::Hash>(),
            (*query).es_query_cxt,
        )
    };
    if ![JoinType::JOIN_INNER, JoinType::JOIN_SEMI, JoinType::JOIN_RIGHT].contains(&plan.join.jointype) {
        return;
    }
    // SAFETY: the keys are expressions.
    for (at, outer_key) in unsafe { Expr::list(plan.hashkeys) }.enumerate() {
        // SAFETY: the join has an operator for each key.
        let operator = class::of_operator(unsafe { (*(*plan.hashoperators).elements.add(at)).oid_value });
        let operator = operator.filter(|(name, _)| name == b"=");
        let (Some((_, [ours, theirs])), Some(column)) = (operator, tree::column(outer_key)) else { continue };
        // SAFETY: the outer side was started with the join.
        let scans = unsafe { sources(outer, column.varattno, true) };
        if scans.is_empty()
            || !ours.compares_with(theirs)
            || !matches!(Kind::of(ours), Some(Kind::Integer(_)))
        {
            continue;
        }
        // SAFETY: the hash node has a key at the same position, and the query's memory outlives it.
        let Some((cell, key)) = (unsafe { nodes::in_memory(memory, || tap_point(&mut *hash.cast(), at)) })
        else {
            continue;
        };
        // SAFETY: each scan is a node of this query, and none is running.
        let plan_of = |scan: *mut TableScan| unsafe { (*scan).task.node }.plan().scan.plan;
        let tested = scans.iter().map(|&(scan, _)| plan_of(scan).plan_rows).sum();
        let words = KeyFilter::words_for(hash_plan.rows_total.max(hash_plan.plan.plan_rows), tested);
        let keys = Rc::new(JoinKeys {
            join,
            encoding: ours.encoding(),
            words,
            private: OnceCell::new(),
            shared: Cell::new(None),
        });
        let host =
            scans.iter().find(|&&(scan, _)| hash_plan.plan.parallel_aware && plan_of(scan).parallel_aware);
        // SAFETY: none of these nodes is running yet, and the tap lives as long as the query.
        unsafe {
            for (scan, column) in sources(outer, column.varattno, runs_once) {
                (*scan).task.joins.push((column, keys.clone()));
            }
            if let Some(&(host, _)) = host {
                (*host).hosted.push(keys.clone());
            }
            let base = pg_sys::ExprState { evalfunc: Some(tapped_key), ..**cell };
            let tap = Tap { base, replaced: *cell, key, class: theirs, keys };
            *cell = PgMemoryContexts::For(memory).leak_and_drop_on_delete(tap).cast();
            // Otherwise the join reads an outer row before it builds the table, to see whether there is one.
            (*join).hj_OuterNotEmpty = true;
        }
    }
}

/// The scans from which this position of the node's result comes, each with its column.
unsafe fn sources(node: *mut PlanState, position: i16, runs_once: bool) -> Vec<(*mut TableScan, i16)> {
    use JoinType::{JOIN_ANTI, JOIN_INNER, JOIN_LEFT, JOIN_SEMI};
    use NodeTag::{T_AggState, T_HashJoinState, T_HashState, T_NestLoopState, T_SubqueryScanState};
    // SAFETY: each node is of a started query, and its tag says what it and its plan are.
    unsafe {
        pg_sys::check_stack_depth();
        let Some(&pg_sys::Var { varno, varattno, .. }) = tree::output(node, position) else {
            return Vec::new();
        };
        if let Some(scan) = custom_scan::downcast::<TableScan>(node) {
            return vec![(scan, varattno)];
        }
        let join_type = || (*(*node).plan.cast::<pg_sys::Join>()).jointype;
        let is_group_key = || {
            let plan = &*(*node).plan.cast::<pg_sys::Agg>();
            plan.groupingSets.is_null()
                && (0..plan.numCols as usize).any(|at| *plan.grpColIdx.add(at) == varattno)
        };
        let below = match ((*node).type_, varno) {
            (T_HashJoinState | T_NestLoopState, pg_sys::OUTER_VAR)
                if [JOIN_INNER, JOIN_LEFT, JOIN_SEMI, JOIN_ANTI].contains(&join_type()) =>
            {
                &[(*node).lefttree]
            }
            // Hash tables are kept for the next run.
            (T_HashJoinState, pg_sys::INNER_VAR) if runs_once && join_type() == JOIN_INNER => {
                &[(*node).righttree]
            }
            (T_AggState, _) if runs_once && is_group_key() => &[(*node).lefttree],
            (T_HashState, _) => &[(*node).lefttree],
            (T_SubqueryScanState, _) => &[(*node.cast::<pg_sys::SubqueryScanState>()).subplan],
            _ => tree::relayed(node),
        };
        below.iter().flat_map(|&child| sources(child, varattno, runs_once)).collect()
    }
}
