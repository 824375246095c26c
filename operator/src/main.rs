//! The `tailrace-operator` command: runs the reconcilers, or writes the CRDs and their reference.

use std::{
    fs,
    io::IsTerminal,
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, Result};
use clap::Parser;
use tailrace_operator::Options;
use tracing_subscriber::EnvFilter;

/// Runs Tailrace replicas on Kubernetes.
#[derive(Parser)]
#[command(name = "tailrace-operator", version)]
enum Command {
    /// Reconcile ReplicaDatabases and TableResyncs until SIGTERM.
    Run(Options),
    /// Write the CustomResourceDefinitions into a folder.
    Crds { folder: PathBuf },
    /// Write the reference of the resources' fields, in Markdown.
    Reference { file: PathBuf },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match execute(Command::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn execute(command: Command) -> Result<()> {
    match command {
        Command::Run(options) => {
            tracing_subscriber::fmt()
                .with_env_filter(EnvFilter::try_from_default_env().unwrap_or_else(|_| "info".into()))
                .with_ansi(std::io::stderr().is_terminal())
                .with_writer(std::io::stderr)
                .init();
            tailrace_operator::run(options).await
        }
        Command::Crds { folder } => tailrace_operator::crd_files()?
            .iter()
            .try_for_each(|(name, yaml)| write(&folder.join(name), yaml)),
        Command::Reference { file } => write(&file, &tailrace_operator::reference()),
    }
}

fn write(path: &Path, text: &str) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}
