//! Errors in credentials, each with its fix. No message quotes a file: it may hold a secret.

use std::{
    io,
    time::{Duration, UNIX_EPOCH},
};

use rustls::{AlertDescription, CertificateError, Error, pki_types::UnixTime};
use tailrace_model::Problem;

const ADD_AUTHORITY: &str =
    "Give both sides certificates from one authority, and put that authority in the ca.crt of both.";
const RENEW: &str = "Renew the certificate, or correct the clock.";
const ALLOW_BOTH: &str = "Issue the certificate with the extended key usages serverAuth and clientAuth.";
const REISSUE: &str = "Issue a new X.509 version 3 certificate that is not itself an authority.";
const SERVE_TLS: &str = "Set TAILRACE_TLS_DIR on both sides or on neither, and check the address.";

/// An error in credentials. It displays only the cause; convert it to a [`Problem`] to show the fix too.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct CredentialsError {
    pub cause: String,
    pub fix: &'static str,
}

impl From<CredentialsError> for Problem {
    fn from(error: CredentialsError) -> Self {
        Self::new(error.cause, error.fix)
    }
}

impl CredentialsError {
    pub(crate) fn new(cause: impl Into<String>, fix: &'static str) -> Self {
        Self { cause: cause.into(), fix }
    }

    /// Explains why the certificate called `subject` was rejected.
    pub(crate) fn of_certificate(subject: &str, error: &Error) -> Self {
        let Error::InvalidCertificate(cause) = error else {
            return Self::new(format!("{subject} is not usable: {error}"), REISSUE);
        };
        let (predicate, fix) = match cause {
            CertificateError::UnknownIssuer | CertificateError::BadSignature => {
                ("is not signed by an authority in ca.crt".to_owned(), ADD_AUTHORITY)
            }
            CertificateError::ExpiredContext { not_after, .. } => {
                (format!("expired at {}", timestamp(*not_after)), RENEW)
            }
            CertificateError::NotValidYetContext { not_before, .. } => {
                (format!("is not valid before {}", timestamp(*not_before)), RENEW)
            }
            CertificateError::NotValidForNameContext { expected, .. } => (
                format!("does not have the name {}", expected.to_str()),
                "Add that name to the certificate, or set TAILRACE_TLS_NAME to a name that it has.",
            ),
            CertificateError::InvalidPurposeContext { required, .. } => {
                (format!("does not allow {required}"), ALLOW_BOTH)
            }
            other => (format!("is not usable: {other}"), REISSUE),
        };
        Self::new(format!("{subject} {predicate}"), fix)
    }

    /// Explains why a client's handshake failed.
    pub(crate) fn of_handshake(error: &io::Error) -> Self {
        match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(cause @ Error::InvalidCertificate(_)) => {
                Self::of_certificate("the server's certificate", cause)
            }
            Some(Error::AlertReceived(alert)) => Self::of_alert(*alert),
            Some(Error::InvalidMessage(_)) => Self::new("the server does not speak TLS", SERVE_TLS),
            _ => Self::new(
                format!("the TLS handshake failed: {error}"),
                "Check that the replica is running at that address, with TAILRACE_TLS_DIR set.",
            ),
        }
    }

    fn of_alert(alert: AlertDescription) -> Self {
        let (why, fix) = match alert {
            AlertDescription::UnknownCA | AlertDescription::DecryptError => {
                ("is not signed by an authority in the server's ca.crt", ADD_AUTHORITY)
            }
            AlertDescription::CertificateExpired => ("has expired or is not valid yet", RENEW),
            AlertDescription::UnsupportedCertificate => ("does not allow client authentication", ALLOW_BOTH),
            AlertDescription::BadCertificate | AlertDescription::CertificateUnknown => {
                ("is not usable", REISSUE)
            }
            other => {
                return Self::new(
                    format!("the server ended the TLS handshake with the alert {other:?}"),
                    "Check that the address is that of a replica's API.",
                );
            }
        };
        Self::new(format!("the server refused this client's certificate, which {why}"), fix)
    }

    /// Returns the error that a server with TLS sends to a client without.
    pub(crate) fn tls_required() -> Self {
        Self::new(
            "the API requires TLS and a client certificate",
            "Set TAILRACE_TLS_DIR to a folder with ca.crt, tls.crt and tls.key.",
        )
    }
}

fn timestamp(time: UnixTime) -> humantime::Rfc3339Timestamp {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(time.as_secs()))
}
