//! PostgreSQL's settings for query nodes, and those among them that are not the user's to choose.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use wildmatch::WildMatch;

use crate::{Problem, mirror::MIRRORED_SETTINGS};

const MAX_PARAMETERS: usize = 128;
const MAX_NAME_LENGTH: usize = 128;
const MAX_VALUE_LENGTH: usize = 1024;
/// How many processes have a place in a node's shared memory.
pub const MAX_BACKENDS: usize = 8192;
/// The settings that PostgreSQL adds up for its processes, each with its default on a node and its least value.
/// The agent needs a few connections.
const PROCESSES: [(&str, usize, usize); 3] =
    [("max_connections", 200, 10), ("max_worker_processes", 8, 0), ("autovacuum_max_workers", 3, 1)];

/// Patterns for names, with why they are refused. The first match counts.
const RESERVED: &[(&[&str], &str)] = &[
    (MIRRORED_SETTINGS, "it changes answers, so a node takes it from the primary"),
    (&["client_encoding"], "it changes answers, so each client chooses it"),
    (&["tailrace.*"], "it is Tailrace's own"),
    (&["include", "include_*"], "it would read settings from another file"),
    (&["ssl*"], "TLS follows from the node's certificate and from requireTls"),
    (&["*_command"], "a node runs no commands"),
    (
        &[
            "basebackup_to_shell.*",
            "basic_archive.*",
            "pljava.*",
            "plperl.*",
            "pltcl.*",
            "pltclu.*",
            "plv8.*",
            "postgis.enable_outdb_rasters",
            "postgis.gdal_*",
        ],
        "this module's settings can run code or name files",
    ),
    (&["*_libraries", "*_library", "jit_provider"], "a node loads no library but Tailrace's"),
    (&["listen_addresses", "port", "unix_socket_*", "bonjour*"], "Tailrace decides where a node listens"),
    (
        &["*_file", "*_keyfile", "*_directory", "*_path", "extension_destdir"],
        "Tailrace decides where a node's files are",
    ),
    (
        &[
            "*transaction_read_only",
            "transaction_isolation",
            "allow_*",
            "max_prepared_transactions",
            "session_replication_role",
        ],
        "a node is read-only, as a standby is",
    ),
    (
        &["role", "session_authorization", "db_user_namespace", "lo_compat_privileges"],
        "a node keeps to the primary's access rules",
    ),
    (
        &[
            "lc_messages",
            "log_destination",
            "log_error_verbosity",
            "log_line_prefix",
            "log_min_error_statement",
            "log_min_messages",
            "logging_collector",
        ],
        "Tailrace reads the server's log, and needs it in one form",
    ),
    (&["track_activities"], "a node that stops must tell idle sessions from busy ones"),
    (
        &[
            "archive_*",
            "hot_standby*",
            "max_logical_replication_workers",
            "max_replication_slots",
            "max_wal_senders",
            "primary_*",
            "recovery_*",
            "summarize_wal",
            "sync_replication_slots",
            "synchronous_*",
            "wal_level",
        ],
        "a node takes no part in PostgreSQL's own replication",
    ),
    (
        &[
            "autovacuum",
            "default_table_access_method",
            "dynamic_shared_memory_type",
            "exit_on_error",
            "fsync",
            "full_page_writes",
            "ignore_*",
            "io_method",
            "old_snapshot_threshold",
            "restart_after_crash",
            "zero_damaged_pages",
        ],
        "Tailrace looks after a node's storage and its recovery",
    ),
];

/// The PostgreSQL server of each query node.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Postgresql {
    /// Settings as in postgresql.conf, such as `work_mem: 64MB`. Each value is a string. Those that Tailrace
    /// depends on, or takes from the primary, are refused.
    #[schemars(extend(
        "maxProperties" = MAX_PARAMETERS,
        "additionalProperties" = { "type": "string", "maxLength": MAX_VALUE_LENGTH }
    ))]
    pub parameters: BTreeMap<String, String>,
}

impl Postgresql {
    /// Whether PostgreSQL knows the names and accepts the values is for a node to find out.
    pub fn validate(&self) -> Result<(), Problem> {
        if self.parameters.len() > MAX_PARAMETERS {
            return Err(Problem::new(
                format!("postgresql.parameters has {} entries", self.parameters.len()),
                format!("Give at most {MAX_PARAMETERS}."),
            ));
        }
        let mut seen = BTreeSet::new();
        for (name, value) in &self.parameters {
            check(name, value)?;
            if !seen.insert(name.to_ascii_lowercase()) {
                return Err(invalid(name, "is given twice", "Keep one: PostgreSQL ignores a name's case."));
            }
        }
        self.check_processes()
    }

    fn check_processes(&self) -> Result<(), Problem> {
        let mut sum = 0_usize;
        for (name, default, least) in PROCESSES {
            let given = self.parameters.iter().find(|(given, _)| given.eq_ignore_ascii_case(name));
            // PostgreSQL would also read 1e4, 0x2710 and the octal 010.
            let plain = |text: &String| text.parse().ok().filter(|count: &usize| count.to_string() == *text);
            let count = given.map_or(Some(default), |(_, text)| plain(text)).ok_or_else(|| {
                invalid(name, "is not a plain number", "Write it in decimal digits, without a leading zero.")
            })?;
            if count < least {
                return Err(invalid(name, "is out of range", &format!("Make it at least {least}.")));
            }
            sum = sum.saturating_add(count);
        }
        // PostgreSQL adds one, for the autovacuum launcher.
        if sum >= MAX_BACKENDS {
            let names = PROCESSES.map(|(name, ..)| name).join(" + ");
            return Err(invalid(&names, "is out of range", &format!("Keep the sum below {MAX_BACKENDS}.")));
        }
        Ok(())
    }
}

