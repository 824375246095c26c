//! A socket to the primary, encrypted or not, on which nobody has logged in yet.

mod tls;
mod verifier;

use std::{
    convert::Infallible,
    future::{Ready, ready},
    io,
    net::SocketAddr,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::BytesMut;
use postgres_protocol::message::frontend;
use socket2::SockRef;
pub use tls::end_point_hash;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, ReadBuf},
    net::{TcpStream, UnixStream, lookup_host},
};
use tokio_postgres::tls::{ChannelBinding, TlsConnect, TlsStream};

use crate::{
    conninfo::{ConnectionInfo, Host},
    error::{ErrorKind, PgError, Result},
};

/// The least that one read asks for.
pub(crate) const READ_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encryption {
    Off,
    IfOffered,
    Required,
}

trait Io: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Io for T {}

pub struct Transport {
    io: Box<dyn Io>,
    /// What SCRAM binds the login to.
    pub(crate) certificate_hash: Option<Vec<u8>>,
}

fn unreachable(error: io::Error) -> PgError {
    PgError::new(ErrorKind::Unreachable, error.to_string())
}

impl Transport {
    pub(crate) async fn open(source: &ConnectionInfo, host: &Host, encryption: Encryption) -> Result<Self> {
        if host.is_socket() {
            let path = format!("{}/.s.PGSQL.{}", host.name, host.port);
            return UnixStream::connect(path).await.map(Self::plain).map_err(unreachable);
        }
        let socket = connect(source, host).await?;
        tune(&socket, source).map_err(unreachable)?;
        match encryption {
            Encryption::Off => Ok(Self::plain(socket)),
            _ => source.with_timeout(Self::negotiate(socket, source, host, encryption)).await,
        }
    }

    fn plain(io: impl Io + 'static) -> Self {
        Self { io: Box::new(io), certificate_hash: None }
    }

    async fn negotiate(
        mut socket: TcpStream,
        source: &ConnectionInfo,
        host: &Host,
        wanted: Encryption,
    ) -> Result<Self> {
        let mut request = BytesMut::new();
        frontend::ssl_request(&mut request);
        socket.write_all(&request).await.map_err(unreachable)?;
        // One byte and no more: whatever follows it must pass through TLS.
        match socket.read_u8().await.map_err(unreachable)? {
            b'S' => {
                // rustls reads a few kilobytes at a time.
                let socket = BufReader::with_capacity(READ_BYTES, socket);
                let (stream, certificate_hash) = tls::handshake(socket, &source.tls, &host.name).await?;
                Ok(Self { io: Box::new(stream), certificate_hash })
            }
            b'N' if wanted == Encryption::IfOffered => Ok(Self::plain(socket)),
            b'N' => {
                Err(PgError::new(ErrorKind::Tls, "the primary does not offer TLS, and sslmode requires it"))
            }
            b'E' => Err(PgError::new(ErrorKind::OutOfResources, "the primary cannot start a process for us")),
            _ => Err(PgError::new(ErrorKind::NotPostgres, "what answers there is not PostgreSQL")),
        }
    }
}

async fn connect(source: &ConnectionInfo, host: &Host) -> Result<TcpStream> {
    let resolve = async {
        match host.address {
            Some(address) => Ok(vec![SocketAddr::new(address, host.port)]),
            None => Ok(lookup_host((host.name.as_str(), host.port)).await.map_err(unreachable)?.collect()),
        }
    };
    let mut outcome = Err(PgError::new(ErrorKind::Unreachable, "the name has no address"));
    for address in source.with_timeout(resolve).await? {
        outcome = source.with_timeout(async { TcpStream::connect(address).await.map_err(unreachable) }).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

fn tune(socket: &TcpStream, source: &ConnectionInfo) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let socket = SockRef::from(socket);
    socket.set_tcp_user_timeout(source.tcp_user_timeout)?;
    source.keepalive.as_ref().map_or(Ok(()), |keepalive| socket.set_tcp_keepalive(keepalive))
}

/// Hands tokio-postgres a transport as if it had just done the TLS handshake itself.
pub(crate) struct AlreadyEncrypted;

impl TlsConnect<Transport> for AlreadyEncrypted {
    type Stream = Transport;
    type Error = Infallible;
    type Future = Ready<Result<Transport, Infallible>>;

    fn connect(self, transport: Transport) -> Self::Future {
        ready(Ok(transport))
    }
}

impl TlsStream for Transport {
    fn channel_binding(&self) -> ChannelBinding {
        self.certificate_hash.clone().map_or_else(ChannelBinding::none, ChannelBinding::tls_server_end_point)
    }
}

impl AsyncRead for Transport {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(cx, buf)
    }
}

impl AsyncWrite for Transport {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
