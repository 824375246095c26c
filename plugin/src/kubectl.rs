use std::{
    io::{self, IsTerminal},
    path::PathBuf,
    process::{Command, Stdio},
};

use anyhow::{Context, Result, bail};
use serde_json::Value;
use tailrace_model::Problem;

/// The flags that go to every call of `kubectl`.
#[derive(clap::Args)]
#[command(next_help_heading = "Passed to kubectl")]
pub(crate) struct Kubectl {
    /// The replica's namespace [default: the context's]
    #[arg(long, short, global = true)]
    namespace: Option<String>,
    /// The kubeconfig's context to use
    #[arg(long, global = true)]
    context: Option<String>,
    /// The kubeconfig file to use
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
}

/// What a command in a pod can read.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Input {
    Nothing,
    Stream,
    Terminal,
}

impl Input {
    /// Chooses a terminal only if there is one, since a file or a pipe must not get its line ends and escapes.
    pub(crate) fn terminal_if_any() -> Self {
        if io::stdin().is_terminal() && io::stdout().is_terminal() { Self::Terminal } else { Self::Nothing }
    }
}

impl Kubectl {
    fn command(&self, verb: &str) -> Command {
        let mut command = Command::new("kubectl");
        command.arg(verb);
        command.args(self.namespace.iter().map(|name| format!("--namespace={name}")));
        command.args(self.context.iter().map(|name| format!("--context={name}")));
        if let Some(file) = &self.kubeconfig {
            command.arg("--kubeconfig").arg(file);
        }
        command
    }

    /// The namespace, in words for a message.
    pub(crate) fn place(&self) -> String {
        self.namespace
            .as_ref()
            .map_or("the context's namespace".into(), |name| format!("the namespace {name}"))
    }

    pub(crate) fn list(&self, kind: &str, selector: &str) -> Result<Vec<Value>> {
        let mut command = self.command("get");
        // A credential plugin may have to ask the user.
        command.args([kind, "--output=json", &format!("--selector={selector}")]).stdin(Stdio::inherit());
        let done = command.output().map_err(cannot_run)?;
        if !done.status.success() {
            bail!(refusal(kind, &String::from_utf8_lossy(&done.stderr)));
        }
        let mut list: Value = serde_json::from_slice(&done.stdout).context("kubectl printed no JSON")?;
        let items = list.get_mut("items").and_then(Value::as_array_mut).context("kubectl printed no list")?;
        Ok(std::mem::take(items))
    }

    /// The program and its arguments are yet to be added.
    pub(crate) fn exec(&self, pod: &str, container: &str, input: Input) -> Command {
        let mut command = self.command("exec");
        command.args([pod, &format!("--container={container}")]);
        command.args((input != Input::Nothing).then_some("--stdin"));
        command.args((input == Input::Terminal).then_some("--tty")).arg("--");
        command
    }
}

pub(crate) fn cannot_run(error: io::Error) -> Problem {
    Problem::new(format!("cannot run kubectl: {error}"), "Install it in a folder on PATH.")
}

fn refusal(kind: &str, stderr: &str) -> Problem {
    if stderr.contains("the server doesn't have a resource type") {
        return Problem::new("this cluster does not have Tailrace", "Check --context, or install the chart.");
    }
    // kubectl prints its log before its error.
    let last_line = stderr.lines().rfind(|line| !line.trim().is_empty()).unwrap_or("kubectl failed");
    let fix = if last_line.contains("(Forbidden)") {
        "Ask for the rights to list replicadatabases and pods, to get pods and to create pods/exec."
    } else {
        "Check --kubeconfig and --context, and that `kubectl get pods` works with them."
    };
    Problem::new(format!("cannot list {kind}: {}", last_line.trim_start_matches("error: ")), fix)
}
