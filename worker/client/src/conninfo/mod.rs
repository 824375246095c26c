//! Where a server is and how to log in, from a connection string and libpq's environment.

mod service;
mod syntax;

use std::{
    fmt,
    net::IpAddr,
    path::{Path, PathBuf},
    str::FromStr,
    sync::Arc,
    time::Duration,
};

use nix::unistd::{Uid, User};
use socket2::TcpKeepalive;
use tailrace_model::Problem;

use self::syntax::Parameters;
use crate::{
    error::{ErrorKind, PgError, Result},
    passwords::Keyring,
};

const DEFAULT_SOCKET_FOLDER: &str = "/var/run/postgresql";
const MAX_NAME_BYTES: usize = 63;

/// libpq's parameters that change nothing here, because Tailrace has only one way to do what they choose.
const IGNORED: [&str; 18] = [
    "oauth_client_id",
    "oauth_client_secret",
    "oauth_issuer",
    "oauth_scope",
    "application_name",
    "client_encoding",
    "fallback_application_name",
    "gssdelegation",
    "gsslib",
    "krbsrvname",
    "load_balance_hosts",
    "max_protocol_version",
    "replication",
    "sslcompression",
    "sslkeylogfile",
    "sslnegotiation",
    "sslsni",
    "target_session_attrs",
];

/// libpq's parameters that Tailrace lacks, with their variables. To ignore one would be less safe than the
/// user asked for.
const UNSUPPORTED: [(&str, &str); 9] = [
    ("min_protocol_version", "PGMINPROTOCOLVERSION"),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("scram_client_key", ""),
    ("scram_server_key", ""),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslpassword", ""),
];

/// Where the primary is, and how to log in. Neither `Debug` nor `Display` shows the password.
#[derive(Clone)]
pub struct ConnectionInfo {
    pub(crate) hosts: Vec<Host>,
    pub(crate) user: String,
    pub(crate) database: String,
    pub(crate) password: Option<String>,
    pub(crate) passfile: Option<PathBuf>,
    pub(crate) keyring: Arc<Keyring>,
    pub(crate) options: String,
    pub(crate) binding: Binding,
    pub(crate) tls: TlsOptions,
    pub(crate) connect_timeout: Option<Duration>,
    pub(crate) keepalive: Option<TcpKeepalive>,
    pub(crate) tcp_user_timeout: Option<Duration>,
}

#[derive(Clone)]
pub(crate) struct Host {
    /// A host name, an IP address or a socket's folder.
    pub name: String,
    /// Where to connect without looking the name up.
    pub address: Option<IpAddr>,
    pub port: u16,
}

#[derive(Clone)]
pub(crate) struct TlsOptions {
    pub mode: SslMode,
    pub roots: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    /// Where the three files are looked for unless they are named.
    pub default_folder: Option<PathBuf>,
    /// The minor numbers of the TLS 1.x versions to allow.
    pub versions: std::ops::RangeInclusive<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

/// Whether SCRAM is tied to the TLS connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Binding {
    Disable,
    Prefer,
    Require,
}

impl ConnectionInfo {
    /// Reads a URI or `key=value` pairs. Its service, then the `PG*` variables, fill in what it leaves out.
    pub fn parse(text: &str) -> Result<Self> {
        Self::parse_in(text, &|name| std::env::var(name).ok())
    }

    /// Replaces the database that the connection string named.
    pub fn with_database(self, name: &str) -> Result<Self> {
        // PostgreSQL would cut a longer name short, and take the user's name for an empty one.
        if !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains('\0') {
            let cause = format!("a database's name has 1 to {MAX_NAME_BYTES} bytes, none of which is zero");
            return Err(PgError::new(ErrorKind::NoDatabase, cause));
        }
        Ok(Self { database: name.to_owned(), ..self })
    }

    /// Takes users' passwords from this file, in place of the primary's hashes.
    pub fn with_passwords(self, file: &Path) -> Result<Self, Problem> {
        Ok(Self { keyring: Arc::new(self.keyring.with_file(file)?), ..self })
    }

    pub fn user(&self) -> &str {
        &self.user
    }

    pub fn database(&self) -> &str {
        &self.database
    }

    /// Returns the command-line options that the server gets at each login.
    pub fn options(&self) -> &str {
        &self.options
    }

    pub fn has_own_password(&self) -> bool {
        self.keyring.has_own_password()
    }

