use std::{io::Write, path::PathBuf, process::Command};

use anyhow::Result;
use tailrace_testkit::output;
use tempfile::NamedTempFile;

/// `kubectl`, bound to one kubeconfig so that it can never fall back on the user's own.
#[derive(Clone)]
pub struct Kubectl {
    pub program: PathBuf,
    pub kubeconfig: PathBuf,
    /// Where it keeps what it learns of the API, which is otherwise in the home folder.
    pub cache: PathBuf,
    pub namespace: String,
}

impl Kubectl {
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.program);
        command.arg("--kubeconfig").arg(&self.kubeconfig).arg("--cache-dir").arg(&self.cache);
        command.args(["--namespace", &self.namespace]);
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Result<String> {
        output(self.command().args(arguments))
    }

    /// Prints part of an object. `path` is a JSONPath without its braces.
    pub fn get(&self, object: &str, path: &str) -> Result<String> {
        self.run(&["get", object, &format!("--output=jsonpath={{{path}}}")])
    }

    pub fn apply(&self, manifest: &str) -> Result<()> {
        self.run_on(&["apply", "--filename=-"], manifest).map(drop)
    }

    /// Runs with `input` on its standard input.
    pub fn run_on(&self, arguments: &[&str], input: &str) -> Result<String> {
        let mut file = NamedTempFile::new()?;
        file.write_all(input.as_bytes())?;
        output(self.command().args(arguments).stdin(file.reopen()?))
    }
}
