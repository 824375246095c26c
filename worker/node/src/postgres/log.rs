//! Relays the server's log to the agent's.

use std::collections::VecDeque;

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, BufReader},
    process::ChildStderr,
    sync::watch,
};
use tracing::Level;

/// A longer line is taken as several.
const LINE_LIMIT: u64 = 4096;
const KEPT_LINES: usize = 8;

/// What the server's log has shown so far.
#[derive(Default)]
pub(super) struct LogState {
    pub is_ready: bool,
    pub last_lines: VecDeque<String>,
}

/// Passes the server's warnings and errors to our log, until all its processes are gone.
pub(super) async fn relay(stderr: ChildStderr, log_state: watch::Sender<LogState>) {
    let mut stderr = BufReader::new(stderr);
    let mut bytes = Vec::new();
    let (mut level, mut is_secret, mut is_cut) = (Level::WARN, false, false);
    while (&mut stderr).take(LINE_LIMIT).read_until(b'\n', &mut bytes).await.is_ok_and(|length| length > 0) {
        let line = String::from_utf8_lossy(&bytes).trim_end().to_owned();
        let goes_on = std::mem::replace(&mut is_cut, !bytes.ends_with(b"\n")) || line.starts_with('\t');
        bytes.clear();
        is_secret = goes_on && is_secret || shows_custom_value(&line);
        if is_secret {
            continue;
        }
        // A tab continues the message before. What has neither form comes from outside PostgreSQL's logging.
        if !line.starts_with('\t') {
            level = level_of(&line).unwrap_or(Level::WARN);
        }
        match level {
            Level::DEBUG => tracing::debug!(target: "postgres", "{line}"),
            Level::INFO => tracing::info!(target: "postgres", "{line}"),
            _ => tracing::warn!(target: "postgres", "{line}"),
        }
        log_state.send_modify(|log_state| {
            log_state.is_ready |= line == "00000 LOG:  database system is ready to accept connections";
            if log_state.last_lines.len() == KEPT_LINES {
                log_state.last_lines.pop_front();
            }
            log_state.last_lines.push_back(line);
        });
    }
}

/// Tells whether a line shows a custom variable's value. A reload logs each new value, and the primary's custom
/// variables can hold secrets.
fn shows_custom_value(line: &str) -> bool {
    let name =
        line.strip_prefix("00000 LOG:  parameter \"").and_then(|rest| rest.split_once("\" changed to "));
    name.is_some_and(|(name, _)| name.contains('.'))
}

/// Chooses a line's level from the SQLSTATE and severity that begin it. A client's mistake is no reason for a
/// warning.
fn level_of(line: &str) -> Option<Level> {
    const TROUBLE: [&str; 5] = ["01", "53", "58", "F0", "XX"];
    let (state, severity) =
        line.split_once(":  ")?.0.split_once(' ').filter(|(state, _)| state.len() == 5)?;
    Some(match severity {
        // Clients poll while the node starts.
        _ if state == "57P03" => Level::DEBUG,
        "WARNING" | "ERROR" | "FATAL" if TROUBLE.iter().any(|class| state.starts_with(class)) => Level::WARN,
        "WARNING" | "ERROR" | "FATAL" => Level::INFO,
        "PANIC" => Level::WARN,
        "LOG" if line.contains(" was terminated by signal ") => Level::WARN,
        // What a reload leaves out: a certificate that OpenSSL refuses, and a parameter that needs a new start.
        "LOG" if state == "F0000" && line.contains("could not load") => Level::WARN,
        "LOG" if state == "55P02" => Level::INFO,
        _ => Level::DEBUG,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_servers_own_trouble_is_a_warning() {
        assert_eq!(level_of("00000 LOG:  listening on IPv4 address"), Some(Level::DEBUG));
        assert_eq!(level_of("42P01 ERROR:  relation \"x\" does not exist"), Some(Level::INFO));
        assert_eq!(level_of("53100 ERROR:  could not extend file"), Some(Level::WARN));
        let crash = "00000 LOG:  server process (PID 7) was terminated by signal 11: Segmentation fault";
        assert_eq!(level_of(crash), Some(Level::WARN));
        let weak = "F0000 LOG:  could not load server certificate file \"x\": ca md too weak";
        assert_eq!(level_of(weak), Some(Level::WARN));
        assert_eq!(level_of("memory allocation of 8 bytes failed"), None);
    }
}
