//! Gives the keys of a hash join's inner side to the scans on its outer side, which drop rows that cannot match.
//!
//! Why no row is lost. The keys are noted as they enter the hash table, and count only while that table stands. The
//! join is of a kind that drops an outer row without a match, and between it and the scan there are only nodes for
//! which a missing input row means missing output rows with the same key. None of them keeps rows for a later run.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::Rc,
};

use pgrx::{
    PgMemoryContexts, pg_guard,
    pg_sys::{self, JoinType, NodeTag, PlanState},
};
use tailrace_compute::{KeySet, Kind};
use tailrace_model::Encoding;

use super::{
    class::{self, Class},
    scan, tree,
};
use crate::nodes;

thread_local! {
    /// Whether a scan has been made since the last query was looked at. It spares lookups the search.
    static HAS_NEW_SCAN: Cell<bool> = const { Cell::new(false) };
    /// By the node that feeds a hash table.
    static TAPS: RefCell<BTreeMap<*mut PlanState, Rc<Tap>>> = const { RefCell::new(BTreeMap::new()) };
}

pub(super) struct JoinKeys {
    join: *mut pg_sys::HashJoinState,
    /// Of the outer key.
    pub(super) encoding: Encoding,
    /// The inner key's position in the rows that feed the table, and its class.
    inner: (i16, Class),
    /// `None` once they would take more than a hash table may.
    arriving: RefCell<Option<Vec<i64>>>,
    complete: RefCell<Option<Rc<KeySet>>>,
}

impl JoinKeys {
    pub(super) fn current(&self) -> Option<Rc<KeySet>> {
        self.complete.borrow().clone().filter(|_| !unsafe { (*self.join).hj_HashTable }.is_null())
    }
}

struct Tap {
    next_row: unsafe extern "C-unwind" fn(*mut PlanState) -> *mut pg_sys::TupleTableSlot,
    keys: Vec<Rc<JoinKeys>>,
    max_keys: usize,
}

/// Removes a tap with its query.
struct Tapped(*mut PlanState);

impl Drop for Tapped {
    fn drop(&mut self) {
        TAPS.with_borrow_mut(|taps| taps.remove(&self.0));
    }
}

pub(super) fn note_scan() {
    HAS_NEW_SCAN.set(true);
}

/// # Safety
/// The query has just been started.
pub(crate) unsafe fn connect(query: *mut pg_sys::QueryDesc) {
    if !HAS_NEW_SCAN.replace(false) {
        return;
    }
    // Each node comes with whether it may be run more than once.
    let mut waiting = vec![(unsafe { (*query).planstate }, false)];
    while let Some((node, is_repeated)) = waiting.pop() {
        unsafe {
            if (*node).type_ == NodeTag::T_HashJoinState {
                connect_join(node.cast(), is_repeated);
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

unsafe fn connect_join(join: *mut pg_sys::HashJoinState, is_repeated: bool) {
    unsafe {
        let pg_sys::PlanState { plan, lefttree: outer, righttree: hash, state: query, .. } = (*join).js.ps;
        let (plan, hash_plan) = (&*plan.cast::<pg_sys::HashJoin>(), &*(*hash).plan.cast::<pg_sys::Hash>());
        let drops_unmatched =
            [JoinType::JOIN_INNER, JoinType::JOIN_SEMI, JoinType::JOIN_RIGHT].contains(&plan.join.jointype);
        // Each process sees only a part of a shared table's keys.
        if !drops_unmatched || hash_plan.plan.parallel_aware {
            return;
        }
        let sides =
            nodes::items::<pg_sys::Node>(plan.hashkeys).zip(nodes::items::<pg_sys::Node>(hash_plan.hashkeys));
        let keys = sides.enumerate().filter_map(|(at, (outer_key, inner_key))| {
            let (name, [ours, theirs]) =
                class::of_operator((*(*plan.hashoperators).elements.add(at)).oid_value)?;
            let is_usable =
                name == b"=" && ours.compares_with(theirs) && matches!(ours.kind(), Some(Kind::Integer(_)));
            let keys = is_usable.then_some(Rc::new(JoinKeys {
                join,
                encoding: ours.encoding(),
                inner: (tree::column(inner_key)?.varattno, theirs),
                arriving: Some(Vec::new()).into(),
                complete: None.into(),
            }))?;
            offer(&keys, outer, tree::column(outer_key)?.varattno, !is_repeated);
            (Rc::strong_count(&keys) > 1).then_some(keys)
        });
        let (keys, feeder) = (Vec::from_iter(keys), (*hash).lefttree);
        let Some(next_row) = (*feeder).ExecProcNodeReal.filter(|_| !keys.is_empty()) else { return };
        let tap = Tap { next_row, keys, max_keys: pg_sys::get_hash_memory_limit() / size_of::<i64>() };
        TAPS.with_borrow_mut(|taps| taps.insert(feeder, tap.into()));
        PgMemoryContexts::For((*query).es_query_cxt).leak_and_drop_on_delete(Tapped(feeder));
        (*feeder).ExecProcNodeReal = Some(tapped_row);
        // Otherwise the join reads an outer row before it builds the table, to see whether there is one.
        (*join).hj_OuterNotEmpty = true;
    }
}

/// Gives the keys to the scans from which this position of the node's result comes.
unsafe fn offer(keys: &Rc<JoinKeys>, node: *mut PlanState, position: i16, runs_once: bool) {
    unsafe {
        pg_sys::check_stack_depth();
        let Some(&pg_sys::Var { varno, varattno, .. }) = tree::output(node, position) else { return };
        if let Some(scan) = scan::State::of(node) {
            return (*scan).task.joins.push((varattno, keys.clone()));
        }
        let join_type = || (*(*node).plan.cast::<pg_sys::Join>()).jointype;
        let below = match ((*node).type_, varno) {
            (NodeTag::T_HashJoinState | NodeTag::T_NestLoopState, pg_sys::OUTER_VAR)
                if [JoinType::JOIN_INNER, JoinType::JOIN_LEFT, JoinType::JOIN_SEMI, JoinType::JOIN_ANTI]
                    .contains(&join_type()) =>
            {
                &[(*node).lefttree]
            }
            // A hash table is kept for the next run, when the keys may be others.
            (NodeTag::T_HashJoinState, pg_sys::INNER_VAR)
                if runs_once && join_type() == JoinType::JOIN_INNER =>
            {
                &[(*node).righttree]
            }
            (NodeTag::T_HashState, _) => &[(*node).lefttree],
            (NodeTag::T_SubqueryScanState, _) => &[(*node.cast::<pg_sys::SubqueryScanState>()).subplan],
            _ => tree::relayed(node),
        };
        below.iter().for_each(|&child| offer(keys, child, varattno, runs_once));
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn tapped_row(node: *mut PlanState) -> *mut pg_sys::TupleTableSlot {
    let tap = TAPS.with_borrow(|taps| taps.get(&node).cloned()).expect("a tap lasts as long as its node");
    unsafe {
        let next_row = tap.next_row;
        let slot = pg_sys::ffi::pg_guard_ffi_boundary(|| next_row(node));
        for keys in &tap.keys {
            let mut arriving = keys.arriving.borrow_mut();
            if nodes::is_empty(slot) {
                keys.complete.replace(arriving.replace(Vec::new()).map(|all| KeySet::new(&all).into()));
            } else if let Some(all) = arriving.as_mut().filter(|all| all.len() < tap.max_keys) {
                all.extend(nodes::attribute(slot, keys.inner.0).map(|datum| keys.inner.1.word(datum)));
            } else {
                *arriving = None;
            }
        }
        slot
    }
}
