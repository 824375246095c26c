//! The extension that makes a PostgreSQL server a query node. Its SQL objects are in `sql/`.
//!
//! Start at `hooks`, which lists every way in. docs/architecture.md follows a query from there to the files.

mod access_method;
mod builtins;
mod caught;
mod characters;
mod collation;
mod compat;
mod custom_scan;
mod decode;
mod error;
mod expression;
mod functions;
mod graph;
mod guard;
mod hidden_rows;
mod hooks;
mod imports;
mod index_scan;
mod inexact;
mod login;
mod mirror;
mod nodes;
mod patch;
mod planner;
mod primary_settings;
mod process;
mod proof;
mod proxied;
mod pushdown;
mod refused_order;
mod sample;
mod scroll;
mod sequences;
mod shared;
mod syscache;
mod table;
mod timescale;
mod unfollowed;
mod version;

use pgrx::pg_guard;

pgrx::pg_module_magic!();

#[pg_guard]
pub extern "C-unwind" fn _PG_init() {
    // Without this the library is only loaded to create its objects.
    // SAFETY: it reads this process's global.
    if !unsafe { pgrx::pg_sys::process_shared_preload_libraries_in_progress } {
        return;
    }
    // SAFETY: the postmaster is preloading the library, which it does once.
    unsafe { hooks::install() };
}
