//! A server, and the connections that sessions share to it.

use std::{
    cell::{Cell, RefCell},
    net::SocketAddr,
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use tailrace_model::proxy::ProxySettings;
use tailrace_source::Source;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, timeout},
};

use super::{Connection, Failure, nodes::Health, open::open};
use crate::{
    cancel::Canceller,
    login::Profile,
    settings::Settings,
    sql::Route,
    wire::{Peer, Report},
};

const IDLE_LIMIT: Duration = Duration::from_secs(60);
/// While the pool has room, a connection to the primary waits this long for its last session. That spares resetting
/// it, and keeps what `currval` needs.
const RESERVED_FOR: Duration = Duration::from_secs(2);

/// What a session needs of a connection.
#[derive(Clone, Copy)]
pub(crate) struct Claim<'a> {
    pub profile: &'a Rc<Profile>,
    pub is_checked: bool,
    pub settings: &'a Rc<Settings>,
    pub owner: &'a Rc<Canceller>,
}

pub(crate) struct Server {
    pub source: Source,
    /// A node's.
    pub address: Option<SocketAddr>,
    pub(super) health: Health,
    patience: Duration,
    slots: Arc<Semaphore>,
    /// The longest idle first.
    #[expect(clippy::vec_box, reason = "each moves to a lease and back for every transaction")]
    idle: RefCell<Vec<Box<Connection>>>,
    busy: Cell<usize>,
}

/// Dropping it closes the connection, which is right whatever state that is in.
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
    pub fn primary(source: Source, settings: &ProxySettings) -> Rc<Self> {
        Self::new(source, None, settings)
    }

    pub fn node(source: Source, address: SocketAddr, settings: &ProxySettings) -> Rc<Self> {
        Self::new(source, Some(address), settings)
    }

    fn new(source: Source, address: Option<SocketAddr>, settings: &ProxySettings) -> Rc<Self> {
        Rc::new(Self {
            source,
            address,
            health: Health::default(),
            patience: settings.pool_timeout.0,
            slots: Arc::new(Semaphore::new(settings.pool_size.into())),
            idle: RefCell::default(),
            busy: Cell::new(0),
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

    /// Sessions get their turns in the order in which they came.
    pub async fn lease(self: &Rc<Self>, claim: &Claim<'_>) -> Result<Lease, Failure> {
        self.busy.update(|busy| busy + 1);
        let server = Busy(self.clone());
        let slot = match self.slots.clone().try_acquire_owned() {
            Ok(slot) => slot,
            Err(_) => Box::pin(self.await_slot()).await?,
        };
        let mut failure = None;
        loop {
            // A server that has no room for one more may still have one that can be shared.
            let (mut connection, is_new) = match self.take_idle(claim, failure.is_some()) {
                Some(connection) => (connection, false),
                None => match failure {
                    Some(failure) => return Err(failure),
                    None => match Box::pin(open(self, claim)).await {
                        Ok(connection) => (connection, true),
                        Err(error) => {
                            failure = Some(error);
                            continue;
                        }
                    },
                },
            };
            match connection.hand_to(claim).await {
                Ok(()) => return Ok(Lease { connection, slot: Some(slot), server }),
                Err(Failure::Refused(report)) => {
                    Lease { connection, slot: Some(slot), server }.release();
                    let message = format!("the session's settings no longer hold: {}", report.message());
                    return Err(Failure::Refused(Report::new("28000", message).hint("Connect again.")));
                }
                Err(failure) if is_new || self.is_node() => return Err(failure),
                Err(_) => {}
            }
        }
    }

    async fn await_slot(&self) -> Result<OwnedSemaphorePermit, Failure> {
        let slot = timeout(self.patience, self.slots.clone().acquire_owned()).await;
        slot.ok().and_then(Result::ok).ok_or_else(|| {
            let report =
                Report::new("53300", "none of the proxy's connections became free within proxy.poolTimeout");
            Failure::Refused(report.hint("End long transactions, or raise proxy.poolSize."))
        })
    }

    /// `None` leaves room for a new one.
    fn take_idle(&self, claim: &Claim<'_>, takes_any: bool) -> Option<Box<Connection>> {
        let mut idle = self.idle.borrow_mut();
        loop {
            let is_full = idle.len() > self.slots.available_permits();
            let is_free = |it: &Connection| {
                self.is_node() || it.owner.strong_count() == 0 || it.idle_since.elapsed() > RESERVED_FOR
            };
            let found = (idle.iter().rposition(|it| it.is_of(claim) && it.fits(claim)))
                .or_else(|| idle.iter().rposition(|it| is_free(it) && it.fits(claim)))
                .or_else(|| idle.iter().position(|it| (is_full || takes_any) && it.fits(claim)));
            let Some(found) = found else {
                if is_full {
                    idle.remove(0);
                }
                return None;
            };
            let mut connection = idle.remove(found);
            if connection.peer.is_silent() {
                return Some(connection);
            }
        }
    }

    /// Returns how many stay idle.
    pub(super) fn close_unused(&self) -> usize {
        let mut idle = self.idle.borrow_mut();
        idle.retain_mut(|it| it.idle_since.elapsed() < IDLE_LIMIT && it.peer.is_silent());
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

    /// The connection is outside any transaction, and owes no answer.
    pub fn release(self) {
        let Self { mut connection, slot, server } = self;
        let mut idle = server.0.idle.borrow_mut();
        let has_room = slot.is_some() || idle.len() < server.0.slots.available_permits();
        if has_room && !connection.is_spent && server.0.health.is_listed() {
            connection.idle_since = Instant::now();
            idle.push(connection);
        }
    }
}
