//! A server, and the connections that sessions share to it.

use std::{
    cell::{Cell, RefCell},
    collections::HashSet,
    net::SocketAddr,
    rc::{Rc, Weak},
    sync::Arc,
    time::Duration,
};

use tailrace_client::ConnectionInfo;
use tailrace_model::{Lsn, proxy::ProxySettings};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, timeout},
};

use super::{
    Connection, Failure,
    nodes::Health,
    open::{connect, open},
};
use crate::{
    cancel::Canceller,
    profile::Profile,
    settings::Settings,
    sql::Route,
    wire::{CancelKey, Peer, Report},
};

const IDLE_LIMIT: Duration = Duration::from_secs(60);
/// For this long after a server had no room for a connection, sessions share those that there are.
const AT_LIMIT_FOR: Duration = Duration::from_secs(1);
const TOO_MANY_CONNECTIONS: &str = "53300";

/// What a session needs of a connection.
#[derive(Clone, Copy)]
pub(crate) struct LeaseRequest<'a> {
    pub profile: &'a Rc<Profile>,
    pub is_checked: bool,
    pub settings: &'a Rc<Settings>,
    pub owner: &'a Rc<Canceller>,
}

pub(crate) struct Server {
    pub source: Rc<ConnectionInfo>,
    /// The node's address, or `None` for the primary.
    pub address: Option<SocketAddr>,
    pub(super) health: Health,
    size: usize,
    slots: Arc<Semaphore>,
    /// The idle connections, the longest idle first.
    #[expect(clippy::vec_box, reason = "each moves to a lease and back for every transaction")]
    idle: RefCell<Vec<Box<Connection>>>,
    busy: Cell<usize>,
    hit_limit_at: Cell<Option<Instant>>,
    /// The process ids of all its connections.
    backends: Rc<RefCell<HashSet<i32>>>,
    /// When its PostgreSQL started, and the position that it has been seen to have since.
    postmaster: RefCell<(String, Weak<Cell<Lsn>>)>,
}

/// Keeps a connection's process id in its server's set, until it is dropped.
pub(super) struct Registration(Rc<RefCell<HashSet<i32>>>, i32);

impl Drop for Registration {
    fn drop(&mut self) {
        self.0.borrow_mut().remove(&self.1);
    }
}

/// A session's use of a connection. Dropping it closes the connection, which is safe in any state.
pub(crate) struct Lease {
    pub connection: Box<Connection>,
    /// `None` for a connection that a session keeps. Those must not starve the others.
    slot: Option<OwnedSemaphorePermit>,
    server: Busy,
}

struct Busy(Rc<Server>);

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.busy.update(|busy| busy - 1);
    }
}

impl Server {
    pub fn primary(source: ConnectionInfo, settings: &ProxySettings) -> Rc<Self> {
        Self::new(source, None, settings)
    }

    pub fn node(source: ConnectionInfo, address: SocketAddr, settings: &ProxySettings) -> Rc<Self> {
        Self::new(source, Some(address), settings)
    }

    fn new(source: ConnectionInfo, address: Option<SocketAddr>, settings: &ProxySettings) -> Rc<Self> {
        Rc::new(Self {
            source: Rc::new(source),
            address,
            health: Health::default(),
            size: settings.pool_size.into(),
            slots: Arc::new(Semaphore::new(settings.pool_size.into())),
            idle: RefCell::default(),
            busy: Cell::new(0),
            hit_limit_at: Cell::default(),
            backends: Rc::default(),
            postmaster: RefCell::default(),
        })
    }

    pub fn is_node(&self) -> bool {
        self.address.is_some()
    }

    pub fn route(&self) -> Route {
        if self.is_node() { Route::Node } else { Route::Primary }
    }

    /// The sessions that have a connection, or wait for one.
    pub fn busy(&self) -> usize {
        self.busy.get()
    }

    /// Whether one more session could have a connection at once.
    pub fn has_room(&self) -> bool {
        self.slots.available_permits() > 0
            && self.hit_limit_at.get().is_none_or(|at| at.elapsed() >= AT_LIMIT_FOR)
    }

    pub(super) fn register(&self, [a, b, c, d, ..]: CancelKey) -> Registration {
        let process = i32::from_be_bytes([a, b, c, d]);
        self.backends.borrow_mut().insert(process);
        Registration(self.backends.clone(), process)
    }

    /// Whether the process is one of this proxy's connections.
    pub fn has_backend(&self, process: i32) -> bool {
        self.backends.borrow().contains(&process)
    }

    pub(super) fn position_since(&self, started: &str) -> Rc<Cell<Lsn>> {
        let mut postmaster = self.postmaster.borrow_mut();
        postmaster.1.upgrade().filter(|_| postmaster.0 == started).unwrap_or_else(|| {
            let position = Rc::default();
            *postmaster = (started.into(), Rc::downgrade(&position));
            position
        })
    }

    /// Has the server check a login. Its connection limits apply after the password, and are ignored here.
    pub async fn check_login(&self, request: &LeaseRequest<'_>) -> Result<(), Report> {
        match connect(self, request, &[]).await {
            Ok(mut connection) => connection.close().await,
            Err(Failure::Refused(report)) if report.sqlstate().starts_with("28") => return Err(report),
            Err(_) => {}
        }
        Ok(())
    }

