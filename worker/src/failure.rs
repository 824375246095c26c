//! How a command fails. Every failure is one message: its cause, then its fix.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use tailrace_model::Problem;

pub type Result<T> = std::result::Result<T, Failure>;

pub enum Failure {
    /// The command's output has said what is wrong, or nobody reads it any more.
    Silent,
    Error(anyhow::Error),
}

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Error(error.into())
    }
}

pub fn report(failure: Failure) -> ExitCode {
    match failure {
        Failure::Silent => {}
        Failure::Error(error) => _ = writeln!(io::stderr(), "error: {}", describe(&error)),
    }
    ExitCode::FAILURE
}

/// Splits a displayed [`Problem`] into its cause and its fix. Over gRPC a problem arrives only as such text.
pub fn split_fix(message: &str) -> (&str, Option<&str>) {
    message.rsplit_once("\nFix: ").map_or((message, None), |(cause, fix)| (cause, Some(fix)))
}

/// Joins an error's causes, and takes the outermost fix. Errors of any type and crate display theirs as a [`Problem`]
/// does.
fn describe(error: &anyhow::Error) -> Problem {
    let (mut causes, mut fix) = (Vec::<String>::new(), None);
    for link in error.chain().map(ToString::to_string) {
        let (cause, remedy) = split_fix(&link);
        fix = fix.or(remedy.map(str::to_owned));
        if !causes.last().is_some_and(|last| last.contains(cause)) {
            causes.push(cause.to_owned());
        }
    }
    let unknown = "Run the command again. If this comes back, report it with the log, at RUST_LOG=debug.";
    Problem::new(causes.join(": "), fix.unwrap_or_else(|| unknown.to_owned()))
}

/// Prints to standard output. Fails silently if the reader has closed the pipe, as `head` does.
pub fn print(text: &str) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(Failure::Silent),
        outcome => Ok(outcome?),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fix_comes_last_wherever_the_problem_is() {
        let error =
            anyhow::anyhow!("disk full").context(Problem::new("cannot write", "Free space.")).context("log");
        assert_eq!(describe(&error).to_string(), "log: cannot write: disk full\nFix: Free space.");
        assert!(describe(&anyhow::anyhow!("odd")).fix.contains("report it"));
    }
}
