//! Stopping in bounded time, and starting just after another process was stopped.

use std::{io, thread, time::Duration};

use tailrace_model::Problem;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// Kubernetes and systemd allow 30 s and more.
pub const STOP_LIMIT: Duration = Duration::from_secs(25);
/// The children of a killed process let go of its ports and locks later. An orphaned postmaster keeps its port while it
/// waits for its backends, for up to 5 s.
pub const RELEASE_LIMIT: Duration = Duration::from_secs(8);

/// A token that SIGTERM and SIGINT cancel. Whoever cancels it, the process ends within [`STOP_LIMIT`]: the
/// clock runs on a thread and a runtime of its own, which no stuck task can hold up.
pub fn on_signal() -> io::Result<CancellationToken> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let signals = {
        let _context = runtime.enter();
        signal(SignalKind::terminate())
            .and_then(|terminate| Ok((terminate, signal(SignalKind::interrupt())?)))
    };
    let shutdown = CancellationToken::new();
    let token = shutdown.clone();
    let (mut terminate, mut interrupt) = match signals {
        Ok(signals) => signals,
        Err(error) => {
            runtime.shutdown_background();
            return Err(error);
        }
    };
    thread::Builder::new().name("shutdown".into()).spawn(move || {
        runtime.block_on(async {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
                () = token.cancelled() => {}
            }
        });
        token.cancel();
        thread::sleep(STOP_LIMIT);
        let cause = format!("tailrace did not stop within {} s, and was cut short", STOP_LIMIT.as_secs());
        crate::failure::report(
            &Problem::new(cause, "Nothing is lost. If it happens again, check the disk.").into(),
        );
        // SAFETY: this only ends the process. `exit` would run RocksDB's destructors, which wait for its threads.
        unsafe { nix::libc::_exit(1) }
    })?;
    Ok(shutdown)
}
