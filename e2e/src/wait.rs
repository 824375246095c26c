//! Waits for a condition, with one time limit for all tests.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};

/// How long anything may take before it counts as stuck. It is no measure of speed.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `condition` returns `true`. An error counts as "not yet", and the last one is reported.
pub fn eventually(what: &str, condition: impl FnMut() -> Result<bool>) -> Result<()> {
    poll(what, || Ok(()), condition)
}

/// As [`eventually`], but gives up as soon as `still_possible` fails.
pub(crate) fn poll(
    what: &str,
    still_possible: impl Fn() -> Result<()>,
    mut condition: impl FnMut() -> Result<bool>,
) -> Result<()> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let last = match condition() {
            Ok(true) => return Ok(()),
            Ok(false) => String::new(),
            Err(error) => format!(": {error:#}"),
        };
        if let Err(error) = still_possible() {
            bail!("{error:#}, while waiting until {what}{last}");
        }
        if Instant::now() > deadline {
            bail!("waited {PATIENCE:?} in vain until {what}{last}");
        }
        thread::sleep(Duration::from_millis(25));
    }
}