    /// Leases a connection. Sessions are served in the order of their arrival, and wait for at most `max_wait`.
    pub async fn lease(
        self: &Rc<Self>,
        request: &LeaseRequest<'_>,
        max_wait: Duration,
    ) -> Result<Lease, Failure> {
        self.busy.update(|busy| busy + 1);
        let server = Busy(self.clone());
        let slot = match self.slots.clone().try_acquire_owned() {
            Ok(slot) => slot,
            Err(_) => Box::pin(self.await_slot(max_wait)).await?,
        };
        let mut failure = None;
        loop {
            // A server that has no room for one more may still have one that can be shared.
            let is_at_limit = self.hit_limit_at.get().is_some_and(|at| at.elapsed() < AT_LIMIT_FOR);
            let (mut connection, is_new) = match self.take_idle(request, is_at_limit || failure.is_some()) {
                Some(connection) => (connection, false),
                None => match failure {
                    Some(failure) => return Err(failure),
                    None => match Box::pin(self.open(request)).await {
                        Ok(connection) => (connection, true),
                        Err(error) => {
                            failure = Some(error);
                            continue;
                        }
                    },
                },
            };
            match connection.hand_to(request).await {
                Ok(()) => return Ok(Lease { connection, slot: Some(slot), server }),
                Err(Failure::Refused(report)) => {
                    Lease { connection, slot: Some(slot), server }.release();
                    if self.is_node() {
                        return Err(Failure::Refused(report));
                    }
                    let message = format!("the session's settings no longer hold: {}", report.message());
                    return Err(Failure::Refused(Report::new("28000", message).hint("Connect again.")));
                }
                Err(failure) if is_new || self.is_node() => return Err(failure),
                Err(_) => {}
            }
        }
    }

    /// Opens a connection. If the server is at its limit and no idle connection fits, it closes one to make room.
    async fn open(&self, request: &LeaseRequest<'_>) -> Result<Box<Connection>, Failure> {
        let opened = open(self, request).await;
        if !matches!(&opened, Err(Failure::Refused(report)) if report.sqlstate() == TOO_MANY_CONNECTIONS) {
            return opened;
        }
        self.hit_limit_at.set(Some(Instant::now()));
        let mut spare = {
            let mut idle = self.idle.borrow_mut();
            if idle.is_empty() || idle.iter().any(|it| it.fits(request)) {
                return opened;
            }
            let of_the_user =
                idle.iter().position(|it| it.profile.identity.user == request.profile.identity.user);
            idle.remove(of_the_user.unwrap_or(0))
        };
        spare.close().await;
        open(self, request).await
    }

    async fn await_slot(&self, max_wait: Duration) -> Result<OwnedSemaphorePermit, Failure> {
        let slot = timeout(max_wait, self.slots.clone().acquire_owned()).await;
        slot.ok().and_then(Result::ok).ok_or(Failure::Full)
    }

    /// Whether an idle connection is kept for its last session. One to the primary is, unless the pool is full. That
    /// avoids a reset, and keeps what `currval` needs.
    fn is_reserved(&self, connection: &Connection) -> bool {
        !self.is_node() && connection.owner.strong_count() > 0
    }

    /// Takes an idle connection that fits. If there is none, it makes room for a new one.
    fn take_idle(&self, request: &LeaseRequest<'_>, takes_any: bool) -> Option<Box<Connection>> {
        let mut idle = self.idle.borrow_mut();
        loop {
            // As many again as the pool has may wait outside it, for a session that is likely to need `currval`.
            let is_kept = |it: &Connection| it.has_sequences && self.is_reserved(it);
            let kept = idle.iter().filter(|it| is_kept(it)).count();
            let is_full = idle.len() - kept.min(self.size) > self.slots.available_permits();
            let may_go = |it: &Connection| takes_any || kept > self.size || !is_kept(it);
            let unreserved = idle.iter().position(|it| !self.is_reserved(it));
            let shares = takes_any || is_full && unreserved.is_none();
            let found = (idle.iter().rposition(|it| it.is_of(request) && it.fits(request)))
                .or_else(|| idle.iter().rposition(|it| !self.is_reserved(it) && it.fits(request)))
                .or_else(|| idle.iter().position(|it| shares && may_go(it) && it.fits(request)));
            let Some(found) = found else {
                if is_full {
                    let spare = unreserved.or_else(|| idle.iter().position(|it| may_go(it)));
                    idle.remove(spare.unwrap_or(0));
                }
                return None;
            };
            let mut connection = idle.remove(found);
            if connection.peer.is_silent() {
                return Some(connection);
            }
        }
    }

    /// Closes the connections that are dead or idle for too long, and returns how many stay idle.
    pub(super) fn close_unused(&self) -> usize {
        let mut idle = self.idle.borrow_mut();
        idle.retain_mut(|it| {
            (self.is_reserved(it) || it.idle_since.elapsed() < IDLE_LIMIT) && it.peer.is_silent()
        });
        idle.iter_mut().for_each(|it| it.peer.shrink());
        idle.len()
    }

    pub(super) fn close_idle(&self) {
        self.idle.borrow_mut().clear();
    }
}

impl Lease {
    pub fn server(&self) -> &Rc<Server> {
        &self.server.0
    }

    pub fn parts(&mut self) -> (&Server, &mut Peer) {
        (&self.server.0, &mut self.connection.peer)
    }

    pub fn leave_the_pool(&mut self) {
        self.slot = None;
    }

    /// Returns the connection to the pool. It must be outside any transaction, with no reply pending.
    pub fn release(self) {
        let Self { mut connection, slot, server } = self;
        let mut idle = server.0.idle.borrow_mut();
        let has_room = slot.is_some() || idle.len() < server.0.slots.available_permits();
        if has_room && !connection.must_close && server.0.health.is_listed() {
            connection.idle_since = Instant::now();
            idle.push(connection);
        }
    }
}
