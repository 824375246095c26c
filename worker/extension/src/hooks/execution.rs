//! The hooks around running a statement.

use std::ffi::{c_char, c_int, c_void};

use pgrx::{
    pg_guard,
    pg_sys::{self, List, QueryDesc, ScanDirection, XactEvent, ffi::pg_guard_ffi_boundary},
};

use crate::{caught, guard, nodes, process, proxied, pushdown, sequences, table, version};

#[pg_guard]
pub(super) unsafe extern "C-unwind" fn executor_start(query: *mut QueryDesc, flags: c_int) {
    // SAFETY: PostgreSQL passes a query with its plan and its snapshot. The later steps get it once it has started.
    unsafe {
        let (plan, snapshot) = ((*query).plannedstmt, (*query).snapshot);
        let relations = || nodes::refs::<pg_sys::RangeTblEntry>((*plan).rtable);
        sequences::forbid_jit_if_read(plan);
        // The version is bound now, and not at the first scan: the snapshot may be copied or sent before that.
        if !process::is_agent() {
            table::await_copies(snapshot, relations().map(|entry| entry.relid));
            version::of(snapshot);
        }

        previous!(executor_start(query, flags), pg_sys::standard_ExecutorStart(query, flags));

        pushdown::connect_joins(query);
        // The privileges have been checked by now.
        if flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0 {
            sequences::refresh_scanned(relations());
        }
    }
}

/// Runs before every query and every `COPY`.
#[cfg(any(feature = "pg14", feature = "pg15"))]
#[pg_guard]
pub(super) unsafe extern "C-unwind" fn permissions(range_table: *mut List, report: bool) -> bool {
    // SAFETY: PostgreSQL passes a range table, and the arguments go on unchanged.
    unsafe {
        guard::check_range_table(range_table);
        previous!(permissions(range_table, report), true)
    }
}

/// Runs before every query and every `COPY`.
#[cfg(not(any(feature = "pg14", feature = "pg15")))]
#[pg_guard]
pub(super) unsafe extern "C-unwind" fn permissions(
    range_table: *mut List,
    needed: *mut List,
    report: bool,
) -> bool {
    // SAFETY: PostgreSQL passes a range table, and the arguments go on unchanged.
    unsafe {
        guard::check_range_table(range_table);
        previous!(permissions(range_table, needed, report), true)
    }
}

#[cfg(not(feature = "pg18"))]
#[pg_guard]
pub(super) unsafe extern "C-unwind" fn executor_run(
    query: *mut QueryDesc,
    direction: ScanDirection::Type,
    count: u64,
    once: bool,
) {
    // SAFETY: the arguments are PostgreSQL's, and go on unchanged.
    unsafe {
        previous!(
            executor_run(query, direction, count, once),
            pg_sys::standard_ExecutorRun(query, direction, count, once)
        )
    };
    caught::refuse_again();
}

#[cfg(feature = "pg18")]
#[pg_guard]
pub(super) unsafe extern "C-unwind" fn executor_run(
    query: *mut QueryDesc,
    direction: ScanDirection::Type,
    count: u64,
) {
    // SAFETY: the arguments are PostgreSQL's, and go on unchanged.
    unsafe {
        previous!(
            executor_run(query, direction, count),
            pg_sys::standard_ExecutorRun(query, direction, count)
        )
    };
    caught::refuse_again();
}

// pgrx's binding of it has other types than the hook.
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

#[pg_guard]
#[allow(clippy::too_many_arguments, reason = "PostgreSQL's signature")]
pub(super) unsafe extern "C-unwind" fn utility(
    statement: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    read_only_tree: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    destination: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    if !process::is_agent() {
        // SAFETY: PostgreSQL passes a utility statement.
        unsafe { guard::check_utility((*statement).utilityStmt) };
    }
    let next = super::PREVIOUS.get().and_then(|hooks| hooks.utility).unwrap_or(standard_ProcessUtility);
    // SAFETY: the arguments are PostgreSQL's, and go on unchanged.
    unsafe {
        pg_guard_ffi_boundary(|| {
            next(statement, text, read_only_tree, context, parameters, environment, destination, completion)
        });
    }
}

#[pg_guard]
pub(super) unsafe extern "C-unwind" fn transaction_event(event: XactEvent::Type, _argument: *mut c_void) {
    match event {
        XactEvent::XACT_EVENT_PRE_COMMIT => {
            proxied::report_changed_settings();
            guard::refuse_to_commit_writes();
            version::release_snapshots();
        }
        XactEvent::XACT_EVENT_COMMIT
        | XactEvent::XACT_EVENT_ABORT
        | XactEvent::XACT_EVENT_PARALLEL_COMMIT
        | XactEvent::XACT_EVENT_PARALLEL_ABORT => version::end_transaction(),
        _ => {}
    }
}
