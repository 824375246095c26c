//! The client's side of a connection.

use std::{
    task::{Context, Poll},
    time::Duration,
};

use futures::future::BoxFuture;
use hyper_util::rt::TokioIo;
use tailrace_model::Problem;
use tokio::net::TcpStream;
use tonic::{
    codegen::{Service, StdError},
    transport::{Channel, Endpoint, Error, Uri},
};

use crate::{Tls, tls::ClientStream};

/// A frame of the default 16 KiB overflows a TLS record by its header, and is written on its own.
const TLS_FRAME_BYTES: u32 = 256 << 10;

pub(crate) fn channel(address: &str, tls: Option<Tls>) -> Result<Channel, Error> {
    let scheme = if tls.is_some() { "https" } else { "http" };
    let endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))?
        .connect_timeout(Duration::from_secs(5))
        .http2_keep_alive_interval(Duration::from_secs(5))
        .keep_alive_timeout(Duration::from_secs(15))
        .initial_stream_window_size(4 << 20)
        .initial_connection_window_size(16 << 20);
    Ok(match tls {
        Some(tls) => endpoint.max_frame_size(TLS_FRAME_BYTES).connect_with_connector_lazy(Connector(tls)),
        None => endpoint.connect_lazy(),
    })
}

/// Opens TLS connections. A failed handshake is a [`Problem`], whose text becomes the message of the call's status.
struct Connector(Tls);

impl Service<Uri> for Connector {
    type Response = TokioIo<ClientStream>;
    type Error = StdError;
    type Future = BoxFuture<'static, Result<Self::Response, StdError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), StdError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let tls = self.0.clone();
        Box::pin(async move {
            let (host, port) = uri.host().zip(uri.port_u16()).ok_or("the address is not host:port")?;
            let host = host.trim_matches(['[', ']']);
            let stream = TcpStream::connect((host, port)).await?;
            stream.set_nodelay(true)?;
            Ok(TokioIo::new(tls.connect(host, stream).await.map_err(Problem::from)?))
        })
    }
}