    pub fn has_passwords_file(&self) -> bool {
        self.keyring.has_file()
    }

    /// Applies `connect_timeout` to one step.
    pub(crate) async fn with_timeout<T>(&self, step: impl Future<Output = Result<T>>) -> Result<T> {
        let Some(limit) = self.connect_timeout else { return step.await };
        let late = |_| PgError::new(ErrorKind::Unreachable, format!("no answer in {} s", limit.as_secs()));
        tokio::time::timeout(limit, step).await.map_err(late)?
    }

    fn parse_in(text: &str, environment: &dyn Fn(&str) -> Option<String>) -> Result<Self> {
        let mut unread = Unread { parameters: syntax::parse(text).map_err(invalid)?, environment };
        unread.add_service()?;
        let home = environment("HOME").map(PathBuf::from);
        let user =
            unread.take("user", "PGUSER").or_else(|| Some(User::from_uid(Uid::effective()).ok()??.name));
        let user = user.ok_or_else(|| invalid("names no user"))?;
        let bindings =
            [("disable", Binding::Disable), ("prefer", Binding::Prefer), ("require", Binding::Require)];
        unread.choice("gssencmode", "PGGSSENCMODE", &[("disable", ()), ("prefer", ())])?;
        let password = unread.take("password", "PGPASSWORD");
        let source = Self {
            hosts: unread.hosts()?,
            database: unread.take("dbname", "PGDATABASE").unwrap_or_else(|| user.clone()),
            keyring: Arc::new(Keyring::new(&user, password.as_deref())),
            user,
            password,
            passfile: unread.path("passfile", "PGPASSFILE").or_else(|| Some(home.as_ref()?.join(".pgpass"))),
            options: unread.take("options", "PGOPTIONS").unwrap_or_default(),
            binding: unread
                .choice("channel_binding", "PGCHANNELBINDING", &bindings)?
                .unwrap_or(Binding::Prefer),
            tls: unread.tls(home)?,
            connect_timeout: unread.positive("connect_timeout", "PGCONNECT_TIMEOUT", 10)?.map(seconds),
            keepalive: unread.keepalive()?,
            tcp_user_timeout: unread
                .positive("tcp_user_timeout", "", 0)?
                .map(|ms| Duration::from_millis(ms.into())),
        };
        unread.refuse_the_rest()?;
        Ok(source)
    }
}

fn invalid(complaint: impl fmt::Display) -> PgError {
    PgError::new(ErrorKind::ConnectionString, format!("the source {complaint}"))
}

fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}

/// The parameters of a connection string that have not been read yet.
struct Unread<'a> {
    parameters: Parameters,
    environment: &'a dyn Fn(&str) -> Option<String>,
}

