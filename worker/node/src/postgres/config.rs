//! The server's `postgresql.conf`, and the settings of the agent's sessions.

use std::{
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
};

use anyhow::Result;
use tailrace_model::mirror::REFUSED_ORDER;

use super::{AccessRules, ClientTls, NodeDir, PrimarySettings, node_dir::write_for_server, parameters};

/// The settings of every node. `postgresql.parameters` can name none of these.
const FIXED: &[(&str, &str)] = &[
    // The agent's way in. It is relative to the data folder, which only the server's user can enter.
    ("unix_socket_directories", "."),
    ("default_transaction_read_only", "on"),
    // What a killed postmaster has in /dev/shm stays there.
    ("dynamic_shared_memory_type", "mmap"),
    // Its own recovery could lose changes of the catalog that clients have seen.
    ("restart_after_crash", "off"),
    // Nothing in PostgreSQL's own storage has to survive.
    ("fsync", "off"),
    ("synchronous_commit", "off"),
    ("full_page_writes", "off"),
    ("wal_level", "minimal"),
    ("max_wal_senders", "0"),
    ("max_replication_slots", "0"),
    ("max_logical_replication_workers", "0"),
    ("autovacuum", "off"),
    ("ssl_min_protocol_version", "TLSv1.2"),
    // The agent reads the log. Statements and details stay out of it, since they can hold passwords.
    ("lc_messages", "C"),
    ("log_line_prefix", "%e "),
    ("log_error_verbosity", "terse"),
    ("log_min_error_statement", "panic"),
];

/// The settings of the agent's sessions. They override those of the server, the database and the role, which are
/// meant for clients.
const AGENT_SETTINGS: &[(&str, &str)] = &[
    ("default_transaction_read_only", "off"),
    ("default_transaction_isolation", "read committed"),
    ("statement_timeout", "0"),
    ("lock_timeout", "0"),
    ("idle_session_timeout", "0"),
    ("idle_in_transaction_session_timeout", "0"),
    ("temp_file_limit", "-1"),
    ("vacuum_cost_delay", "0"),
    // Its errors come back to it, and the end of its sessions is no news.
    ("log_min_messages", "panic"),
    // Shorter than the clients', so that the agent is the one to find a deadlock and give way.
    ("deadlock_timeout", "100ms"),
    // The catalog's statistics can be far off. Hash joins are never very slow.
    ("enable_nestloop", "off"),
    ("enable_hashjoin", "on"),
    ("enable_indexscan", "on"),
    ("enable_seqscan", "on"),
    ("jit", "off"),
    ("work_mem", "32MB"),
    ("max_parallel_workers_per_gather", "0"),
];

pub(super) fn agent_settings(
    major_version: u32,
) -> impl Iterator<Item = &'static (&'static str, &'static str)> {
    let of_this_version: &[_] = match major_version {
        ..16 => &[("force_parallel_mode", "off")],
        16 => &[("debug_parallel_query", "off")],
        17.. => &[("debug_parallel_query", "off"), ("transaction_timeout", "0")],
    };
    AGENT_SETTINGS.iter().chain(of_this_version)
}

/// Writes the server's main configuration file, and returns its path.
pub(super) fn write(
    node_dir: &NodeDir,
    major_version: u32,
    listen: SocketAddr,
    library: &Path,
    has_tls: bool,
    refused_order: Option<&str>,
) -> Result<PathBuf> {
    let address = match listen.ip() {
        IpAddr::V6(any) if any.is_unspecified() => "*".to_owned(),
        address => address.to_string(),
    };
    let path = |path: &Path| path.to_string_lossy().into_owned();
    let chosen = [
        ("include", path(&parameters::path(node_dir))),
        ("include", path(&node_dir.file(PrimarySettings::FILE))),
        ("hba_file", path(&AccessRules::path(node_dir))),
        ("ssl", has_tls.to_string()),
        ("ssl_cert_file", path(&ClientTls::path(node_dir))),
        ("ssl_key_file", path(&ClientTls::path(node_dir))),
        ("listen_addresses", address),
        ("port", listen.port().to_string()),
        ("shared_preload_libraries", format!("\"{}\"", path(library))),
        ("tailrace.shared_dir", path(node_dir.shared_dir())),
        (REFUSED_ORDER, refused_order.unwrap_or_default().to_owned()),
    ];
    let chosen = chosen.iter().map(|(name, value)| line(name, value));
    // Only the catalog is read, so processes for reading would stand idle.
    let fixed = FIXED.iter().chain((major_version >= 18).then_some(&("io_method", "sync")));
    let lines: String = chosen.chain(fixed.map(|(name, value)| line(name, value))).collect();
    let main = node_dir.file("postgresql.conf");
    write_for_server(&main, lines.as_bytes())?;
    Ok(main)
}

pub(super) fn line(name: &str, value: &str) -> String {
    format!("{name} = '{}'\n", value.replace('\\', r"\\").replace('\'', "''").replace('\n', r"\n"))
}

#[cfg(test)]
mod tests {
    use tailrace_model::Postgresql;

    use super::*;

    #[test]
    fn no_parameter_can_name_a_fixed_setting() {
        let folder = tailrace_testkit::scratch().unwrap();
        let node_dir = NodeDir::prepare(folder.path()).unwrap();
        let main =
            write(&node_dir, 18, ([127, 0, 0, 1], 5432).into(), Path::new("library"), true, None).unwrap();
        let lines = std::fs::read_to_string(main).unwrap();
        assert!(lines.lines().count() > FIXED.len());
        for (name, _) in lines.lines().map(|line| line.split_once(" = ").unwrap()) {
            let chosen = Postgresql { parameters: [(name.into(), "1".into())].into() };
            assert!(chosen.validate().is_err(), "{name}");
        }
    }
}
