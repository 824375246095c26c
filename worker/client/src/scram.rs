//! SCRAM-SHA-256 (RFC 5802 and 7677), on both sides.
//!
//! Why the proxy needs no password. A client's proof and the stored secret together give the client key. That key logs
//! in at any server that has the same secret, as the primary and its nodes do. The proxy has the key only after a
//! client has authenticated.

use base64::{Engine, engine::general_purpose::STANDARD as BASE64};
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

pub const PLAIN: &str = "SCRAM-SHA-256";
pub const BOUND: &str = "SCRAM-SHA-256-PLUS";
const BINDING_HEADER: &str = "p=tls-server-end-point,,";
const USUAL_ITERATIONS: u32 = 4096;

type Key = [u8; 32];

/// A SCRAM secret, as `pg_authid` stores it.
#[derive(Clone)]
pub struct Secret {
    iterations: u32,
    /// In base64.
    salt: String,
    stored_key: Key,
    server_key: Key,
}

#[derive(Clone)]
pub struct Keys {
    client: Key,
    server: Key,
}

impl Secret {
    pub fn parse(text: &str) -> Option<Self> {
        let (parameters, keys) = text.strip_prefix(PLAIN)?.strip_prefix('$')?.split_once('$')?;
        let ((iterations, salt), (stored, server)) = (parameters.split_once(':')?, keys.split_once(':')?);
        Some(Self {
            iterations: iterations.parse().ok()?,
            salt: salt.into(),
            stored_key: key(stored)?,
            server_key: key(server)?,
        })
    }

    /// Makes a secret that matches no password. A user always gets the same salt, so a login does not reveal who
    /// exists.
    pub fn mock(seed: &[u8], user: &str) -> Self {
        let salt = BASE64.encode(&sign(seed, user)[..16]);
        Self { iterations: USUAL_ITERATIONS, salt, stored_key: rand::random(), server_key: rand::random() }
    }
}

/// The server's side, between its two answers.
pub struct Challenge {
    /// What the client's last message must begin with.
    expected: String,
    transcript: String,
}

impl Challenge {
    /// Reads the client's first message, and returns the server's too. `certificate` is the hash of the server's
    /// certificate, if binding was offered.
    pub fn new(
        secret: &Secret,
        mechanism: &[u8],
        first: &str,
        certificate: Option<&[u8]>,
    ) -> Option<(Self, String)> {
        let (flag, bare) = first.split_once(",,")?;
        let bound_to = match (str::from_utf8(mechanism).ok()?, flag, certificate) {
            (BOUND, _, Some(hash)) if first.starts_with(BINDING_HEADER) => hash,
            // `y` says that the client saw no offer to bind. If there was one, someone has removed it.
            (PLAIN, "n", _) | (PLAIN, "y", None) => &[],
            _ => return None,
        };
        let mut attributes = bare.split(',');
        attributes.next()?.strip_prefix("n=")?;
        let nonce = attributes
            .next()?
            .strip_prefix("r=")
            .filter(|it| it.bytes().all(|byte| byte.is_ascii_graphic()))?;
        let nonce = format!("{nonce}{}", new_nonce());
        let answer = format!("r={nonce},s={},i={}", secret.salt, secret.iterations);
        let expected = final_start(&format!("{flag},,"), bound_to, &nonce);
        Some((Self { expected, transcript: format!("{bare},{answer}") }, answer))
    }

    /// Checks the client's proof. Returns the keys, and the server's last message.
    pub fn verify(self, secret: &Secret, last: &str) -> Option<(Keys, String)> {
        let (unproven, proof) = last.rsplit_once(",p=")?;
        unproven.strip_prefix(&self.expected).filter(|rest| rest.is_empty() || rest.starts_with(','))?;
        let transcript = format!("{},{unproven}", self.transcript);
        let client = xor(key(proof)?, sign(&secret.stored_key, &transcript));
        bool::from(Sha256::digest(client)[..].ct_eq(&secret.stored_key))
            .then(|| (Keys { client, server: secret.server_key }, signature(&secret.server_key, &transcript)))
    }
}

/// The client's side.
pub(crate) struct Proof<'a> {
    keys: &'a Keys,
    header: &'static str,
    bound_to: Vec<u8>,
    nonce: String,
}

