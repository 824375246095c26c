//! Binds the ports that flags name.

use std::{io, net::SocketAddr};

use tailrace_common::wait::bind_when_free;
use tailrace_model::Problem;
use tokio::net::TcpListener;

use crate::shutdown::RELEASE_LIMIT;

/// Binds the address that `flag` gives, waiting for an earlier process to release it.
pub async fn bind(address: SocketAddr, flag: &str) -> Result<TcpListener, Problem> {
    bind_when_free(address, RELEASE_LIMIT).await.map_err(|error| {
        let fix = match error.kind() {
            io::ErrorKind::AddrInUse => {
                format!("Stop the program that uses the port, or give {flag} another.")
            }
            io::ErrorKind::PermissionDenied => format!("Give {flag} a port above 1023."),
            _ => format!("Give {flag} an address of this machine."),
        };
        Problem::new(format!("cannot listen on {address}: {error}"), fix)
    })
}
