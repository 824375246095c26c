//! The extension that makes a PostgreSQL server a query node. Its SQL objects are in `sql/`.

mod access_method;
mod builtins;
mod caught;
mod characters;
mod collation;
mod compat;
mod decode;
mod emit;
mod functions;
mod graph;
mod guard;
mod hidden_rows;
mod imports;
mod index_scan;
mod inexact;
mod login;
mod mirror;
mod nodes;
mod patch;
mod planner;
mod primary_settings;
mod proxied;
mod pushdown;
mod refused_order;
mod sample;
mod scroll;
mod sequences;
mod shared;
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
    shared::install();
    login::install();
    primary_settings::install();
    version::install();
    planner::install();
    inexact::install();
    index_scan::install();
    pushdown::install();
    graph::install();
    scroll::install();
    sequences::install();
    guard::install();
    proxied::install();
    unfollowed::install();
    characters::install();
    refused_order::install();
    caught::install();
}
