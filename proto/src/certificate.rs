//! A server's certificate for clients that bring none of their own.

use std::{path::Path, sync::Arc};

use rustls::{ServerConfig, pki_types::CertificateDer, sign::SingleCertAndKey};
use tailrace_common::tls::provider;
use tailrace_model::Problem;

use crate::{
    CredentialsError,
    reload::{Contents, Files, Reloading},
    tls::identity,
};

/// A certificate from `tls.crt` and `tls.key`, which is reloaded when those change.
pub struct ServerCertificate(Reloading<Offer, 2>);

pub struct Offer {
    pub config: Arc<ServerConfig>,
    pub leaf: CertificateDer<'static>,
    /// The key and then the certificates, for a server that reads them from one file.
    pub pem: Vec<u8>,
}

impl ServerCertificate {
    /// Loads the certificate for a server of PostgreSQL's protocol.
    pub fn from_folder(folder: &Path) -> Result<Self, Problem> {
        let paths = ["tls.crt", "tls.key"].map(|name| folder.join(name));
        let loaded = Reloading::load(Files { label: folder.to_owned(), paths }, offer);
        loaded.map(Self).map_err(|error| {
            Problem::new(error.to_string(), format!("{} The folder is that of --client-tls-dir.", error.fix))
        })
    }

    pub fn current(&self) -> Arc<Offer> {
        self.0.current()
    }
}

fn offer([certificate, key]: &Contents<2>) -> Result<Offer, CredentialsError> {
    let identity = identity(certificate, key)?;
    let leaf = identity.cert[0].clone();
    let mut config = ServerConfig::builder_with_provider(Arc::new(provider()))
        .with_safe_default_protocol_versions()
        .expect("the provider has the default versions")
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    config.send_tls13_tickets = 0;
    Ok(Offer { config: Arc::new(config), leaf, pem: [&key[..], b"\n", &certificate[..]].concat() })
}
