//! Finds and runs PostgreSQL's programs.

use std::{
    env,
    fs::File,
    io,
    path::{Path, PathBuf},
    process::Stdio,
};

use anyhow::{Context, Result};
use nix::{
    sys::{prctl, signal::Signal},
    unistd::{Pid, getppid},
};
use tailrace_model::Problem;
use tokio::process::Command;

use super::{NodeDir, node_dir::write_for_server};
use crate::failure::Failure;

/// The only variables that children inherit. Others may hold secrets, or settings meant for the primary.
const INHERITED: [&str; 3] = ["PATH", "LD_LIBRARY_PATH", "LOCPATH"];

/// PostgreSQL's programs and our extension, for one major version.
#[derive(Clone)]
pub(super) struct Programs {
    pub major: u32,
    bin: PathBuf,
    library: PathBuf,
}

impl Programs {
    pub async fn find(major: u32) -> Result<Self, Failure> {
        Ok(Self { major, bin: find_bin(major).await?, library: find_library(major)? })
    }

    /// Where the blank cluster for this extension is kept.
    pub fn ready_made(&self) -> PathBuf {
        self.library.with_extension("cluster")
    }

    /// Copies the extension into the node's folder. The server's user may not be able to read the original, and an
    /// upgrade may replace it.
    pub fn copy_library(&self, node_dir: &NodeDir) -> Result<PathBuf> {
        let original =
            File::open(&self.library).with_context(|| format!("cannot read {:?}", self.library))?;
        let copy = node_dir.file(NodeDir::LIBRARY);
        write_for_server(&copy, original)?;
        Ok(copy)
    }

    /// A command that runs as the server's user, and gets `on_orphaning` when the thread that spawns it ends.
    pub fn command(&self, name: &str, node_dir: &NodeDir, on_orphaning: Signal) -> Command {
        let mut command = bare_command(&self.bin.join(name));
        // In a group of its own, a Ctrl-C reaches only the agent, which stops things in order.
        command.process_group(0);
        if let Some(user) = node_dir.user() {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        let agent = Pid::this();
        // It runs after the change of user, which would clear the signal.
        let end_with_agent = move || {
            prctl::set_pdeathsig(on_orphaning)?;
            if getppid() == agent { Ok(()) } else { Err(io::ErrorKind::Interrupted.into()) }
        };
        // SAFETY: the closure makes two system calls, and neither allocates nor locks, so it may run after a fork.
        unsafe { command.pre_exec(end_with_agent) };
        command
    }
}

fn bare_command(program: &Path) -> Command {
    let mut command = Command::new(program);
    let inherited = INHERITED.iter().filter_map(|name| Some((name, env::var_os(name)?)));
    command.env_clear().envs(inherited).env("TZ", "UTC").current_dir("/").stdin(Stdio::null());
    command
}

async fn find_bin(major: u32) -> Result<PathBuf, Failure> {
    let cause = format!("The primary runs PostgreSQL {major}, and a node needs the same major version");
    if let Some(chosen) = env::var_os("PG_BIN").filter(|folder| !folder.is_empty()) {
        let chosen = std::path::absolute(chosen)?;
        if major_version_in(&chosen).await != Some(major) {
            return Err(Problem::new(
                format!("{cause}, which is not what PG_BIN={} has.", chosen.display()),
                format!(
                    "Unset PG_BIN, or set it to the folder with PostgreSQL {major}'s postgres and initdb."
                ),
            )
            .into());
        }
        return Ok(chosen);
    }
    let packaged = [format!("/usr/lib/postgresql/{major}/bin"), format!("/usr/pgsql-{major}/bin")];
    let on_path: Vec<_> = env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect();
    for folder in packaged.map(PathBuf::from).into_iter().chain(on_path) {
        if major_version_in(&folder).await == Some(major) {
            return Ok(folder);
        }
    }
    Err(Problem::new(
        format!("{cause}, which is not installed here."),
        format!(
            "Install postgresql-{major}, if need be from PostgreSQL's own apt repository, or set PG_BIN to the folder \
             with its programs."
        )
    ).into())
}

/// Parses the major version from a line such as `postgres (PostgreSQL) 15.4 (Debian 15.4-1)`.
async fn major_version_in(folder: &Path) -> Option<u32> {
    let printed = bare_command(&folder.join("postgres")).arg("--version").output().await.ok()?.stdout;
    let version = str::from_utf8(&printed).ok()?.split_whitespace().nth(2)?;
    version.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

fn find_library(major: u32) -> Result<PathBuf, Failure> {
    let program = env::current_exe().context("cannot tell where this program is")?;
    let installed = program.with_file_name(format!("../lib/tailrace/pg{major}/tailrace.so"));
    let just_built = program.with_file_name("libtailrace_extension.so");
    let missing = Problem::new(
        format!("Tailrace's extension for PostgreSQL {major} is not at {}.", installed.display()),
        format!("Run `make install PG={major}`, and keep bin/ and lib/ together."),
    );
    Ok([installed, just_built].into_iter().find(|path| path.is_file()).ok_or(missing)?)
}
