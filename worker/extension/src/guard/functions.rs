//! Functions that write, reach the server's files, or answer from its own transaction counters. They are known by
//! their C code, not by their names in SQL, so another declaration of the same code is refused too.

use std::{
    collections::BTreeMap,
    ffi::{CStr, CString},
    sync::LazyLock,
};

use pgrx::{
    pg_sys::{ObjectAccessType, Oid},
    prelude::*,
};

use super::{
    Refusal::{self, LargeObjects, ServerAccess, Transactions, Write},
    missing::missing_library,
    raise, users_code,
};
use crate::{
    builtins::{self, Builtin},
    process::is_agent,
    syscache::{self, C_LANGUAGE, INTERNAL_LANGUAGE},
};

/// How the names of PostgreSQL's own C functions begin. The first match counts.
const SYMBOLS: &[(&str, Refusal)] = &[
    ("be_lo_export", ServerAccess),
    ("be_lo_import", ServerAccess),
    ("be_lo_creat", Write),
    ("be_lo_from_bytea", Write),
    ("be_lo_put", Write),
    ("be_lo_truncate", Write),
    ("be_lo_unlink", Write),
    ("be_lowrite", Write),
    ("be_lo", LargeObjects),
    ("pg_ls_", ServerAccess),
    ("pg_read_binary_file", ServerAccess),
    ("pg_read_file", ServerAccess),
    ("pg_stat_file", ServerAccess),
    ("mxid_age", Transactions),
    ("pg_control_checkpoint", Transactions),
    ("pg_current_snapshot", Transactions),
    ("pg_export_snapshot", Transactions),
    ("pg_get_multixact_members", Transactions),
    ("pg_last_committed_xact", Transactions),
    ("pg_prepared_xact", Transactions),
    ("pg_xact_commit_timestamp", Transactions),
    ("pg_xact_status", Transactions),
    ("xid_age", Transactions),
    ("brin_desummarize_", Write),
    ("brin_summarize_", Write),
    ("gin_clean_pending_list", Write),
    ("pg_backup_", Write),
    ("pg_clear_attribute_stats", Write),
    ("pg_clear_relation_stats", Write),
    ("pg_create_restore_point", Write),
    ("pg_current_wal_", Write),
    ("pg_current_xact_id$", Write),
    ("pg_import_system_collations", Write),
    ("pg_log_standby_snapshot", Write),
    ("pg_logical_emit_message", Write),
    ("pg_nextoid", Write),
    ("pg_notify", Write),
    ("pg_restore_attribute_stats", Write),
    ("pg_restore_relation_stats", Write),
    ("pg_start_backup", Write),
    ("pg_stop_backup", Write),
    ("pg_switch_wal", Write),
];

/// Extensions that work on the server's files.
const LIBRARIES: &[&str] = &["adminpack", "file_fdw", "pg_logicalinspect", "pg_surgery", "pg_walinspect"];

static REFUSED_BUILTINS: LazyLock<BTreeMap<u32, Refusal>> = LazyLock::new(|| {
    let refused = |it: &Builtin| Some((it.oid.to_u32(), refusal_of_symbol(it.symbol())?));
    builtins::all().iter().filter_map(refused).collect()
});

/// Fills the table in the postmaster, so that every session inherits it.
pub(super) fn find_refused_builtins() {
    LazyLock::force(&REFUSED_BUILTINS);
}

/// A `$` in [`SYMBOLS`] stands for the end of the name.
fn refusal_of_symbol(symbol: &CStr) -> Option<Refusal> {
    let symbol = format!("{}$", symbol.to_string_lossy());
    SYMBOLS.iter().find(|(start, _)| symbol.starts_with(start)).map(|&(_, refusal)| refusal)
}

/// Refuses a call of a listed built-in function, and the creation of any object.
pub(crate) fn check_access(access: ObjectAccessType::Type, object: Oid) {
    match access {
        ObjectAccessType::OAT_FUNCTION_EXECUTE => {
            refuse(object, REFUSED_BUILTINS.get(&object.to_u32()).copied())
        }
        // `EXPLAIN ANALYZE CREATE TABLE AS` gets here in a read-only transaction.
        ObjectAccessType::OAT_POST_CREATE if !is_agent() => Write.raise("CREATE"),
        _ => {}
    }
}

/// Refuses a function that is not built in, if its code is listed or missing. That also covers a call that no
/// statement names, such as that of a foreign-data wrapper's handler. Returns whether its calls must be reported.
pub(crate) fn check_lookup(function: Oid) -> bool {
    match code_of(function) {
        Some(Code::Internal { symbol }) => refuse(function, refusal_of_symbol(&symbol)),
        Some(Code::Library { name, .. }) => {
            refuse(function, is_refused_library(&name).then_some(ServerAccess));
            if let Some(why) = missing_library(&name) {
                let message = format!("cannot execute {}: it {why}", call_of(function));
                let hint =
                    "Install the extension's package on the node. tailrace.unavailable lists what needs it.";
                raise(PgSqlErrorCode::ERRCODE_UNDEFINED_FILE, message, hint);
            }
        }
        None if users_code::is_watched(function) => return true,
        None => {}
    }
    false
}

/// Where the code of a function in C is.
pub(super) enum Code {
    Internal { symbol: CString },
    Library { name: String, symbol: CString },
}

pub(super) fn code_of(function: Oid) -> Option<Code> {
    let cache = pg_sys::SysCacheIdentifier::PROCOID;
    let language = syscache::function_language(function)?;
    let texts =
        || syscache::texts(cache, function, [pg_sys::Anum_pg_proc_probin, pg_sys::Anum_pg_proc_prosrc]);
    match language {
        INTERNAL_LANGUAGE => texts().map(|[_, symbol]| Code::Internal { symbol }),
        C_LANGUAGE => {
            texts().map(|[name, symbol]| Code::Library { name: name.to_string_lossy().into(), symbol })
        }
        _ => None,
    }
}

pub(super) fn is_refused_library(path: &str) -> bool {
    LIBRARIES.contains(&path.rsplit('/').next().unwrap_or_default().trim_end_matches(".so"))
}

fn refuse(function: Oid, refusal: Option<Refusal>) {
    if let Some(refusal) = refusal.filter(|_| !is_agent()) {
        refusal.raise(&call_of(function));
    }
}

fn call_of(function: Oid) -> String {
    format!("{}()", syscache::function_name(function).to_string_lossy())
}
