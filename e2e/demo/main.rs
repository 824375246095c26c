//! `make run`: a replica in the foreground, of a sample primary or of the one in `TAILRACE_SOURCE`.

mod real;
mod replica;
mod sample;

use std::{
    env,
    path::PathBuf,
    process::ExitCode,
    sync::atomic::{AtomicBool, Ordering},
};

use anyhow::Result;
use clap::Parser;
use nix::sys::{
    prctl,
    signal::{SigHandler, Signal, signal},
};

/// Runs a replica of the primary in TAILRACE_SOURCE, or else of a sample primary.
#[derive(Parser)]
struct Arguments {
    /// Where a replica of TAILRACE_SOURCE keeps its data
    #[arg(long, default_value = "tailrace-data")]
    data_dir: PathBuf,
}

static STOPPING: AtomicBool = AtomicBool::new(false);

fn is_stopping() -> bool {
    STOPPING.load(Ordering::Relaxed)
}

/// From here on a signal, or the end of `make`, lets everything be dropped in order.
fn stop_on_signals() -> Result<()> {
    extern "C" fn note(_: i32) {
        STOPPING.store(true, Ordering::Relaxed);
    }
    for which in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        // SAFETY: the handler only stores to an atomic.
        unsafe { signal(which, SigHandler::Handler(note)) }?;
    }
    Ok(prctl::set_pdeathsig(Signal::SIGTERM)?)
}

/// A word for a shell, quoted if it needs to be.
fn quoted(word: impl AsRef<std::ffi::OsStr>) -> String {
    let word = word.as_ref().to_string_lossy();
    if !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || "/._-:@".contains(c)) {
        word.into_owned()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}

fn secret() -> String {
    format!("{:032x}", rand::random::<u128>())
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let outcome = stop_on_signals().and_then(|()| match env::var("TAILRACE_SOURCE") {
        Ok(source) if !source.is_empty() => real::run(&source, &arguments.data_dir),
        Err(env::VarError::NotUnicode(_)) => {
            anyhow::bail!("SOURCE is not UTF-8. Percent-encode its other bytes.")
        }
        _ => sample::run(),
    });
    match outcome {
        // Ctrl-C also interrupts the programs that set things up.
        Err(error) if !is_stopping() => {
            eprintln!("{error:#}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}
