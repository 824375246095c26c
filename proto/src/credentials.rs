//! A process's token and TLS settings together.

use std::io;

use futures::Stream;
use sha2::{Digest, Sha256};
use tokio::net::TcpListener;

use crate::{Connection, Tls, Token, accept};

/// The credentials that a process presents to its peers and requires of them. Clones share reloads.
#[derive(Clone, Debug)]
pub struct Credentials {
    pub token: Token,
    pub tls: Option<Tls>,
}

impl From<Token> for Credentials {
    fn from(token: Token) -> Self {
        Self { token, tls: None }
    }
}

impl Credentials {
    /// Accepts connections for tonic's `serve_with_incoming`. With `tls`, it yields only peers with a valid
    /// certificate.
    pub fn incoming(&self, listener: TcpListener) -> impl Stream<Item = io::Result<Connection>> + use<> {
        accept::incoming(listener, self.tls.clone())
    }

    /// Checks for new files, and returns the [`fingerprint`] of the credentials. `None` unless all come from files.
    pub fn fingerprint(&self) -> Option<String> {
        let (token, tls) = (self.token.files()?, self.tls.as_ref()?.files()?);
        let ([token], [ca, certificate, key]) = (&token, &tls);
        Some(fingerprint(token, ca, certificate, key))
    }
}

pub fn fingerprint(token_file: &[u8], ca: &[u8], certificate: &[u8], key: &[u8]) -> String {
    digest(&[token_file, ca, certificate, key])
}

/// Hex SHA-256 over the parts, each after its length as 8 bytes, big-endian.
pub fn digest(parts: &[&[u8]]) -> String {
    let mut hash = Sha256::new();
    for part in parts {
        hash.update((part.len() as u64).to_be_bytes());
        hash.update(part);
    }
    hex::encode(hash.finalize())
}
