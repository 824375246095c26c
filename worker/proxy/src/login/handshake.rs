//! From a new socket to its startup message: TLS, and requests to cancel.

use std::io;

use tailrace_client::end_point_hash;
use tailrace_proto::ServerCertificate;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tokio_rustls::TlsAcceptor;

use super::MAX_LOGIN_BYTES;
use crate::wire::{Peer, Startup};

/// The first byte of a TLS handshake. No startup message is long enough to begin with it.
const HANDSHAKE_RECORD: u8 = 22;

pub(super) struct Handshake {
    pub client: Peer,
    /// The first message that does not ask for encryption, after its length. Empty if that length is impossible.
    pub message: Vec<u8>,
    pub is_encrypted: bool,
    pub certificate_hash: Option<Vec<u8>>,
}

/// Negotiates TLS, and reads the startup message. It reads no byte beyond a message, so that nothing sent in the clear
/// can pass for encrypted.
pub(super) async fn open(
    mut socket: TcpStream,
    certificate: Option<&ServerCertificate>,
) -> io::Result<Handshake> {
    let mut first = [0];
    socket.peek(&mut first).await?;
    if let Some(certificate) = certificate.filter(|_| first == [HANDSHAKE_RECORD]) {
        return encrypted(socket, certificate).await;
    }
    let mut declined = 0;
    loop {
        let message = read(&mut socket).await?;
        match (Startup::decode(&message), certificate) {
            (Some(Startup::Tls), Some(certificate)) => {
                socket.write_all(b"S").await?;
                return encrypted(socket, certificate).await;
            }
            (Some(Startup::Tls | Startup::Gss), _) if declined < 2 => {
                declined += 1;
                socket.write_all(b"N").await?;
            }
            _ => {
                return Ok(Handshake {
                    client: Peer::new(socket),
                    message,
                    is_encrypted: false,
                    certificate_hash: None,
                });
            }
        }
    }
}

async fn encrypted(socket: TcpStream, certificate: &ServerCertificate) -> io::Result<Handshake> {
    let offer = certificate.current();
    let mut stream = TlsAcceptor::from(offer.config.clone()).accept(socket).await?;
    let message = read(&mut stream).await?;
    Ok(Handshake {
        client: Peer::new(stream),
        message,
        is_encrypted: true,
        certificate_hash: end_point_hash(&offer.leaf),
    })
}

async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let length = stream.read_u32().await? as usize;
    let mut message = vec![0; if (8..=MAX_LOGIN_BYTES).contains(&length) { length - 4 } else { 0 }];
    stream.read_exact(&mut message).await?;
    Ok(message)
}
