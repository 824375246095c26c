//! Every hook by which PostgreSQL enters the extension, and the order of the steps in each.
//!
//! Each hook is installed once, and its body lists the steps in the order in which they run. `previous!` stands for
//! the hook of a library that was loaded earlier or, without one, for PostgreSQL's own code.
//!
//! | File | Hooks |
//! |---|---|
//! | `planning.rs` | The planner, a relation's information and paths, and the paths of later stages |
//! | `execution.rs` | Permissions, the executor's start and run, utility statements, and a transaction's end |
//! | `session.rs` | The login, calls of functions, errors, and changes to the catalog |
//!
//! Where PostgreSQL has no hook, a module's `install` replaces a function (`builtins`, `imports`) or the check of a
//! setting (`guard::settings`).

/// Calls the hook that was there before ours. Without one, it gives `$otherwise`.
macro_rules! previous {
    ($hook:ident($($argument:expr),*)) => { previous!($hook($($argument),*), ()) };
    ($hook:ident($($argument:expr),*), $otherwise:expr) => {
        match super::PREVIOUS.get().and_then(|hooks| hooks.$hook) {
            Some(hook) => pg_sys::ffi::pg_guard_ffi_boundary(|| hook($($argument),*)),
            None => $otherwise,
        }
    };
}

mod execution;
mod planning;
mod session;

use std::{
    ffi::c_int,
    ptr::{null_mut, replace},
    sync::OnceLock,
};

use pgrx::pg_sys::{self, SysCacheIdentifier};

use crate::{
    characters, custom_scan::Methods, graph, guard, index_scan, primary_settings, proxied, pushdown,
    refused_order, scroll, sequences, shared, unfollowed,
};

static CUSTOM_SCANS: [&Methods; 6] = [
    &index_scan::INDEX_SCAN,
    &index_scan::KEY_LOOKUP,
    &pushdown::SCAN,
    &pushdown::AGGREGATE,
    &graph::TRAVERSAL,
    &scroll::SCROLL,
];

static PREVIOUS: OnceLock<Hooks> = OnceLock::new();

type LoginHook = Option<unsafe extern "C-unwind" fn(*mut pg_sys::Port, c_int)>;

unsafe extern "C" {
    static mut ClientAuthentication_hook: LoginHook;
}

struct Hooks {
    planner: pg_sys::planner_hook_type,
    relation_info: pg_sys::get_relation_info_hook_type,
    relation_paths: pg_sys::set_rel_pathlist_hook_type,
    upper_paths: pg_sys::create_upper_paths_hook_type,
    permissions: pg_sys::ExecutorCheckPerms_hook_type,
    executor_start: pg_sys::ExecutorStart_hook_type,
    executor_run: pg_sys::ExecutorRun_hook_type,
    utility: pg_sys::ProcessUtility_hook_type,
    login: LoginHook,
    object_access: pg_sys::object_access_hook_type,
    function_lookup: pg_sys::needs_fmgr_hook_type,
    function_call: pg_sys::fmgr_hook_type,
    log: pg_sys::emit_log_hook_type,
}

/// Defines the extension's settings, and installs all that it hooks or replaces.
///
/// # Safety
/// Call it once, in the postmaster, before any session exists.
pub(crate) unsafe fn install() {
    shared::define_settings();
    primary_settings::define_settings();
    pushdown::define_settings();
    proxied::define_settings();
    unfollowed::define_settings();
    CUSTOM_SCANS.iter().for_each(|methods| methods.register());
    // SAFETY: each asks only for what the caller vouches for.
    unsafe {
        sequences::install();
        guard::install();
        characters::install();
        refused_order::install();
    }

    // SAFETY: the postmaster has one thread, so nothing else uses these variables.
    let previous = unsafe {
        Hooks {
            planner: replace(&raw mut pg_sys::planner_hook, Some(planning::planner)),
            relation_info: replace(&raw mut pg_sys::get_relation_info_hook, Some(planning::relation_info)),
            relation_paths: replace(&raw mut pg_sys::set_rel_pathlist_hook, Some(planning::relation_paths)),
            upper_paths: replace(&raw mut pg_sys::create_upper_paths_hook, Some(planning::upper_paths)),
            permissions: replace(&raw mut pg_sys::ExecutorCheckPerms_hook, Some(execution::permissions)),
            executor_start: replace(&raw mut pg_sys::ExecutorStart_hook, Some(execution::executor_start)),
            executor_run: replace(&raw mut pg_sys::ExecutorRun_hook, Some(execution::executor_run)),
            utility: replace(&raw mut pg_sys::ProcessUtility_hook, Some(execution::utility)),
            login: replace(&raw mut ClientAuthentication_hook, Some(session::login)),
            object_access: replace(&raw mut pg_sys::object_access_hook, Some(session::object_access)),
            function_lookup: replace(&raw mut pg_sys::needs_fmgr_hook, Some(session::function_lookup)),
            function_call: replace(&raw mut pg_sys::fmgr_hook, Some(session::function_call)),
            log: replace(&raw mut pg_sys::emit_log_hook, Some(session::log)),
        }
    };
    assert!(PREVIOUS.set(previous).is_ok(), "the hooks are installed once");

    use SysCacheIdentifier::{AUTHMEMROLEMEM, NAMESPACEOID, OPEROID, PROCOID, TYPEOID};
    // SAFETY: the callbacks stay loaded for the life of the process, and ignore their argument.
    unsafe {
        pg_sys::RegisterXactCallback(Some(execution::transaction_event), null_mut());
        pg_sys::CacheRegisterRelcacheCallback(Some(session::relation_changed), 0.into());
        for cache in [AUTHMEMROLEMEM, NAMESPACEOID, OPEROID, PROCOID, TYPEOID] {
            pg_sys::CacheRegisterSyscacheCallback(cache as c_int, Some(session::object_changed), 0.into());
        }
    }
}
