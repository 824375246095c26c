//! Scratch servers for tests. Everything listens on loopback and is removed when dropped.

pub mod credentials;
mod dialect;
pub mod fuzz;
mod needs;
mod postgres;
mod s3;

use std::{
    fs, io,
    net::Ipv4Addr,
    ops::Range,
    os::{
        linux::net::SocketAddrExt,
        unix::{
            fs::PermissionsExt,
            net::{SocketAddr, UnixListener},
        },
    },
    path::{Path, PathBuf},
    process::Command,
    sync::{Mutex, PoisonError},
};

use anyhow::{Context, Result, ensure};
pub use dialect::in_dialect;
pub use needs::{Need, major_version};
pub use postgres::{PASSWORD, Postgres};
pub use s3::S3;
use tempfile::TempDir;
use tokio::net::TcpSocket;

/// Where PostgreSQL's programs are.
pub fn pg_bin() -> PathBuf {
    std::env::var_os("PG_BIN").map_or_else(|| "/usr/lib/postgresql/15/bin".into(), PathBuf::from)
}

/// Where `make` keeps what it has built or fetched.
pub fn cache() -> PathBuf {
    std::env::var_os("TAILRACE_CACHE").map(PathBuf::from).unwrap_or_else(|| {
        let home = || std::env::home_dir().unwrap_or_default().join(".cache");
        std::env::var_os("XDG_CACHE_HOME").map_or_else(home, PathBuf::from).join("tailrace")
    })
}

/// A temporary folder that PostgreSQL's unprivileged user can enter.
pub fn scratch() -> Result<TempDir> {
    let folder = tempfile::Builder::new().prefix("tailrace-test-").tempdir()?;
    fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o755))?;
    Ok(folder)
}

/// A loopback port that stays ours while its server is down: it is below the kernel's range for outgoing
/// connections, and from a block that no other test process draws from.
pub fn free_port() -> Result<u16> {
    const BLOCK: u16 = 50;
    static OURS: Mutex<(Range<u16>, Vec<UnixListener>)> = Mutex::new((0..0, Vec::new()));
    let (unused, claims) = &mut *OURS.lock().unwrap_or_else(PoisonError::into_inner);
    loop {
        if let Some(port) = unused.find(|&port| try_binding(port).is_ok()) {
            return Ok(port);
        }
        // An abstract socket's name is taken until its process ends.
        let claim = |first| {
            let name = SocketAddr::from_abstract_name(format!("tailrace-test-ports-{first}")).ok()?;
            Some((first, UnixListener::bind_addr(&name).ok()?))
        };
        let (first, claim) =
            (10_000..30_000).step_by(BLOCK.into()).find_map(claim).context("no free port on loopback")?;
        *unused = first..first + BLOCK;
        claims.push(claim);
    }
}

/// It does not listen: a process that another thread forks just now would hold the port until its `exec`.
fn try_binding(port: u16) -> io::Result<()> {
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket.bind((Ipv4Addr::LOCALHOST, port).into())
}

/// Writes a program through another process. One that we had open for writing while a thread forked could not be run.
pub fn install_program(from: &Path, to: &Path) -> Result<()> {
    output(Command::new("install").arg("-D").args([from, to])).map(drop)
}

/// Runs a command to its end and returns what it printed, or fails with what it complained of.
pub fn output(command: &mut Command) -> Result<String> {
    let program = command.get_program().to_owned();
    let done = command.output().with_context(|| format!("cannot run {program:?}"))?;
    ensure!(
        done.status.success(),
        "{program:?}: {}: {}",
        done.status,
        String::from_utf8_lossy(&done.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&done.stdout).trim_end_matches('\n').to_owned())
}

/// Runs a script in one `psql` session. Rows come one to a line, with `|` between values.
pub fn psql(uri: &str, script: &str) -> Result<String> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, script)?;
    output(
        Command::new(pg_bin().join("psql"))
            .args(["-XqAt", "-v", "ON_ERROR_STOP=1", "-v", "VERBOSITY=verbose", "-P", "null=<null>", uri])
            .envs([("PGTZ", "UTC"), ("PGCLIENTENCODING", "UTF8"), ("PGCONNECT_TIMEOUT", "10")])
            .stdin(file.reopen()?),
    )
}
