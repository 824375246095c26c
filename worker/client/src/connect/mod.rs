//! Opens a logged-in connection. Ordinary and replication connections share every step but the login, so they reach the
//! same server in the same way and print values alike.

mod relay;

use crate::{
    conninfo::{Binding, ConnectionInfo, Host, SslMode},
    error::{ErrorKind, PgError, Result, in_recovery},
    passfile,
    transport::{Encryption, Transport},
};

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

/// Settings that may be refused. Old servers lack them, and must still get as far as the version check. Some systems
/// refuse the last, which ends a query once its client is gone.
const SETTINGS_WHERE_AVAILABLE: [&str; 2] = [
    "SELECT set_config(name, '0', false) FROM unnest('{jit, idle_session_timeout, transaction_timeout}'::text[]) name
     WHERE current_setting(name, true) IS NOT NULL",
    "SET client_connection_check_interval = '500ms'",
];

/// What a connection needs in order to log in at one host.
pub(crate) struct Login<'a> {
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

/// A kind of connection that [`ConnectionInfo::open`] can make.
pub(crate) trait Connection: Sized {
    type Mode: Copy;

    async fn log_in(transport: Transport, login: &Login<'_>, mode: Self::Mode) -> Result<Self>;
    async fn run(&mut self, script: &str) -> Result<()>;
    fn is_standby(&self) -> bool;
}

impl ConnectionInfo {
    /// Tries the hosts in order, passing over standbys if there are several.
    pub(crate) async fn open<C: Connection>(&self, mode: C::Mode) -> Result<C> {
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

    fn password_from_file(&self, host: &Host) -> Option<String> {
        let name = if host.is_default_socket() { "localhost" } else { &host.name };
        passfile::look_up(self.passfile.as_ref()?, [name, &host.port.to_string(), &self.database, &self.user])
    }

    async fn attempt<C: Connection>(&self, host: &Host, encryption: Encryption, mode: C::Mode) -> Result<C> {
        let login = Login {
            user: &self.user,
            database: &self.database,
            options: &self.options,
            password: self.password.clone().or_else(|| self.password_from_file(host)),
            binding: self.binding,
            source: self,
        };
        let transport = Transport::open(self, host, encryption).await?;
        self.with_timeout(async {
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
}
