//! Gives a statement that reads a sequence the primary's value of that moment.
//!
//! Why it is exact. A sequence is outside snapshots, so the primary too shows its newest value at any version. Each
//! value was asked for after the statement began and took its version. A scan reads it from the sequence's page, and
//! one backend at a time asks and stores there, so an older answer never replaces a newer.

use std::{cell::RefCell, collections::HashMap, ffi::CStr, num::NonZero};

use pgrx::{
    PgRelation,
    pg_sys::{Datum, FunctionCallInfo, Oid, ffi::pg_guard_ffi_boundary},
    prelude::*,
};
use tailrace_model::SequenceValue;

use crate::{
    builtins::{self, Code},
    error::{OrRaise, raise},
    mirror, process,
    shared::reader,
    version,
};

/// `pg_sequence_last_value`, and from 18 on `pg_get_sequence_data`.
const LAST_VALUE: u32 = 4032;
const SEQUENCE_DATA: u32 = 6427;
const PG_SEQUENCE: Oid = Oid::from_u32(2224);
const SHARE: pg_sys::LOCKMODE = pg_sys::AccessShareLock as _;
const EXCLUSIVE: pg_sys::LOCKMODE = pg_sys::ExclusiveLock as _;

/// Asking for this many sequences one by one takes about as long as asking at once for all that a page of
/// `pg_sequence` lists.
const CALLS_PER_PAGE: usize = 8;

/// What a statement's calls have asked for.
#[derive(Default)]
struct Asked {
    /// The statement's start, and its version.
    since: (pg_sys::TimestampTz, u64),
    calls: usize,
    /// Each serves one call, so that a loop sees a sequence move.
    ahead: Option<HashMap<u32, SequenceValue>>,
}

thread_local! {
    static ASKED: RefCell<Asked> = RefCell::default();
}

static mut OWN_LAST_VALUE: Option<Code> = None;
static mut OWN_SEQUENCE_DATA: Option<Code> = None;

/// Replaces the built-in functions that read a sequence.
///
/// # Safety
/// Call it once, in the postmaster.
pub(crate) unsafe fn install() {
    // SAFETY: the postmaster has one thread, and no session yet.
    unsafe {
        OWN_LAST_VALUE = builtins::replace(LAST_VALUE, last_value);
        OWN_SEQUENCE_DATA = builtins::replace(SEQUENCE_DATA, sequence_data);
    }
}

/// Turns JIT off for a plan that calls a replaced function, since compiled code would call the original.
///
/// # Safety
/// `plan` is about to be started.
pub(crate) unsafe fn forbid_jit_if_read(plan: *mut pg_sys::PlannedStmt) {
    // SAFETY: the caller vouches for the plan.
    unsafe {
        if (*plan).jitFlags != 0 && calls_a_reader(plan) {
            (*plan).jitFlags = 0;
        }
    }
}

/// Stores the primary's value in each sequence of a range table, for the query's scans to find.
pub(crate) fn refresh_scanned<'a>(entries: impl Iterator<Item = &'a pg_sys::RangeTblEntry>) {
    let sequences = entries.filter(|entry| entry.relkind as u8 == pg_sys::RELKIND_SEQUENCE);
    sequences.for_each(|entry| refresh(entry.relid));
}

unsafe fn calls_a_reader(plan: *mut pg_sys::PlannedStmt) -> bool {
    // SAFETY: any plan can be printed.
    let text = unsafe { CStr::from_ptr(pg_sys::nodeToString(plan.cast())) }.to_string_lossy();
    [LAST_VALUE, SEQUENCE_DATA].iter().any(|function| text.contains(&format!("funcid {function} ")))
}

