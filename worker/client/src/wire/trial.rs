//! Asks the primary whether it still takes a password, by logging in with it.

use bytes::Buf;
use md5::{Digest, Md5};
use postgres_protocol::{
    authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256},
    message::frontend,
};

use super::{
    Mode, Wire,
    login::{ACCEPTED, MD5, SASL, SASL_CONTINUE},
};
use crate::{
    PgError,
    connect::{Connection, Login, Transport},
    error::{ErrorKind, Result},
};

#[derive(Clone, Copy)]
pub(crate) enum Given {
    Password,
    /// As `pg_authid` has it.
    Hash,
}

/// A login that has ended as soon as its password was accepted.
pub(crate) struct Trial;

impl Connection for Trial {
    type Mode = Given;

    async fn log_in(transport: Transport, login: &Login<'_>, given: Given) -> Result<Self> {
        let mut wire = Wire::greet(transport, login, Mode::Ordinary).await?;
        let is_logged_in = match given {
            Given::Password => wire.authenticate(login).await.map(|()| true)?,
            Given::Hash => wire.try_hash(login.password.as_deref().unwrap_or_default()).await?,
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
    /// Returns whether the login is complete. A SCRAM verifier cannot log in, but each new password has a new salt,
    /// which the primary tells first.
    async fn try_hash(&mut self, hash: &str) -> Result<bool> {
        let another = || PgError::new(ErrorKind::Password, "the primary has another hash");
        let (method, mut data) = self.challenge().await?;
        match method {
            ACCEPTED => Ok(true),
            MD5 => {
                let salt = data.try_get_u32().map_err(|_| PgError::unexpected("no salt"))?;
                let digest = Md5::new_with_prefix(hash.strip_prefix("md5").ok_or_else(another)?);
                let answer =
                    format!("md5{}", hex::encode(digest.chain_update(salt.to_be_bytes()).finalize()));
                self.send(|out| frontend::password_message(answer.as_bytes(), out)).await?;
                self.expect(ACCEPTED).await.map(|_| true)
            }
            SASL => {
                let (rounds, salt) =
                    (hash.split('$').nth(1).and_then(|part| part.split_once(':'))).ok_or_else(another)?;
                let scram = ScramSha256::new(b"", ChannelBinding::unsupported());
                self.send(|out| frontend::sasl_initial_response(SCRAM_SHA_256, scram.message(), out)).await?;
                let first = self.expect(SASL_CONTINUE).await?;
                if first.ends_with(format!(",s={salt},i={rounds}").as_bytes()) {
                    Ok(false)
                } else {
                    Err(another())
                }
            }
            _ => {
                Err(PgError::new(ErrorKind::LoginMethod, "the primary asks for more than a hash can answer"))
            }
        }
    }
}
