//! The command line.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    path::PathBuf,
};

use clap::{
    Args, CommandFactory, Parser, Subcommand,
    error::{ContextValue, ErrorKind},
};
use clap_complete::Shell;
use tailrace_client::ConnectionInfo;
use tailrace_model::{Problem, ReplicaId};

const DEFAULT_API: &str = "127.0.0.1:5434";

/// Elastic read replicas for PostgreSQL.
#[derive(Parser)]
#[command(
    name = "tailrace",
    version,
    after_help = "TAILRACE_TOKEN or TAILRACE_TOKEN_FILE guards the API, and TAILRACE_TLS_DIR adds mutual TLS.\n\
                  RUST_LOG sets the log level."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Follow a primary and answer queries: ingest, one node and optionally the proxy
    Run {
        #[command(flatten)]
        ingest: IngestFlags,
        #[command(flatten)]
        node: NodeFlags,
        /// Also run the proxy, for clients that both read and write
        #[arg(long, value_name = "HOST:PORT", value_parser = local_address)]
        proxy_listen: Option<SocketAddr>,
        #[command(flatten)]
        process: ProcessFlags,
    },
    /// Follow a primary and store its data for nodes
    Ingest {
        #[command(flatten)]
        ingest: IngestFlags,
        #[command(flatten)]
        process: ProcessFlags,
    },
    /// Answer queries as one more node of a replica
    Serve {
        /// The API of the replica's ingest worker
        #[arg(long, value_name = "HOST:PORT", value_parser = remote_address)]
        ingest: String,
        #[command(flatten)]
        node: NodeFlags,
        #[command(flatten)]
        process: ProcessFlags,
    },
    /// Send clients' reads to a replica's nodes, and all else to its primary
    Proxy(ProxyFlags),
    /// Show a replica's lag, slot, nodes and tables
    Status {
        #[command(flatten)]
        api: ApiFlag,
        /// Show it again every second
        #[arg(long)]
        watch: bool,
        /// Print each status as one line of JSON
        #[arg(long)]
        json: bool,
    },
    /// Copy tables from the primary again, and wait until the copies are in use
    Resync {
        #[command(flatten)]
        api: ApiFlag,
        /// schema.table, or a table in public
        #[arg(value_name = "TABLE", required = true)]
        tables: Vec<String>,
    },
    /// Build a graph's projection anew from its tables, and wait until that is in use
    Rebuild {
        #[command(flatten)]
        api: ApiFlag,
        graph: String,
    },
    /// Compare tables with the primary's by checksum, and name those that differ
    Verify {
        #[command(flatten)]
        api: ApiFlag,
        /// schema.table, or a table in public [default: all]
        #[arg(value_name = "TABLE")]
        tables: Vec<String>,
    },
    /// Check that a primary meets each requirement
    Check {
        #[command(flatten)]
        source: SourceFlag,
        /// Settings, in YAML, whose table patterns are tried
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
    },
    /// Print the SQL that an administrator runs once, so that Tailrace needs no superuser
    Setup {
        /// Print it, and run nothing
        #[arg(long, required = true)]
        print: bool,
        /// The role that Tailrace will connect as [default: the user of --source, or else tailrace]
        #[arg(long, value_name = "NAME", value_parser = role_name)]
        role: Option<String>,
        /// The primary, as a postgres:// URI or key=value pairs. It is not connected to.
        #[arg(long, value_name = "URI", env = "TAILRACE_SOURCE", hide_env_values = true)]
        source: Option<String>,
    },
    /// Print the script that completes commands and flags in a shell
    Completions { shell: Shell },
    /// Drop stopped replicas' slots, and with the last one all that Tailrace installed
    Detach {
        #[command(flatten)]
        source: SourceFlag,
        /// Only this replica, by the id that `status` shows
        #[arg(long, value_name = "ID")]
        replica: Option<ReplicaId>,
    },
    /// Write the ready-made cluster that nodes start from. It is a step of the build.
    #[command(hide = true)]
    Prepare {
        /// PostgreSQL's major version
        major_version: u32,
    },
}

