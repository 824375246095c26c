use std::io;

use futures::Stream;
use sha2::{Digest, Sha256};
use tokio::net::TcpListener;

use crate::{Connection, Tls, Token, accept};

/// What a process shows to its peers and asks of them. Clones share what is in force.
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
    /// For tonic's `serve_with_incoming`. With `tls`, it yields only peers that have proved a certificate.
    pub fn incoming(&self, listener: TcpListener) -> impl Stream<Item = io::Result<Connection>> + use<> {
        accept::incoming(listener, self.tls.clone())
    }

    /// The [`fingerprint`] of what is in force, after a look for new files. `None` unless all comes from files.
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
