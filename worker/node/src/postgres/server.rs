//! Starts and stops the node's PostgreSQL, and connects the agent to it.

use std::{
    fs::{self, File},
    mem,
    net::SocketAddr,
    os::fd::AsRawFd,
    process::Stdio,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow};
use nix::{
    libc,
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use parking_lot::Mutex;
use tailrace_common::wait::bind_when_free;
use tailrace_model::{
    Objects, Problem, Settings,
    mirror::{AGENT_ROLE, Database, TEXT_SETTINGS},
};
use tokio::{process::Child, sync::watch, time::timeout};
use tokio_postgres::{Client, Config, NoTls};

use super::{
    AccessRules, Baseline, ClientTls, NodeDir, PrimarySettings, config,
    log::{self, LogState},
    parameters,
    programs::Programs,
    secrets, setup,
};
use crate::failure::{Failure, sorts_otherwise};

const START_LIMIT: Duration = Duration::from_secs(120);
const FAST_STOP_LIMIT: Duration = Duration::from_secs(3);
/// After five seconds of an immediate stop, the postmaster kills the children that remain.
const IMMEDIATE_STOP_LIMIT: Duration = Duration::from_secs(6);

/// A running PostgreSQL. It ends when this is dropped, or when the thread that started it ends.
pub(crate) struct Server {
    postmaster: Child,
    log_state: watch::Receiver<LogState>,
    /// Held open, so that the socket in it has a short path however long the folder's is.
    data_dir: File,
    port: u16,
    agent_password: String,
    database: Database,
    refused_order: Option<&'static str>,
    primary_settings: PrimarySettings,
    access_rules: AccessRules,
    programs: Programs,
    baseline: Mutex<Option<Baseline>>,
}

impl Server {
    /// Starts the server, and returns once it takes the agent's connections. Its catalog is still the [`Baseline`].
    pub(crate) async fn start(
        node_dir: &NodeDir,
        listen: SocketAddr,
        objects: &Objects,
        settings: &Settings,
        tls: Option<&Mutex<ClientTls>>,
        refuses_order: bool,
    ) -> Result<Self, Failure> {
        let database = Database::of(objects)?;
        let programs = Programs::find(database.major_version).await?;
        let access_rules = AccessRules::new(node_dir, tls.is_some());
        access_rules.require_tls(settings.require_tls)?;
        access_rules.follow(database.login_rules.as_ref())?;
        parameters::write(&programs, node_dir, &settings.postgresql).await?;
        wait_until_free(listen).await?;

        let (library, agent_password) = (programs.copy_library(node_dir)?, secrets::new_password());
        setup::create_cluster(&programs, node_dir, &database, &agent_password).await?;
        let primary_settings = PrimarySettings::create(node_dir, &database.settings)?;
        if let Some(tls) = tls {
            let mut tls = tls.lock();
            tls.look_again();
            tls.write(node_dir)?;
        }
        let refused_order = database.sorting_library().filter(|_| refuses_order);
        let config_file =
            config::write(node_dir, database.major_version, listen, &library, tls.is_some(), refused_order)?;
        let data_dir = File::open(node_dir.data_dir())?;

        let mut postgres = programs.command("postgres", node_dir, Signal::SIGQUIT);
        postgres.arg("-D").arg(node_dir.data_dir()).arg(format!("--config-file={}", config_file.display()));
        let mut postmaster =
            postgres.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().context("cannot run postgres")?;
        let (log_sender, log_state) = watch::channel(LogState::default());
        tokio::spawn(log::relay(postmaster.stderr.take().expect("it was asked for a pipe"), log_sender));

        let port = listen.port();
        let baseline = Mutex::default();
        let mut server = Self {
            postmaster,
            log_state,
            data_dir,
            port,
            agent_password,
            database,
            refused_order,
            primary_settings,
            access_rules,
            programs,
            baseline,
        };
        // Read while the server starts.
        *server.baseline.get_mut() = Some(Baseline::read(node_dir)?);
        let ready = async { server.log_state.wait_for(|log_state| log_state.is_ready).await.is_ok() };
        if !timeout(START_LIMIT, ready).await.context("the node's PostgreSQL did not start in time")? {
            return Err(explain_start(server.exited().await, settings));
        }
        Ok(server)
    }

    /// Waits for the server to end by itself, and says why it did. Safe to cancel.
    pub(crate) async fn exited(&mut self) -> anyhow::Error {
        let status = match self.postmaster.wait().await {
            Ok(status) => status,
            Err(error) => return anyhow!(error).context("cannot wait for the node's PostgreSQL"),
        };
        // The end of its log may still be in the pipe.
        let _ = timeout(Duration::from_secs(1), self.log_state.wait_for(|_| false)).await;
        let last_lines = Vec::from(self.log_state.borrow().last_lines.clone()).join("\n");
        anyhow!("the node's PostgreSQL ended ({status}):\n{last_lines}")
    }

    /// Begins a smart shutdown. Connected clients stay. So do the agent's sessions, which keep the server from
    /// ending.
    pub(crate) fn refuse_new_clients(&self) {
        self.signal(Signal::SIGTERM);
    }

    /// Disconnects the clients and ends the server, within ten seconds.
    pub(crate) async fn stop(mut self) {
        for (signal, limit) in [(Signal::SIGINT, FAST_STOP_LIMIT), (Signal::SIGQUIT, IMMEDIATE_STOP_LIMIT)] {
            self.signal(signal);
            if timeout(limit, self.postmaster.wait()).await.is_ok() {
                return;
            }
        }
        self.signal(Signal::SIGKILL);
    }

    /// Opens a session for the agent.
    pub(crate) async fn connect(&self) -> Result<Client, Failure> {
        let option = |(name, value): &(&str, &str)| format!("-c {name}={} ", value.replace(' ', r"\ "));
        let settings = TEXT_SETTINGS.iter().chain(config::agent_settings(self.database.major_version));
        let (client, connection) = Config::new()
            .host_path(format!("/proc/self/fd/{}", self.data_dir.as_raw_fd()))
            .port(self.port)
            .user(AGENT_ROLE)
            .password(&self.agent_password)
            .dbname(&self.database.name)
            .application_name("tailrace agent")
            .options(settings.map(option).collect::<String>())
            .connect(NoTls)
            .await
            .map_err(|error| explain_login(error, &self.database))?;
        // If it fails, so does the client's next request.
        tokio::spawn(connection);
        client.batch_execute("SELECT tailrace.mirror_ignore_clients_signals()").await?;
        Ok(client)
    }

    /// Takes the catalog as it was at the start. Only the mirror may, since its first change outdates it.
    pub(crate) fn take_baseline(&self) -> Result<Baseline> {
        self.baseline.lock().take().context("the node's catalog is being mirrored already")
    }

    /// The primary's database as it was described at the start.
    pub(crate) fn database(&self) -> &Database {
        &self.database
    }

    /// Whether it refuses clients the order of the default collation.
    pub(crate) fn refuses_order(&self) -> bool {
        self.refused_order.is_some()
    }

    pub(crate) fn primary_settings(&self) -> PrimarySettings {
        self.primary_settings.clone()
    }

    pub(crate) fn access_rules(&self) -> AccessRules {
        self.access_rules.clone()
    }

    pub(super) fn programs(&self) -> &Programs {
        &self.programs
    }

    /// Signals the postmaster. A child keeps its id until it is reaped, so this never reaches another process.
    fn signal(&self, signal: Signal) {
        if let Some(id) = self.postmaster.id() {
            let _ = kill(Pid::from_raw(id as i32), signal);
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.signal(Signal::SIGQUIT);
        let deadline = Instant::now() + IMMEDIATE_STOP_LIMIT;
        while matches!(self.postmaster.try_wait(), Ok(None)) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(5));
        }
        self.signal(Signal::SIGKILL);
        free_interlock(&self.data_dir);
    }
}

