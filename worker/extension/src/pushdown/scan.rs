//! Runs a `TailraceScan`.

use std::{
    ffi::{CStr, CString, c_int, c_void},
    ptr::{self, NonNull},
    rc::Rc,
    sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
};

use pgrx::{
    PgMemoryContexts, pg_guard,
    pg_sys::{self, CustomScanState, NodeTag},
};
use tailrace_shared::{Direction, Scan};

use super::{
    counts::{Count, Counts},
    filter::{Pushdown, Task},
    join_keys::JoinKeys,
};
use crate::{
    nodes::{self, Methods},
    shared::{OrRaise, check_interrupts, reader},
    table,
};

pub(super) const NAME: &CStr = c"TailraceScan";

static METHODS: Methods<pg_sys::CustomExecMethods> = Methods(pg_sys::CustomExecMethods {
    EstimateDSMCustomScan: Some(shared_size),
    InitializeDSMCustomScan: Some(share),
    ReInitializeDSMCustomScan: Some(rewind_shared),
    InitializeWorkerCustomScan: Some(join_shared),
    ShutdownCustomScan: Some(leave_shared),
    ExplainCustomScan: Some(explain),
    ..nodes::plain_executor(NAME, begin, execute, rescan, end)
});

#[repr(C)]
pub(super) struct State {
    pub(super) base: CustomScanState,
    pub(super) task: Task,
    /// Opened at the first row, so that EXPLAIN and pruned partitions need no readable table.
    pub(super) open: Option<(Scan, Pushdown)>,
    shared: *const Shared,
    /// The join filters that follow that, each after the number of its words.
    pub(super) hosted: Vec<Rc<JoinKeys>>,
}

/// It begins as zeros.
struct Shared {
    next_part: AtomicUsize,
    /// How many join filters follow.
    filters: AtomicUsize,
    /// Those of the workers that have finished.
    counts: Counts,
}

impl State {
    /// # Safety
    /// `node` is valid.
    pub(super) unsafe fn of(node: *mut pg_sys::PlanState) -> Option<*mut Self> {
        // SAFETY: the caller vouches for the node.
        let custom = unsafe { nodes::downcast::<CustomScanState>(node.cast(), NodeTag::T_CustomScanState) }?;
        ptr::eq(custom.methods, &METHODS.0).then_some(node.cast())
    }

    fn shared_bytes(&self) -> usize {
        let words: usize = self.hosted.iter().map(|keys| 1 + keys.words).sum();
        size_of::<Shared>() + words * size_of::<AtomicU64>()
    }

    /// The leader's sizes count, since a worker gets the plan's estimates rounded.
    unsafe fn enter_shared(&mut self, shared: *mut c_void, is_leader: bool) {
        self.shared = shared.cast();
        // SAFETY: the leader sized the memory by `shared_bytes`, and wrote each filter's length before workers start.
        unsafe {
            let filters = &(*self.shared).filters;
            if is_leader {
                filters.store(self.hosted.len(), Relaxed);
            }
            assert_eq!(
                filters.load(Relaxed),
                self.hosted.len(),
                "a worker has other join filters than its leader"
            );
            let mut next = NonNull::new_unchecked(shared).cast::<Shared>().add(1).cast::<AtomicU64>();
            for keys in &self.hosted {
                if is_leader {
                    next.as_ref().store(keys.words as u64, Relaxed);
                }
                let words = next.as_ref().load(Relaxed) as usize;
                keys.shared.set(Some(NonNull::slice_from_raw_parts(next.add(1), words)));
                next = next.add(1 + words);
            }
        }
    }
}

#[pg_guard]
pub(super) unsafe extern "C-unwind" fn create(plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    let mut base = CustomScanState { methods: &METHODS.0, ..Default::default() };
    base.ss.ps.type_ = NodeTag::T_CustomScanState;
    // SAFETY: PostgreSQL passes the plan that `scan_plan` made, or a copy.
    let meets_hidden_rows = unsafe { nodes::private_flag(plan) };
    let state = State {
        base,
        task: Task { meets_hidden_rows, ..Task::default() },
        open: None,
        shared: ptr::null(),
        hosted: Vec::new(),
    };
    PgMemoryContexts::CurrentMemoryContext.leak_and_drop_on_delete(state).cast()
}

