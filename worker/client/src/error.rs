//! The error of every connection to PostgreSQL. Its kind decides the remedy, and whether to try again.

use std::{error::Error, fmt, io, str::FromStr};

use tailrace_model::Problem;

pub type Result<T, E = PgError> = std::result::Result<T, E>;

/// What went wrong, as far as it decides the remedy and whether to try again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    ConnectionString,
    Unreachable,
    NotPostgres,
    Tls,
    /// This machine's certificates or key are of no use, whatever the primary does.
    TlsSetup,
    RevocationList,
    Password,
    LoginMethod,
    NotAdmitted,
    NoDatabase,
    /// The connection broke, or the primary is starting or stopping.
    Interrupted,
    OutOfResources,
    Version,
    Standby,
    WalLevel,
    Privileges,
    Encoding,
    SchemaText,
    NoPgoutput,
    NoIdentity,
    NotOwner,
    NoFreeSlot,
    NoFreeSender,
    SynchronousStandby,
    NoPlpgsql,
    Distributed,
    Columnar,
    Masked,
    NameTaken,
    OtherFormat,
    SlotInUse,
    SlotLost,
    PublicationLost,
    NoBinaryForm,
    TooLarge,
    /// Another transaction is in the way.
    Busy,
    /// Concurrent DDL changed a table during a read, or a copy gave way to it.
    Overtaken,
    Sink,
    /// The primary refused a statement for a reason that has no kind of its own.
    Refused,
    /// The primary's answer makes no sense.
    Unexpected,
}

