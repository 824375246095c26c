//! Loads certificates and keys from PEM, and chooses the cryptography for every TLS connection.

use std::{fs, path::Path};

use rustls::{
    crypto::{CryptoProvider, ring},
    pki_types::{
        CertificateDer, PrivateKeyDer,
        pem::{self, PemObject},
    },
};

#[derive(Debug, thiserror::Error)]
pub enum PemError {
    #[error("it holds no PEM certificate")]
    NoCertificate,
    #[error(transparent)]
    Unreadable(#[from] pem::Error),
}

/// Parses all the certificates in `pem`, in order. There must be at least one.
pub fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, PemError> {
    let found = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>()?;
    if found.is_empty() { Err(PemError::NoCertificate) } else { Ok(found) }
}

/// Parses the first private key in `pem`.
pub fn private_key(pem: &[u8]) -> Result<PrivateKeyDer<'static>, PemError> {
    Ok(PrivateKeyDer::from_pem_slice(pem)?)
}

/// Reads a file, and parses it with [`certificates`] or [`private_key`].
pub fn load<T>(path: &Path, parse: fn(&[u8]) -> Result<T, PemError>) -> Result<T, PemError> {
    parse(&fs::read(path).map_err(pem::Error::Io)?)
}

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, and so does PostgreSQL 15's TLS")]
pub fn provider() -> CryptoProvider {
    ring::default_provider()
}
