//! What `make run` runs: the lines that it prints work, and it cleans up after itself.

use std::{
    fs::{self, File},
    net::TcpStream,
    process::Command,
};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use tailrace_e2e::{Process, eventually, run_to_end};
use tailrace_testkit::{PASSWORD, scratch};
use tempfile::TempDir;

use crate::fixtures::{NOTES, mentions, primary_with};

struct Demo {
    process: Process,
    folder: TempDir,
}

impl Demo {
    /// Returns once it has said how to connect.
    fn start(source: &str, arguments: &[&str]) -> Result<Self> {
        let folder = scratch()?;
        let (output, temporary) = (File::create(folder.path().join("output"))?, folder.path().join("tmp"));
        fs::create_dir(&temporary)?;
        let mut command = Command::new(env!("CARGO_BIN_EXE_tailrace-demo"));
        command.args(arguments).env("TAILRACE_SOURCE", source).env("TMPDIR", temporary);
        let demo =
            Self { process: Process::spawn(command.stdout(output.try_clone()?).stderr(output))?, folder };
        let waited =
            eventually("it prints", || Ok(demo.output()?.contains("Ctrl-C") || !demo.process.is_running()));
        ensure!(waited.is_ok() && demo.process.is_running(), "{}", demo.output()?);
        Ok(demo)
    }

    fn output(&self) -> Result<String> {
        Ok(fs::read_to_string(self.folder.path().join("output"))?)
    }

    /// The command on the line after this heading.
    fn line_after(&self, heading: &str) -> Result<String> {
        let output = self.output()?;
        let line = output.lines().skip_while(|line| !line.contains(heading)).nth(1);
        Ok(line.with_context(|| format!("{heading:?} is not in: {output}"))?.trim().to_owned())
    }

    fn stop(self, signal: Signal) -> Result<()> {
        let status = self.process.end(signal)?;
        ensure!(status.success(), "{status}: {}", fs::read_to_string(self.folder.path().join("output"))?);
        let left: Vec<_> = fs::read_dir(self.folder.path().join("tmp"))?.collect();
        ensure!(left.is_empty(), "left behind: {left:?}");
        Ok(())
    }
}

/// Runs a printed line, as if pasted into a shell that has these variables.
fn paste(line: &str, variables: &[(&str, &str)]) -> Result<String> {
    let mut shell = Command::new("sh");
    let printed = run_to_end(shell.args(["-c", line]).envs(variables.iter().copied()))?.success()?;
    Ok(printed.trim().to_owned())
}

#[test]
fn the_sample_is_a_live_replica() -> Result<()> {
    let demo = Demo::start("", &[])?;
    let (replica, primary) = (demo.line_after("Connect to the replica")?, demo.line_after("to its primary")?);
    let ask = |psql: &str, query: &str| paste(&format!("{psql} -XAtc '{query}'"), &[]);
    assert_eq!(ask(&replica, "SELECT count(*) FROM tailrace.tables")?, "6");
    let transactions = ask(&replica, "SELECT count(*) FROM pgbench_history")?;
    eventually("writes arrive", || {
        Ok(ask(&replica, "SELECT count(*) FROM pgbench_history")? != transactions)
    })?;
    let walk = format!("{replica} -XAtc \"{}\"", demo.line_after("sample graph")?);
    eventually("the graph is walked", || Ok(paste(&walk, &[]).is_ok_and(|rows| rows.contains("\n2|"))))?;
    mentions(&paste(&demo.line_after("lag and tables")?, &[])?, &["pgbench_accounts"])?;

    let port: u16 = ask(&primary, "SHOW port")?.parse()?;
    demo.stop(Signal::SIGINT)?;
    assert!(TcpStream::connect(("127.0.0.1", port)).is_err(), "the primary still runs");
    Ok(())
}

#[test]
fn a_real_primary_is_followed_resumed_and_detached() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let (source, folder) = (primary.uri(), scratch()?);
    let data = folder.path().join("it's data").display().to_string();
    let mut detach = String::new();
    for _ in 0..2 {
        let demo = Demo::start(&source, &["--data-dir", &data])?;
        let count =
            format!("{} -XAtc 'SELECT count(*) FROM notes'", demo.line_after("Connect to the replica")?);
        assert_eq!(paste(&count, &[("PGPASSWORD", PASSWORD)])?, "100");
        assert!(!demo.output()?.contains(PASSWORD));
        detach = demo.line_after("To detach")?;
        demo.stop(Signal::SIGTERM)?;
        eventually(
            "the slot is idle",
            || Ok(primary.sql("SELECT active FROM pg_replication_slots")? == "f"),
        )?;
    }
    paste(&detach, &[("TAILRACE_SOURCE", &source)])?;
    assert_eq!(primary.sql("SELECT count(*) FROM pg_replication_slots")?, "0");
    Ok(())
}