#[pg_guard]
unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, _state: *mut pg_sys::EState, _flags: c_int) {
    // SAFETY: `create` made the node.
    unsafe {
        let task = &mut (*node.cast::<State>()).task;
        task.node = node.cast();
        // This also checks the right to call the conditions' functions.
        task.pushed = pg_sys::ExecInitQual(nodes::custom_expressions(node), node.cast());
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn execute(node: *mut CustomScanState) -> *mut pg_sys::TupleTableSlot {
    // SAFETY: `create` made the node.
    unsafe {
        let State { task, open, shared, .. } = &mut *node.cast::<State>();
        let (reader, query) = (reader(), (*node).ss.ps.state);
        let fetches = reader.fetches();
        let (scan, pushdown) = open.get_or_insert_with(|| {
            let opened = table::open((*node).ss.ss_currentRelation, (*query).es_snapshot);
            (Scan::new(opened.table.clone()), Pushdown::new(task, opened))
        });
        pushdown.next_part = shared.as_ref().map_or(ptr::null(), |shared| &shared.next_part);
        let is_backward = (*query).es_direction == pg_sys::ScanDirection::BackwardScanDirection;
        let direction = if is_backward { Direction::Backward } else { Direction::Forward };
        let slot = loop {
            let Some(row) = scan.next(reader, direction, pushdown).or_raise() else { break ptr::null_mut() };
            match pushdown.emitter.emit(node.cast(), &row, pushdown.unchecked) {
                Some(slot) => break slot,
                None => nodes::count_filtered(node.cast(), 1),
            }
            check_interrupts();
        };
        if reader.fetches() != fetches {
            task.counts.add(Count::Fetched, (reader.fetches() - fetches) as usize);
        }
        slot
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    // SAFETY: `create` made the node.
    unsafe {
        if let Some((scan, pushdown)) = &mut (*node.cast::<State>()).open {
            scan.rewind();
            pushdown.forget_parameters();
        }
        pg_sys::ExecScanReScan(node.cast());
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: `create` made the node.
    unsafe { (*node.cast::<State>()).open = None };
}

unsafe extern "C-unwind" fn shared_size(
    node: *mut CustomScanState,
    _: *mut pg_sys::ParallelContext,
) -> usize {
    // SAFETY: `create` made the node.
    unsafe { &*node.cast::<State>() }.shared_bytes()
}

unsafe extern "C-unwind" fn share(
    node: *mut CustomScanState,
    _: *mut pg_sys::ParallelContext,
    shared: *mut c_void,
) {
    // SAFETY: `create` made the node.
    let state = unsafe { &mut *node.cast::<State>() };
    // SAFETY: PostgreSQL gives as much memory as `shared_size` asked for.
    unsafe {
        shared.cast::<u8>().write_bytes(0, state.shared_bytes());
        state.enter_shared(shared, true);
    }
}

unsafe extern "C-unwind" fn rewind_shared(
    node: *mut CustomScanState,
    _: *mut pg_sys::ParallelContext,
    shared: *mut c_void,
) {
    // SAFETY: `create` made the node, and the leader's `share` set the memory up.
    unsafe { &*shared.cast::<Shared>() }.next_part.store(0, Relaxed);
    // SAFETY: `create` made the node, and the leader's `share` set the memory up.
    unsafe { (*node.cast::<State>()).enter_shared(shared, true) };
}

#[pg_guard]
unsafe extern "C-unwind" fn join_shared(
    node: *mut CustomScanState,
    _contents: *mut pg_sys::shm_toc,
    shared: *mut c_void,
) {
    // SAFETY: `create` made the node, and the leader's `share` set the memory up.
    unsafe { (*node.cast::<State>()).enter_shared(shared, false) };
}

/// The shared memory goes away next.
unsafe extern "C-unwind" fn leave_shared(node: *mut CustomScanState) {
    // SAFETY: `create` made the node.
    let state = unsafe { &mut *node.cast::<State>() };
    // SAFETY: it is null, or in memory that is still there.
    match unsafe { state.shared.as_ref() } {
        // SAFETY: it reads this process's global.
        Some(shared) if unsafe { pg_sys::ParallelWorkerNumber } >= 0 => {
            state.task.counts.move_to(&shared.counts)
        }
        Some(shared) => shared.counts.move_to(&state.task.counts),
        None => {}
    }
    state.hosted.iter().for_each(|keys| keys.shared.set(None));
    state.shared = ptr::null();
}

#[pg_guard]
unsafe extern "C-unwind" fn explain(
    node: *mut CustomScanState,
    ancestors: *mut pg_sys::List,
    output: *mut pg_sys::ExplainState,
) {
    // SAFETY: `create` made the node.
    unsafe {
        let (task, conditions) = (&(*node.cast::<State>()).task, nodes::custom_expressions(node));
        nodes::explain_conditions(c"Pushed Filter", conditions, node.cast(), ancestors, output);
        if !task.joins.is_empty() {
            let relation = (*(*node).ss.ss_currentRelation).rd_id;
            let name = |number| {
                CStr::from_ptr(pg_sys::quote_identifier(pg_sys::get_attname(relation, number, false)))
            };
            let names = Vec::from_iter(task.joins.iter().map(|(number, _)| name(*number).to_bytes()));
            let names = CString::new(names.join(&b", "[..])).unwrap_or_default();
            pg_sys::ExplainPropertyText(c"Join Filter Keys".as_ptr(), names.as_ptr(), output);
        }
        if task.is_row_by_row() {
            pg_sys::ExplainPropertyText(c"Pushdown".as_ptr(), c"off while rows are hidden".as_ptr(), output);
        } else if (*output).analyze {
            task.counts.explain(output);
        }
    }
}
