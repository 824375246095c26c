//! The glue between PostgreSQL's custom scan callbacks and a Rust type.
//!
//! To add a scan, implement [`CustomScan`], give it a static [`Methods`], and list that in `hooks::CUSTOM_SCANS`.
//! If the planner chooses it from paths, also implement [`FromPath`]. If workers share it, implement [`Parallel`].

mod emit;
mod explain;
mod node;

use std::{
    ffi::{CStr, c_int, c_void},
    ptr::{self, NonNull},
};

pub(crate) use emit::Emitter;
pub(crate) use explain::Explain;
pub(crate) use node::ScanNode;
use pgrx::{
    PgMemoryContexts, pg_guard,
    pg_sys::{self, CustomScanState, List, NodeTag},
};
use tailrace_shared::Table;

use crate::{expression::Restriction, nodes, table};

/// The state of a running plan node. It is dropped when the node ends or, after an error, with the query's memory.
pub(crate) trait CustomScan: Sized + 'static {
    fn methods() -> &'static Methods;

    /// Starts the node. It also runs for a plain EXPLAIN, so it should open no table. `flags` are `EXEC_FLAG_*`.
    fn begin(node: ScanNode, flags: c_int) -> Self;

    /// Returns the next row, already checked and projected. A null or empty slot ends the scan.
    fn next(&mut self, node: ScanNode) -> *mut pg_sys::TupleTableSlot;

    /// Goes back to the start. Parameters may have changed.
    fn rescan(&mut self, node: ScanNode);

    /// Releases what dropping does not, such as child nodes.
    fn end(self, _node: ScanNode) {}

    /// Adds the node's own lines to EXPLAIN.
    fn explain(&self, _node: ScanNode, _output: &Explain) {}
}

/// A scan that the planner chooses from the paths that [`Methods::new_path`] made.
pub(crate) trait FromPath: CustomScan {
    /// Completes the plan, which already has its methods, its target list and the path's flags.
    fn plan(chosen: &ChosenPath<'_>, plan: &mut pg_sys::CustomScan);
}

/// A scan whose work a query's processes divide through dynamic shared memory.
pub(crate) trait Parallel: CustomScan {
    /// How much shared memory it needs.
    fn shared_bytes(&self) -> usize;

    /// Starts to use the shared memory.
    ///
    /// # Safety
    /// The memory has the leader's [`Self::shared_bytes`], is aligned for words, and lasts until [`Self::detach`].
    unsafe fn attach(&mut self, shared: NonNull<c_void>, role: Attachment);

    /// Stops using the shared memory, which goes away next. It is also called if there was none.
    fn detach(&mut self);
}

/// Who attaches to a parallel scan's shared memory, and in which state that is.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Attachment {
    /// The memory is all zeros, and no worker has started.
    Leader,
    /// The scan is about to run again. The memory is as the last workers left it.
    LeaderAgain,
    /// The leader has attached.
    Worker,
}

/// The planner's arguments for turning a path into a plan. Its pointers are valid while it lives.
pub(crate) struct ChosenPath<'a> {
    pub(crate) root: *mut pg_sys::PlannerInfo,
    pub(crate) rel: *mut pg_sys::RelOptInfo,
    pub(crate) path: &'a pg_sys::CustomPath,
    /// The `RestrictInfo`s that the scan must enforce.
    pub(crate) restrictions: *mut List,
    /// The plans of the path's `custom_paths`.
    pub(crate) children: *mut List,
}

impl ChosenPath<'_> {
    /// The relation's place in the range table, or zero if it is a join or a later stage.
    pub(crate) fn relid(&self) -> pg_sys::Index {
        // SAFETY: the planner passed the relation.
        unsafe { (*self.rel).relid }
    }

    pub(crate) fn restrictions(&self) -> Vec<Restriction> {
        // SAFETY: the planner passed the list.
        unsafe { Restriction::list(self.restrictions) }
    }

    /// The scanned table, in the version that the query will read. The relation must be a table.
    pub(crate) fn table(&self) -> Option<Table> {
        // SAFETY: a base relation has its entry.
        table::for_planning(unsafe { (*self.entry()).relid })
    }

    /// The range table entry of the relation, which must be a base relation.
    pub(crate) fn entry(&self) -> *mut pg_sys::RangeTblEntry {
        // SAFETY: the array has a place for each `relid`.
        unsafe { *(*self.root).simple_rte_array.add(self.relid() as usize) }
    }
}

/// A scan's three tables of callbacks. PostgreSQL keeps pointers to them, so they live in a static.
pub(crate) struct Methods {
    path: pg_sys::CustomPathMethods,
    plan: pg_sys::CustomScanMethods,
    executor: pg_sys::CustomExecMethods,
}

// SAFETY: the only pointers to data are to the name, which is a constant.
unsafe impl Sync for Methods {}