impl Unread<'_> {
    fn take(&mut self, key: &str, variable: &str) -> Option<String> {
        self.parameters.remove(key).or_else(|| (self.environment)(variable)).filter(|value| !value.is_empty())
    }

    fn add_service(&mut self) -> Result<()> {
        let Some(name) = self.take("service", "PGSERVICE") else { return Ok(()) };
        let mut parameters = service::look_up(&name, self.environment).map_err(invalid)?;
        parameters.append(&mut self.parameters);
        self.parameters = parameters;
        Ok(())
    }

    fn path(&mut self, key: &str, variable: &str) -> Option<PathBuf> {
        self.take(key, variable).map(PathBuf::from)
    }

    fn choice<T: Copy>(&mut self, key: &str, variable: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let Some(value) = self.take(key, variable) else { return Ok(None) };
        let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&value));
        chosen.map(|&(_, choice)| Some(choice)).ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
            invalid(format_args!("sets {key} to none of {}", names.join(", ")))
        })
    }

    /// Reads a number. Zero or less turns the setting off.
    fn positive(&mut self, key: &str, variable: &str, default: i32) -> Result<Option<u32>> {
        let number = self.take(key, variable).map_or(Ok(default), |value| read(key, &value))?;
        Ok(u32::try_from(number).ok().filter(|&number| number > 0))
    }

    fn hosts(&mut self) -> Result<Vec<Host>> {
        let mut list = |key, variable| -> Vec<String> {
            let items = self.take(key, variable);
            items.iter().flat_map(|items| items.split(',')).map(|item| item.trim().to_owned()).collect()
        };
        let (names, addresses) = (list("host", "PGHOST"), list("hostaddr", "PGHOSTADDR"));
        let ports = list("port", "PGPORT");
        let count = names.len().max(addresses.len()).max(1);
        let fits = |list: &[String]| list.is_empty() || list.len() == count;
        if !(fits(&names) && fits(&addresses) && (fits(&ports) || ports.len() == 1)) {
            return Err(invalid("has lists of hosts, addresses and ports that differ in length"));
        }
        let item = |list: &[String], at: usize| list.get(at).filter(|item| !item.is_empty()).cloned();
        let host = |at| {
            let (address, port) = (item(&addresses, at), item(&ports, if ports.len() == 1 { 0 } else { at }));
            Ok(Host {
                address: address.as_ref().map(|address| read("hostaddr", address)).transpose()?,
                name: item(&names, at).or(address).unwrap_or_else(|| DEFAULT_SOCKET_FOLDER.to_owned()),
                port: port.map_or(Ok(5432), |port| read("port", &port))?,
            })
        };
        (0..count).map(host).collect()
    }

    fn tls(&mut self, home: Option<PathBuf>) -> Result<TlsOptions> {
        const MODES: [(&str, SslMode); 6] = [
            ("disable", SslMode::Disable),
            ("allow", SslMode::Allow),
            ("prefer", SslMode::Prefer),
            ("require", SslMode::Require),
            ("verify-ca", SslMode::VerifyCa),
            ("verify-full", SslMode::VerifyFull),
        ];
        const VERSIONS: [(&str, u8); 4] = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];
        let roots = self.path("sslrootcert", "PGSSLROOTCERT");
        let system_roots = roots.as_ref().is_some_and(|roots| roots.as_os_str() == "system");
        let required = self.take("requiressl", "PGREQUIRESSL").is_some_and(|value| value.starts_with('1'));
        let mode = self.choice("sslmode", "PGSSLMODE", &MODES)?;
        let mode = match mode.max(required.then_some(SslMode::Require)) {
            // Anyone can get a certificate for some name from a public authority.
            Some(mode) if system_roots && mode != SslMode::VerifyFull => {
                return Err(invalid("has sslrootcert=system, which needs sslmode=verify-full"));
            }
            Some(mode) => mode,
            None if system_roots => SslMode::VerifyFull,
            None => SslMode::Prefer,
        };
        let oldest = self.choice("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION", &VERSIONS)?;
        let newest = self.choice("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION", &VERSIONS[2..])?;
        Ok(TlsOptions {
            mode,
            roots,
            certificate: self.path("sslcert", "PGSSLCERT"),
            key: self.path("sslkey", "PGSSLKEY"),
            default_folder: home.map(|home| home.join(".postgresql")),
            versions: oldest.unwrap_or(2)..=newest.unwrap_or(3),
        })
    }

    /// By default a dead peer is noticed within a minute.
    fn keepalive(&mut self) -> Result<Option<TcpKeepalive>> {
        let keepalive = TcpKeepalive::new()
            .with_time(seconds(self.positive("keepalives_idle", "", 0)?.unwrap_or(30)))
            .with_interval(seconds(self.positive("keepalives_interval", "", 0)?.unwrap_or(10)))
            .with_retries(self.positive("keepalives_count", "", 0)?.unwrap_or(3));
        Ok(self.positive("keepalives", "", 1)?.map(|_| keepalive))
    }

    fn refuse_the_rest(mut self) -> Result<()> {
        for (key, variable) in UNSUPPORTED {
            let origin =
                if self.parameters.contains_key(key) { String::new() } else { format!(" by {variable}") };
            if self.take(key, variable).is_some() {
                return Err(invalid(format_args!("sets {key}{origin}, which Tailrace does not support")));
            }
        }
        match self.parameters.keys().all(|key| IGNORED.contains(&key.as_str())) {
            true => Ok(()),
            // After a password with an unquoted space or &, the unknown word may be the rest of it.
            false => Err(invalid("has a parameter that libpq does not know")),
        }
    }
}

fn read<T: FromStr>(key: &str, value: &str) -> Result<T> {
    value.trim().parse().map_err(|_| invalid(format_args!("has an invalid {key}")))
}

impl Host {
    pub fn is_socket(&self) -> bool {
        self.address.is_none() && self.name.starts_with('/')
    }

