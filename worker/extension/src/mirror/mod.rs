//! What the agent cannot do in SQL when it writes the primary's catalog rows. `sql/mirroring.sql` declares
//! these functions.

mod acl;
mod files;
mod signals;
mod statistics;

pub(crate) use files::set_sequence;
use pgrx::prelude::*;

use crate::{compat, process};

fn require_agent() {
    if !process::is_agent() {
        ereport!(
            ERROR,
            PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE,
            "only Tailrace's agent can change a node's catalog"
        );
    }
}

/// Unlike `LOCK`, this takes any kind of relation, and one whose rows this transaction has deleted.
#[pg_extern]
fn mirror_lock(relation: pg_sys::Oid) {
    require_agent();
    // SAFETY: any OID can be locked.
    unsafe { pg_sys::LockRelationOid(relation, pg_sys::AccessExclusiveLock as _) }
}

/// Cancels a session's transaction as a standby does when it blocks replay, with SQLSTATE 40001.
#[pg_extern]
fn mirror_evict(pid: i32) {
    require_agent();
    // SAFETY: PostgreSQL signals only a process that it finds among its own.
    unsafe {
        pg_sys::SendProcSignal(
            pid,
            pg_sys::ProcSignalReason::PROCSIG_RECOVERY_CONFLICT_LOCK,
            compat::NO_BACKEND,
        );
    }
}

/// At commit, has every session describe a relation again. Zero stands for all, and takes the plans too.
#[pg_extern]
fn mirror_invalidate(relation: pg_sys::Oid) {
    require_agent();
    // SAFETY: a function always runs in a transaction.
    unsafe {
        if relation == pg_sys::InvalidOid {
            pg_sys::CacheInvalidateRelcacheAll();
        } else {
            pg_sys::CacheInvalidateRelcacheByRelid(relation);
        }
    }
}

/// At commit, has every session plan its statements again. PostgreSQL does not track which plans use a
/// foreign-data wrapper, so news of that small catalog drops them all, and hardly anything else.
#[pg_extern]
fn mirror_replan() {
    require_agent();
    // SAFETY: a function always runs in a transaction.
    unsafe { pg_sys::CacheInvalidateCatalog(pg_sys::ForeignDataWrapperRelationId) }
}