impl Methods {
    /// The callbacks of `S`, under the name that EXPLAIN shows.
    pub(crate) const fn new<S: CustomScan>(name: &'static CStr) -> Self {
        let name = name.as_ptr();
        Self {
            path: pg_sys::CustomPathMethods {
                CustomName: name,
                PlanCustomPath: None,
                ReparameterizeCustomPathByChild: None,
            },
            plan: pg_sys::CustomScanMethods { CustomName: name, CreateCustomScanState: Some(create::<S>) },
            executor: pg_sys::CustomExecMethods {
                CustomName: name,
                BeginCustomScan: Some(begin::<S>),
                ExecCustomScan: Some(next::<S>),
                EndCustomScan: Some(end::<S>),
                ReScanCustomScan: Some(rescan::<S>),
                ExplainCustomScan: Some(explain::<S>),
                MarkPosCustomScan: None,
                RestrPosCustomScan: None,
                EstimateDSMCustomScan: None,
                InitializeDSMCustomScan: None,
                ReInitializeDSMCustomScan: None,
                InitializeWorkerCustomScan: None,
                ShutdownCustomScan: None,
            },
        }
    }

    pub(crate) const fn with_paths<S: FromPath>(mut self) -> Self {
        self.path.PlanCustomPath = Some(plan::<S>);
        self
    }

    pub(crate) const fn parallel<S: Parallel>(mut self) -> Self {
        self.executor.EstimateDSMCustomScan = Some(shared_bytes::<S>);
        self.executor.InitializeDSMCustomScan = Some(attach_leader::<S>);
        self.executor.ReInitializeDSMCustomScan = Some(attach_leader_again::<S>);
        self.executor.InitializeWorkerCustomScan = Some(attach_worker::<S>);
        self.executor.ShutdownCustomScan = Some(detach::<S>);
        self
    }

    /// Lets a parallel worker find the callbacks by their name.
    pub(crate) fn register(&'static self) {
        // SAFETY: the table is static.
        unsafe { pg_sys::RegisterCustomScanMethods(&self.plan) };
    }

    /// Makes a path with the rows, costs and order of `like`, in the planner's memory. `flags` are `CUSTOMPATH_*`.
    pub(crate) fn new_path<'a>(&'static self, like: pg_sys::Path, flags: u32) -> &'a mut pg_sys::CustomPath {
        // SAFETY: the tag is that type's.
        let custom = unsafe { nodes::make::<pg_sys::CustomPath>(NodeTag::T_CustomPath) };
        custom.path = pg_sys::Path { type_: NodeTag::T_CustomPath, pathtype: NodeTag::T_CustomScan, ..like };
        custom.flags = flags;
        custom.methods = &self.path;
        custom
    }

    pub(crate) fn made_path(&'static self, path: &pg_sys::CustomPath) -> bool {
        ptr::eq(path.methods, &self.path)
    }

    /// Makes an empty plan node, in the planner's memory.
    pub(crate) fn new_plan<'a>(&'static self, flags: u32) -> &'a mut pg_sys::CustomScan {
        // SAFETY: the tag is that type's.
        let plan = unsafe { nodes::make::<pg_sys::CustomScan>(NodeTag::T_CustomScan) };
        plan.flags = flags;
        self.assign_to(plan);
        plan
    }

    pub(crate) fn assign_to(&'static self, plan: &mut pg_sys::CustomScan) {
        plan.methods = &self.plan;
    }
}

/// What PostgreSQL takes for a `CustomScanState`.
#[repr(C)]
struct State<S> {
    base: CustomScanState,
    /// Set from the node's begin until its end.
    scan: Option<S>,
}

/// The scan in a node of a running query, if it is an `S`. It lasts until that node ends.
///
/// # Safety
/// `node` is null or has been started, and none of its callbacks is running.
pub(crate) unsafe fn downcast<S: CustomScan>(node: *mut pg_sys::PlanState) -> Option<*mut S> {
    // SAFETY: the caller vouches for the node.
    let custom = unsafe { nodes::downcast::<CustomScanState>(node.cast(), NodeTag::T_CustomScanState) }?;
    // SAFETY: only `create::<S>` makes a node with these methods.
    ptr::eq(custom.methods, &S::methods().executor)
        .then(|| ptr::from_mut(unsafe { parts::<S>(node.cast()) }.0))
}

/// # Safety
/// `create::<S>` made the node, it has been started, and nothing else borrows its scan.
#[inline]
unsafe fn parts<'a, S>(node: *mut CustomScanState) -> (&'a mut S, ScanNode) {
    // SAFETY: the caller vouches for the node. Only the scan is borrowed, since PostgreSQL changes the rest.
    let (scan, node) = unsafe { (&mut (*node.cast::<State<S>>()).scan, ScanNode::new(node)) };
    (scan.as_mut().expect("PostgreSQL uses a node only between its begin and its end"), node)
}

