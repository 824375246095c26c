use std::{
    fs,
    hash::{DefaultHasher, Hash, Hasher},
    io::Write,
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Result};
use nix::unistd::{Uid, User};
use tempfile::TempDir;

use crate::{cache, free_port, output, pg_bin, psql, scratch};

/// The password of the user `postgres`.
pub const PASSWORD: &str = "scratch-password";
const DEFAULT_LOCALE: &[&str] = &["--encoding=UTF8", "--locale=C.UTF-8"];

/// A PostgreSQL server that is fit to be a primary, with an empty database `app`.
pub struct Postgres {
    folder: TempDir,
    /// Where its programs are.
    bin: PathBuf,
    /// Where it finds locales, if not where the system has them.
    locales: Option<PathBuf>,
    /// Stops the server and removes its folder once its input closes, which Ctrl-C on a test also brings about.
    janitor: Child,
    pub port: u16,
}

impl Postgres {
    /// `settings` are lines for postgresql.conf, and override the defaults. All such servers have one system identifier.
    pub fn start(settings: &[&str]) -> Result<Self> {
        Self::prepare(pg_bin())?.copy_template(settings)
    }

    /// A cluster with a system identifier of its own.
    pub fn start_unrelated() -> Result<Self> {
        Self::start_in(DEFAULT_LOCALE, None)
    }

    /// `locale` has the flags of initdb that choose an encoding and a locale.
    pub fn start_in(locale: &[&str], locales: Option<&Path>) -> Result<Self> {
        let mut server = Self::prepare(pg_bin())?;
        server.locales = locales.map(Path::to_owned);
        server.initialize(locale)?;
        server.launch(&[])?;
        Ok(server)
    }

    /// As [`Self::start`], for a major version that `make test` has fetched.
    pub fn start_version(major: u32, settings: &[&str]) -> Result<Self> {
        let servers = std::env::var_os("TAILRACE_SERVERS").context("run the tests through make")?;
        Self::prepare(Path::new(&servers).join(format!("postgres-{major}/bin")))?.copy_template(settings)
    }

    /// The new cluster that `pg_upgrade` makes of this one, on the same port. It has the same version.
    pub fn upgraded(self) -> Result<Self> {
        self.control(&["stop"])?;
        let mut new = Self::prepare(self.bin.clone())?;
        new.port = self.port;
        new.run_initdb(DEFAULT_LOCALE)?;
        let mut upgrade = new.command("pg_upgrade")?;
        upgrade.current_dir(new.folder.path()).env("PGPASSWORD", PASSWORD).args(["-U", "postgres"]);
        upgrade.args(["-p", &self.port.to_string(), "-P", &self.port.to_string()]);
        output(
            upgrade.arg("-b").arg(&self.bin).arg("-d").arg(self.data_dir()).arg("-D").arg(new.data_dir()),
        )?;
        new.launch(&[])?;
        Ok(new)
    }

    /// Copying a data folder takes a tenth of initdb's time. The cache has one for each build of PostgreSQL.
    fn copy_template(self, settings: &[&str]) -> Result<Self> {
        let mut name = DefaultHasher::new();
        (&self.bin, fs::metadata(self.bin.join("postgres"))?.modified()?, include_str!("postgres.rs"))
            .hash(&mut name);
        let template = cache().join(format!("templates/{:016x}", name.finish()));
        let (data, unfinished) = (template.join("data"), template.join("unfinished"));
        let copy = |from: &Path, to: &Path| output(Command::new("cp").arg("-aT").args([from, to]));
        fs::create_dir_all(&template)?;
        let lock = fs::File::create(template.join("lock"))?;
        lock.lock()?;
        if data.exists() {
            lock.unlock()?;
            copy(&data, &self.data_dir())?;
        } else {
            self.initialize(DEFAULT_LOCALE)?;
            copy(&self.data_dir(), &unfinished)?;
            fs::rename(unfinished, data)?;
            lock.unlock()?;
        }
        self.launch(settings)?;
        Ok(self)
    }

    fn run_initdb(&self, locale: &[&str]) -> Result<()> {
        let password = self.folder.path().join("password");
        fs::write(&password, PASSWORD)?;
        output(
            self.command("initdb")?
                .args(["-U", "postgres", "-A", "scram-sha-256", "--no-sync"])
                .args(locale)
                .arg("--pwfile")
                .arg(password)
                .arg(self.data_dir()),
        )?;
        self.configure(&["wal_level = logical", "fsync = off", "max_prepared_transactions = 10"])
    }

