//! A replica's certificate, as a Secret stores it.

use std::collections::BTreeSet;

use k8s_openapi::jiff::Timestamp;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use tailrace_proto::Tls;
use x509_cert::{Certificate, der::Decode};

use super::{Data, text};

pub(crate) const AUTHORITY_KEY: &str = "ca.crt";
pub(super) const CERTIFICATE_KEY: &str = "tls.crt";
pub(super) const PRIVATE_KEY: &str = "tls.key";

/// A certificate, its key, and the authorities that vouch for it, all in PEM.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Identity {
    pub(super) authorities: Authorities,
    pub(super) certificate: String,
    pub(super) key: String,
}

impl Identity {
    /// Reads a Secret in cert-manager's layout. The error is the first key that is missing.
    pub fn read(data: &Data) -> Result<Self, &'static str> {
        let entry = |key| text(data, key).filter(|text| !text.trim().is_empty()).ok_or(key);
        Ok(Self {
            authorities: Authorities::parse(entry(AUTHORITY_KEY)?),
            certificate: entry(CERTIFICATE_KEY)?.into(),
            key: entry(PRIVATE_KEY)?.into(),
        })
    }

    /// Checks that pods would accept it from each other now, and that it is valid for these hosts.
    pub fn check(&self, hosts: &[String]) -> Result<(), String> {
        Tls::from_pem(self.authorities.pem().as_bytes(), self.certificate.as_bytes(), self.key.as_bytes())
            .and_then(|tls| tls.check(hosts))
            .map_err(|error| error.to_string())
    }
}

/// A set of CA certificates. Their order and any text between them are ignored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Authorities(BTreeSet<String>);

impl Authorities {
    pub fn parse(pem: &str) -> Self {
        const BEGIN: &str = "-----BEGIN CERTIFICATE-----";
        const END: &str = "-----END CERTIFICATE-----";
        let bodies = pem.split(BEGIN).skip(1).filter_map(|rest| Some(rest.split_once(END)?.0));
        let lines = |body: &str| body.split_whitespace().collect::<Vec<_>>().join("\n");
        Self(bodies.map(|body| format!("{BEGIN}\n{}\n{END}\n", lines(body))).collect())
    }

    pub fn pem(&self) -> String {
        self.0.iter().map(String::as_str).collect()
    }

    pub fn with(&self, other: &Self) -> Self {
        Self(&self.0 | &other.0)
    }
}

pub(super) fn first_certificate(pem: &str) -> Option<Certificate> {
    Certificate::from_der(&CertificateDer::from_pem_slice(pem.as_bytes()).ok()?).ok()
}

pub(super) fn expiry(pem: &str) -> Option<Timestamp> {
    first_certificate(pem)?.tbs_certificate.validity.not_after.to_system_time().try_into().ok()
}
