use std::{
    collections::BTreeMap,
    fs::{self, File},
    os::unix::{
        fs::chown,
        process::{CommandExt, ExitStatusExt},
    },
    path::PathBuf,
    process::Command,
};

use anyhow::{Context, Result, ensure};
use nix::{
    sys::signal::Signal,
    unistd::{Uid, User},
};
use tailrace_testkit::{PASSWORD, Postgres, free_port, install_program, major_version, psql, scratch};
use tempfile::TempDir;

use crate::{
    Order, PATIENCE, Process, Session, api, command::isolated, compare, log, program, same_rows, wait::poll,
};

/// One `tailrace run`, `ingest`, `serve` or `proxy`, with its own folder, ports and log.
///
/// A test ends with [`Self::finish`]. Dropped before that, the handle kills its processes and prints the log.
pub struct Tailrace {
    // Before `folder`, so that it is dropped first.
    process: Option<Process>,
    folder: TempDir,
    program: PathBuf,
    user: Option<User>,
    subcommand: &'static str,
    flags: BTreeMap<&'static str, String>,
    environment: BTreeMap<&'static str, String>,
    primary: String,
    expected: Vec<String>,
    finished: bool,
}

/// Setting up. Nothing runs before [`Self::start`].
impl Tailrace {
    pub fn run(primary: &Postgres) -> Result<Self> {
        Self::new("run", primary.uri())?
            .with("--source", primary.uri())
            .listening("--api-listen")?
            .listening("--listen")
    }

    pub fn ingest(primary: &Postgres) -> Result<Self> {
        Self::new("ingest", primary.uri())?.with("--source", primary.uri()).listening("--api-listen")
    }

    /// Another node for a `run` or an `ingest`.
    pub fn serve(ingest: &Self) -> Result<Self> {
        Self::new("serve", ingest.primary.clone())?.with("--ingest", ingest.api()).listening("--listen")
    }

    /// A proxy for a `run` or an `ingest`, which need not be started.
    pub fn proxy(ingest: &Self) -> Result<Self> {
        let mut proxy = Self::new("proxy", ingest.primary.clone())?;
        proxy.flags.remove("--data-dir");
        let proxy = proxy.with("--source", ingest.flag("--source")).with("--ingest", ingest.api());
        proxy.listening("--listen")?.listening("--metrics-listen")
    }

    /// A started `run` that has caught up.
    pub fn attach(primary: &Postgres) -> Result<Self> {
        Self::run(primary)?.synced()
    }

    fn new(subcommand: &'static str, primary: String) -> Result<Self> {
        let folder = scratch()?;
        let flags = BTreeMap::from([("--data-dir", folder.path().join("data").display().to_string())]);
        let program = program()?;
        Ok(Self {
            process: None,
            folder,
            program,
            user: None,
            subcommand,
            flags,
            environment: BTreeMap::new(),
            primary,
            expected: vec![],
            finished: false,
        })
    }

    /// Sets a flag for the next start, or replaces its value.
    pub fn set(&mut self, flag: &'static str, value: impl Into<String>) {
        self.flags.insert(flag, value.into());
    }

    pub fn with(mut self, flag: &'static str, value: impl Into<String>) -> Self {
        self.set(flag, value);
        self
    }

    /// Sets a variable for every later start.
    pub fn with_env(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.environment.insert(name, value.into());
        self
    }

    /// Ends each segment after so many rows, if a number is given. Leaves, parts and pages shrink with them.
    pub fn with_segment_rows(self, rows: Option<u32>) -> Self {
        rows.into_iter().fold(self, |worker, rows| worker.with_env("TAILRACE_SEGMENT_ROWS", rows.to_string()))
    }

    /// Sets a flag to a free address on loopback.
    pub fn listening(self, flag: &'static str) -> Result<Self> {
        Ok(self.with(flag, format!("127.0.0.1:{}", free_port()?)))
    }

    pub fn with_config(self, yaml: &str) -> Result<Self> {
        let path = self.folder.path().join("config.yaml");
        fs::write(&path, yaml)?;
        Ok(self.with("--config", path.display().to_string()))
    }

    /// Lists fragments of the WARN and ERROR lines that the test provokes.
    pub fn expecting(mut self, fragments: &[&str]) -> Self {
        self.expected.extend(fragments.iter().map(|&fragment| fragment.to_owned()));
        self
    }