/// Removes the System V segment that a killed postmaster leaves, which the seventh line of its lock file names. A
/// machine has room for only a few thousand of those.
fn free_interlock(data_dir: &File) {
    let lock_file = format!("/proc/self/fd/{}/postmaster.pid", data_dir.as_raw_fd());
    let lines = fs::read_to_string(lock_file).unwrap_or_default();
    let creator = lines.lines().next().and_then(|line| line.parse::<libc::pid_t>().ok());
    let segment = lines.lines().nth(6).and_then(|line| line.split_whitespace().nth(1)?.parse().ok());
    let Some((creator, segment)) = creator.zip(segment) else { return };
    // SAFETY: `shmid_ds` holds only integers, so all zeros is a valid value.
    let mut state: libc::shmid_ds = unsafe { mem::zeroed() };
    // SAFETY: `state` is valid for writing.
    let exists = unsafe { libc::shmctl(segment, libc::IPC_STAT, &mut state) } == 0;
    if exists && state.shm_cpid == creator {
        // SAFETY: `IPC_RMID` ignores the buffer, which is valid anyway.
        unsafe { libc::shmctl(segment, libc::IPC_RMID, &mut state) };
    }
}

/// The server of a killed agent takes a moment to let go of its port.
async fn wait_until_free(listen: SocketAddr) -> Result<(), Failure> {
    let refusal = |why: &dyn std::fmt::Display| {
        let fix = "Stop what is using that address, or choose another with --listen.";
        Problem::new(format!("Cannot listen for SQL clients on {listen}: {why}."), fix)
    };
    if listen.port() == 0 {
        return Err(refusal(&"PostgreSQL cannot choose its own port").into());
    }
    bind_when_free(listen, Duration::from_secs(2)).await.map_err(|error| refusal(&error))?;
    Ok(())
}

/// Classifies a failed login. The first session is the first to use the database's locale.
fn explain_login(error: tokio_postgres::Error, database: &Database) -> Failure {
    let message = error.as_db_error().map(|refusal| refusal.detail().unwrap_or(refusal.message()));
    let Some(message) = message.filter(|message| message.contains("locale") || message.contains("ICU"))
    else {
        return anyhow!(error).context("the agent cannot connect to its PostgreSQL").into();
    };
    sorts_otherwise(database, message).into()
}

/// Classifies a failed start. A postmaster reports the cause only as text in its log.
fn explain_start(error: anyhow::Error, settings: &Settings) -> Failure {
    let message = error.to_string();
    let fix = if message.contains("invalid value for parameter") {
        "Install the locale or time zone that the primary's setting names. Debian has them in locales-all and tzdata."
    } else if message.contains("could not bind") {
        "Choose another address with --listen."
    } else if message.contains("could not load server certificate") || message.contains("private key") {
        "Put a certificate and a key that OpenSSL accepts in the folder of --client-tls-dir."
    } else if !settings.postgresql.parameters.is_empty() && !message.contains("No space left on device") {
        // Each value has passed, but together, or on this machine, they may ask too much.
        return parameters::refusal(&message).into();
    } else {
        return error.into();
    };
    Problem::new(format!("Cannot start: {}", message.replace('\n', " ")), fix).into()
}
