//! Binds a version of the replica to each of PostgreSQL's snapshots.
//!
//! Why that gives PostgreSQL's own isolation. PostgreSQL already decides which queries share a snapshot: a
//! statement with its stable functions, its cursor and its parallel workers. Clients never write here, so a
//! snapshot's command id is unused, and it starts as zero in every new snapshot. We put the version there. It
//! then goes wherever the snapshot is copied or sent. Under REPEATABLE READ every snapshot of a transaction
//! gets the first one's version. A new version is always the head, which only rises, so no session goes back.

use std::{cell::Cell, ffi::c_int, sync::atomic::Ordering, thread, time::Duration};

use pgrx::{PgSqlErrorCode, pg_guard, pg_sys};
use tailrace_model::MAX_BACKENDS;
use tailrace_store::StoreError;

use crate::{
    compat, guard, nodes, proxied, pushdown,
    shared::{self, OrRaise},
    table,
};

/// Marks a command id whose other bits are the low bits of a version's number.
const STAMP: u32 = 1 << 31;

thread_local! {
    /// The version that this transaction last used, or zero.
    static LAST_USED: Cell<u64> = const { Cell::new(0) };
    /// Too high after a caught error, which only keeps versions for longer.
    static OPEN_QUERIES: Cell<usize> = const { Cell::new(0) };
}

static mut NEXT_START: pg_sys::ExecutorStart_hook_type = None;
static mut NEXT_END: pg_sys::ExecutorEnd_hook_type = None;

pub(crate) fn install() {
    // SAFETY: the postmaster has one thread, and the callbacks stay loaded.
    unsafe {
        NEXT_START = pg_sys::ExecutorStart_hook;
        pg_sys::ExecutorStart_hook = Some(executor_start);
        NEXT_END = pg_sys::ExecutorEnd_hook;
        pg_sys::ExecutorEnd_hook = Some(executor_end);
        pg_sys::RegisterXactCallback(Some(transaction_event), std::ptr::null_mut());
    }
}

/// The number of the snapshot's version. A snapshot that has none yet gets one.
///
/// # Safety
/// `snapshot` is null or valid.
pub(crate) unsafe fn of(snapshot: pg_sys::Snapshot) -> u64 {
    // SAFETY: the caller vouches for the snapshot.
    let number = unsafe { if_decided(snapshot) }.unwrap_or_else(pin_head);
    // PostgreSQL's static snapshots are reused, so they must not be marked.
    // SAFETY: the caller vouches for the snapshot.
    if let Some(snapshot) = unsafe { snapshot.as_mut() }.filter(|snapshot| snapshot.copied) {
        snapshot.curcid = number as u32 | STAMP;
    }
    if is_parallel_worker() {
        LAST_USED.set(number);
    }
    number
}

/// The version that [`of`] would give, unless it would take the head.
///
/// # Safety
/// `snapshot` is null or valid.
pub(crate) unsafe fn if_decided(snapshot: pg_sys::Snapshot) -> Option<u64> {
    // SAFETY: the caller vouches for the snapshot.
    let stamp = unsafe { snapshot.as_ref() }.map(|snapshot| snapshot.curcid);
    if let Some(stamp) = stamp.filter(|stamp| stamp & STAMP != 0) {
        let head = shared::reader().control().head();
        return Some(head - u64::from((head as u32).wrapping_sub(stamp) & !STAMP));
    }
    // SAFETY: it reads this process's global.
    let repeatable = unsafe { pg_sys::XactIsoLevel } >= pg_sys::XACT_REPEATABLE_READ as c_int;
    (LAST_USED.get() != 0 && (repeatable || is_parallel_worker())).then(|| LAST_USED.get())
}

fn pin_head() -> u64 {
    let control = shared::reader().control();
    if OPEN_QUERIES.get() == 0 {
        control.unpin(backend());
    }
    // SAFETY: it reads this process's global.
    LAST_USED.set(control.pin_head(backend(), unsafe { pg_sys::MyProcPid }));
    // Grants and functions have no lock to wait on, and a version's rows must not be read under older ones.
    await_catalog();
    // SAFETY: PostgreSQL does this whenever it takes a lock, so callers expect it.
    unsafe { pg_sys::AcceptInvalidationMessages() };
    proxied::report_version(LAST_USED.get());
    LAST_USED.get()
}

/// Waits while the catalog may not be the head's. The agent has all its locks by then, so this is short.
pub(crate) fn await_catalog() {
    let control = shared::reader().control();
    while control.changing_catalog().load(Ordering::SeqCst) {
        thread::sleep(Duration::from_micros(100));
        shared::check_interrupts();
        control.check_heartbeat().map_err(StoreError::from).or_raise();
    }
}

fn is_parallel_worker() -> bool {
    // SAFETY: it reads this process's global.
    unsafe { pg_sys::ParallelWorkerNumber >= 0 }
}

fn backend() -> usize {
    let number = compat::process_number();
    if number >= MAX_BACKENDS {
        let cause = format!("a node has room for {MAX_BACKENDS} processes");
        shared::raise(PgSqlErrorCode::ERRCODE_TOO_MANY_CONNECTIONS, cause, "Lower max_connections.");
    }
    number
}

#[pg_guard]
unsafe extern "C-unwind" fn executor_start(query: *mut pg_sys::QueryDesc, flags: c_int) {
    // SAFETY: the query is PostgreSQL's, has its plan and its snapshot, and goes on unchanged.
    unsafe {
        // Now, and not at the first scan: the snapshot may be copied or sent before that.
        if !guard::is_agent() {
            let entries = nodes::items::<pg_sys::RangeTblEntry>((*(*query).plannedstmt).rtable);
            table::await_copies((*query).snapshot, entries.map(|entry| (*entry).relid));
            of((*query).snapshot);
        }
        OPEN_QUERIES.set(OPEN_QUERIES.get() + 1);
        match NEXT_START {
            Some(next) => pg_sys::ffi::pg_guard_ffi_boundary(|| next(query, flags)),
            None => pg_sys::standard_ExecutorStart(query, flags),
        }
        pushdown::connect_joins(query);
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn executor_end(query: *mut pg_sys::QueryDesc) {
    // SAFETY: the query is PostgreSQL's, and goes on unchanged.
    unsafe {
        match NEXT_END {
            Some(next) => pg_sys::ffi::pg_guard_ffi_boundary(|| next(query)),
            None => pg_sys::standard_ExecutorEnd(query),
        }
    }
    OPEN_QUERIES.set(OPEN_QUERIES.get().saturating_sub(1));
}

#[pg_guard]
unsafe extern "C-unwind" fn transaction_event(
    event: pg_sys::XactEvent::Type,
    _argument: *mut std::ffi::c_void,
) {
    use pg_sys::XactEvent::{
        XACT_EVENT_ABORT, XACT_EVENT_COMMIT, XACT_EVENT_PARALLEL_ABORT, XACT_EVENT_PARALLEL_COMMIT,
    };
    if [XACT_EVENT_COMMIT, XACT_EVENT_ABORT, XACT_EVENT_PARALLEL_COMMIT, XACT_EVENT_PARALLEL_ABORT]
        .contains(&event)
    {
        OPEN_QUERIES.set(0);
        if LAST_USED.replace(0) != 0 {
            shared::reader().end_transaction(backend());
        }
    }
}
