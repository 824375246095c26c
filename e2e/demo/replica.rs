use std::{io::Write, path::Path, process::Command, thread, time::Duration};

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use tailrace_e2e::{Process, api, program};
use tailrace_proto::ReplicaStatus;
use tailrace_testkit::free_port;
use tempfile::NamedTempFile;

use crate::{is_stopping, quoted, secret};

/// A `tailrace run` that logs to our terminal.
pub struct Replica {
    process: Process,
    pub port: u16,
    api: String,
    token: String,
    /// Only our user can read it, so that the token need not be printed.
    token_file: NamedTempFile,
}

impl Replica {
    pub fn start(source: &str, data_dir: &Path, config: Option<&Path>) -> Result<Self> {
        let (port, api, token) = (free_port()?, format!("127.0.0.1:{}", free_port()?), secret());
        let mut token_file = NamedTempFile::with_prefix("tailrace-token-")?;
        token_file.write_all(token.as_bytes())?;
        let mut command = Command::new(program()?);
        command.args(["run", "--listen", &format!("127.0.0.1:{port}"), "--api-listen", &api, "--data-dir"]);
        command.arg(data_dir).env("TAILRACE_SOURCE", source).env("TAILRACE_TOKEN", &token);
        if let Some(config) = config {
            command.arg("--config").arg(config);
        }
        Ok(Self { process: Process::spawn(&mut command)?, port, api, token, token_file })
    }

    pub fn status(&self) -> Result<ReplicaStatus> {
        api::status(&self.api, &self.token)
    }

    pub fn status_command(&self) -> Result<String> {
        let (token, tailrace) = (quoted(self.token_file.path()), quoted(program()?));
        Ok(format!("TAILRACE_TOKEN=$(cat {token}) {tailrace} status --api {}", self.api))
    }

    /// Waits for as long as it takes, since a first copy can take hours. Gives `None` if we are told to stop.
    pub fn wait_for<T>(&self, mut found: impl FnMut() -> Option<T>) -> Result<Option<T>> {
        while !is_stopping() {
            ensure!(self.process.is_running(), "tailrace run has stopped. Its last message says why.");
            if let Some(value) = found() {
                return Ok(Some(value));
            }
            thread::sleep(Duration::from_millis(200));
        }
        Ok(None)
    }

    pub fn serve_until_stopped(self) -> Result<()> {
        self.wait_for(|| None::<()>)?;
        self.process.end(Signal::SIGTERM).map(drop)
    }
}
