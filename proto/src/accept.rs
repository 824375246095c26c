//! The server's side of a connection.
//!
//! Unauthenticated peers cannot block others by stalling. Each handshake is a task of its own with a time limit. When
//! too many are under way the oldest is aborted, so there is always room for a new one.

use std::{
    collections::VecDeque,
    convert::Infallible,
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use futures::{Stream, stream};
use hyper::{server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tailrace_model::Problem;
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf},
    net::{TcpListener, TcpStream},
    task::{AbortHandle, JoinSet},
    time::{sleep, timeout},
};
use tonic::{
    Status,
    body::Body,
    transport::server::{Connected, TcpConnectInfo},
};
use tracing::debug;

use crate::{CredentialsError, Tls};

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
const MAX_HANDSHAKES: usize = 256;
/// Accepting fails again at once while the process has no descriptor left.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);
/// The first byte of a TLS handshake.
const HANDSHAKE_RECORD: u8 = 22;

pub(crate) fn incoming(
    listener: TcpListener,
    tls: Option<Tls>,
) -> impl Stream<Item = io::Result<Connection>> {
    let acceptor = Acceptor { listener, tls, handshakes: JoinSet::new(), oldest_first: VecDeque::new() };
    stream::unfold(acceptor, |mut acceptor| async move {
        let next = acceptor.next().await;
        if next.is_err() {
            sleep(PAUSE_AFTER_ERROR).await;
        }
        Some((next, acceptor))
    })
}

struct Acceptor {
    listener: TcpListener,
    tls: Option<Tls>,
    handshakes: JoinSet<Option<Connection>>,
    oldest_first: VecDeque<AbortHandle>,
}

impl Acceptor {
    async fn next(&mut self) -> io::Result<Connection> {
        loop {
            tokio::select! {
                biased;
                Some(ended) = self.handshakes.join_next() => {
                    if let Ok(Some(connection)) = ended {
                        return Ok(connection);
                    }
                }
                accepted = self.listener.accept() => {
                    let (stream, _) = accepted?;
                    stream.set_nodelay(true)?;
                    match self.tls.clone() {
                        Some(tls) => self.begin_handshake(tls, stream),
                        None => return Ok(Connection { peer: stream.connect_info(), stream: Box::pin(stream) }),
                    }
                }
            }
        }
    }

    fn begin_handshake(&mut self, tls: Tls, stream: TcpStream) {
        self.oldest_first.retain(|handshake| !handshake.is_finished());
        if self.oldest_first.len() >= MAX_HANDSHAKES
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            oldest.abort();
        }
        let limited = async move { timeout(HANDSHAKE_LIMIT, handshake(tls, stream)).await.ok().flatten() };
        self.oldest_first.push_back(self.handshakes.spawn(limited));
    }
}

/// Does the server's half of a handshake. A refusal is logged at debug level, or any peer could fill the log.
async fn handshake(tls: Tls, stream: TcpStream) -> Option<Connection> {
    let (peer, mut first) = (stream.connect_info(), [0]);
    if stream.peek(&mut first).await.ok()? == 0 {
        return None;
    }
    if first != [HANDSHAKE_RECORD] {
        debug!("refused {:?}: it does not speak TLS", peer.remote_addr);
        refuse_plain_calls(stream).await;
        return None;
    }
    match tls.acceptor().accept(stream).into_fallible().await {
        Ok(stream) => Some(Connection { peer, stream: Box::pin(stream) }),
        Err((error, mut stream)) => {
            debug!("refused {:?}: {error}", peer.remote_addr);
            // Closing with bytes unread would reset the connection, and the peer might miss the alert.
            stream.shutdown().await.ok()?;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await.ok()?;
            None
        }
    }
}

/// Answers plaintext calls with an error, since a gRPC client cannot read a TLS alert. No service is reachable here.
async fn refuse_plain_calls(stream: TcpStream) {
    let refusal = service_fn(|_| {
        let problem = Problem::from(CredentialsError::tls_required());
        std::future::ready(Ok::<_, Infallible>(
            Status::failed_precondition(problem.to_string()).into_http::<Body>(),
        ))
    });
    let mut server = http2::Builder::new(TokioExecutor::new());
    server.max_concurrent_streams(4).initial_connection_window_size(64 << 10);
    let _ = server.serve_connection(TokioIo::new(stream), refusal).await;
}

trait Duplex: AsyncRead + AsyncWrite + Send {}
impl<T: AsyncRead + AsyncWrite + Send> Duplex for T {}

/// A peer that may make calls, with or without TLS.
pub struct Connection {
    peer: TcpConnectInfo,
    stream: Pin<Box<dyn Duplex>>,
}

impl Connected for Connection {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        self.peer.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream.as_mut().poll_read(cx, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.stream.as_mut().poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.stream.as_mut().poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream.as_mut().poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream.as_mut().poll_shutdown(cx)
    }
}