/// The flags for the primary. They stay text, because clap would quote a value that fails to parse, password and all.
#[derive(Args)]
pub struct SourceFlag {
    /// The primary, as a postgres:// URI or key=value pairs
    #[arg(long, value_name = "URI", env = "TAILRACE_SOURCE", hide_env_values = true)]
    source: String,
    /// The database, instead of the one that --source names
    #[arg(long, value_name = "NAME")]
    database: Option<String>,
    /// Lines of user:password, for the users whose password hashes the primary hides
    #[arg(long, value_name = "FILE", env = "TAILRACE_PASSWORDS")]
    passwords: Option<PathBuf>,
}

impl SourceFlag {
    pub fn parse(&self) -> anyhow::Result<ConnectionInfo> {
        let mut source = ConnectionInfo::parse(&self.source)?;
        if let Some(name) = &self.database {
            source = source.with_database(name)?;
        }
        if let Some(file) = &self.passwords {
            source = source.with_passwords(file)?;
        }
        Ok(source)
    }
}

#[derive(Args)]
pub struct IngestFlags {
    #[command(flatten)]
    pub source: SourceFlag,
    /// Where nodes and the other commands reach the API
    #[arg(long, value_name = "HOST:PORT", default_value = DEFAULT_API, value_parser = local_address)]
    pub api_listen: SocketAddr,
    /// Settings, in YAML
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Names a new data folder's slot, so that it can replace a lost one [default: from the host and the folder]
    #[arg(long, value_name = "ID")]
    pub replica_id: Option<ReplicaId>,
}

#[derive(Args)]
pub struct NodeFlags {
    /// Where PostgreSQL clients connect
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:5433", value_parser = local_address)]
    pub listen: SocketAddr,
    /// Where proxies reach this node [default: --listen, on the address by which the node reaches ingest]
    #[arg(long, value_name = "HOST:PORT", value_parser = local_address)]
    pub advertise: Option<SocketAddr>,
    #[command(flatten)]
    pub client_tls: ClientTlsFlag,
}

#[derive(Args)]
pub struct ProxyFlags {
    #[command(flatten)]
    pub source: SourceFlag,
    /// The API of the replica's ingest worker
    #[arg(long, value_name = "HOST:PORT", default_value = DEFAULT_API, value_parser = remote_address)]
    pub ingest: String,
    /// Where PostgreSQL clients connect
    #[arg(long, alias = "proxy-listen", value_name = "HOST:PORT", default_value = "127.0.0.1:6432", value_parser = local_address)]
    pub listen: SocketAddr,
    /// Settings, in YAML
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    #[command(flatten)]
    pub client_tls: ClientTlsFlag,
    /// Use only nodes that show a certificate signed by an authority in this file
    #[arg(long, value_name = "FILE")]
    pub node_ca: Option<PathBuf>,
    #[command(flatten)]
    pub metrics: MetricsFlag,
}

#[derive(Args)]
pub struct ClientTlsFlag {
    /// A folder with tls.crt and tls.key, for TLS with PostgreSQL clients
    #[arg(long = "client-tls-dir", value_name = "DIR", value_parser = |text: &str| std::path::absolute(text))]
    pub folder: Option<PathBuf>,
}

#[derive(Args)]
pub struct ProcessFlags {
    /// The folder for this process's files
    #[arg(long, value_name = "DIR", default_value = "./tailrace-data")]
    pub data_dir: PathBuf,
    #[command(flatten)]
    pub metrics: MetricsFlag,
}

#[derive(Args)]
pub struct MetricsFlag {
    /// Serve /metrics, /healthz, /readyz and /credentials here
    #[arg(long, value_name = "HOST:PORT", value_parser = local_address)]
    pub metrics_listen: Option<SocketAddr>,
}

