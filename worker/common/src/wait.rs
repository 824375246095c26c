//! Waits for a process that is ending to release a port or a lock.

use std::{io, net::SocketAddr, time::Duration};

use tokio::{
    net::TcpListener,
    time::{Instant, sleep},
};

const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Binds `address`, and waits up to `limit` while it is in use.
///
/// tokio sets SO_REUSEADDR, so the connections of an earlier process do not keep the port busy.
pub async fn bind_when_free(address: SocketAddr, limit: Duration) -> io::Result<TcpListener> {
    let is_in_use = |error: &io::Error| error.kind() == io::ErrorKind::AddrInUse;
    retry_while_held(limit, || TcpListener::bind(address), is_in_use).await
}

/// Repeats `acquire` for up to `limit` while it fails with an error that `is_held` accepts.
pub async fn retry_while_held<T, E, F: Future<Output = Result<T, E>>>(
    limit: Duration,
    acquire: impl Fn() -> F,
    is_held: impl Fn(&E) -> bool,
) -> Result<T, E> {
    let start = Instant::now();
    loop {
        match acquire().await {
            Err(error) if is_held(&error) && start.elapsed() < limit => {}
            outcome => return outcome,
        }
        sleep(POLL_INTERVAL).await;
    }
}