impl<'a> Proof<'a> {
    /// `certificate` is the hash of the server's, if there is TLS.
    pub fn new(keys: &'a Keys, certificate: Option<&[u8]>, offers_binding: bool) -> Self {
        let (header, bound_to) = match certificate {
            Some(hash) if offers_binding => (BINDING_HEADER, hash),
            Some(_) => ("y,,", &[][..]),
            None => ("n,,", &[][..]),
        };
        Self { keys, header, bound_to: bound_to.to_vec(), nonce: new_nonce() }
    }

    pub fn mechanism(&self) -> &'static str {
        if self.header == BINDING_HEADER { BOUND } else { PLAIN }
    }

    pub fn first(&self) -> String {
        format!("{}n=,r={}", self.header, self.nonce)
    }

    /// Returns the client's last message, and the one with which the server must answer it.
    pub fn last(&self, challenge: &str) -> Option<(String, String)> {
        let nonce =
            challenge.split(',').next()?.strip_prefix("r=").filter(|it| it.starts_with(&self.nonce))?;
        let unproven = final_start(self.header, &self.bound_to, nonce);
        let transcript = format!("n=,r={},{challenge},{unproven}", self.nonce);
        let proof = xor(self.keys.client, sign(&Sha256::digest(self.keys.client), &transcript));
        Some((format!("{unproven},p={}", BASE64.encode(proof)), signature(&self.keys.server, &transcript)))
    }
}

fn final_start(header: &str, bound_to: &[u8], nonce: &str) -> String {
    format!("c={},r={nonce}", BASE64.encode([header.as_bytes(), bound_to].concat()))
}

fn signature(server_key: &Key, transcript: &str) -> String {
    format!("v={}", BASE64.encode(sign(server_key, transcript)))
}

fn new_nonce() -> String {
    BASE64.encode(rand::random::<[u8; 18]>())
}

fn key(base64: &str) -> Option<Key> {
    BASE64.decode(base64).ok()?.try_into().ok()
}

fn sign(key: &[u8], text: &str) -> Key {
    let mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
    mac.chain_update(text).finalize().into_bytes().into()
}

fn xor(left: Key, right: Key) -> Key {
    std::array::from_fn(|at| left[at] ^ right[at])
}

#[cfg(test)]
mod tests {
    use postgres_protocol::{
        authentication::sasl::{ChannelBinding, ScramSha256},
        password::scram_sha_256,
    };

    use super::*;

    fn log_in(
        secret: &Secret,
        password: &str,
        mechanism: &str,
        binding: ChannelBinding,
        ours: Option<&[u8]>,
    ) -> Option<Keys> {
        let mut client = ScramSha256::new(password.as_bytes(), binding);
        let first = str::from_utf8(client.message()).unwrap();
        let (challenge, answer) = Challenge::new(secret, mechanism.as_bytes(), first, ours)?;
        client.update(answer.as_bytes()).unwrap();
        let (keys, signature) = challenge.verify(secret, str::from_utf8(client.message()).unwrap())?;
        client.finish(signature.as_bytes()).unwrap();
        Some(keys)
    }

    #[test]
    fn only_the_password_on_the_same_channel_gets_in() {
        let secret = Secret::parse(&scram_sha_256(b"right")).unwrap();
        let bound = |hash: &[u8]| ChannelBinding::tls_server_end_point(hash.to_vec());
        assert!(log_in(&secret, "right", PLAIN, ChannelBinding::unsupported(), None).is_some());
        assert!(log_in(&secret, "right", BOUND, bound(b"ours"), Some(b"ours")).is_some());
        assert!(log_in(&secret, "wrong", PLAIN, ChannelBinding::unsupported(), None).is_none());
        assert!(log_in(&secret, "right", BOUND, bound(b"theirs"), Some(b"ours")).is_none());
        assert!(log_in(&secret, "right", PLAIN, ChannelBinding::unrequested(), Some(b"ours")).is_none());
    }

    #[test]
    fn the_keys_of_a_login_log_in_again() {
        let secret = Secret::parse(&scram_sha_256(b"right")).unwrap();
        let keys = log_in(&secret, "right", PLAIN, ChannelBinding::unsupported(), None).unwrap();
        let proof = Proof::new(&keys, Some(b"hash"), true);
        let (challenge, answer) =
            Challenge::new(&secret, proof.mechanism().as_bytes(), &proof.first(), Some(b"hash")).unwrap();
        let (last, expected) = proof.last(&answer).unwrap();
        assert_eq!(challenge.verify(&secret, &last).unwrap().1, expected);
    }
}
