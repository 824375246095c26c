//! Finds and runs the `tailrace` command.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{Command, ExitStatus},
};

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

use crate::{PATIENCE, Process};

/// The `TAILRACE_TOKEN` of every command made here.
pub const TOKEN: &str = "scratch-token-0123456789abcdef";

/// The binary under test: the one named by `TAILRACE`, or else the one in Cargo's output folder.
pub fn program() -> Result<PathBuf> {
    env::var_os("TAILRACE").map_or_else(|| built("tailrace"), |path| existing(path.into()))
}

/// A file in Cargo's output folder.
pub fn built(name: &str) -> Result<PathBuf> {
    let ours = env::current_exe()?;
    let output = ours.ancestors().skip(1).find(|folder| !folder.ends_with("deps"));
    existing(output.context("this program is in no folder")?.join(name))
}

fn existing(path: PathBuf) -> Result<PathBuf> {
    fs::canonicalize(&path).with_context(|| format!("there is no {}: run `make build`", path.display()))
}

/// `tailrace` with these arguments.
pub fn tailrace(arguments: &[&str]) -> Result<Command> {
    let mut command = isolated(&program()?);
    command.args(arguments);
    Ok(command)
}

/// Makes a command that neither the checkout nor the developer's own settings can affect.
pub(crate) fn isolated(program: &Path) -> Command {
    let mut command = Command::new(program);
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(|name| name.starts_with("PG") && name != "PG_BIN") {
            command.env_remove(name);
        }
    }
    for name in ["SOURCE", "PASSWORDS", "FAILPOINTS", "TOKEN_FILE", "TLS_DIR", "TLS_NAME"] {
        command.env_remove(format!("TAILRACE_{name}"));
    }
    command.current_dir("/").env("TAILRACE_TOKEN", TOKEN).env("NO_COLOR", "1");
    command
}

#[derive(Debug)]
pub struct Outcome {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// The standard output of a command that must have succeeded.
    pub fn success(self) -> Result<String> {
        ensure!(self.status.success(), "{}: {}{}", self.status, self.stdout, self.stderr);
        Ok(self.stdout)
    }

    /// All the output of a command that must have failed, and not by a panic or a signal.
    pub fn failure(self) -> Result<String> {
        let text = self.stdout + &self.stderr;
        ensure!(
            matches!(self.status.code(), Some(1..100)),
            "expected a refusal, but {}: {text}",
            self.status
        );
        Ok(text)
    }
}

/// Runs a command that should end by itself, and kills it if it does not.
pub fn run_to_end(command: &mut Command) -> Result<Outcome> {
    let (stdout, stderr) = (NamedTempFile::new()?, NamedTempFile::new()?);
    let status = Process::spawn(command.stdout(stdout.reopen()?).stderr(stderr.reopen()?))?.wait(PATIENCE);
    let (stdout, stderr) = (fs::read_to_string(stdout)?, fs::read_to_string(stderr)?);
    Ok(Outcome { status: status.with_context(|| format!("{stdout}{stderr}"))?, stdout, stderr })
}
