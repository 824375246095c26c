//! Drives the built `tailrace` command as a user would, with the primary as the oracle.
//! The black-box tests, the benchmarks and `make run` share it.

pub mod api;
pub mod case;
mod command;
mod compare;
pub mod dump;
pub mod level;
mod log;
pub mod pgbench;
mod process;
mod session;
mod tailrace;

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
pub use command::{Outcome, TOKEN, built, program, run_to_end, tailrace};
pub use compare::{Order, same_rows};
pub use process::{Process, family_of, parent_of};
pub use session::{Session, sqlstate};
pub use tailrace::Tailrace;
use tailrace_testkit::{PASSWORD, Postgres};

/// How long anything may take before it counts as stuck. It is no measure of speed.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// The role for which [`set_up`] prepares a primary.
pub const READER: &str = "tailrace_reader";

/// Does what a managed primary's administrator does once.
pub fn set_up(primary: &Postgres) -> Result<()> {
    let script = run_to_end(&mut tailrace(&["setup", "--print", "--role", READER])?)?.success()?;
    primary.sql(&format!("{script} ALTER ROLE {READER} PASSWORD '{PASSWORD}'")).map(drop)
}

/// Asks until the answer is `true`. An error counts as "not yet", and the last one is reported.
pub fn eventually(what: &str, condition: impl FnMut() -> Result<bool>) -> Result<()> {
    poll(what, || Ok(()), condition)
}

/// As [`eventually`], but gives up as soon as `hope` fails.
fn poll(
    what: &str,
    hope: impl Fn() -> Result<()>,
    mut condition: impl FnMut() -> Result<bool>,
) -> Result<()> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let last = match condition() {
            Ok(true) => return Ok(()),
            Ok(false) => String::new(),
            Err(error) => format!(": {error:#}"),
        };
        if let Err(error) = hope() {
            bail!("{error:#}, while waiting until {what}{last}");
        }
        if Instant::now() > deadline {
            bail!("waited {PATIENCE:?} in vain until {what}{last}");
        }
        thread::sleep(Duration::from_millis(25));
    }
}
