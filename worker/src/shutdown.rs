//! Stops the process within a time limit.

use std::{io, thread, time::Duration};

use tailrace_model::Problem;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// Kubernetes and systemd allow 30 s and more.
pub const STOP_LIMIT: Duration = Duration::from_secs(25);
/// How long a start waits for a killed process's children to release its ports and locks. An orphaned postmaster
/// keeps its port for up to 5 s while it waits for its backends.
pub const RELEASE_LIMIT: Duration = Duration::from_secs(8);

/// Returns a token that SIGTERM and SIGINT cancel. Once it is cancelled, the process ends within [`STOP_LIMIT`]. The
/// timer has its own thread and runtime, so no stuck task can delay it.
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
            Problem::new(cause, "Nothing is lost. If it happens again, check the disk.").into(),
        );
        // SAFETY: this only ends the process. `exit` would run RocksDB's destructors, which wait for its threads.
        unsafe { nix::libc::_exit(1) }
    })?;
    Ok(shutdown)
}
