//! An ordinary connection, through tokio-postgres.

use std::{
    ops::{Deref, DerefMut},
    sync::Arc,
    time::Duration,
};

use tokio::sync::OnceCell;
use tokio_postgres::{Client, Config, config};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{
    access::Access,
    connect::{Connection, Login},
    conninfo::{Binding, ConnectionInfo},
    error::{ErrorKind, PgError, Result},
    objects::NAME,
    passwords::{Password, Passwords},
    transport::{AlreadyEncrypted, Transport},
    wire::try_password,
};

/// An ordinary connection to the primary, with pinned settings. Dropping it ends its query too.
pub struct SqlSession {
    client: Client,
    is_standby: bool,
    access: OnceCell<Access>,
    source: ConnectionInfo,
    _hang_up: DropGuard,
}

impl SqlSession {
    pub async fn connect(source: &ConnectionInfo) -> Result<Self> {
        source.open(()).await
    }

    pub fn source(&self) -> &ConnectionInfo {
        &self.source
    }

    /// Returns what the session may read. The first call asks the primary, and must be outside a transaction.
    pub async fn access(&self) -> Result<Access, tokio_postgres::Error> {
        self.access.get_or_try_init(|| Access::read(&self.client)).await.copied()
    }

    /// Returns the given passwords that stand in for hashes which the primary hides or lacks. Call it outside a
    /// transaction.
    pub async fn passwords(&self) -> Result<Passwords, tokio_postgres::Error> {
        let source = &self.source;
        let try_login = |role: String, password: Arc<Password>| async move {
            try_password(source, &role, &password).await
        };
        source.keyring.valid(&self.client, self.access().await?, try_login).await
    }
}

impl Connection for SqlSession {
    type Mode = ();

    async fn log_in(transport: Transport, login: &Login<'_>, (): ()) -> Result<Self> {
        let mut config = Config::new();
        config.user(login.user).dbname(login.database).application_name(NAME).options(login.options);
        // The transport has done all negotiating, and in this mode the library adds none.
        config.ssl_mode(config::SslMode::Require).ssl_negotiation(config::SslNegotiation::Direct);
        config.channel_binding(match login.binding {
            Binding::Disable => config::ChannelBinding::Disable,
            Binding::Prefer => config::ChannelBinding::Prefer,
            Binding::Require => config::ChannelBinding::Require,
        });
        if let Some(password) = &login.password {
            config.password(password);
        }
        let (client, connection) =
            config.connect_raw(transport, AlreadyEncrypted).await.map_err(login_error)?;
        let is_standby = connection.parameter("in_hot_standby") == Some("on");

        let dropped = CancellationToken::new();
        let hang_up = dropped.clone().drop_guard();
        tokio::spawn(async move {
            // Left alone, the library would wait for a running query, however long.
            let abandoned = async {
                dropped.cancelled().await;
                tokio::time::sleep(Duration::from_millis(100)).await;
            };
            tokio::select! {
                Err(error) = connection => tracing::debug!(%error, "a connection to the primary ended"),
                () = abandoned => {}
            }
        });
        Ok(Self {
            client,
            is_standby,
            access: OnceCell::new(),
            source: login.source.clone(),
            _hang_up: hang_up,
        })
    }

    async fn run(&mut self, script: &str) -> Result<()> {
        Ok(self.batch_execute(script).await?)
    }

    fn is_standby(&self) -> bool {
        self.is_standby
    }
}

/// Classifies a failed login. tokio-postgres exposes the kinds of its own errors only in their text.
fn login_error(error: tokio_postgres::Error) -> PgError {
    let reason = std::error::Error::source(&error).map(ToString::to_string).unwrap_or_default();
    match error.to_string().as_str() {
        "invalid configuration" => Login::no_password(),
        "authentication error" => PgError::new(ErrorKind::LoginMethod, reason),
        _ => error.into(),
    }
}

impl Deref for SqlSession {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl DerefMut for SqlSession {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.client
    }
}
