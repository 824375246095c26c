//! The settings that the user may choose, through `postgresql.parameters`.
//!
//! One unknown name makes PostgreSQL ignore a whole reload, with the primary's settings in it. So the server gets
//! only a file that its own program has accepted.

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use tailrace_model::{Postgresql, Problem};

use super::{NodeDir, config::line, node_dir::write_for_server, programs::Programs};
use crate::failure::Failure;

const DEFAULTS: &[(&str, &str)] = &[
    ("max_connections", "200"),
    ("max_locks_per_transaction", "256"),
    // Only the catalog is in PostgreSQL's own storage.
    ("shared_buffers", "64MB"),
    ("max_wal_size", "256MB"),
    // Most parallel queries fit the part set aside.
    ("min_dynamic_shared_memory", "64MB"),
    ("work_mem", "64MB"),
    ("jit", "off"),
    ("log_checkpoints", "off"),
];

/// What the log of a failed start holds beside the cause.
const ROUTINE: [&str; 6] = [
    "skipping missing configuration file",
    "contains errors",
    "PostgreSQL ended",
    "starting PostgreSQL",
    "listening on",
    "system is shut down",
];

pub(super) fn path(node_dir: &NodeDir) -> PathBuf {
    node_dir.file("parameters.conf")
}

/// Writes the parameters, which take effect at the next start or reload. After an error, the earlier ones stay.
pub(super) async fn write(
    programs: &Programs,
    node_dir: &NodeDir,
    chosen: &Postgresql,
) -> Result<(), Failure> {
    chosen.validate()?;
    let mut all = BTreeMap::from_iter(DEFAULTS.iter().map(|&(name, value)| (name.to_owned(), value)));
    all.extend(chosen.parameters.iter().map(|(name, value)| (name.to_ascii_lowercase(), value.as_str())));
    let lines: String = all.iter().map(|(name, value)| line(name, value)).collect();
    if !chosen.parameters.is_empty() {
        validate_with_postgres(programs, node_dir, &lines).await?;
    }
    Ok(write_for_server(&path(node_dir), lines.as_bytes())?)
}

/// Has PostgreSQL check these lines. With `-C`, `postgres` reads its configuration, prints one value and ends. It
/// leaves a running server alone.
async fn validate_with_postgres(programs: &Programs, node_dir: &NodeDir, lines: &str) -> Result<(), Failure> {
    let trial = node_dir.file("trial.conf");
    write_for_server(&trial, lines.as_bytes())?;
    let mut postgres = programs.command("postgres", node_dir, Signal::SIGKILL);
    postgres
        .args(["-C", "port", "-D"])
        .arg(node_dir.data_dir())
        .arg(format!("--config-file={}", trial.display()));
    let done = postgres.kill_on_drop(true).output().await.context("cannot run postgres")?;
    if !done.status.success() {
        return Err(refusal(&String::from_utf8_lossy(&done.stderr)).into());
    }
    Ok(())
}

/// Turns PostgreSQL's errors in this part of its log into one line, without the names of our files.
pub(super) fn refusal(log: &str) -> Problem {
    let messages = log.lines().map(|line| line.split_once(":  ").map_or(line, |(_, message)| message));
    let messages = messages.filter(|message| !ROUTINE.iter().any(|words| message.contains(words)));
    let complaints = Vec::from_iter(messages.filter_map(|message| message.split(" in file \"").next()));
    Problem::new(
        format!("PostgreSQL refuses postgresql.parameters: {}", complaints.join("; ")),
        "Correct or remove that entry of postgresql.parameters, in the replica's settings.",
    )
}
