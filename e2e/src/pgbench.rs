//! Runs `pgbench`.

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use tailrace_testkit::{output, pg_bin};

use crate::{Process, Session, eventually};

pub const TABLES: [&str; 4] = ["pgbench_accounts", "pgbench_branches", "pgbench_history", "pgbench_tellers"];

/// Four sums that every transaction moves by the same amount, then the number of transactions.
pub const BALANCES: &str = "SELECT \
    (SELECT sum(abalance) FROM pgbench_accounts), (SELECT sum(tbalance) FROM pgbench_tellers), \
    (SELECT sum(bbalance) FROM pgbench_branches), coalesce(sum(delta), 0), count(*) FROM pgbench_history";

/// `pgbench` with these arguments. Its statements stay out of a server log that records all others.
pub fn command(uri: &str, arguments: &[&str]) -> Result<Command> {
    // Any user of the machine can read a process's arguments.
    let (login, address) = uri.split_once('@').context("the URI names no user")?;
    let (user, password) = login.rsplit_once(':').context("the URI has no password")?;
    let mut command = Command::new(pg_bin().join("pgbench"));
    command.args(arguments).arg(format!("{user}@{address}"));
    command.env("PGPASSWORD", password).env("PGOPTIONS", "-c log_statement=none");
    Ok(command)
}

/// Creates the four tables, with 100,000 accounts for each unit of scale.
pub fn initialize(uri: &str, scale: u32) -> Result<()> {
    output(&mut command(uri, &["--initialize", "--quiet", "--scale", &scale.to_string()])?).map(drop)
}

/// Runs this many transactions on each of four connections.
pub fn write(uri: &str, each: u32) -> Result<()> {
    output(&mut writer(uri, &["--client=4", "--jobs=2", "--transactions", &each.to_string()])?).map(drop)
}

/// Transactions at a steady rate, for an hour at most.
pub struct SteadyWrites {
    process: Process,
    uri: String,
}

impl SteadyWrites {
    pub fn start(uri: &str, per_second: u32) -> Result<Self> {
        Self::start_with(uri, per_second, &[])
    }

    /// As [`Self::start`], with more arguments for `pgbench`, such as another script.
    pub fn start_with(uri: &str, per_second: u32, more: &[&str]) -> Result<Self> {
        let rate = per_second.to_string();
        let mut command = writer(uri, &[&["--client=2", "--time=3600", "--rate", &rate], more].concat())?;
        Ok(Self { process: Process::spawn(command.stdout(Stdio::null()))?, uri: uri.to_owned() })
    }

    /// Returns once the last transaction is over, and fails if the writes broke off before.
    pub fn stop(self) -> Result<()> {
        const CLIENTS: &str = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'pgbench'";
        let session = Session::connect(&self.uri)?;
        ensure!(session.sql(CLIENTS)? == "2", "a write failed on the primary");
        drop(self.process);
        eventually("the last write is over", || Ok(session.sql(CLIENTS)? == "0"))
    }
}

/// Makes a `pgbench` command that writes. Without `--no-vacuum` it would empty the history, whose sum must match.
pub fn writer(uri: &str, arguments: &[&str]) -> Result<Command> {
    command(uri, &[&["--no-vacuum", "--protocol=prepared"], arguments].concat())
}
