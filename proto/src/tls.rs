//! Mutual TLS for the API.
//!
//! The authorities, the certificate and the key come into force together, and only if the key is the certificate's.
//! Sessions are never resumed, so every connection is judged by the authorities in force when it is made.

use std::{fmt, io, path::Path, sync::Arc};

use rustls::{
    CertificateError, ClientConfig, Error, RootCertStore, ServerConfig,
    client::{Resumption, verify_server_name},
    crypto::ring,
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier, danger::ClientCertVerifier},
    sign::{CertifiedKey, SingleCertAndKey},
    version::TLS13,
};
use tailrace_common::tls::{private_key, provider};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    net::TcpStream,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use x509_cert::{
    Certificate,
    der::{Decode, Encode},
};

use crate::{
    CredentialsError,
    own_server::AnyName,
    reload::{Contents, Files, Reloading},
};

const HTTP2: &[u8] = b"h2";
/// rustls reads a few KiB at a time, which costs a large response many system calls.
const READ_BUFFER_BYTES: usize = 128 << 10;

/// Mutual TLS settings. Each side presents a certificate that an authority in the other's `ca.crt` signed.
#[derive(Clone)]
pub struct Tls {
    configs: Arc<Reloading<Configs, 3>>,
    server: ExpectedName,
}

/// Which name a server's certificate must have.
#[derive(Clone, Debug)]
enum ExpectedName {
    Host,
    Named(ServerName<'static>),
    Own,
}

impl Tls {
    /// Loads `ca.crt` (one or more authorities), `tls.crt` (the leaf, then intermediates) and `tls.key`. They are
    /// checked for changes at most once a second. While they are unusable, the last good ones stay in use.
    pub fn from_folder(folder: &Path) -> Result<Self, CredentialsError> {
        let paths = ["ca.crt", "tls.crt", "tls.key"].map(|name| folder.join(name));
        let parse = |[ca, certificate, key]: &Contents<3>| Configs::parse(ca, certificate, key);
        Ok(Self::new(Reloading::load(Files { label: folder.to_owned(), paths }, parse)?))
    }

    pub fn from_pem(ca: &[u8], certificate: &[u8], key: &[u8]) -> Result<Self, CredentialsError> {
        Ok(Self::new(Reloading::fixed(Configs::parse(ca, certificate, key)?)))
    }

    fn new(configs: Reloading<Configs, 3>) -> Self {
        Self { configs: Arc::new(configs), server: ExpectedName::Host }
    }

    /// Sets the name that a server's certificate must have, instead of the host in the address.
    pub fn expecting(self, server_name: &str) -> Result<Self, CredentialsError> {
        Ok(Self { server: ExpectedName::Named(parse_name(server_name)?), ..self })
    }

    /// Accepts a server certificate of any name, for calls to a port that this process itself listens on.
    pub fn expecting_itself(self) -> Self {
        Self { server: ExpectedName::Own, ..self }
    }

    /// Checks its own certificate against its own `ca.crt`, as a client and as a server of each name.
    pub fn check(&self, server_names: &[String]) -> Result<(), CredentialsError> {
        let names = server_names.iter().map(|name| parse_name(name)).collect::<Result<Vec<_>, _>>()?;
        self.configs
            .current()
            .check(&names)
            .map_err(|error| CredentialsError::of_certificate("tls.crt", &error))
    }

    pub(crate) fn files(&self) -> Option<Contents<3>> {
        self.configs.contents()
    }

    pub(crate) fn acceptor(&self) -> TlsAcceptor {
        self.configs.current().server.clone().into()
    }

    /// Does the client's half of a handshake with `host`.
    pub(crate) async fn connect(
        &self,
        host: &str,
        stream: TcpStream,
    ) -> Result<ClientStream, CredentialsError> {
        let configs = self.configs.current();
        let (config, name) = match &self.server {
            ExpectedName::Host => (&configs.client, parse_name(host)?),
            ExpectedName::Named(name) => (&configs.client, name.clone()),
            ExpectedName::Own => (&configs.client_of_itself, parse_name(host)?),
        };
        let handshake = async {
            let stream = BufReader::with_capacity(READ_BUFFER_BYTES, stream);
            let mut stream = TlsConnector::from(config.clone()).connect(name, stream).await?;
            // In TLS 1.3 the client finishes before the server has verified it. The server then sends an alert, or
            // else its HTTP/2 settings.
            stream.fill_buf().await?;
            io::Result::Ok(stream)
        };
        handshake.await.map_err(|error| CredentialsError::of_handshake(&error))
    }
}

pub(crate) type ClientStream = tokio_rustls::client::TlsStream<BufReader<TcpStream>>;

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").field("server", &self.server).finish_non_exhaustive()
    }
}

