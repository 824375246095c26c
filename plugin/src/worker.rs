//! The `tailrace` command, in the ingest pod.
//!
//! Kubernetes does not end a command whose client has gone. So each watch in the pod stops after two minutes, and the
//! plugin starts another for as long as it runs.

use std::{
    io::{self, BufRead, BufReader, Write},
    process::{Command, ExitStatus, Stdio},
    thread,
    time::Duration,
};

use anyhow::{Context, Result};

use crate::{
    kubectl::{Input, cannot_run},
    replica::Replica,
};

const API: &str = "--api=127.0.0.1:7654";
/// Exits with 0 when the time is up, which `timeout` reports as 124.
const FOR_A_WHILE: &str = r#"timeout --foreground 120 "$@"; code=$?; [ $code = 124 ] || exit $code"#;

pub(crate) fn status(replica: &Replica, json: bool) -> Result<ExitStatus> {
    let mut exec = replica.exec_in_ingest(Input::Nothing)?;
    exec.args(["tailrace", "status", API]).args(json.then_some("--json"));
    Ok(exec.status().map_err(cannot_run)?)
}

pub(crate) fn on_tables(replica: &Replica, verb: &str, tables: &[String]) -> Result<ExitStatus> {
    let mut exec = replica.exec_in_ingest(Input::terminal_if_any())?;
    exec.args(["tailrace", verb, API, "--"]).args(tables);
    Ok(exec.status().map_err(cannot_run)?)
}

pub(crate) fn watch(mut replica: Replica, json: bool) -> Result<ExitStatus> {
    let input = Input::terminal_if_any();
    loop {
        let mut exec = replica.exec_in_ingest(input)?;
        exec.args(["sh", "-c", FOR_A_WHILE, "sh", "tailrace", "status", API, "--watch"]);
        exec.args(json.then_some("--json"));
        let status = match input {
            Input::Terminal => exec.status().map_err(cannot_run)?,
            _ => run_for_whole_lines(exec)?,
        };
        if !status.success() {
            return Ok(status);
        }
        thread::sleep(Duration::from_millis(500));
        replica = replica.refreshed()?;
    }
}

/// Copies only whole lines. A watch can be stopped in the middle of one, which would break a reader of JSON.
fn run_for_whole_lines(mut exec: Command) -> Result<ExitStatus> {
    let mut child = exec.stdout(Stdio::piped()).spawn().map_err(cannot_run)?;
    let mut output = BufReader::new(child.stdout.take().context("kubectl has no output")?);
    let mut line = Vec::new();
    while output.read_until(b'\n', &mut line).is_ok() && line.ends_with(b"\n") {
        // The reader has closed the pipe, as `head` does.
        if io::stdout().write_all(&line).is_err() {
            child.kill()?;
            break;
        }
        line.clear();
    }
    Ok(child.wait()?)
}