/// How to get past an error, with the remedy that the user is shown.
enum Recovery {
    /// The same call may succeed later.
    Retry(&'static str),
    /// The server refuses new logins, while open connections go on.
    NeedsLogin(&'static str),
    /// Someone has to act, and the cause could be a value in the database.
    MaybeData(&'static str),
    NeedsUser(&'static str),
}

impl ErrorKind {
    // No wildcard arm, so that a new kind has to choose.
    fn recovery(self) -> Recovery {
        use Recovery::{MaybeData, NeedsLogin, NeedsUser, Retry};
        match self {
            Self::ConnectionString => NeedsUser(
                "Write the source as postgres://user:password@host:5432/database, with special characters \
                 percent-encoded, or as key=value pairs.",
            ),
            Self::Unreachable => Retry(
                "Check the source's host and port, that PostgreSQL is running, and that its \
                 listen_addresses and any firewall let this machine in.",
            ),
            Self::NotPostgres => NeedsUser("Check that the source's host and port are PostgreSQL's."),
            Self::Tls => NeedsUser(
                "Check the source's sslmode, sslrootcert, sslcert and sslkey against the primary's TLS \
                 settings and the names in its certificate.",
            ),
            Self::TlsSetup => NeedsUser(
                "Give the source's sslrootcert, sslcert and sslkey PEM files that this user can read, with a \
                 key that has no passphrase and belongs to the certificate.",
            ),
            Self::RevocationList => NeedsUser("Move that file away, or run Tailrace with another HOME."),
            Self::Password => NeedsLogin("Correct the user and password in the source, or set PGPASSWORD."),
            Self::LoginMethod => NeedsUser(
                "Use scram-sha-256 for this user in the primary's pg_hba.conf. channel_binding=require also \
                 needs TLS.",
            ),
            Self::NotAdmitted => NeedsLogin(
                "Name a user that may log in, and admit it from this machine in the primary's pg_hba.conf.",
            ),
            Self::NoDatabase => NeedsUser("Correct the database name in the source."),
            Self::Interrupted => Retry("If this lasts, check the primary's log and the network."),
            Self::OutOfResources => {
                Retry("Free connections, memory or disk on the primary, or raise the limit that it names.")
            }
            Self::Version => NeedsUser("Use a primary that runs PostgreSQL 14, 15, 16, 17 or 18."),
            Self::Standby => Retry("Point the source at the primary, or promote this server."),
            Self::WalLevel => NeedsUser("Run ALTER SYSTEM SET wal_level = logical, and restart the primary."),
            Self::Privileges => NeedsUser(
                "Have an administrator run, in this database, the SQL that `tailrace setup --print` gives for this \
                 source. Or connect as a superuser.",
            ),
            Self::Encoding => NeedsUser(
                "Use a database in UTF8, in SQL_ASCII, or in a single-byte encoding such as LATIN1.",
            ),
            Self::SchemaText => MaybeData(
                "Write objects' names and options, and enums' labels, in the database's encoding, \
                 or with SQL_ASCII in UTF-8. Rows, comments and functions may hold any bytes.",
            ),
            Self::NoPgoutput => {
                NeedsUser("Add pgoutput to that setting, and reload the primary's configuration.")
            }
            Self::NoIdentity => NeedsUser(
                "Give the table a primary key of ordinary columns as its replica identity, or exclude it.",
            ),
            Self::NotOwner => NeedsUser("Grant the table's owner to the administrator who ran the setup."),
            Self::NoFreeSlot => NeedsUser(
                "Drop an unused slot (`tailrace detach` drops Tailrace's), or raise max_replication_slots \
                 and restart the primary.",
            ),
            Self::NoFreeSender => {
                Retry("Stop another replication client, or raise max_wal_senders and restart the primary.")
            }
            Self::SynchronousStandby => NeedsUser(
                "List your standbys by name in synchronous_standby_names, without * or tailrace, and reload \
                 the primary's configuration.",
            ),
            Self::NoPlpgsql => NeedsUser("Run CREATE EXTENSION plpgsql in this database."),
            Self::Distributed => NeedsUser("Attach a database that has no distributed tables."),
            Self::Columnar => NeedsUser("Convert each columnar table to the access method heap."),
            Self::Masked => NeedsUser("Mask with views instead, and take the label MASKED off every role."),
            Self::NameTaken => NeedsUser("Rename it: Tailrace needs that name for its own."),
            Self::OtherFormat => NeedsUser(
                "Use the version of Tailrace that installed it, or run that version's `tailrace detach`.",
            ),
            Self::SlotInUse => Retry(
                "Stop the replica that uses the slot, and try again. If it is gone already, as when its \
                 machine has died, wait until the primary notices (the replica's sourceTimeout), or run \
                 SELECT pg_terminate_backend(PID) there with this PID.",
            ),
            Self::SlotLost | Self::PublicationLost => {
                NeedsUser("The missing changes cannot be read again, so the tables need a new copy.")
            }
            Self::NoBinaryForm => NeedsUser("Restart the replica, so that it reads this database as text."),
            Self::TooLarge => MaybeData("PostgreSQL sends no row of over 1 GB. Shrink or delete that row."),
            Self::Busy => {
                Retry("If this lasts, end the long transaction or the repeated DDL on the primary.")
            }
            Self::Overtaken => Retry("If this lasts, pause the repeated DDL on the primary."),
            Self::Sink => {
                Retry("Check the free space and the permissions of the data folder, or the object store.")
            }
            Self::Refused => MaybeData("See the primary's log for the statement and the reason."),
            Self::Unexpected => NeedsUser(
                "Connect straight to PostgreSQL, not through a pooler. If you do, report this as a bug.",
            ),
        }
    }

    fn of_sqlstate(code: &str, routine: &str) -> Self {
        // Messages may be translated, and the names of PostgreSQL's routines are not.
        const SENDERS: [&str; 4] =
            ["array_send", "getTypeBinaryOutputInfo", "get_range_io_data", "get_multirange_io_data"];
        match code {
            "28P01" => Self::Password,
            "28000" => Self::NotAdmitted,
            "3D000" => Self::NoDatabase,
            "22021" | "22P05" => Self::SchemaText,
            "42501" => Self::Privileges,
            "55000" if routine == "LoadPublications" => Self::PublicationLost,
            // The primary stops while a standby that our slot waits for is away.
            "55000" if routine == "StandbySlotsHaveCaughtup" => Self::Interrupted,
            "42704" if routine.to_lowercase().contains("publication") => Self::PublicationLost,
            "42883" if SENDERS.contains(&routine) => Self::NoBinaryForm,
            "55006" if routine.starts_with("ReplicationSlot") => Self::SlotInUse,
            "53400" if routine.starts_with("ReplicationSlot") => Self::NoFreeSlot,
            "54000" if routine == "enlargeStringInfo" => Self::TooLarge,
            "55P03" | "55006" | "40001" | "40P01" | "72000" => Self::Busy,
            "25006" => Self::Standby,
            "08P01" => Self::Unexpected,
            _ if code.starts_with("53") => Self::OutOfResources,
            _ if code.starts_with("57") || code.starts_with("08") => Self::Interrupted,
            _ => Self::Refused,
        }
    }
}

/// A failure to use a PostgreSQL server. It never holds a password.
#[derive(Clone, Debug)]
pub struct PgError {
    kind: ErrorKind,
    cause: String,
    sqlstate: Option<String>,
}

impl PgError {
    pub fn new(kind: ErrorKind, cause: impl Into<String>) -> Self {
        Self { kind, cause: cause.into(), sqlstate: None }
    }

    /// Reports an answer that makes no sense. `what` completes "the primary sent ...".
    pub fn unexpected(what: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Unexpected, format!("the primary sent {what}"))
    }

    pub fn from_server(sqlstate: &str, routine: &str, message: &str, detail: Option<&str>) -> Self {
        let detail = detail.map(|detail| format!(" ({})", detail.replace('\n', "; "))).unwrap_or_default();
        Self {
            kind: ErrorKind::of_sqlstate(sqlstate, routine),
            cause: format!("the primary said: {message}{detail}"),
            sqlstate: Some(sqlstate.to_owned()),
        }
    }

    pub fn disconnected(error: io::Error) -> Self {
        // With TLS 1.3 a refused client certificate shows only at the first read.
        let is_tls = error.get_ref().is_some_and(|inner| inner.is::<rustls::Error>());
        let kind = if is_tls { ErrorKind::Tls } else { ErrorKind::Interrupted };
        Self::new(kind, format!("the connection to the primary broke: {error}"))
    }

    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Changes the kind if the error has one of these SQLSTATEs, whose meaning only the caller knows.
    pub fn with_kind_for(mut self, sqlstates: &[&str], kind: ErrorKind) -> Self {
        if self.sqlstate.as_deref().is_some_and(|sqlstate| sqlstates.contains(&sqlstate)) {
            self.kind = kind;
        }
        self
    }

    /// Prefixes the cause with what was being done.
    pub fn context(mut self, doing: impl fmt::Display) -> Self {
        self.cause = format!("{doing}: {}", self.cause);
        self
    }

    /// Prefixes the cause with that of an earlier attempt.
    pub(crate) fn after(mut self, earlier: &Self) -> Self {
        self.cause = format!("{}; {}", earlier.cause, self.cause);
        self
    }

    pub fn problem(&self) -> Problem {
        let (Recovery::Retry(fix)
        | Recovery::NeedsLogin(fix)
        | Recovery::MaybeData(fix)
        | Recovery::NeedsUser(fix)) = self.kind.recovery();
        Problem::new(&self.cause, fix)
    }

    /// Whether the same call may succeed later with nobody's help.
    pub fn is_transient(&self) -> bool {
        matches!(self.kind.recovery(), Recovery::Retry(_))
    }

    /// Whether the primary turned this user or password away. Connections that are open do not notice that.
    pub fn refused_the_login(&self) -> bool {
        matches!(self.kind.recovery(), Recovery::NeedsLogin(_))
    }

    /// Whether another transaction is in the way.
    pub fn is_busy(&self) -> bool {
        self.kind == ErrorKind::Busy
    }

    /// Whether concurrent DDL changed the table, so that the next attempt finds another definition or none.
    pub fn is_overtaken(&self) -> bool {
        self.kind == ErrorKind::Overtaken
    }

    pub fn lost_the_slot(&self) -> bool {
        self.kind == ErrorKind::SlotLost
    }

    pub fn lost_the_publication(&self) -> bool {
        self.kind == ErrorKind::PublicationLost
    }

    /// Whether a value could have caused the error, as opposed to the server's state or our privileges.
    pub fn may_be_caused_by_data(&self) -> bool {
        let is_system_error = self.sqlstate.as_ref().is_none_or(|code| code.starts_with("58"));
        matches!(self.kind.recovery(), Recovery::MaybeData(_)) && !is_system_error
    }

    /// Whether a value nests a type with no binary form, so that only a text stream can pass it.
    pub fn needs_text_format(&self) -> bool {
        self.kind == ErrorKind::NoBinaryForm
    }
}

pub fn in_recovery() -> PgError {
    PgError::new(ErrorKind::Standby, "the server is a standby, not a primary")
}

/// Reads a value that the primary printed.
pub fn parse<T: FromStr>(text: &str) -> Result<T> {
    text.parse().map_err(|_| PgError::unexpected(format_args!("the unreadable value {text:?}")))
}

impl fmt::Display for PgError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.problem().fmt(f)
    }
}

impl Error for PgError {}

impl From<tokio_postgres::Error> for PgError {
    fn from(error: tokio_postgres::Error) -> Self {
        if let Some(reported) = error.as_db_error() {
            let routine = reported.routine().unwrap_or_default();
            return Self::from_server(reported.code().code(), routine, reported.message(), reported.detail());
        }
        if error.is_closed() {
            return Self::new(ErrorKind::Interrupted, "the primary closed the connection");
        }
        let summary = error.to_string();
        match error.into_source().map(|source| source.downcast::<io::Error>()) {
            Some(Ok(broken)) => Self::disconnected(*broken),
            Some(Err(source)) => Self::new(ErrorKind::Unexpected, format!("{summary}: {source}")),
            None => Self::new(ErrorKind::Unexpected, summary),
        }
    }
}
