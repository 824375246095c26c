//! Opens a [`Wire`] and logs in.

use bytes::{Bytes, BytesMut};
use postgres_protocol::message::frontend;

use super::{MAX_MESSAGE_BYTES, Mode, Wire, tag};
use crate::{
    auth::{AuthError, Authenticator, Credential, MAX_LOGIN_MESSAGE_BYTES},
    connect::{Connection, Login},
    conninfo::ConnectionInfo,
    error::{ErrorKind, PgError, Result},
    objects::NAME,
    transport::Transport,
};

impl Connection for Wire {
    type Mode = Mode;

    async fn log_in(transport: Transport, login: &Login<'_>, mode: Mode) -> Result<Self> {
        let mut wire = Self::start_up(transport, login, mode).await?;
        wire.authenticate(login).await?;
        while wire.receive().await?.tag != tag::READY {}
        wire.message_limit = MAX_MESSAGE_BYTES;
        Ok(wire)
    }

    async fn run(&mut self, script: &str) -> Result<()> {
        self.query(script).await.map(drop)
    }

    fn is_standby(&self) -> bool {
        self.is_standby
    }
}

fn not_a_login_request() -> PgError {
    PgError::unexpected("something other than a login request")
}

pub(super) fn login_error(error: AuthError) -> PgError {
    match error {
        AuthError::NoPassword => Login::no_password(),
        AuthError::Unsupported => PgError::new(ErrorKind::LoginMethod, "unsupported authentication method"),
        AuthError::Unbound => PgError::new(ErrorKind::LoginMethod, "server did not use channel binding"),
        AuthError::Malformed => not_a_login_request(),
        AuthError::OutOfOrder => PgError::unexpected("the steps of a login out of order"),
        AuthError::BadChallenge(error) | AuthError::BadSignature(error) => {
            PgError::new(ErrorKind::LoginMethod, format!("SCRAM failed: {error}"))
        }
    }
}

impl Wire {
    pub async fn connect(source: &ConnectionInfo, mode: Mode) -> Result<Self> {
        source.open(mode).await
    }

    /// Sends the startup message.
    pub(super) async fn start_up(transport: Transport, login: &Login<'_>, mode: Mode) -> Result<Self> {
        let mut wire = Self {
            transport,
            received: BytesMut::new(),
            unsent: BytesMut::new(),
            message_limit: MAX_LOGIN_MESSAGE_BYTES,
            is_standby: false,
            server_encoding: String::new(),
            pid: 0,
        };
        let parameters = [
            ("user", login.user),
            ("database", login.database),
            ("options", login.options),
            ("application_name", NAME),
            ("client_encoding", "UTF8"),
        ];
        let replication = (mode == Mode::Replication).then_some(("replication", "database"));
        wire.send(|out| frontend::startup_message(parameters.into_iter().chain(replication), out)).await?;
        Ok(wire)
    }

    /// Authenticates with the login's password.
    pub(super) async fn authenticate(&mut self, login: &Login<'_>) -> Result<()> {
        let credential = login.password.clone().map(Credential::Password);
        let authenticator =
            Authenticator::new(login.user, credential.as_ref(), &self.transport).like_libpq(login.binding);
        let request = self.auth_request().await?;
        self.answer_until_accepted(authenticator, request).await
    }

    /// Answers `request`, and all the Authentication messages that follow it.
    pub(super) async fn answer_until_accepted(
        &mut self,
        mut authenticator: Authenticator<'_>,
        mut request: Bytes,
    ) -> Result<()> {
        while !authenticator.respond(&request, &mut self.unsent).map_err(login_error)? {
            self.flush().await?;
            request = self.auth_request().await?;
        }
        Ok(())
    }

    /// Returns the body of the next message, which must be an Authentication message.
    pub(super) async fn auth_request(&mut self) -> Result<Bytes> {
        let frame = self.receive().await?;
        if frame.tag == tag::AUTHENTICATION { Ok(frame.body) } else { Err(not_a_login_request()) }
    }
}
