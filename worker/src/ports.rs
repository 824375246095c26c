use std::{io, net::SocketAddr};

use tailrace_model::Problem;
use tokio::net::TcpListener;

use crate::shutdown::once_released;

/// tokio sets SO_REUSEADDR, so the connections of an earlier process do not keep the port busy.
pub async fn bind(address: SocketAddr, flag: &str) -> Result<TcpListener, Problem> {
    let is_busy = |error: &io::Error| error.kind() == io::ErrorKind::AddrInUse;
    once_released(async || TcpListener::bind(address).await, is_busy).await.map_err(|error| {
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
