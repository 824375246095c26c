//! Asks the primary whether it still takes a password, by logging in with it.

use bytes::Buf;
use postgres_protocol::{
    authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256},
    message::frontend,
};

use super::{Mode, Wire, login::login_error};
use crate::{
    auth::{AuthError, Authenticator, Credential, step},
    connect::{Connection, Login},
    conninfo::ConnectionInfo,
    error::{ErrorKind, PgError, Result},
    passwords::Password,
    transport::Transport,
};

/// Fails unless the primary accepts this password for this user.
pub(crate) async fn try_password(source: &ConnectionInfo, user: &str, password: &Password) -> Result<()> {
    let (secret, text) =
        password.plain().map_or_else(|| (Secret::Hash, password.hash()), |plain| (Secret::Password, plain));
    let theirs = ConnectionInfo {
        user: user.into(),
        password: Some(text.into()),
        options: String::new(),
        ..source.clone()
    };
    theirs.open::<TrialLogin>(secret).await.map(drop)
}

#[derive(Clone, Copy)]
enum Secret {
    Password,
    /// As `pg_authid` has it.
    Hash,
}

/// A login that has ended as soon as its password was accepted.
struct TrialLogin;

impl Connection for TrialLogin {
    type Mode = Secret;

    async fn log_in(transport: Transport, login: &Login<'_>, secret: Secret) -> Result<Self> {
        let mut wire = Wire::start_up(transport, login, Mode::Ordinary).await?;
        let is_logged_in = match secret {
            Secret::Password => wire.authenticate(login).await.map(|()| true)?,
            Secret::Hash => wire.try_hash(login.user, login.password.as_deref().unwrap_or_default()).await?,
        };
        // The primary would log a connection that is merely cut.
        let terminate = |out: &mut _| {
            frontend::terminate(out);
            Ok(())
        };
        if is_logged_in && wire.send(terminate).await.is_ok() {
            while wire.receive().await.is_ok() {}
        }
        Ok(Self)
    }

    async fn run(&mut self, _script: &str) -> Result<()> {
        Ok(())
    }

    fn is_standby(&self) -> bool {
        false
    }
}

impl Wire {
    /// Checks a hash against the primary's, and returns whether that completed a login. A SCRAM secret cannot log in.
    /// But each new password has a new salt, which the primary sends first, so the salts are compared.
    async fn try_hash(&mut self, user: &str, hash: &str) -> Result<bool> {
        let mismatch = || PgError::new(ErrorKind::Password, "the primary has another hash");
        let request = self.auth_request().await?;
        match request.clone().try_get_u32().map_err(|_| login_error(AuthError::Malformed))? {
            step::ACCEPTED => Ok(true),
            step::MD5 => {
                let credential = Credential::Md5(hash.strip_prefix("md5").ok_or_else(mismatch)?.into());
                let authenticator = Authenticator::new(user, Some(&credential), &self.transport);
                self.answer_until_accepted(authenticator, request).await.map(|()| true)
            }
            step::SASL => {
                let (rounds, salt) =
                    (hash.split('$').nth(1).and_then(|part| part.split_once(':'))).ok_or_else(mismatch)?;
                let scram = ScramSha256::new(b"", ChannelBinding::unsupported());
                self.send(|out| frontend::sasl_initial_response(SCRAM_SHA_256, scram.message(), out)).await?;
                let first = self.auth_request().await?;
                if !first.starts_with(&step::SASL_CONTINUE.to_be_bytes()) {
                    return Err(login_error(AuthError::OutOfOrder));
                }
                if first.ends_with(format!(",s={salt},i={rounds}").as_bytes()) {
                    Ok(false)
                } else {
                    Err(mismatch())
                }
            }
            _ => {
                Err(PgError::new(ErrorKind::LoginMethod, "the primary asks for more than a hash can answer"))
            }
        }
    }
}
