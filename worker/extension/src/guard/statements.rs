//! Statements that PostgreSQL allows a read-only transaction, and a node does not.

use std::{
    ffi::{CStr, CString},
    ptr::null,
};

use pgrx::{
    pg_sys::{NodeTag, TransactionStmtKind, VariableSetKind},
    prelude::*,
};
use tailrace_model::mirror::HAS_LARGE_OBJECTS;

use super::{
    Refusal, raise,
    settings::{READ_WRITE, SERIALIZABLE, SERIALIZABLE_HINT},
};
use crate::{nodes, process::is_agent, proof, unfollowed};

/// `pg_largeobject` and `pg_largeobject_metadata`.
const LARGE_OBJECT_CATALOGS: [u32; 2] = [2613, 2995];

static mut PRIMARY_HAS_LARGE_OBJECTS: bool = false;

pub(super) fn define_settings() {
    let name = CString::new(HAS_LARGE_OBJECTS).expect("a setting's name has no zero byte");
    // SAFETY: PostgreSQL copies the name, and the rest is static.
    unsafe {
        pg_sys::DefineCustomBoolVariable(
            name.as_ptr(),
            c"Whether the primary has large objects, which this node lacks.".as_ptr(),
            null(),
            &raw mut PRIMARY_HAS_LARGE_OBJECTS,
            false,
            pg_sys::GucContext::PGC_SIGHUP,
            0,
            None,
            None,
            None,
        );
    }
}

/// Refuses a client's utility statement that a standby would refuse.
///
/// # Safety
/// `statement` is a parsed utility statement.
pub(crate) unsafe fn check_utility(statement: *mut pg_sys::Node) {
    // SAFETY: the statement is a node, and each arm reads it as what its tag says.
    let writes = unsafe {
        match (*statement).type_ {
            NodeTag::T_AlterSystemStmt
            | NodeTag::T_ClusterStmt
            | NodeTag::T_ListenStmt
            | NodeTag::T_NotifyStmt
            | NodeTag::T_ReindexStmt
            | NodeTag::T_VacuumStmt => true,
            NodeTag::T_LockStmt => {
                (*statement.cast::<pg_sys::LockStmt>()).mode > pg_sys::RowExclusiveLock as _
            }
            NodeTag::T_TransactionStmt => matches!(
                (*statement.cast::<pg_sys::TransactionStmt>()).kind,
                TransactionStmtKind::TRANS_STMT_PREPARE
                    | TransactionStmtKind::TRANS_STMT_COMMIT_PREPARED
                    | TransactionStmtKind::TRANS_STMT_ROLLBACK_PREPARED
            ),
            NodeTag::T_CopyStmt if !(*statement.cast::<pg_sys::CopyStmt>()).filename.is_null() => {
                return Refusal::ServerAccess.raise("COPY with a file or a program");
            }
            NodeTag::T_CopyStmt => return proof::check_copy(&*statement.cast()),
            NodeTag::T_VariableShowStmt => return proof::check_show(&*statement.cast()),
            NodeTag::T_LoadStmt => return Refusal::ServerAccess.raise("LOAD"),
            NodeTag::T_VariableSetStmt => return check_set(&*statement.cast()),
            _ => false,
        }
    };
    if writes {
        // SAFETY: every statement has a command tag, whose name is a constant.
        let name = unsafe { CStr::from_ptr(pg_sys::GetCommandTagName(pg_sys::CreateCommandTag(statement))) };
        Refusal::Write.raise(&name.to_string_lossy());
    }
}

/// Refuses the two forms of `SET` that no setting's check hook sees.
unsafe fn check_set(set: &pg_sys::VariableSetStmt) {
    let names = |name: &[u8]| {
        // SAFETY: the name is a C string, unless it is null.
        !set.name.is_null() && unsafe { CStr::from_ptr(set.name) }.to_bytes().eq_ignore_ascii_case(name)
    };
    match set.kind {
        VariableSetKind::VAR_SET_MULTI if names(b"TRANSACTION SNAPSHOT") => raise(
            PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED,
            "cannot import a snapshot on a Tailrace node",
            "Read in one session, in a REPEATABLE READ transaction.",
        ),
        VariableSetKind::VAR_RESET | VariableSetKind::VAR_SET_DEFAULT if names(b"transaction_read_only") => {
            raise(
                PgSqlErrorCode::ERRCODE_READ_ONLY_SQL_TRANSACTION,
                READ_WRITE.to_string_lossy(),
                "Write on the primary.",
            )
        }
        _ => {}
    }
}

/// Refuses a serializable transaction, and relations that a node cannot show as the primary does.
///
/// # Safety
/// The list holds range table entries.
pub(crate) unsafe fn check_range_table(range_table: *mut pg_sys::List) {
    // SAFETY: it reads this process's globals.
    let (level, has_large_objects) = unsafe { (pg_sys::XactIsoLevel, PRIMARY_HAS_LARGE_OBJECTS) };
    // `default_transaction_isolation` sets the level without asking its check hook.
    if level == pg_sys::XACT_SERIALIZABLE as i32 && !is_agent() {
        let (message, hint) = (SERIALIZABLE.to_string_lossy(), SERIALIZABLE_HINT.to_string_lossy());
        raise(PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, message, &hint);
    }
    // SAFETY: the caller vouches for the list.
    let relations = || unsafe { nodes::refs::<pg_sys::RangeTblEntry>(range_table) }.map(|entry| entry.relid);
    relations().for_each(unfollowed::check_relation);
    if has_large_objects && relations().any(|id| LARGE_OBJECT_CATALOGS.contains(&id.to_u32())) {
        Refusal::LargeObjects.raise("a query on the catalogs of large objects");
    }
}
