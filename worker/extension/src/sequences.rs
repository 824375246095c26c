//! Gives a statement that reads a sequence the primary's value of that moment.
//!
//! Why it is exact. A sequence is outside snapshots, so the primary too shows its newest value at any version. One
//! backend at a time asks and stores the answer, so no statement meets a value from before it began.

use std::{
    collections::HashMap,
    ffi::{c_int, c_void},
    iter::from_fn,
    ptr::null_mut,
};

use pgrx::{
    PgRelation,
    pg_sys::{ObjectAccessType, Oid, ffi::pg_guard_ffi_boundary},
    prelude::*,
};

use crate::{
    guard, mirror, nodes,
    shared::{OrRaise, raise, reader},
};

/// `pg_sequence_last_value`, and from 18 on `pg_get_sequence_data`.
const READING_FUNCTIONS: [u32; 2] = [4032, 6427];
const PG_SEQUENCE: Oid = Oid::from_u32(2224);
const SHARE: pg_sys::LOCKMODE = pg_sys::AccessShareLock as _;
const EXCLUSIVE: pg_sys::LOCKMODE = pg_sys::ExclusiveLock as _;

static mut NEXT_START: pg_sys::ExecutorStart_hook_type = None;
static mut NEXT_ACCESS: pg_sys::object_access_hook_type = None;

pub(crate) fn install() {
    // SAFETY: the postmaster has one thread, and no session yet.
    unsafe {
        NEXT_START = pg_sys::ExecutorStart_hook;
        pg_sys::ExecutorStart_hook = Some(executor_start);
        NEXT_ACCESS = pg_sys::object_access_hook;
        pg_sys::object_access_hook = Some(object_access);
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn executor_start(query: *mut pg_sys::QueryDesc, flags: c_int) {
    // SAFETY: the query is PostgreSQL's, has its plan, and goes on unchanged.
    let entries = unsafe {
        match NEXT_START {
            Some(next) => pg_guard_ffi_boundary(|| next(query, flags)),
            None => pg_sys::standard_ExecutorStart(query, flags),
        }
        nodes::items::<pg_sys::RangeTblEntry>((*(*query).plannedstmt).rtable).map(|entry| &*entry)
    };
    // The privileges have been checked by now.
    if flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0 {
        let sequences = entries.filter(|entry| entry.relkind as u8 == pg_sys::RELKIND_SEQUENCE);
        sequences.for_each(|entry| refresh(Some(entry.relid)));
    }
}

/// It sees a function before any argument is known.
#[pg_guard]
unsafe extern "C-unwind" fn object_access(
    access: ObjectAccessType::Type,
    class: Oid,
    object: Oid,
    part: c_int,
    argument: *mut c_void,
) {
    if access == ObjectAccessType::OAT_FUNCTION_EXECUTE && READING_FUNCTIONS.contains(&object.to_u32()) {
        refresh(None);
    }
    // SAFETY: the arguments are PostgreSQL's, and go on unchanged.
    unsafe {
        if let Some(next) = NEXT_ACCESS {
            pg_guard_ffi_boundary(|| next(access, class, object, part, argument));
        }
    }
}

fn refresh(only: Option<Oid>) {
    // SAFETY: it reads this process's global.
    if guard::is_agent() || unsafe { pg_sys::ParallelWorkerNumber >= 0 } {
        return;
    }
    let wanted = only.map_or_else(all_sequences, |oid| vec![oid]);
    if wanted.is_empty() {
        return;
    }
    // SAFETY: any address can be locked, and an error releases the lock.
    unsafe { pg_sys::LockDatabaseObject(PG_SEQUENCE, Oid::INVALID, 0, EXCLUSIVE) };
    let values = reader().sequences(only.map(Oid::to_u32)).or_raise().unwrap_or_else(|why| refuse(&why));
    let values: HashMap<_, _> = values.into_iter().map(|value| (value.oid, value)).collect();
    for oid in wanted {
        // SAFETY: the result is null for a sequence that was dropped meanwhile.
        let sequence = unsafe { pg_sys::try_relation_open(oid, SHARE) };
        if sequence.is_null() {
            continue;
        }
        let Some(&value) = values.get(&oid.to_u32()) else { refuse("one is locked there, or gone") };
        // SAFETY: it is open, and is closed once, after its last use.
        unsafe {
            mirror::set_sequence(&PgRelation::from_pg(sequence), value);
            pg_sys::relation_close(sequence, SHARE);
        }
    }
    // SAFETY: this backend holds the lock.
    unsafe { pg_sys::UnlockDatabaseObject(PG_SEQUENCE, Oid::INVALID, 0, EXCLUSIVE) };
}

fn all_sequences() -> Vec<Oid> {
    // SAFETY: the catalog is open during the scan, and each of its rows begins with the sequence's OID.
    unsafe {
        let catalog = PgRelation::with_lock(PG_SEQUENCE, SHARE);
        let scan =
            pg_sys::systable_beginscan(catalog.as_ptr(), Oid::INVALID, false, null_mut(), 0, null_mut());
        let rows = from_fn(|| Some(pg_sys::systable_getnext(scan)).filter(|row| !row.is_null()));
        let all = rows.map(|row| *pg_sys::heap_tuple_get_struct::<Oid>(row)).collect();
        pg_sys::systable_endscan(scan);
        all
    }
}

fn refuse(why: &str) -> ! {
    let cause = format!("a node gets the values of sequences from the primary, and cannot now: {why}");
    raise(PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, cause, "Try again, or run it on the primary.")
}