#[pg_guard]
unsafe extern "C-unwind" fn plan<S: FromPath>(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    path: *mut pg_sys::CustomPath,
    targets: *mut List,
    restrictions: *mut List,
    children: *mut List,
) -> *mut pg_sys::Plan {
    // SAFETY: the planner passes the path that it chose.
    let path = unsafe { &*path };
    let plan = S::methods().new_plan(path.flags);
    plan.scan.plan.targetlist = targets;
    S::plan(&ChosenPath { root, rel, path, restrictions, children }, plan);
    ptr::from_mut(plan).cast()
}

#[pg_guard]
unsafe extern "C-unwind" fn create<S: CustomScan>(_plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    let mut base = CustomScanState { methods: &S::methods().executor, ..Default::default() };
    base.ss.ps.type_ = NodeTag::T_CustomScanState;
    PgMemoryContexts::CurrentMemoryContext.leak_and_drop_on_delete(State::<S> { base, scan: None }).cast()
}

#[pg_guard]
unsafe extern "C-unwind" fn begin<S: CustomScan>(
    node: *mut CustomScanState,
    _query: *mut pg_sys::EState,
    flags: c_int,
) {
    // SAFETY: PostgreSQL has set up its part of the node.
    let scan = S::begin(unsafe { ScanNode::new(node) }, flags);
    // SAFETY: `create::<S>` made the node.
    unsafe { (*node.cast::<State<S>>()).scan = Some(scan) };
}

#[pg_guard]
unsafe extern "C-unwind" fn next<S: CustomScan>(node: *mut CustomScanState) -> *mut pg_sys::TupleTableSlot {
    // SAFETY: PostgreSQL passes a started node of `S`.
    let (scan, node) = unsafe { parts::<S>(node) };
    scan.next(node)
}

#[pg_guard]
unsafe extern "C-unwind" fn rescan<S: CustomScan>(node: *mut CustomScanState) {
    // SAFETY: PostgreSQL passes a started node of `S`.
    let (scan, node) = unsafe { parts::<S>(node) };
    scan.rescan(node);
}

#[pg_guard]
unsafe extern "C-unwind" fn end<S: CustomScan>(node: *mut CustomScanState) {
    // SAFETY: PostgreSQL passes a started node of `S`.
    let (scan, node) = unsafe { ((*node.cast::<State<S>>()).scan.take(), ScanNode::new(node)) };
    if let Some(scan) = scan {
        scan.end(node);
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn explain<S: CustomScan>(
    node: *mut CustomScanState,
    ancestors: *mut List,
    output: *mut pg_sys::ExplainState,
) {
    // SAFETY: PostgreSQL passes a started node of `S`, and is explaining it.
    let ((scan, node), output) = unsafe { (parts::<S>(node), Explain::new(node.cast(), ancestors, output)) };
    scan.explain(node, &output);
}

#[pg_guard]
unsafe extern "C-unwind" fn shared_bytes<S: Parallel>(
    node: *mut CustomScanState,
    _context: *mut pg_sys::ParallelContext,
) -> usize {
    // SAFETY: PostgreSQL passes a started node of `S`.
    unsafe { parts::<S>(node) }.0.shared_bytes()
}

#[pg_guard]
unsafe extern "C-unwind" fn attach_leader<S: Parallel>(
    node: *mut CustomScanState,
    _context: *mut pg_sys::ParallelContext,
    shared: *mut c_void,
) {
    // SAFETY: PostgreSQL passes a started node of `S`, and as much memory as `shared_bytes` asked for.
    unsafe {
        let scan = parts::<S>(node).0;
        shared.cast::<u8>().write_bytes(0, scan.shared_bytes());
        scan.attach(NonNull::new_unchecked(shared), Attachment::Leader);
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn attach_leader_again<S: Parallel>(
    node: *mut CustomScanState,
    _context: *mut pg_sys::ParallelContext,
    shared: *mut c_void,
) {
    // SAFETY: PostgreSQL passes a started node of `S`, and the memory that `attach_leader` got.
    unsafe { parts::<S>(node).0.attach(NonNull::new_unchecked(shared), Attachment::LeaderAgain) };
}

#[pg_guard]
unsafe extern "C-unwind" fn attach_worker<S: Parallel>(
    node: *mut CustomScanState,
    _contents: *mut pg_sys::shm_toc,
    shared: *mut c_void,
) {
    // SAFETY: PostgreSQL passes a started node of `S`, and the memory that the leader's `attach_leader` got.
    unsafe { parts::<S>(node).0.attach(NonNull::new_unchecked(shared), Attachment::Worker) };
}

#[pg_guard]
unsafe extern "C-unwind" fn detach<S: Parallel>(node: *mut CustomScanState) {
    // SAFETY: PostgreSQL passes a started node of `S`.
    unsafe { parts::<S>(node) }.0.detach();
}
