//! Prepares a primary for a replica that is no superuser.

use anyhow::Result;
use tailrace_testkit::{PASSWORD, Postgres};

use crate::{command::tailrace, run_to_end};

/// The role for which [`set_up`] prepares a primary.
pub const READER: &str = "tailrace_reader";

/// Does what a managed primary's administrator does once.
pub fn set_up(primary: &Postgres) -> Result<()> {
    let script = run_to_end(&mut tailrace(&["setup", "--print", "--role", READER])?)?.success()?;
    primary.sql(&format!("{script} ALTER ROLE {READER} PASSWORD '{PASSWORD}'")).map(drop)
}
