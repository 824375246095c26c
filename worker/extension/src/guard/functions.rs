//! Functions that write, reach the server's files, or answer from its own transaction counters. They are known by
//! their C code, not by their names in SQL, so another declaration of the same code is refused too.

use std::{
    collections::BTreeMap,
    ffi::{CStr, CString, c_int, c_void},
    sync::LazyLock,
};

use pgrx::{
    pg_sys::{ObjectAccessType, Oid, SysCacheIdentifier::Type as Cache, ffi::pg_guard_ffi_boundary},
    prelude::*,
};

use super::{
    Refusal::{self, LargeObjects, ServerAccess, Transactions, Write},
    is_agent,
    missing::missing_library,
    raise, users_code,
};
use crate::builtins::{self, Builtin};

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

pub(crate) const INTERNAL_LANGUAGE: u32 = 12;
pub(crate) const C_LANGUAGE: u32 = 13;

/// Extensions that work on the server's files.
const LIBRARIES: &[&str] = &["adminpack", "file_fdw", "pg_logicalinspect", "pg_surgery", "pg_walinspect"];

static REFUSED_BUILTINS: LazyLock<BTreeMap<u32, Refusal>> = LazyLock::new(|| {
    let refused = |it: &Builtin| Some((it.oid.to_u32(), refusal_of_symbol(it.symbol())?));
    builtins::all().iter().filter_map(refused).collect()
});

static mut NEXT_ACCESS: pg_sys::object_access_hook_type = None;
static mut NEXT_LOOKUP: pg_sys::needs_fmgr_hook_type = None;

pub(super) unsafe fn install() {
    LazyLock::force(&REFUSED_BUILTINS);
    // SAFETY: the caller is the only thread.
    unsafe {
        NEXT_ACCESS = pg_sys::object_access_hook;
        pg_sys::object_access_hook = Some(object_access);
        NEXT_LOOKUP = pg_sys::needs_fmgr_hook;
        pg_sys::needs_fmgr_hook = Some(lookup);
    }
}

/// A `$` in [`SYMBOLS`] stands for the end of the name.
fn refusal_of_symbol(symbol: &CStr) -> Option<Refusal> {
    let symbol = format!("{}$", symbol.to_string_lossy());
    SYMBOLS.iter().find(|(start, _)| symbol.starts_with(start)).map(|&(_, refusal)| refusal)
}

/// Sees each function that a statement is about to call, and each object that is created.
#[pg_guard]
unsafe extern "C-unwind" fn object_access(
    access: ObjectAccessType::Type,
    class: Oid,
    object: Oid,
    part: c_int,
    argument: *mut c_void,
) {
    match access {
        ObjectAccessType::OAT_FUNCTION_EXECUTE => {
            refuse(object, REFUSED_BUILTINS.get(&object.to_u32()).copied())
        }
        // `EXPLAIN ANALYZE CREATE TABLE AS` gets here in a read-only transaction.
        ObjectAccessType::OAT_POST_CREATE if !is_agent() => Write.raise("CREATE"),
        _ => {}
    }
    // SAFETY: the arguments are PostgreSQL's, and go on unchanged.
    unsafe {
        if let Some(next) = NEXT_ACCESS {
            pg_guard_ffi_boundary(|| next(access, class, object, part, argument));
        }
    }
}

/// Sees each function that is not built in before it is first called, also where no statement names it, as
/// with the handler of a foreign-data wrapper.
#[pg_guard]
unsafe extern "C-unwind" fn lookup(function: Oid) -> bool {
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
    // SAFETY: the argument is PostgreSQL's, and goes on unchanged.
    unsafe { NEXT_LOOKUP.is_some_and(|next| pg_guard_ffi_boundary(|| next(function))) }
}

/// Where the code of a function in C is.
pub(super) enum Code {
    Internal { symbol: CString },
    Library { name: String, symbol: CString },
}

pub(super) fn code_of(function: Oid) -> Option<Code> {
    let cache = pg_sys::SysCacheIdentifier::PROCOID;
    let language = with_cached_row(cache, function, |row| {
        // SAFETY: it is a row of `pg_proc`.
        unsafe { (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row)).prolang.to_u32() }
    })?;
    let texts = || cached_texts(cache, function, [pg_sys::Anum_pg_proc_probin, pg_sys::Anum_pg_proc_prosrc]);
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

/// Columns of type `text` from an object's catalog row. A null reads as empty.
pub(crate) fn cached_texts<const N: usize>(
    cache: Cache,
    object: Oid,
    columns: [u32; N],
) -> Option<[CString; N]> {
    with_cached_row(cache, object, |row| {
        // SAFETY: the row is from that cache, and a value that is not null is a text.
        columns.map(|column| unsafe {
            let mut is_null = false;
            let value = pg_sys::SysCacheGetAttr(cache as c_int, row, column as _, &mut is_null);
            if is_null { c"" } else { CStr::from_ptr(pg_sys::text_to_cstring(value.cast_mut_ptr())) }
                .to_owned()
        })
    })
}

pub(crate) fn with_cached_row<T>(
    cache: Cache,
    object: Oid,
    read: impl FnOnce(pg_sys::HeapTuple) -> T,
) -> Option<T> {
    // SAFETY: the row is released after its last use.
    unsafe {
        let row = pg_sys::SearchSysCache1(cache as c_int, object.into());
        (!row.is_null()).then(|| {
            let result = read(row);
            pg_sys::ReleaseSysCache(row);
            result
        })
    }
}

fn refuse(function: Oid, refusal: Option<Refusal>) {
    if let Some(refusal) = refusal.filter(|_| !is_agent()) {
        refusal.raise(&call_of(function));
    }
}

fn call_of(function: Oid) -> String {
    // SAFETY: the name is null or a C string.
    let name = unsafe { pg_sys::get_func_name(function).as_ref().map(|name| CStr::from_ptr(name)) };
    format!("{}()", name.unwrap_or_default().to_string_lossy())
}
