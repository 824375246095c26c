//! Runs a `TailraceScan`.

use std::{
    ffi::{CStr, CString, c_int, c_void},
    ptr::{self, NonNull},
    rc::Rc,
    sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
};

use pgrx::pg_sys;
use tailrace_shared::{Direction, Scan};

use super::{
    counts::{Count, Counts},
    filter::{Pushdown, Task},
    join_keys::JoinKeys,
};
use crate::{
    custom_scan::{Attachment, CustomScan, Explain, Methods, Parallel, ScanNode},
    error::OrRaise,
    nodes, process,
    shared::{check_interrupts, reader},
};

pub(crate) static SCAN: Methods =
    Methods::new::<TableScan>(c"TailraceScan").with_paths::<TableScan>().parallel::<TableScan>();

/// The plan's `custom_exprs` holds the pushed conditions, and its `qual` the others.
pub(super) struct TableScan {
    pub(super) task: Task,
    /// Opened at the first row, so that EXPLAIN and pruned partitions need no readable table.
    pub(super) open: Option<(Scan, Pushdown)>,
    /// Null unless the scan is attached to shared memory.
    shared: *const Shared,
    /// The join filters whose words follow `shared`, each after the number of its words.
    pub(super) hosted: Vec<Rc<JoinKeys>>,
}

/// What the processes of a parallel scan share. It begins as zeros.
struct Shared {
    next_part: AtomicUsize,
    /// How many join filters follow.
    filters: AtomicUsize,
    /// The counts of the workers that have finished.
    counts: Counts,
}

impl CustomScan for TableScan {
    fn methods() -> &'static Methods {
        &SCAN
    }

    fn begin(node: ScanNode, _flags: c_int) -> Self {
        let task = Task {
            node,
            // This also checks the right to call the conditions' functions.
            // SAFETY: the list holds conditions of this node's plan.
            pushed: unsafe { pg_sys::ExecInitQual(node.plan().custom_exprs, node.as_ptr()) },
            joins: Vec::new(),
            aggregation: None,
            counts: Rc::default(),
            meets_hidden_rows: nodes::private_flag(node.plan()),
        };
        Self { task, open: None, shared: ptr::null(), hosted: Vec::new() }
    }

    #[inline]
    fn next(&mut self, node: ScanNode) -> *mut pg_sys::TupleTableSlot {
        let Self { task, open, shared, .. } = self;
        let reader = reader();
        let fetches = reader.fetches();
        let (scan, pushdown) = open.get_or_insert_with(|| {
            let opened = node.open_table();
            // SAFETY: the table is the node's, and a node runs in its query's memory context.
            (Scan::new(opened.table.clone()), unsafe { Pushdown::new(task, opened) })
        });
        // SAFETY: it is null, or attached.
        pushdown.next_part = unsafe { shared.as_ref() }.map_or(ptr::null(), |shared| &shared.next_part);
        let is_backward = node.direction() == pg_sys::ScanDirection::BackwardScanDirection;
        let direction = if is_backward { Direction::Backward } else { Direction::Forward };
        let slot = loop {
            let Some(row) = scan.next(reader, direction, pushdown).or_raise() else { break ptr::null_mut() };
            // SAFETY: the conditions are the node's, and its parent is done with the last row.
            match unsafe { pushdown.emitter.emit(&row, pushdown.unchecked) } {
                Some(slot) => break slot,
                None => node.count_filtered(1),
            }
            check_interrupts();
        };
        if reader.fetches() != fetches {
            task.counts.add(Count::Fetched, (reader.fetches() - fetches) as usize);
        }
        slot
    }

    fn rescan(&mut self, node: ScanNode) {
        if let Some((scan, pushdown)) = &mut self.open {
            scan.rewind();
            pushdown.forget_parameters();
        }
        node.reset();
    }

    fn explain(&self, node: ScanNode, output: &Explain) {
        // SAFETY: the conditions are from the node's plan.
        unsafe { output.expressions(c"Pushed Filter", node.plan().custom_exprs) };
        if !self.task.joins.is_empty() {
            // SAFETY: the relation is open and has the column, whose name is a C string.
            let name = |number| unsafe {
                let name = pg_sys::get_attname((*node.relation()).rd_id, number, false);
                CStr::from_ptr(pg_sys::quote_identifier(name))
            };
            let names = Vec::from_iter(self.task.joins.iter().map(|(number, _)| name(*number).to_bytes()));
            output.text(c"Join Filter Keys", &CString::new(names.join(&b", "[..])).unwrap_or_default());
        }
        if self.task.is_row_by_row() {
            output.text(c"Pushdown", c"off while rows are hidden");
        } else if output.is_analyze() {
            self.task.counts.explain(output);
        }
    }
}

impl Parallel for TableScan {
    fn shared_bytes(&self) -> usize {
        let words: usize = self.hosted.iter().map(|keys| 1 + keys.words).sum();
        size_of::<Shared>() + words * size_of::<AtomicU64>()
    }

    /// The leader's sizes count, since a worker gets the plan's estimates rounded.
    unsafe fn attach(&mut self, memory: NonNull<c_void>, role: Attachment) {
        let (memory, is_leader) = (memory.cast::<Shared>(), role != Attachment::Worker);
        self.shared = memory.as_ptr();
        // SAFETY: the memory begins with room for a `Shared`, which is only atomics, and the filters follow.
        let (shared, mut next) = unsafe { (memory.as_ref(), memory.add(1).cast::<AtomicU64>()) };
        if is_leader {
            shared.next_part.store(0, Relaxed);
            shared.filters.store(self.hosted.len(), Relaxed);
        }
        assert_eq!(
            shared.filters.load(Relaxed),
            self.hosted.len(),
            "a worker has other join filters than its leader"
        );
        for keys in &self.hosted {
            // SAFETY: the leader made room for each filter's length and words, and writes the length first.
            unsafe {
                if is_leader {
                    next.as_ref().store(keys.words as u64, Relaxed);
                }
                let words = next.as_ref().load(Relaxed) as usize;
                keys.shared.set(Some(NonNull::slice_from_raw_parts(next.add(1), words)));
                next = next.add(1 + words);
            }
        }
    }

    fn detach(&mut self) {
        // SAFETY: it is null, or still attached.
        match unsafe { self.shared.as_ref() } {
            Some(shared) if process::is_parallel_worker() => self.task.counts.move_to(&shared.counts),
            Some(shared) => shared.counts.move_to(&self.task.counts),
            None => {}
        }
        self.hosted.iter().for_each(|keys| keys.shared.set(None));
        self.shared = ptr::null();
    }
}
