//! Accepts clients, and drains them at the end.

use std::{rc::Rc, sync::Arc, time::Duration};

use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
    task::spawn_local,
    time::{sleep, timeout},
};
use tracing::{debug, info};

use crate::{login, session::Session, shared::Proxy};

/// How long open transactions have after the proxy is told to stop.
const DRAIN_LIMIT: Duration = Duration::from_secs(15);
/// Accepting fails again at once while the process has no descriptor left.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);
const KEEPALIVE_AFTER: Duration = Duration::from_secs(60);
/// Connections that may be logging in, beyond `maxClients`. More wait in the kernel's queue.
const SPARE_CONNECTIONS: usize = 1024;

pub(crate) async fn serve(proxy: Rc<Proxy>, listener: TcpListener) {
    raise_descriptor_limit();
    if let Ok(address) = listener.local_addr() {
        info!("the proxy answers at {address}");
    }
    let max_clients = proxy.settings.max_clients;
    let connections = Arc::new(Semaphore::new(max_clients as usize + SPARE_CONNECTIONS));
    let client_slots = Arc::new(Semaphore::new(max_clients as usize));
    // Accepting continues while draining, so that cancel requests get through.
    let accept = async {
        while let Ok(place) = connections.clone().acquire_owned().await {
            match listener.accept().await {
                Ok((socket, _)) => {
                    _ = spawn_local(serve_client(proxy.clone(), socket, client_slots.clone(), place))
                }
                Err(error) => {
                    debug!(%error, "cannot accept a client");
                    sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    };
    let drain = async {
        proxy.shutdown.cancelled().await;
        let _ = timeout(DRAIN_LIMIT, client_slots.acquire_many(max_clients)).await;
    };
    tokio::select! {
        () = accept => {}
        () = drain => {}
    }
}

async fn serve_client(
    proxy: Rc<Proxy>,
    socket: TcpStream,
    client_slots: Arc<Semaphore>,
    _place: OwnedSemaphorePermit,
) {
    let keepalive = TcpKeepalive::new().with_time(KEEPALIVE_AFTER);
    if socket.set_nodelay(true).and_then(|()| SockRef::from(&socket).set_tcp_keepalive(&keepalive)).is_err() {
        return;
    }
    // Boxed, so that an idle session does not keep the memory of its login.
    let login = Box::pin(timeout(proxy.settings.login_timeout.0, login::admit(&proxy, socket, client_slots)));
    match login.await {
        Ok(Some(admitted)) => {
            proxy.metrics.clients.inc();
            Session::new(&proxy, admitted).serve().await;
            proxy.metrics.clients.dec();
        }
        Ok(None) => {}
        Err(_) => proxy.metrics.failed_logins.inc(),
    }
}

/// Raises the soft limit on open files, which would usually stop at a thousand clients.
fn raise_descriptor_limit() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the call writes only to `limit`, which is a valid `rlimit`.
    if unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) } == 0 {
        limit.rlim_cur = limit.rlim_max;
        // SAFETY: the call only reads `limit`. If it fails, the limit stays as it was.
        unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) };
    }
}