    /// Runs a copy in the layout of `make install`, and not as root.
    pub fn installed_for_a_user(mut self) -> Result<Self> {
        let prefix = self.folder.path();
        let mut files = vec![(self.program.clone(), prefix.join("bin/tailrace"))];
        for kind in ["so", "cluster"] {
            let installed = format!("lib/tailrace/pg{}/tailrace.{kind}", major_version());
            files.push((self.program.with_file_name("..").join(&installed), prefix.join(installed)));
        }
        for (from, to) in files {
            install_program(&from, &to)?;
        }
        self.program = prefix.join("bin/tailrace");
        if Uid::effective().is_root() {
            let user = User::from_name("nobody")?.context("there is no user named nobody")?;
            chown(prefix, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
            self.user = Some(user);
        }
        Ok(self)
    }

    /// Connects as a role that has only what [`crate::set_up`] gives it.
    pub fn as_reader(self, primary: &Postgres) -> Self {
        self.with("--source", primary.uri_of(crate::READER, PASSWORD, "app"))
    }

    pub fn started(mut self) -> Result<Self> {
        self.start()?;
        Ok(self)
    }

    /// Starts, and waits until the node has caught up.
    pub fn synced(mut self) -> Result<Self> {
        self.start()?;
        self.sync()?;
        Ok(self)
    }
}

/// The process.
impl Tailrace {
    pub fn command(&self) -> Command {
        let mut command = isolated(&self.program);
        command.arg(self.subcommand).envs(&self.environment);
        for (flag, value) in &self.flags {
            command.arg(flag).arg(value);
        }
        if let Some(user) = &self.user {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw()).env("HOME", &user.dir);
        }
        command
    }

    /// Starts, or starts again on the same folder and ports. It does not wait.
    pub fn start(&mut self) -> Result<()> {
        self.start_with_failpoint("")
    }

    /// As [`Self::start`], with these `TAILRACE_FAILPOINTS` for this start alone.
    pub fn start_with_failpoint(&mut self, name: &str) -> Result<()> {
        ensure!(self.process.is_none(), "it is started already");
        let log = File::options().create(true).append(true).open(self.folder.path().join("log"))?;
        let mut command = self.command();
        if !name.is_empty() {
            command.env("TAILRACE_FAILPOINTS", name);
        }
        self.process = Some(Process::spawn(command.stdout(log.try_clone()?).stderr(log))?);
        Ok(())
    }

    /// Waits until a failpoint has killed the process.
    pub fn await_crash(&mut self) -> Result<()> {
        let status = self.process.take().context("it is not started")?.wait(PATIENCE)?;
        ensure!(status.signal() == Some(Signal::SIGKILL as i32), "it ended with {status}");
        Ok(())
    }

    /// Sends SIGTERM. The process must exit with 0 and leave no child behind.
    pub fn stop(&mut self) -> Result<()> {
        self.check_running()?;
        let status = self.process.take().context("it is not started")?.end(Signal::SIGTERM)?;
        ensure!(status.success(), "tailrace {} ended with {status} after SIGTERM", self.subcommand);
        Ok(())
    }

    /// Sends SIGKILL to the main process alone. No child may stay behind.
    pub fn kill(&mut self) -> Result<()> {
        self.check_running()?;
        self.process.take().context("it is not started")?.end(Signal::SIGKILL).map(drop)
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        self.process.as_ref().context("it is not started")?.signal(signal)
    }

    /// Sends SIGKILL to a process of the node's PostgreSQL.
    pub fn kill_descendant(&self, pid: i32) -> Result<()> {
        self.process.as_ref().context("it is not started")?.kill_descendant(pid)
    }

    /// Whether it was started, and not stopped, killed or waited for since.
    pub fn is_started(&self) -> bool {
        self.process.is_some()
    }

    pub fn is_running(&self) -> bool {
        self.process.as_ref().is_some_and(Process::is_running)
    }

    pub fn pid(&self) -> Result<i32> {
        Ok(self.process.as_ref().context("it is not started")?.pid())
    }

    pub fn data_dir(&self) -> PathBuf {
        self.flag("--data-dir").into()
    }