    fn initialize(&self, locale: &[&str]) -> Result<()> {
        self.run_initdb(locale)?;
        let script = self.folder.path().join("script");
        fs::write(&script, "CREATE DATABASE app")?;
        let mut single = self.command("postgres")?;
        single.args(["--single", "-c", "exit_on_error=on", "-D"]).arg(self.data_dir()).arg("postgres");
        output(single.stdin(fs::File::open(script)?)).map(drop)
    }

    /// A hot standby of this server.
    pub fn standby(&self, settings: &[&str]) -> Result<Self> {
        let standby = Self::prepare(self.bin.clone())?;
        output(
            self.command("pg_basebackup")?
                .args(["--write-recovery-conf", "--checkpoint=fast", "--no-sync", "-d", &self.uri(), "-D"])
                .arg(standby.data_dir()),
        )?;
        standby.launch(settings)?;
        Ok(standby)
    }

    fn prepare(bin: PathBuf) -> Result<Self> {
        let (folder, port) = (scratch()?, free_port()?);
        give_to_server(folder.path())?;
        let janitor = as_server(Path::new("sh"))?
            .args(["-c", r#"read -r _; "$0" stop -m immediate -D "$1/data"; rm -rf "$1""#])
            .args([&bin.join("pg_ctl"), folder.path()])
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?;
        Ok(Self { folder, bin, locales: None, janitor, port })
    }

    fn command(&self, program: &str) -> Result<Command> {
        let mut command = as_server(&self.bin.join(program))?;
        command.envs(self.locales.as_ref().map(|folder| ("LOCPATH", folder)));
        Ok(command)
    }

    fn launch(&self, settings: &[&str]) -> Result<()> {
        let port = format!("port = {}", self.port);
        self.configure(&[&port, "listen_addresses = '127.0.0.1'", "unix_socket_directories = ''"])?;
        self.configure(settings)?;
        self.control(&["start"])
    }

    /// Appends lines to postgresql.conf. They count from the next restart or reload.
    pub fn configure(&self, settings: &[&str]) -> Result<()> {
        let mut file = fs::File::options().append(true).open(self.data_dir().join("postgresql.conf"))?;
        Ok(writeln!(file, "{}", settings.join("\n"))?)
    }

    /// Writes a file into the data folder that only the server can read.
    pub fn write_file(&self, name: &str, contents: &str) -> Result<()> {
        let path = self.data_dir().join(name);
        fs::write(&path, contents)?;
        fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o600))?;
        give_to_server(&path)
    }

    /// Runs `pg_ctl` with these arguments, such as `restart` or `stop -m immediate`.
    pub fn control(&self, arguments: &[&str]) -> Result<()> {
        let mut pg_ctl = self.command("pg_ctl")?;
        output(pg_ctl.arg("-D").arg(self.data_dir()).arg("-l").arg(self.log_path()).args(arguments))
            .with_context(|| fs::read_to_string(self.log_path()).unwrap_or_default())?;
        Ok(())
    }

    /// Runs `pg_resetwal` with these arguments. The server is stopped.
    pub fn reset_wal(&self, arguments: &[&str]) -> Result<()> {
        output(self.command("pg_resetwal")?.args(arguments).arg(self.data_dir())).map(drop)
    }

    pub fn data_dir(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub fn log_path(&self) -> PathBuf {
        self.folder.path().join("server.log")
    }

    /// The superuser's URI for the database `app`.
    pub fn uri(&self) -> String {
        self.uri_of("postgres", PASSWORD, "app")
    }

    pub fn uri_of(&self, user: &str, password: &str, database: &str) -> String {
        format!("postgres://{user}:{password}@127.0.0.1:{}/{database}", self.port)
    }

    /// Runs a script in `app` as the superuser.
    pub fn sql(&self, script: &str) -> Result<String> {
        psql(&self.uri(), script)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // Waiting closes its input.
        let _ = self.janitor.wait();
    }
}

/// PostgreSQL refuses to run as root.
fn server_user() -> Result<Option<User>> {
    if !Uid::effective().is_root() {
        return Ok(None);
    }
    let user = User::from_name("postgres")?.or(User::from_name("nobody")?);
    user.context("there is no user named postgres or nobody").map(Some)
}

fn give_to_server(path: &Path) -> Result<()> {
    if let Some(user) = server_user()? {
        chown(path, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
    }
    Ok(())
}

fn as_server(program: &Path) -> Result<Command> {
    let mut command = Command::new(program);
    command.current_dir("/");
    if let Some(user) = server_user()? {
        command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
    }
    Ok(command)
}