#[pg_guard]
unsafe extern "C-unwind" fn last_value(call: FunctionCallInfo) -> Datum {
    let rights = pg_sys::ACL_SELECT | pg_sys::ACL_USAGE;
    // SAFETY: the call goes on to the code that it was meant for, which raises the errors.
    let (here, sequence) = unsafe {
        let own = OWN_LAST_VALUE.expect("it was replaced");
        (pg_guard_ffi_boundary(|| own(call)), argument(call))
    };
    // SAFETY: it only reads the catalog.
    let access = unsafe { pg_sys::pg_class_aclcheck(sequence, pg_sys::GetUserId(), rights as _) };
    if access != pg_sys::AclResult::ACLCHECK_OK || process::is_agent() {
        return here;
    }
    let value = for_call(sequence);
    // SAFETY: a function may set its call's flag.
    unsafe { (*call).isnull = !value.is_called };
    value.last_value.into()
}

#[pg_guard]
unsafe extern "C-unwind" fn sequence_data(call: FunctionCallInfo) -> Datum {
    let [first, second] = [1, 2].map(|field| NonZero::new(field).expect("it is not zero"));
    // SAFETY: the call goes on to the code that it was meant for, which gives a row.
    let (here, mut row, sequence) = unsafe {
        let own = OWN_SEQUENCE_DATA.expect("it was replaced");
        let here = pg_guard_ffi_boundary(|| own(call));
        (here, PgHeapTuple::from_composite_datum(here), argument(call))
    };
    // The row has NULLs if the sequence may not be read.
    if process::is_agent() || matches!(row.get_by_index::<i64>(first), Ok(None)) {
        return here;
    }
    let value = for_call(sequence);
    let filled = row.set_by_index(first, value.last_value).and(row.set_by_index(second, value.is_called));
    filled.ok().and(row.into_composite_datum()).expect("the row has these fields")
}

unsafe fn argument(call: FunctionCallInfo) -> Oid {
    // SAFETY: both functions are strict, and take a `regclass`.
    Oid::from_u32(unsafe { pgrx::pg_getarg_datum_raw(call, 0) }.value() as u32)
}

/// Asks for that sequence alone, until the statement has made so many calls that asking for all costs no more.
fn for_call(sequence: Oid) -> SequenceValue {
    // SAFETY: the catalog is open while its size is taken.
    let pages = unsafe {
        let catalog = PgRelation::with_lock(PG_SEQUENCE, SHARE);
        pg_sys::RelationGetNumberOfBlocksInFork(catalog.as_ptr(), pg_sys::ForkNumber::MAIN_FORKNUM) as usize
    };
    let (since, mut asked) = ((process::statement_start(), version::last_used()), ASKED.take());
    if asked.since != since {
        asked = Asked { since, ..Asked::default() };
    }
    asked.calls += 1;
    if asked.ahead.is_none() && asked.calls > pages * CALLS_PER_PAGE {
        let all = reader().sequences(None).or_raise().unwrap_or_default();
        asked.ahead = Some(all.into_iter().map(|value| (value.oid, value)).collect());
    }
    let value = asked.ahead.as_mut().and_then(|ahead| ahead.remove(&sequence.to_u32()));
    ASKED.set(asked);
    value.unwrap_or_else(|| ask(sequence))
}

fn ask(sequence: Oid) -> SequenceValue {
    let mut values =
        reader().sequences(Some(sequence.to_u32())).or_raise().unwrap_or_else(|why| refuse(&why));
    values.pop().unwrap_or_else(|| refuse("this one is locked there, or gone"))
}

fn refresh(sequence: Oid) {
    if process::is_agent() || process::is_parallel_worker() {
        return;
    }
    // SAFETY: any address can be locked, and an error releases the lock. The statement has locked the relation.
    unsafe {
        pg_sys::LockDatabaseObject(PG_SEQUENCE, sequence, 0, EXCLUSIVE);
        mirror::set_sequence(&PgRelation::with_lock(sequence, SHARE), ask(sequence));
        pg_sys::UnlockDatabaseObject(PG_SEQUENCE, sequence, 0, EXCLUSIVE);
    }
}

fn refuse(why: &str) -> ! {
    let cause = format!("a node gets the values of sequences from the primary, and cannot now: {why}");
    raise(PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, cause, "Try again, or run it on the primary.")
}
