use std::io;

use bytes::{Buf, Bytes, BytesMut};
use postgres_protocol::{
    authentication::{
        md5_hash,
        sasl::{ChannelBinding, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256},
    },
    message::frontend,
};

use super::{MAX_MESSAGE_BYTES, Mode, Wire, tag};
use crate::{
    NAME, PgError,
    connect::{Binding, Connection, Login, Transport},
    error::{ErrorKind, Result},
};

/// Another protocol's greeting, read as a length, is far above this.
const MAX_LOGIN_MESSAGE_BYTES: usize = 64 << 10;

pub(super) const ACCEPTED: u32 = 0;
const CLEARTEXT: u32 = 3;
pub(super) const MD5: u32 = 5;
pub(super) const SASL: u32 = 10;
pub(super) const SASL_CONTINUE: u32 = 11;
const SASL_FINAL: u32 = 12;

impl Connection for Wire {
    type Mode = Mode;

    async fn log_in(transport: Transport, login: &Login<'_>, mode: Mode) -> Result<Self> {
        let mut wire = Self::greet(transport, login, mode).await?;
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

/// The mechanism to choose among those that a server offers, given the hash of its certificate.
pub fn scram_binding(certificate: Option<Vec<u8>>, offered: &[u8]) -> (&'static str, ChannelBinding) {
    let offers_binding = offered.split(|&byte| byte == 0).any(|name| name == SCRAM_SHA_256_PLUS.as_bytes());
    match certificate {
        Some(hash) if offers_binding => (SCRAM_SHA_256_PLUS, ChannelBinding::tls_server_end_point(hash)),
        // This tells a server that did offer binding that someone removed the offer.
        Some(_) => (SCRAM_SHA_256, ChannelBinding::unrequested()),
        None => (SCRAM_SHA_256, ChannelBinding::unsupported()),
    }
}

fn unbound() -> PgError {
    PgError::new(ErrorKind::LoginMethod, "server did not use channel binding")
}

fn scram_failed(error: io::Error) -> PgError {
    PgError::new(ErrorKind::LoginMethod, format!("SCRAM failed: {error}"))
}

impl Wire {
    /// Sends the startup message.
    pub(super) async fn greet(transport: Transport, login: &Login<'_>, mode: Mode) -> Result<Self> {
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

    pub(super) async fn authenticate(&mut self, login: &Login<'_>) -> Result<()> {
        let password = || login.password.as_deref().map(str::as_bytes).ok_or_else(Login::no_password);
        let (method, mut data) = self.challenge().await?;
        match method {
            SASL => self.scram(&data, password()?, login.binding).await?,
            _ if login.binding == Binding::Require => return Err(unbound()),
            ACCEPTED => return Ok(()),
            CLEARTEXT => {
                let password = password()?;
                self.send(|out| frontend::password_message(password, out)).await?;
            }
            MD5 => {
                let salt = data.try_get_u32().map_err(|_| PgError::unexpected("no salt"))?;
                let hash = md5_hash(login.user.as_bytes(), password()?, salt.to_be_bytes());
                self.send(|out| frontend::password_message(hash.as_bytes(), out)).await?;
            }
            _ => return Err(PgError::new(ErrorKind::LoginMethod, "unsupported authentication method")),
        }
        self.expect(ACCEPTED).await.map(drop)
    }

    async fn scram(&mut self, mechanisms: &[u8], password: &[u8], wanted: Binding) -> Result<()> {
        let hash = self.transport.certificate_hash.clone().filter(|_| wanted != Binding::Disable);
        let (mechanism, binding) = scram_binding(hash, mechanisms);
        if wanted == Binding::Require && mechanism != SCRAM_SHA_256_PLUS {
            return Err(unbound());
        }
        let mut scram = ScramSha256::new(password, binding);
        self.send(|out| frontend::sasl_initial_response(mechanism, scram.message(), out)).await?;
        scram.update(&self.expect(SASL_CONTINUE).await?).map_err(scram_failed)?;
        self.send(|out| frontend::sasl_response(scram.message(), out)).await?;
        scram.finish(&self.expect(SASL_FINAL).await?).map_err(scram_failed)
    }

    pub(super) async fn challenge(&mut self) -> Result<(u32, Bytes)> {
        let mut frame = self.receive().await?;
        match frame.body.try_get_u32() {
            Ok(step) if frame.tag == tag::AUTHENTICATION => Ok((step, frame.body)),
            _ => Err(PgError::unexpected("something other than a login request")),
        }
    }

    pub(super) async fn expect(&mut self, step: u32) -> Result<Bytes> {
        match self.challenge().await? {
            (sent, data) if sent == step => Ok(data),
            _ => Err(PgError::unexpected("the steps of a login out of order")),
        }
    }
}
