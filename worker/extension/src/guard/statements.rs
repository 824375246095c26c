//! Statements that PostgreSQL allows a read-only transaction, and a node does not.

use std::{
    ffi::{CStr, CString, c_char},
    ptr::null,
};

use pgrx::{
    pg_sys::{NodeTag, TransactionStmtKind, VariableSetKind, ffi::pg_guard_ffi_boundary},
    prelude::*,
};
use tailrace_model::mirror::HAS_LARGE_OBJECTS;

use super::{
    Refusal, is_agent, raise,
    settings::{READ_WRITE, SERIALIZABLE, SERIALIZABLE_HINT},
};
use crate::{nodes, proxied, unfollowed};

/// `pg_largeobject` and `pg_largeobject_metadata`.
const LARGE_OBJECT_CATALOGS: [u32; 2] = [2613, 2995];

// pgrx's wrapper of it has another type than a hook.
unsafe extern "C-unwind" {
    fn standard_ProcessUtility(
        statement: *mut pg_sys::PlannedStmt,
        text: *const c_char,
        read_only_tree: bool,
        context: pg_sys::ProcessUtilityContext::Type,
        parameters: pg_sys::ParamListInfo,
        environment: *mut pg_sys::QueryEnvironment,
        destination: *mut pg_sys::DestReceiver,
        completion: *mut pg_sys::QueryCompletion,
    );
}

static mut PRIMARY_HAS_LARGE_OBJECTS: bool = false;
static mut NEXT_UTILITY: pg_sys::ProcessUtility_hook_type = None;
static mut NEXT_PERMISSIONS: pg_sys::ExecutorCheckPerms_hook_type = None;

pub(super) unsafe fn install() {
    let name = CString::new(HAS_LARGE_OBJECTS).expect("a setting's name has no zero byte");
    // SAFETY: the caller is the only thread, and PostgreSQL copies the name.
    unsafe {
        NEXT_UTILITY = pg_sys::ProcessUtility_hook;
        pg_sys::ProcessUtility_hook = Some(utility);
        NEXT_PERMISSIONS = pg_sys::ExecutorCheckPerms_hook;
        pg_sys::ExecutorCheckPerms_hook = Some(permissions);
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

#[pg_guard]
#[allow(clippy::too_many_arguments, reason = "PostgreSQL's signature")]
unsafe extern "C-unwind" fn utility(
    statement: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    read_only_tree: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    destination: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    // SAFETY: the arguments are PostgreSQL's, and go on unchanged.
    unsafe {
        if !is_agent() {
            check_utility((*statement).utilityStmt);
        }
        let next = NEXT_UTILITY.unwrap_or(standard_ProcessUtility);
        pg_guard_ffi_boundary(|| {
            next(statement, text, read_only_tree, context, parameters, environment, destination, completion)
        });
    }
}

unsafe fn check_utility(statement: *mut pg_sys::Node) {
    // SAFETY: a node's tag says what it is.
    unsafe {
        let writes = match (*statement).type_ {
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
            NodeTag::T_CopyStmt => return proxied::check_copy(&*statement.cast()),
            NodeTag::T_VariableShowStmt => return proxied::check_show(&*statement.cast()),
            NodeTag::T_LoadStmt => return Refusal::ServerAccess.raise("LOAD"),
            NodeTag::T_VariableSetStmt => return check_set(&*statement.cast()),
            _ => false,
        };
        if writes {
            let name = CStr::from_ptr(pg_sys::GetCommandTagName(pg_sys::CreateCommandTag(statement)));
            Refusal::Write.raise(&name.to_string_lossy());
        }
    }
}

/// The two forms of `SET` that no setting's check hook sees.
unsafe fn check_set(set: &pg_sys::VariableSetStmt) {
    // SAFETY: the name is a C string, or null for `RESET ALL`.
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

#[cfg(any(feature = "pg14", feature = "pg15"))]
#[pg_guard]
unsafe extern "C-unwind" fn permissions(range_table: *mut pg_sys::List, report: bool) -> bool {
    // SAFETY: the arguments are PostgreSQL's, and go on unchanged.
    unsafe {
        check_reading(range_table);
        NEXT_PERMISSIONS.is_none_or(|next| pg_guard_ffi_boundary(|| next(range_table, report)))
    }
}

#[cfg(not(any(feature = "pg14", feature = "pg15")))]
#[pg_guard]
unsafe extern "C-unwind" fn permissions(
    range_table: *mut pg_sys::List,
    needed: *mut pg_sys::List,
    report: bool,
) -> bool {
    // SAFETY: the arguments are PostgreSQL's, and go on unchanged.
    unsafe {
        check_reading(range_table);
        NEXT_PERMISSIONS.is_none_or(|next| pg_guard_ffi_boundary(|| next(range_table, needed, report)))
    }
}

/// Runs before every query and every `COPY`.
unsafe fn check_reading(range_table: *mut pg_sys::List) {
    // SAFETY: the list is PostgreSQL's, of range table entries.
    unsafe {
        // `default_transaction_isolation` sets the level without asking its check hook.
        if pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32 && !is_agent() {
            let (message, hint) = (SERIALIZABLE.to_string_lossy(), SERIALIZABLE_HINT.to_string_lossy());
            raise(PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, message, &hint);
        }
        nodes::items::<pg_sys::RangeTblEntry>(range_table)
            .for_each(|entry| unfollowed::check_relation((*entry).relid));
        let mut entries = nodes::items::<pg_sys::RangeTblEntry>(range_table);
        if PRIMARY_HAS_LARGE_OBJECTS
            && entries.any(|entry| LARGE_OBJECT_CATALOGS.contains(&(*entry).relid.to_u32()))
        {
            Refusal::LargeObjects.raise("a query on the catalogs of large objects");
        }
    }
}