fn check(name: &str, value: &str) -> Result<(), Problem> {
    if !is_name(name) {
        let shown: String = name.chars().take(MAX_NAME_LENGTH).collect();
        let fix = "Write a name such as work_mem or app.region, of letters, digits and `_`.";
        return Err(invalid(&format!("{shown:?}"), "is not a name", fix));
    }
    let matches = |pattern: &&str| WildMatch::new_case_insensitive(pattern).matches(name);
    // An application's own variables have a dot, and may be called anything.
    let applies = |pattern: &&str| pattern.contains('.') == name.contains('.') && matches(pattern);
    if let Some((_, why)) = RESERVED.iter().find(|(patterns, _)| patterns.iter().any(applies)) {
        return Err(invalid(name, &format!("cannot be set: {why}"), "Remove it from postgresql.parameters."));
    }
    if value.chars().count() > MAX_VALUE_LENGTH || value.contains(char::is_control) {
        let fix = format!("Make it one line of at most {MAX_VALUE_LENGTH} characters.");
        return Err(invalid(name, "has a value that is too long or holds a control character", &fix));
    }
    Ok(())
}

/// What postgresql.conf takes for one: a word, or two with a dot between.
fn is_name(name: &str) -> bool {
    let is_word = |word: &str| {
        word.starts_with(|first: char| !first.is_ascii_digit())
            && word.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    };
    name.len() <= MAX_NAME_LENGTH && name.splitn(2, '.').all(is_word)
}

fn invalid(name: &str, what: &str, fix: &str) -> Problem {
    Problem::new(format!("postgresql.parameters: {name} {what}"), fix)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn validate(parameters: &[(&str, &str)]) -> Result<(), Problem> {
        let parameters = parameters.iter().map(|&(name, value)| (name.into(), value.into())).collect();
        Postgresql { parameters }.validate()
    }

    #[test]
    fn tuning_and_an_applications_variables_pass() {
        let parameters = [
            ("max_connections", "500"),
            ("Work_Mem", "64MB"),
            ("temp_file_limit", "1GB"),
            ("max_files_per_process", "500"),
            ("log_min_duration_statement", "1s"),
            ("app.upload_path", r"it's C:\here"),
            ("pg_trgm.similarity_threshold", "0.5"),
            ("not_known_to_postgresql", ""),
        ];
        assert_eq!(validate(&parameters), Ok(()));
    }

    #[test]
    fn a_reserved_name_is_refused_in_any_case_with_the_reason() {
        for (name, why) in [
            ("timezone", "from the primary"),
            ("SEARCH_PATH", "from the primary"),
            ("Tailrace.shared_dir", "Tailrace's own"),
            ("INCLUDE_if_exists", "another file"),
            ("ssl", "requireTls"),
            ("ssl_passphrase_command", "requireTls"),
            ("archive_command", "no commands"),
            ("shared_preload_libraries", "no library"),
            ("plperl.on_init", "run code"),
            ("PLTCL.start_proc", "run code"),
            ("pltclu.start_proc", "run code"),
            ("basebackup_to_shell.command", "run code"),
            ("basic_archive.archive_directory", "name files"),
            ("Port", "listens"),
            ("hba_file", "files"),
            ("default_transaction_read_only", "read-only"),
            ("log_line_prefix", "log"),
            ("restart_after_crash", "recovery"),
        ] {
            let cause = validate(&[(name, "x")]).unwrap_err().cause;
            assert!(cause.contains(&format!("{name} cannot be set")) && cause.contains(why), "{cause}");
        }
    }

    #[test]
    fn the_processes_must_fit_however_they_are_written() {
        for (name, ..) in PROCESSES {
            for count in ["1e4", "10000.0", "0x2710", "010", "+50", " 50", "-1", ""] {
                assert!(validate(&[(name, count)]).unwrap_err().cause.ends_with("plain number"), "{count}");
            }
            for count in [8190, usize::MAX] {
                let refusal = validate(&[(&name.to_uppercase(), &count.to_string())]).unwrap_err();
                assert!(refusal.fix.contains("sum"), "{name}");
            }
        }
        let with_workers = |count| validate(&[("max_connections", "8000"), ("max_worker_processes", count)]);
        assert!(with_workers("188").is_ok() && with_workers("189").is_err());
    }

    #[test]
    fn names_values_and_their_number_are_bounded() {
        let long = "x".repeat(MAX_VALUE_LENGTH + 1);
        for name in ["", "1st", "a.", ".a", "a.b.c", "port ", "a = 1\nport", "größe", &long] {
            assert!(validate(&[(name, "1")]).unwrap_err().cause.ends_with("is not a name"), "{name}");
        }
        for value in ["1\nport = 1", "\0", &long] {
            assert!(validate(&[("work_mem", value)]).is_err());
        }
        for count in ["2", "9000"] {
            assert!(validate(&[("max_connections", count)]).unwrap_err().cause.ends_with("out of range"));
        }
        assert!(validate(&[("jit", "on"), ("JIT", "off")]).unwrap_err().cause.ends_with("twice"));
        let names = Vec::from_iter((0..=MAX_PARAMETERS).map(|number| format!("app.v{number}")));
        let many = Vec::from_iter(names.iter().map(|name| (name.as_str(), "")));
        assert!(validate(&many[1..]).is_ok() && validate(&many).is_err());
    }
}