    pub fn is_default_socket(&self) -> bool {
        self.name == DEFAULT_SOCKET_FOLDER
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name.contains(':') {
            true => write!(f, "[{}]:{}", self.name, self.port),
            false => write!(f, "{}:{}", self.name, self.port),
        }
    }
}

impl fmt::Display for ConnectionInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts: Vec<_> = self.hosts.iter().map(Host::to_string).collect();
        write!(f, "{}@{}/{}", self.user, hosts.join(","), self.database)
    }
}

impl fmt::Debug for ConnectionInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Source({self})")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<ConnectionInfo> {
        let environment = [("PGUSER", "ann"), ("PGPASSWORD", "hunter2"), ("PGPORT", "6000")];
        ConnectionInfo::parse_in(text, &|name| {
            Some(environment.iter().find(|(key, _)| *key == name)?.1.to_owned())
        })
    }

    #[test]
    fn the_environment_fills_in_only_what_is_missing() {
        let source = parse("postgres://db").unwrap();
        assert_eq!(format!("{source:?}"), "Source(ann@db:6000/ann)");
        assert_eq!(source.password.as_deref(), Some("hunter2"));
        let source = parse("postgres://bob:own@a:1,[::1]/shop").unwrap();
        assert_eq!(source.to_string(), "bob@a:1,[::1]:5432/shop");
        assert_eq!(source.password.as_deref(), Some("own"));
        assert_eq!(parse("host=a,b dbname=c").unwrap().to_string(), "ann@a:6000,b:6000/c");
    }

    #[test]
    fn another_database_replaces_whichever_was_named() {
        for text in ["postgresql://bob:own@db:1/*", "postgres://bob@db:1", "host=db port=1 user=bob dbname=x"]
        {
            let source = parse(text).unwrap();
            assert_eq!(source.clone().with_database("a/b c").unwrap().to_string(), "bob@db:1/a/b c");
            for name in ["", "a\0b", &"x".repeat(64)] {
                assert!(source.clone().with_database(name).is_err(), "{name:?}");
            }
        }
    }

    #[test]
    fn no_error_quotes_a_mistyped_password() {
        let mistyped = [
            "postgres://u:hunter2/x@h/d",
            "postgres://u:hunter2",
            "postgres://u:x@hunter2@h/d",
            "postgres://u:x@y/hunter2@h/d",
            "postgress://u:hunter2@h/d?sslmode=require",
            "password=x hunter2=y",
            "sslmode=hunter2",
        ];
        for text in mistyped {
            let error = parse(text).unwrap_err().to_string();
            assert!(!error.contains("hunter2") && error.contains("Fix: "), "{error}");
        }
    }

    #[test]
    fn a_safeguard_that_cannot_be_kept_is_refused() {
        for text in ["sslcrl=a.crl", "gssencmode=require", "sslrootcert=system sslmode=require", "port=1,2"] {
            assert!(parse(text).is_err(), "{text}");
        }
        assert!(parse("application_name=x target_session_attrs=read-write gssencmode=disable").is_ok());
        let environment = |name: &str| (name == "PGSSLCRL").then(|| "a.crl".to_owned());
        let error = ConnectionInfo::parse_in("user=ann", &environment).unwrap_err().to_string();
        assert!(error.contains("sets sslcrl by PGSSLCRL"), "{error}");
        assert!(parse("requiressl=1").unwrap().tls.mode == SslMode::Require);
        assert!(parse("requiressl=1 sslmode=verify-ca").unwrap().tls.mode == SslMode::VerifyCa);
    }

    #[test]
    fn a_service_comes_after_the_text_and_before_the_environment() {
        let home = tempfile::tempdir().unwrap();
        std::fs::write(home.path().join(".pg_service.conf"), "[shop]\nhost=db\nuser=bob\ndbname=a\n")
            .unwrap();
        let folder = home.path().to_str().unwrap();
        let variables = [("HOME", folder), ("PGSYSCONFDIR", folder), ("PGUSER", "ann"), ("PGPORT", "6000")];
        let environment = |name: &str| Some(variables.iter().find(|(key, _)| *key == name)?.1.to_owned());
        let source = ConnectionInfo::parse_in("postgres:///b?service=shop", &environment).unwrap();
        assert_eq!(source.to_string(), "bob@db:6000/b");
        let error = ConnectionInfo::parse_in("service=other", &environment).unwrap_err().to_string();
        assert!(error.contains("a service that is not in") && error.contains(folder), "{error}");
    }
}
