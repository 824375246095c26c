//! From a connection string to a logged-in connection. Ordinary and replication connections share every
//! step but the login, so they reach the same server in the same way and print values alike.

mod conninfo;
mod info;
mod passfile;
mod relay;
mod service;
mod tls;
mod transport;
mod verifier;

pub use info::Binding;
pub use info::ConnectionInfo;
use info::{Host, SslMode};
pub(crate) use passfile::split_fields;
pub use tls::end_point_hash;
pub use transport::AlreadyEncrypted;
use transport::Encryption;
pub use transport::Transport;

use crate::{
    PgError,
    error::in_recovery,
    error::{ErrorKind, Result},
    passwords::Password,
    wire::{Given, Trial},
};

/// The name of our schema, our publication and our connections, and the prefix of our messages.
pub const NAME: &str = "tailrace";

/// Set after the login, so that `pg_settings.reset_val` still shows what the primary's own clients get.
const PINNED_SETTINGS: &str = "
    SET statement_timeout = 0;
    SET lock_timeout = 0;
    SET idle_in_transaction_session_timeout = 0;
    SET role = none;
    SET search_path = pg_catalog;
    SET DateStyle = 'ISO, MDY';
    SET IntervalStyle = iso_8601;
    SET TimeZone = 'UTC';
    SET extra_float_digits = 3;
    SET bytea_output = hex;
    SET lc_monetary = 'C';
    SET quote_all_identifiers = off;
    SET standard_conforming_strings = on;
    SET row_security = off;
    SET client_min_messages = warning;
    SET default_transaction_read_only = off;
    SET default_transaction_isolation = 'read committed';
    SET synchronous_commit = local";

/// Old servers lack these, and must still get as far as the version check. Some systems refuse the last,
/// which ends a query once its client is gone.
const SETTINGS_WHERE_AVAILABLE: [&str; 2] = [
    "SELECT set_config(name, '0', false) FROM unnest('{jit, idle_session_timeout, transaction_timeout}'::text[]) name
     WHERE current_setting(name, true) IS NOT NULL",
    "SET client_connection_check_interval = '500ms'",
];

pub struct Login<'a> {
    pub user: &'a str,
    pub database: &'a str,
    pub options: &'a str,
    pub password: Option<String>,
    pub binding: Binding,
    pub source: &'a ConnectionInfo,
}

impl Login<'_> {
    pub fn no_password() -> PgError {
        PgError::new(ErrorKind::Password, "the primary asks for a password, and the source has none")
    }
}

#[expect(async_fn_in_trait, reason = "callers know the type, and so whether its futures are Send")]
pub trait Connection: Sized {
    type Mode: Copy;

    async fn log_in(transport: Transport, login: &Login<'_>, mode: Self::Mode) -> Result<Self>;
    async fn run(&mut self, script: &str) -> Result<()>;
    fn is_standby(&self) -> bool;
}

impl ConnectionInfo {
    /// Tries the hosts in order, passing over standbys if there are several.
    pub async fn open<C: Connection>(&self, mode: C::Mode) -> Result<C> {
        let mut failure: Option<PgError> = None;
        for host in &self.hosts {
            let error = match self.open_host::<C>(host, mode).await {
                Ok(connection) if self.hosts.len() > 1 && connection.is_standby() => in_recovery(),
                Ok(connection) => return Ok(connection),
                Err(error) => error,
            };
            let error = error.context(format_args!("cannot connect to {host}"));
            if !error.is_transient() {
                return Err(error);
            }
            failure = Some(match failure {
                Some(earlier) => error.after(&earlier),
                None => error,
            });
        }
        Err(failure.expect("a source has at least one host"))
    }

    /// Fails unless the primary takes this password for this user.
    pub(crate) async fn try_password(&self, user: &str, password: &Password) -> Result<()> {
        let (given, text) =
            password.plain().map_or_else(|| (Given::Hash, password.hash()), |plain| (Given::Password, plain));
        let theirs =
            Self { user: user.into(), password: Some(text.into()), options: String::new(), ..self.clone() };
        theirs.open::<Trial>(given).await.map(drop)
    }

    async fn open_host<C: Connection>(&self, host: &Host, mode: C::Mode) -> Result<C> {
        let (first, fallback) = match self.tls.mode {
            _ if host.is_socket() => (Encryption::Off, None),
            SslMode::Disable => (Encryption::Off, None),
            SslMode::Allow => (Encryption::Off, Some(Encryption::Required)),
            SslMode::Prefer => (Encryption::IfOffered, Some(Encryption::Off)),
            SslMode::Require | SslMode::VerifyCa | SslMode::VerifyFull => (Encryption::Required, None),
        };
        let may_be_encryption =
            |error: &PgError| matches!(error.kind(), ErrorKind::Tls | ErrorKind::NotAdmitted);
        let error = match self.attempt(host, first, mode).await {
            Ok(connection) => return Ok(connection),
            Err(error) => error,
        };
        match fallback.filter(|_| may_be_encryption(&error)) {
            Some(other) => {
                let second = self.attempt(host, other, mode).await;
                second.map_err(|second| if may_be_encryption(&second) { error } else { second })
            }
            None => Err(error),
        }
    }

    async fn attempt<C: Connection>(&self, host: &Host, encryption: Encryption, mode: C::Mode) -> Result<C> {
        let login = Login {
            user: &self.user,
            database: &self.database,
            options: &self.options,
            password: self.password.clone().or_else(|| passfile::look_up(self, host)),
            binding: self.binding,
            source: self,
        };
        let transport = Transport::open(self, host, encryption).await?;
        self.in_time(async {
            let mut connection = C::log_in(transport, &login, mode).await?;
            connection.run(PINNED_SETTINGS).await?;
            for script in SETTINGS_WHERE_AVAILABLE {
                match connection.run(script).await {
                    Err(error) if error.kind() != ErrorKind::Refused => return Err(error),
                    _ => {}
                }
            }
            Ok(connection)
        })
        .await
    }

    /// Applies `connect_timeout` to one step.
    async fn in_time<T>(&self, step: impl Future<Output = Result<T>>) -> Result<T> {
        let Some(limit) = self.connect_timeout else { return step.await };
        let late = |_| PgError::new(ErrorKind::Unreachable, format!("no answer in {} s", limit.as_secs()));
        tokio::time::timeout(limit, step).await.map_err(late)?
    }
}