#[derive(Args)]
pub struct ApiFlag {
    /// The replica's API
    #[arg(long = "api", value_name = "HOST:PORT", default_value = DEFAULT_API, value_parser = remote_address)]
    pub address: String,
}

fn role_name(text: &str) -> Result<String, &'static str> {
    if (1..=63).contains(&text.len()) { Ok(text.into()) } else { Err("a role's name has 1 to 63 bytes") }
}

pub fn completions(shell: Shell) -> String {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "tailrace", &mut script);
    String::from_utf8_lossy(&script).into_owned()
}

/// Checks the form `host:port`. A name that does not resolve yet is fine.
fn remote_address(text: &str) -> Result<String, String> {
    let is_name =
        |host: &str| host.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_'));
    let is_valid = text.parse::<SocketAddr>().is_ok()
        || text
            .rsplit_once(':')
            .is_some_and(|(host, port)| !host.is_empty() && is_name(host) && port.parse::<u16>().is_ok());
    if is_valid {
        Ok(text.to_owned())
    } else {
        Err("expected a host and a port, such as 127.0.0.1:5433".into())
    }
}

fn local_address(text: &str) -> Result<SocketAddr, String> {
    let addresses = remote_address(text)?.to_socket_addrs().map_err(|error| error.to_string())?;
    addresses.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| "the host has no address".into())
}

/// Parses the command line. For `--help` and `--version` it prints and exits.
pub fn parse() -> Result<Command, Problem> {
    match Arguments::try_parse() {
        Ok(arguments) => Ok(arguments.command),
        Err(error) => match error.kind() {
            ErrorKind::DisplayHelp
            | ErrorKind::DisplayVersion
            | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => error.exit(),
            _ => Err(usage_error(&error)),
        },
    }
}

/// Rewrites clap's error, which quotes the offending word. That may be a misplaced connection string.
fn usage_error(error: &clap::Error) -> Problem {
    let mut text = error.to_string();
    for (_, value) in error.context() {
        if let ContextValue::String(word) = value
            && (word.contains(['=', '@']) || word.contains("://"))
        {
            text = text.replace(word, "...");
        }
    }
    let paragraphs = text.trim_start_matches("error: ").split("\n\n");
    let said = paragraphs
        .take_while(|paragraph| !paragraph.starts_with("Usage:") && !paragraph.starts_with("For more"));
    let said: Vec<_> =
        said.map(|paragraph| paragraph.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    Problem::new(said.join("; "), "See `tailrace help COMMAND` for each command's flags.")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn complaint(line: &str) -> String {
        usage_error(&Arguments::try_parse_from(line.split(' ')).err().unwrap()).cause
    }

    #[test]
    fn a_misplaced_password_is_not_echoed() {
        let lines = [
            "tailrace postgres://u:hunter2@h/d",
            "tailrace check postgres://u:hunter2@h/d",
            "tailrace check --source host=h password=hunter2",
            "tailrace check --sorce=postgres://u:hunter2@h/d",
            "tailrace status --api=postgres://u:hunter2@h/d",
            "tailrace detach --source x --replica postgres://u:hunter2@h/d",
        ];
        for line in lines {
            assert!(!complaint(line).contains("hunter2"), "{}", complaint(line));
        }
    }

    #[test]
    fn a_misuse_is_one_line_that_keeps_the_hint() {
        assert_eq!(
            complaint("tailrace status --wach"),
            "unexpected argument '--wach' found; tip: a similar argument exists: '--watch'"
        );
        assert!(complaint("tailrace run --source x --listen 5433").ends_with("such as 127.0.0.1:5433"));
    }

    #[test]
    fn addresses_are_a_host_and_a_port() {
        for good in ["[::1]:1", "ingest.shop.svc:5434", "10.0.0.1:65535"] {
            assert!(remote_address(good).is_ok(), "{good}");
        }
        for bad in [":1", "host", "host:65536", "http://host:1", "::1:1"] {
            assert!(remote_address(bad).is_err(), "{bad}");
        }
    }
}
