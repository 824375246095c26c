//! The ingest worker's gRPC API, and the credentials that guard it.

mod accept;
mod certificate;
mod connect;
mod credentials;
mod error;
mod own_server;
mod reload;
mod tls;
mod token;

pub use accept::Connection;
pub use certificate::{Offer, ServerCertificate};
pub use credentials::{Credentials, digest, fingerprint};
pub use error::CredentialsError;
pub use tls::Tls;
pub use token::{Authorize, Token};
use tonic::{
    service::interceptor::InterceptedService,
    transport::{Channel, Error},
};

mod generated {
    tonic::include_proto!("tailrace.v1");
}
pub use generated::*;

/// The largest message that a client accepts: a page that ends in the largest catalog row that PostgreSQL can send.
const MAX_MESSAGE_BYTES: usize = (1 << 30) + (64 << 20);

type Transport = InterceptedService<Channel, Token>;
pub type Client = ingest_client::IngestClient<Transport>;
pub type CatalogClient = catalog_client::CatalogClient<Transport>;
pub type WriteCacheClient = write_cache_client::WriteCacheClient<Transport>;

/// Makes a client of the ingest service at `host:port`. It connects on first use, and again after a failure.
pub fn client(address: &str, credentials: impl Into<Credentials>) -> Result<Client, Error> {
    Ok(Client::new(transport(address, credentials.into())?).max_decoding_message_size(MAX_MESSAGE_BYTES))
}

/// Makes a client of the catalog service, as [`client`] does.
pub fn catalog_client(address: &str, credentials: impl Into<Credentials>) -> Result<CatalogClient, Error> {
    Ok(CatalogClient::new(transport(address, credentials.into())?)
        .max_decoding_message_size(MAX_MESSAGE_BYTES))
}

/// Makes a client of the write cache service, as [`client`] does.
pub fn write_cache_client(
    address: &str,
    credentials: impl Into<Credentials>,
) -> Result<WriteCacheClient, Error> {
    Ok(WriteCacheClient::new(transport(address, credentials.into())?)
        .max_decoding_message_size(MAX_MESSAGE_BYTES))
}

fn transport(address: &str, Credentials { token, tls }: Credentials) -> Result<Transport, Error> {
    Ok(InterceptedService::new(connect::channel(address, tls)?, token))
}
