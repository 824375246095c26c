//! The client's side of PostgreSQL's authentication. It does no I/O, so each kind of connection can use it with its own
//! buffers.

use std::{io, mem};

use bytes::{Buf, BytesMut};
use md5::{Digest, Md5};
use postgres_protocol::{
    authentication::{
        md5_hash,
        sasl::{ChannelBinding, ScramSha256},
    },
    message::frontend,
};

use crate::{
    conninfo::Binding,
    scram::{self, Keys, Proof},
    transport::Transport,
};

/// The limit on a message during a login. Another protocol's greeting, read as a length, is far above it.
pub const MAX_LOGIN_MESSAGE_BYTES: usize = 64 << 10;

/// The codes with which a server's Authentication messages begin.
pub mod step {
    pub const ACCEPTED: u32 = 0;
    pub(super) const CLEARTEXT: u32 = 3;
    pub const MD5: u32 = 5;
    pub const SASL: u32 = 10;
    pub const SASL_CONTINUE: u32 = 11;
    pub const SASL_FINAL: u32 = 12;
}

/// What proves a user's identity to a server.
#[derive(Clone)]
pub enum Credential {
    Password(String),
    /// The hash that `pg_authid` stores, without the prefix `md5`.
    Md5(String),
    Scram(Keys),
}

#[derive(Debug)]
pub enum AuthError {
    NoPassword,
    /// The credential cannot answer the method that the server asks for.
    Unsupported,
    /// Channel binding is required, and the server does not use it.
    Unbound,
    /// A request is cut short.
    Malformed,
    OutOfOrder,
    /// The server's first SCRAM message is invalid.
    BadChallenge(io::Error),
    /// The server has not proven that it has the user's SCRAM secret.
    BadSignature(io::Error),
}

/// Answers a server's Authentication messages, for one login.
pub struct Authenticator<'a> {
    user: &'a str,
    credential: Option<&'a Credential>,
    /// The hash of the server's certificate, if SCRAM may bind to it.
    certificate: Option<Vec<u8>>,
    requires_binding: bool,
    allows_cleartext: bool,
    awaited: Awaited<'a>,
}

/// What the server must send next.
enum Awaited<'a> {
    Method,
    PasswordChallenge(ScramSha256),
    PasswordSignature(ScramSha256),
    KeysChallenge(Proof<'a>),
    KeysSignature(String),
    Acceptance,
}

impl<'a> Authenticator<'a> {
    /// Begins a login that never sends a password in the clear, and uses channel binding where it is offered.
    pub fn new(user: &'a str, credential: Option<&'a Credential>, transport: &Transport) -> Self {
        Self {
            user,
            credential,
            certificate: transport.certificate_hash.clone(),
            requires_binding: false,
            allows_cleartext: false,
            awaited: Awaited::Method,
        }
    }

    /// Follows libpq instead: `channel_binding` applies, and a server that asks for a clear password gets it.
    pub(crate) fn like_libpq(self, binding: Binding) -> Self {
        Self {
            certificate: self.certificate.filter(|_| binding != Binding::Disable),
            requires_binding: binding == Binding::Require,
            allows_cleartext: true,
            ..self
        }
    }

    /// Takes the body of an Authentication message, and writes the answer, if any, to `out`. Returns whether the server
    /// has accepted the login.
    pub fn respond(&mut self, mut request: &[u8], out: &mut BytesMut) -> Result<bool, AuthError> {
        let code = request.try_get_u32().map_err(|_| AuthError::Malformed)?;
        self.awaited = match (mem::replace(&mut self.awaited, Awaited::Acceptance), code) {
            (Awaited::Method, step::SASL) => self.start_scram(request, out)?,
            (Awaited::Method, _) if self.requires_binding => return Err(AuthError::Unbound),
            (Awaited::Method | Awaited::Acceptance, step::ACCEPTED) => return Ok(true),
            (Awaited::Method, _) => {
                let password = self.password_for(code, request)?;
                encoded(frontend::password_message(password.as_bytes(), out))?;
                Awaited::Acceptance
            }
            (Awaited::PasswordChallenge(mut scram), step::SASL_CONTINUE) => {
                scram.update(request).map_err(AuthError::BadChallenge)?;
                encoded(frontend::sasl_response(scram.message(), out))?;
                Awaited::PasswordSignature(scram)
            }
            (Awaited::PasswordSignature(mut scram), step::SASL_FINAL) => {
                scram.finish(request).map_err(AuthError::BadSignature)?;
                Awaited::Acceptance
            }
            (Awaited::KeysChallenge(proof), step::SASL_CONTINUE) => {
                let answer = str::from_utf8(request).ok().and_then(|challenge| proof.last(challenge));
                let (last, signature) =
                    answer.ok_or_else(|| AuthError::BadChallenge(io::ErrorKind::InvalidData.into()))?;
                encoded(frontend::sasl_response(last.as_bytes(), out))?;
                Awaited::KeysSignature(signature)
            }
            (Awaited::KeysSignature(signature), step::SASL_FINAL) => {
                if signature.as_bytes() != request {
                    return Err(AuthError::BadSignature(io::ErrorKind::InvalidData.into()));
                }
                Awaited::Acceptance
            }
            _ => return Err(AuthError::OutOfOrder),
        };
        Ok(false)
    }

