//! Binds a version of the replica to each of PostgreSQL's snapshots.
//!
//! A version is named here by the number of the [node snapshot](tailrace_shared::NodeSnapshot) that holds it, and
//! not by its `Version`. "Snapshot" alone means PostgreSQL's.
//!
//! Why that gives PostgreSQL's own isolation. PostgreSQL already decides which queries share a snapshot: a
//! statement with its stable functions, its cursor and its parallel workers. Clients never write here, so a
//! snapshot's command id is unused, and it starts as zero in every new snapshot. We put the version there. It
//! then goes wherever the snapshot is copied or sent. Under REPEATABLE READ every snapshot of a transaction
//! gets the first one's version. A new version is always the head, which only rises, so no session goes back.
//!
//! A version stays pinned while a snapshot with it lives. PostgreSQL's own counts tell that, so it holds through
//! nested queries, planning, cursors and caught errors.

use std::{
    cell::{Cell, RefCell},
    sync::atomic::Ordering,
    thread,
    time::Duration,
};

use pgrx::{PgSqlErrorCode, pg_sys};
use tailrace_model::MAX_BACKENDS;

use crate::{
    compat,
    error::{self, OrRaise},
    process, proxied, shared,
};

/// Marks a command id whose other bits are the low bits of a node snapshot's number.
const STAMP: u32 = 1 << 31;

thread_local! {
    /// The version that this transaction last used, or zero.
    static LAST_USED: Cell<u64> = const { Cell::new(0) };
    static HAS_PINNED: Cell<bool> = const { Cell::new(false) };
    /// The snapshots with a version that may still be in use. Each is registered once, so that it is not freed.
    static STAMPED: RefCell<Vec<pg_sys::Snapshot>> = const { RefCell::new(Vec::new()) };
}

/// Returns the number of the node snapshot that this snapshot reads. One that has none yet gets one.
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
        // SAFETY: the caller vouches for the snapshot.
        unsafe { track(snapshot) };
    }
    if process::is_parallel_worker() {
        LAST_USED.set(number);
    }
    number
}

/// The version of the running statement. Call it only from a function in a query.
pub(crate) fn of_statement() -> u64 {
    // SAFETY: such a function runs under the active snapshot.
    unsafe { of(pg_sys::GetActiveSnapshot()) }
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
    (LAST_USED.get() != 0 && has_one_version()).then(|| LAST_USED.get())
}

/// The version that this transaction last took, or zero.
pub(crate) fn last_used() -> u64 {
    LAST_USED.get()
}

fn has_one_version() -> bool {
    process::is_parallel_worker() || process::has_one_snapshot()
}

/// Keeps a snapshot with a version alive, so that `pin_head` can tell when it is no longer in use.
///
/// # Safety
/// The snapshot is valid, and not one of PostgreSQL's static ones.
unsafe fn track(snapshot: pg_sys::Snapshot) {
    if !has_one_version() && !STAMPED.with_borrow(|stamped| stamped.iter().rev().any(|&it| it == snapshot)) {
        // SAFETY: a snapshot is used in a transaction, which has its owner.
        unsafe { pg_sys::RegisterSnapshotOnOwner(snapshot, pg_sys::TopTransactionResourceOwner) };
        STAMPED.with_borrow_mut(|stamped| stamped.push(snapshot));
    }
}

/// Lets go of the tracked snapshots that meet the condition, and returns whether any is left.
fn untrack(is_done: impl Fn(&pg_sys::SnapshotData) -> bool) -> bool {
    STAMPED.with_borrow_mut(|stamped| {
        // SAFETY: its registration keeps each snapshot valid.
        for snapshot in stamped.extract_if(.., |snapshot| is_done(unsafe { &**snapshot })) {
            // SAFETY: `track` registered it with this owner, and it has left the list.
            unsafe { pg_sys::UnregisterSnapshotFromOwner(snapshot, pg_sys::TopTransactionResourceOwner) };
        }
        !stamped.is_empty()
    })
}

/// Takes the newest version, and keeps the agent from dropping it.
fn pin_head() -> u64 {
    let control = shared::reader().control();
    if !untrack(|snapshot| snapshot.active_count == 0 && snapshot.regd_count == 1) {
        control.unpin(backend());
    }
    // SAFETY: it reads this process's global.
    let number = control.pin_head(backend(), unsafe { pg_sys::MyProcPid });
    HAS_PINNED.set(true);
    // Grants and functions have no lock to wait on, and a version's rows must not be read under older ones.
    await_catalog();
    // SAFETY: PostgreSQL does this whenever it takes a lock, so callers expect it.
    unsafe { pg_sys::AcceptInvalidationMessages() };
    proxied::report_version(number);
    // Only now, or a query after a caught error would take the version without these steps.
    LAST_USED.set(number);
    number
}

/// Waits while the catalog may not be the head's. The agent has all its locks by then, so this is short.
pub(crate) fn await_catalog() {
    let control = shared::reader().control();
    while control.changing_catalog().load(Ordering::SeqCst) {
        thread::sleep(Duration::from_micros(100));
        shared::check_interrupts();
        control.check_heartbeat().or_raise();
    }
}

fn backend() -> usize {
    let number = compat::process_number();
    if number >= MAX_BACKENDS {
        let cause = format!("a node has room for {MAX_BACKENDS} processes");
        error::raise(PgSqlErrorCode::ERRCODE_TOO_MANY_CONNECTIONS, cause, "Lower max_connections.");
    }
    number
}

/// Unregisters the tracked snapshots. Call it before a commit; an abort does that by itself.
pub(crate) fn release_snapshots() {
    untrack(|_| true);
}

/// Unpins the transaction's versions, once it has committed or aborted.
pub(crate) fn end_transaction() {
    STAMPED.with_borrow_mut(Vec::clear);
    if (LAST_USED.replace(0) != 0) | HAS_PINNED.replace(false) {
        shared::reader().end_transaction(backend());
    }
}
