//! Faults for tests, named in `TAILRACE_FAILPOINTS`. docs/development.md lists them.

use std::sync::LazyLock;

use parking_lot::Mutex;

/// True the first time that a named point is reached.
pub(crate) fn fires(name: &str) -> bool {
    static ARMED: LazyLock<Option<Mutex<Vec<String>>>> = LazyLock::new(|| {
        let names = std::env::var("TAILRACE_FAILPOINTS").ok()?;
        Some(Mutex::new(names.split(',').map(str::to_owned).collect()))
    });
    ARMED.as_ref().is_some_and(|armed| armed.lock().extract_if(.., |armed| armed == name).count() > 0)
}

pub(crate) fn crash(name: &str) {
    if fires(name) {
        let _ = nix::sys::signal::raise(nix::sys::signal::SIGKILL);
    }
}