    fn credential(&self) -> Result<&'a Credential, AuthError> {
        self.credential.ok_or(AuthError::NoPassword)
    }

    /// Returns the answer to a method that takes one message.
    fn password_for(&self, method: u32, data: &[u8]) -> Result<String, AuthError> {
        let salt = || data.first_chunk().copied().ok_or(AuthError::Malformed);
        if !(method == step::MD5 || method == step::CLEARTEXT && self.allows_cleartext) {
            return Err(AuthError::Unsupported);
        }
        match (method, self.credential()?) {
            (step::MD5, Credential::Password(password)) => {
                Ok(md5_hash(self.user.as_bytes(), password.as_bytes(), salt()?))
            }
            (step::MD5, Credential::Md5(hash)) => Ok(md5_response(hash, salt()?)),
            (step::CLEARTEXT, Credential::Password(password)) => Ok(password.clone()),
            _ => Err(AuthError::Unsupported),
        }
    }

    fn start_scram(&self, mechanisms: &[u8], out: &mut BytesMut) -> Result<Awaited<'a>, AuthError> {
        let credential = self.credential()?;
        let offers_binding = mechanisms.split(|&byte| byte == 0).any(|name| name == scram::BOUND.as_bytes());
        if self.requires_binding && !(offers_binding && self.certificate.is_some()) {
            return Err(AuthError::Unbound);
        }
        match credential {
            Credential::Password(password) => {
                let (mechanism, binding) = match self.certificate.clone() {
                    Some(hash) if offers_binding => {
                        (scram::BOUND, ChannelBinding::tls_server_end_point(hash))
                    }
                    // This tells a server that did offer binding that someone removed the offer.
                    Some(_) => (scram::PLAIN, ChannelBinding::unrequested()),
                    None => (scram::PLAIN, ChannelBinding::unsupported()),
                };
                let scram = ScramSha256::new(password.as_bytes(), binding);
                encoded(frontend::sasl_initial_response(mechanism, scram.message(), out))?;
                Ok(Awaited::PasswordChallenge(scram))
            }
            Credential::Scram(keys) => {
                let proof = Proof::new(keys, self.certificate.as_deref(), offers_binding);
                encoded(frontend::sasl_initial_response(proof.mechanism(), proof.first().as_bytes(), out))?;
                Ok(Awaited::KeysChallenge(proof))
            }
            Credential::Md5(_) => Err(AuthError::Unsupported),
        }
    }
}

/// Returns the answer to an MD5 challenge, given the stored hash without its prefix.
pub fn md5_response(hash: &str, salt: [u8; 4]) -> String {
    format!("md5{}", hex::encode(Md5::new_with_prefix(hash).chain_update(salt).finalize()))
}

/// Encoding fails only for a clear password with a zero byte, which the protocol cannot carry.
fn encoded(outcome: io::Result<()>) -> Result<(), AuthError> {
    outcome.map_err(|_| AuthError::Unsupported)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn authenticator(credential: &Credential) -> Authenticator<'_> {
        Authenticator {
            user: "ann",
            credential: Some(credential),
            certificate: None,
            requires_binding: false,
            allows_cleartext: false,
            awaited: Awaited::Method,
        }
    }

    fn respond(authenticator: &mut Authenticator<'_>, code: u32, data: &[u8]) -> Result<BytesMut, AuthError> {
        let mut out = BytesMut::new();
        authenticator.respond(&[&code.to_be_bytes(), data].concat(), &mut out).map(|_| out)
    }

    #[test]
    fn only_a_login_like_libpqs_sends_a_clear_password() {
        let password = Credential::Password("secret".into());
        let refused = respond(&mut authenticator(&password), step::CLEARTEXT, b"");
        assert!(matches!(refused, Err(AuthError::Unsupported)));
        let sent = respond(&mut authenticator(&password).like_libpq(Binding::Prefer), step::CLEARTEXT, b"");
        assert!(sent.unwrap().ends_with(b"secret\0"));
    }

    #[test]
    fn a_password_and_its_md5_hash_give_the_same_answer() {
        let answer = |credential| respond(&mut authenticator(&credential), step::MD5, b"salt").unwrap();
        let hash = hex::encode(Md5::digest("secretann"));
        assert_eq!(answer(Credential::Password("secret".into())), answer(Credential::Md5(hash)));
    }

    #[test]
    fn a_server_cannot_accept_in_the_middle_of_scram() {
        let password = Credential::Password("secret".into());
        let mut login = authenticator(&password);
        respond(&mut login, step::SASL, b"SCRAM-SHA-256\0\0").unwrap();
        assert!(matches!(respond(&mut login, step::ACCEPTED, b""), Err(AuthError::OutOfOrder)));
    }
}
