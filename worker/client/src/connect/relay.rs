//! Connections for the proxy, which chooses the host and TLS as any connection does, but logs in as its client's user.

use std::{marker::PhantomData, net::SocketAddr, path::PathBuf, time::Duration};

use socket2::TcpKeepalive;

use super::{Connection, Login};
use crate::{
    conninfo::{ConnectionInfo, Host, SslMode, TlsOptions},
    error::Result,
    transport::Transport,
};

/// A node's machine can vanish at any time, and the primary can answer in its place. So the waits are short.
const NODE_CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const NODE_PROBE: Duration = Duration::from_secs(2);

/// A connection whose settings are its client's, so none are pinned.
struct Relayed<'a, C, F> {
    connection: C,
    is_standby: bool,
    log_in: PhantomData<&'a F>,
}

impl<'a, C, F: AsyncFn(Transport) -> Result<(C, bool)>> Connection for Relayed<'a, C, F> {
    type Mode = &'a F;

    async fn log_in(transport: Transport, _: &Login<'_>, log_in: &'a F) -> Result<Self> {
        let (connection, is_standby) = log_in(transport).await?;
        Ok(Self { connection, is_standby, log_in: PhantomData })
    }

    async fn run(&mut self, _: &str) -> Result<()> {
        Ok(())
    }

    fn is_standby(&self) -> bool {
        self.is_standby
    }
}

impl ConnectionInfo {
    /// Connects, and leaves the login to `log_in`, which also returns whether the server is a standby. It may be called
    /// for several hosts, with TLS and without.
    pub async fn relay<C, F: AsyncFn(Transport) -> Result<(C, bool)>>(&self, log_in: &F) -> Result<C> {
        Ok(self.open::<Relayed<C, F>>(log_in).await?.connection)
    }

    /// Returns the settings for reaching a node by [`Self::relay`]. With `authorities`, the node must show a
    /// certificate that one of them has signed.
    pub fn of_node(&self, address: SocketAddr, authorities: Option<PathBuf>) -> Self {
        Self {
            hosts: vec![Host {
                name: address.ip().to_string(),
                address: Some(address.ip()),
                port: address.port(),
            }],
            password: None,
            passfile: None,
            tls: TlsOptions {
                mode: if authorities.is_some() { SslMode::VerifyCa } else { SslMode::Prefer },
                roots: authorities,
                certificate: None,
                key: None,
                default_folder: None,
                versions: 2..=3,
            },
            connect_timeout: Some(NODE_CONNECT_TIMEOUT),
            keepalive: Some(
                TcpKeepalive::new().with_time(NODE_PROBE).with_interval(NODE_PROBE).with_retries(3),
            ),
            tcp_user_timeout: Some(5 * NODE_PROBE),
            ..self.clone()
        }
    }
}
