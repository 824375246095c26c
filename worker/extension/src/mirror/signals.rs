//! Keeps `pg_cancel_backend` and `pg_terminate_backend` from reaching the agent's sessions. They are filtered
//! where they arrive, which covers every way of calling them and spares those aimed at other sessions.

use std::{
    ffi::{c_int, c_void},
    io,
    ptr::null_mut,
};

use pgrx::prelude::*;

#[pg_extern]
fn mirror_ignore_clients_signals() {
    super::require_agent();
    for signal in [libc::SIGINT, libc::SIGTERM] {
        // SAFETY: all zeros is an action that blocks nothing, and `filter` has the form that the flags announce.
        let failed = unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = filter as *const () as usize;
            action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART;
            libc::sigaction(signal, &action, null_mut()) != 0
        };
        if failed {
            error!("cannot handle signal {signal}: {}", io::Error::last_os_error());
        }
    }
}

// PostgreSQL's own handlers, without the error boundary that pgrx puts around a call.
unsafe extern "C" {
    fn die(signal: c_int);
    fn StatementCancelHandler(signal: c_int);
}

/// Timeouts come from the session itself, and a shutdown from the postmaster.
extern "C" fn filter(signal: c_int, origin: *mut libc::siginfo_t, _context: *mut c_void) {
    // SAFETY: the kernel fills in `origin`, and both handlers are made to run here.
    unsafe {
        let sender = (*origin).si_pid();
        if sender == pg_sys::MyProcPid || sender == pg_sys::PostmasterPid {
            if signal == libc::SIGTERM { die(signal) } else { StatementCancelHandler(signal) }
        }
    }
}
