//! TLS as libpq sets it up. The files are read at each connection, so that renewing them needs no restart.
//! A mistake in them is not of `ErrorKind::Tls`, after which `prefer` would go on in the clear.

use std::{
    fmt, io,
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{
    ClientConfig,
    pki_types::{CertificateDer, ServerName},
    version::{TLS12, TLS13},
};
use sha2::{Digest, Sha256, Sha384, Sha512};
use tailrace_common::tls::{certificates, load, private_key, provider};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::{TlsConnector, client::TlsStream};
use x509_cert::{
    Certificate,
    der::{Decode, oid::db::rfc5912},
};

use super::verifier::Verifier;
use crate::{
    conninfo::{SslMode, TlsOptions},
    error::{ErrorKind, PgError, Result},
};

/// Returns the stream, and the hash of the primary's certificate for channel binding.
pub(super) async fn handshake<S: AsyncRead + AsyncWrite + Unpin>(
    socket: S,
    options: &TlsOptions,
    host: &str,
) -> Result<(TlsStream<S>, Option<Vec<u8>>)> {
    let name = ServerName::try_from(host.to_owned()).map_err(failed)?;
    let connector = TlsConnector::from(Arc::new(configure(options)?));
    let stream = connector.connect(name, socket).await.map_err(|error| match error.kind() {
        io::ErrorKind::InvalidData => failed(error),
        _ => PgError::disconnected(error),
    })?;
    let hash = stream.get_ref().1.peer_certificates().and_then(|chain| end_point_hash(chain.first()?));
    Ok((stream, hash))
}

fn failed(reason: impl fmt::Display) -> PgError {
    PgError::new(ErrorKind::Tls, format!("TLS failed: {reason}"))
}

fn misconfigured(reason: impl fmt::Display) -> PgError {
    PgError::new(ErrorKind::TlsSetup, format!("cannot set up TLS: {reason}"))
}

fn unreadable(path: &Path, reason: impl fmt::Display) -> PgError {
    misconfigured(format_args!("cannot read {}: {reason}", path.display()))
}

fn configure(options: &TlsOptions) -> Result<ClientConfig> {
    let file = |named: &Option<PathBuf>, default: &str| {
        named
            .clone()
            .or_else(|| Some(options.default_folder.as_ref()?.join(default)).filter(|path| path.exists()))
    };
    // As in libpq, root certificates are used in every mode once they are there.
    let roots = match file(&options.roots, "root.crt") {
        Some(path) if path.as_os_str() == "system" => Some(rustls_native_certs::load_native_certs().certs),
        Some(path) if path.exists() || options.mode >= SslMode::VerifyCa => Some(load_certificates(&path)?),
        None if options.mode >= SslMode::VerifyCa => {
            return Err(misconfigured("this sslmode needs sslrootcert: a file, or `system`"));
        }
        _ => None,
    };
    // libpq reads the list only along with root certificates.
    if let Some(list) = file(&None, "root.crl").filter(|_| roots.is_some()) {
        let cause = format!("Tailrace cannot check the revoked certificates in {}", list.display());
        return Err(PgError::new(ErrorKind::RevocationList, cause));
    }
    let provider = Arc::new(provider());
    let verifier = Verifier {
        roots,
        check_name: options.mode == SslMode::VerifyFull,
        algorithms: provider.signature_verification_algorithms,
    };
    let versions =
        [(2, &TLS12), (3, &TLS13)].into_iter().filter(|(minor, _)| options.versions.contains(minor));
    let builder = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions.map(|(_, version)| version).collect::<Vec<_>>())
        .map_err(misconfigured)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));

    // Naming a file that is not there is libpq's way to send no certificate.
    let certificate = file(&options.certificate, "postgresql.crt");
    let Some(certificate) = certificate.filter(|path| path.try_exists().unwrap_or(true)) else {
        return Ok(builder.with_no_client_auth());
    };
    let key = file(&options.key, "postgresql.key").ok_or_else(|| misconfigured("sslcert needs sslkey"))?;
    let key = load(&key, private_key).map_err(|error| unreadable(&key, error))?;
    builder.with_client_auth_cert(load_certificates(&certificate)?, key).map_err(misconfigured)
}

fn load_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    load(path, certificates).map_err(|error| unreadable(path, error))
}

/// RFC 5929's `tls-server-end-point`: the hash that the certificate is signed with, and at least SHA-256.
pub fn end_point_hash(certificate: &CertificateDer<'_>) -> Option<Vec<u8>> {
    match Certificate::from_der(certificate).ok()?.signature_algorithm.oid {
        rfc5912::MD_5_WITH_RSA_ENCRYPTION
        | rfc5912::SHA_1_WITH_RSA_ENCRYPTION
        | rfc5912::SHA_256_WITH_RSA_ENCRYPTION
        | rfc5912::ECDSA_WITH_SHA_256 => Some(Sha256::digest(certificate).to_vec()),
        rfc5912::SHA_384_WITH_RSA_ENCRYPTION | rfc5912::ECDSA_WITH_SHA_384 => {
            Some(Sha384::digest(certificate).to_vec())
        }
        rfc5912::SHA_512_WITH_RSA_ENCRYPTION | rfc5912::ECDSA_WITH_SHA_512 => {
            Some(Sha512::digest(certificate).to_vec())
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_of_revoked_certificates_is_refused_where_libpq_would_read_it() {
        let folder = tempfile::tempdir().unwrap();
        let write = |name: &str, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
        let refusal = |mode, roots: Option<&str>| {
            let options = TlsOptions {
                mode,
                roots: roots.map(|name| folder.path().join(name)),
                certificate: None,
                key: None,
                default_folder: Some(folder.path().to_owned()),
                versions: 2..=3,
            };
            configure(&options).err().map(|error| (error.kind(), error.to_string()))
        };
        let root = rcgen::generate_simple_self_signed([]).unwrap().cert.pem();

        write("other.crt", &root);
        assert_eq!(refusal(SslMode::Prefer, Some("other.crt")), None);
        write("root.crl", "");
        assert_eq!(refusal(SslMode::Require, None), None);
        assert_eq!(refusal(SslMode::Require, Some("absent.crt")), None);
        let refused = refusal(SslMode::Prefer, Some("other.crt"));
        let (kind, error) = refused.as_ref().unwrap();
        assert_eq!(*kind, ErrorKind::RevocationList);
        assert!(error.contains("/root.crl") && error.contains("Fix: Move"), "{error}");

        write("root.crt", &root);
        for mode in
            [SslMode::Allow, SslMode::Prefer, SslMode::Require, SslMode::VerifyCa, SslMode::VerifyFull]
        {
            assert_eq!(refusal(mode, None), refused);
        }
    }
}