    fn check_running(&self) -> Result<()> {
        ensure!(self.is_running(), "tailrace {} is not running", self.subcommand);
        Ok(())
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.path().join("log")).unwrap_or_default()).into_owned()
    }

    /// Fails if the log holds a secret, a crash, or a warning that the test did not list.
    pub fn check_log(&self) -> Result<()> {
        let log = self.log();
        let unexpected_lines = log::unexpected_lines(&log, &self.expected);
        ensure!(unexpected_lines.is_empty(), "unexpected lines in the log:\n{}", unexpected_lines.join("\n"));
        ensure!(!log.contains(PASSWORD) && !log.contains(crate::TOKEN), "a secret is in the log");
        Ok(())
    }

    /// Stops, and checks the log.
    pub fn finish(mut self) -> Result<()> {
        if self.process.is_some() {
            self.stop()?;
        }
        self.check_log()?;
        self.finished = true;
        Ok(())
    }
}

/// Addresses and SQL.
impl Tailrace {
    /// A flag's value, or nothing.
    pub fn flag(&self, flag: &str) -> &str {
        self.flags.get(flag).map_or("", String::as_str)
    }

    pub fn api(&self) -> &str {
        self.flag("--api-listen")
    }

    /// The superuser's URI for the node.
    pub fn uri(&self) -> String {
        self.uri_of("postgres", PASSWORD)
    }

    pub fn uri_of(&self, user: &str, password: &str) -> String {
        format!("postgres://{user}:{password}@{}/app", self.flag("--listen"))
    }

    pub fn session(&self) -> Result<Session> {
        Session::connect(&self.uri())
    }

    /// Runs statements on the node, in a new session.
    pub fn sql(&self, sql: &str) -> Result<String> {
        self.session()?.sql(sql)
    }

    /// As [`crate::eventually`], but gives up if the process ends.
    pub fn until(&self, what: &str, condition: impl FnMut() -> Result<bool>) -> Result<()> {
        poll(what, || self.check_running(), condition)
    }

    /// Waits until the node shows all that the primary has committed so far.
    pub fn sync(&self) -> Result<()> {
        let lsn = Session::connect(&self.primary)?.sql("SELECT pg_current_wal_lsn()")?;
        let wait = format!("SELECT tailrace.wait_for_lsn('{lsn}', 2000)");
        self.until(&format!("the node reaches {lsn}"), || Ok(self.sql(&wait)? == "t"))
    }

    /// Waits until a proxy has reached the primary, and knows of this many nodes.
    pub fn await_nodes(&self, count: u32) -> Result<()> {
        let metrics = self.flag("--metrics-listen");
        self.until(&format!("the proxy has {count} nodes"), || {
            Ok(api::http_get(metrics, "/readyz")?.0 == 200
                && api::metric(metrics, "tailrace_proxy_nodes")? == f64::from(count))
        })
    }

    /// How many statements a proxy has run, by `route/reason`.
    pub fn routes(&self) -> Result<BTreeMap<String, u64>> {
        let (_, page) = api::http_get(self.flag("--metrics-listen"), "/metrics")?;
        let counts = page.lines().filter_map(|line| {
            let parts =
                Vec::from_iter(line.strip_prefix("tailrace_proxy_statements_total")?.split(['"', ' ']));
            Some((format!("{}/{}", parts.get(3)?, parts.get(1)?), parts.last()?.parse().ok()?))
        });
        Ok(counts.filter(|&(_, count)| count > 0).collect())
    }

    /// Catches up, then compares every table with the primary's.
    pub fn same_tables(&self) -> Result<()> {
        self.sync()?;
        compare::same_tables(&Session::connect(&self.primary)?, &self.session()?)
    }

    /// Checks that `psql` prints the same for this script on the node as on the primary.
    pub fn same(&self, script: &str) -> Result<()> {
        let bounded = format!("SET statement_timeout = {};\n{script}", PATIENCE.as_millis());
        let want = psql(&self.primary, &bounded).with_context(|| format!("on the primary: {script}"))?;
        let got = psql(&self.uri(), &bounded).with_context(|| format!("on the node: {script}"))?;
        same_rows(script, Order::of(script), want.lines().collect(), got.lines().collect())
    }
}

impl Drop for Tailrace {
    fn drop(&mut self) {
        let log = self.log();
        if !self.finished && !log.is_empty() {
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(200)..].join("\n");
            eprintln!("---- the end of the log of tailrace {} ----\n{tail}\n----", self.subcommand);
        }
    }
}
