//! Finds the lines of a worker's log that a test has to account for.

/// No test may list these, except for the SIGKILL that it has sent itself.
const CRASHES: [&str; 3] = ["panicked at", "PANIC:", "was terminated by signal"];

/// Returns the crashes, and the WARN and ERROR lines that hold none of the `expected` fragments.
pub(crate) fn unexpected_lines<'log>(log: &'log str, expected: &[String]) -> Vec<&'log str> {
    let is_unexpected = |line: &&str| {
        let is_warning = line.split_whitespace().take(2).any(|word| matches!(word, "WARN" | "ERROR"));
        let listed = || expected.iter().filter(|fragment| line.contains(*fragment));
        let is_our_kill = listed().any(|fragment| fragment.ends_with("signal 9"));
        CRASHES.iter().any(|crash| line.contains(crash)) && !is_our_kill
            || is_warning && listed().count() == 0
    };
    log.lines().filter(is_unexpected).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_unlisted_warnings_and_crashes_count() {
        let log = "\
            2030-01-01T00:00:00Z  INFO copied a table named ERROR\n\
            2030-01-01T00:00:01Z  WARN lost the primary\n\
            2030-01-01T00:00:02Z ERROR disk full\n\
            thread 'main' panicked at lost the primary\n";
        assert_eq!(
            unexpected_lines(log, &["lost the primary".into()]),
            ["2030-01-01T00:00:02Z ERROR disk full", "thread 'main' panicked at lost the primary"]
        );
        assert_eq!(unexpected_lines(log, &[]).len(), 3);
    }
}
