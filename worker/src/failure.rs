//! Every failure is one message: its cause, then its fix.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use tailrace_model::Problem;

pub fn report(error: &anyhow::Error) -> ExitCode {
    if !error.is::<AlreadyExplained>() {
        let _ = writeln!(io::stderr(), "error: {}", describe(error));
    }
    ExitCode::FAILURE
}

/// A problem may be anywhere in the chain, under context or over the error that it explains.
fn describe(error: &anyhow::Error) -> Problem {
    let (mut causes, mut fix) = (Vec::<String>::new(), None);
    for link in error.chain().map(ToString::to_string) {
        let (cause, remedy) =
            link.rsplit_once("\nFix: ").map_or((&*link, None), |(cause, fix)| (cause, Some(fix)));
        fix = fix.or(remedy.map(str::to_owned));
        if !causes.last().is_some_and(|last| last.contains(cause)) {
            causes.push(cause.to_owned());
        }
    }
    let unknown = "Run the command again. If this comes back, report it with the log, at RUST_LOG=debug.";
    Problem::new(causes.join(": "), fix.unwrap_or_else(|| unknown.to_owned()))
}

/// A failure that needs no further message.
#[derive(Debug, thiserror::Error)]
#[error("see the output")]
pub struct AlreadyExplained;

/// `print!` that ends quietly once the reader has had enough, as `head` does.
pub fn print(text: &str) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(AlreadyExplained.into()),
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