fn parse_name(name: &str) -> Result<ServerName<'static>, CredentialsError> {
    ServerName::try_from(name.to_owned()).map_err(|_| {
        CredentialsError::new(
            format!("{name:?} is not a name that a certificate can have"),
            "Use a DNS name or an IP address, without a port.",
        )
    })
}

/// The rustls objects made from one version of the three files.
struct Configs {
    identity: Arc<CertifiedKey>,
    clients: Arc<dyn ClientCertVerifier>,
    servers: Arc<AnyName>,
    server: Arc<ServerConfig>,
    client: Arc<ClientConfig>,
    client_of_itself: Arc<ClientConfig>,
}

impl Configs {
    fn parse(ca: &[u8], certificate: &[u8], key: &[u8]) -> Result<Self, CredentialsError> {
        let (roots, identity) = (Arc::new(authorities(ca)?), Arc::new(identity(certificate, key)?));
        ParsedCertificate::try_from(&identity.cert[0])
            .map_err(|error| CredentialsError::of_certificate("tls.crt", &error))?;
        let provider = Arc::new(provider());
        let resolver = Arc::new(SingleCertAndKey::from(identity.clone()));
        let clients = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .build()
            .expect("there is an authority, and no revocation list");
        let servers = Arc::new(AnyName::new(roots.clone(), &provider));

        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])
            .expect("ring has TLS 1.3")
            .with_client_cert_verifier(clients.clone())
            .with_cert_resolver(resolver.clone());
        server.alpn_protocols = vec![HTTP2.to_vec()];
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;

        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])
            .expect("ring has TLS 1.3")
            .with_root_certificates(roots)
            .with_client_cert_resolver(resolver);
        client.alpn_protocols = vec![HTTP2.to_vec()];
        client.resumption = Resumption::disabled();
        let mut client_of_itself = client.clone();
        client_of_itself.dangerous().set_certificate_verifier(servers.clone());

        let (server, client, client_of_itself) = (server.into(), client.into(), client_of_itself.into());
        Ok(Self { identity, clients, servers, server, client, client_of_itself })
    }

    fn check(&self, names: &[ServerName<'_>]) -> Result<(), Error> {
        let (leaf, intermediates) = self.identity.cert.split_first().ok_or(Error::NoCertificatesPresented)?;
        self.clients.verify_client_cert(leaf, intermediates, UnixTime::now())?;
        self.servers.verify_chain(leaf, intermediates, UnixTime::now())?;
        let leaf = ParsedCertificate::try_from(leaf)?;
        names.iter().try_for_each(|name| verify_server_name(&leaf, name))
    }
}

fn certificates(file: &str, pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, CredentialsError> {
    tailrace_common::tls::certificates(pem).map_err(|_| {
        CredentialsError::new(
            format!("{file} holds no certificate, or a damaged one"),
            "Write whole certificates into it, in PEM.",
        )
    })
}

fn authorities(pem: &[u8]) -> Result<RootCertStore, CredentialsError> {
    let mut roots = RootCertStore::empty();
    for authority in certificates("ca.crt", pem)? {
        roots
            .add(authority)
            .map_err(|error| CredentialsError::of_certificate("an authority in ca.crt", &error))?;
    }
    Ok(roots)
}

pub(crate) fn identity(certificate: &[u8], key: &[u8]) -> Result<CertifiedKey, CredentialsError> {
    let chain = certificates("tls.crt", certificate)?;
    let key = private_key(key).ok().and_then(|key| ring::sign::any_supported_type(&key).ok());
    let key = key.ok_or_else(|| {
        CredentialsError::new(
            "tls.key holds no usable private key",
            "Use an RSA, P-256, P-384 or Ed25519 key, in PEM and without a passphrase.",
        )
    })?;
    let damaged = || CredentialsError::of_certificate("tls.crt", &CertificateError::BadEncoding.into());
    let certified = certified_key(&chain).ok_or_else(damaged)?;
    if key.public_key().is_none_or(|held| *held != *certified) {
        return Err(CredentialsError::new(
            "tls.key is not the key of the first certificate in tls.crt",
            "Replace both together, and put the leaf before its intermediates.",
        ));
    }
    Ok(CertifiedKey::new(chain, key))
}

/// Returns the first certificate's public key, if the whole chain parses. rustls cannot do this for X.509 version 1,
/// which libpq accepts.
fn certified_key(chain: &[CertificateDer<'_>]) -> Option<Vec<u8>> {
    let chain: Vec<_> = chain.iter().map(|der| Certificate::from_der(der).ok()).collect::<Option<_>>()?;
    chain.first()?.tbs_certificate.subject_public_key_info.to_der().ok()
}
