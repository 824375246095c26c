//! Who a session is to a server. Sessions share connections only if they share a profile.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    net::SocketAddr,
    rc::{Rc, Weak},
    time::{Duration, SystemTime},
};

use tokio::time::{Instant, timeout};

use super::{Credential, Start, roles::Role};
use crate::{
    Proxy,
    servers::{Claim, Failure},
};

/// How long a refresh may take, and how long after one that failed the next is tried.
const REFRESH_LIMIT: Duration = Duration::from_secs(1);
/// A node that refuses this many logins within that time is not asked for the rest of it.
const REFUSALS: (usize, Duration) = (3, Duration::from_secs(1));

pub(crate) type Parameters = Vec<(Vec<u8>, Vec<u8>)>;

/// All that a server fixes when a connection starts.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Identity {
    pub user: String,
    pub role: Role,
    /// The startup parameters, less `application_name`, which follows a session as a setting does.
    pub parameters: Parameters,
}

pub(crate) struct Profile {
    pub identity: Identity,
    pub credential: Credential,
    start: RefCell<Option<Rc<Start>>>,
    /// When the primary had last loaded its configuration, as `start` was read.
    loaded_at: Cell<Option<SystemTime>>,
    refreshed_at: Cell<Option<Instant>>,
    generation: Cell<u32>,
    refusals: RefCell<Vec<(Option<SocketAddr>, Instant)>>,
}

impl Profile {
    /// `None` until its first login is complete.
    pub fn start(&self) -> Option<Rc<Start>> {
        self.start.borrow().clone()
    }

    /// Rises when its connections to nodes need other startup parameters.
    pub fn generation(&self) -> u32 {
        self.generation.get()
    }

    /// The first time, it also has the primary judge the user and the parameters.
    pub(super) async fn read_start(self: &Rc<Self>, proxy: &Proxy) -> Result<Rc<Start>, Failure> {
        let (loaded_at, earlier) = (proxy.positions.loaded_at(), self.start());
        let code = proxy.definitions.since(&proxy.catalog, Instant::now()).await.unwrap_or_default();
        let claim =
            Claim { profile: self, is_checked: false, settings: &Rc::default(), owner: &Rc::default() };
        let mut lease = proxy.primary.lease(&claim, proxy.settings.pool_timeout.0).await?;
        let start = Rc::new(Start::read(&mut lease.connection, &code.variables, earlier.as_deref()).await?);
        lease.release();
        if earlier.is_some_and(|earlier| earlier.parameters(true) != start.parameters(true)) {
            self.generation.update(|generation| generation + 1);
        }
        self.start.replace(Some(start.clone()));
        self.loaded_at.set(loaded_at);
        Ok(start)
    }

    /// Whether the primary has reloaded its configuration since, and nobody is seeing to that.
    pub fn is_due(&self, loaded_at: Option<SystemTime>) -> bool {
        self.loaded_at.get() != loaded_at
            && self.refreshed_at.get().is_none_or(|at| at.elapsed() > 2 * REFRESH_LIMIT)
    }

    pub async fn refresh(self: &Rc<Self>, proxy: &Proxy) {
        self.refreshed_at.set(Some(Instant::now()));
        if let Ok(Ok(_)) = timeout(REFRESH_LIMIT, self.read_start(proxy)).await {
            self.refreshed_at.set(None);
        }
    }

    pub fn note_refusal(&self, node: Option<SocketAddr>) {
        self.refusals.borrow_mut().push((node, Instant::now()));
    }

    pub fn is_unwelcome_at(&self, node: Option<SocketAddr>) -> bool {
        let mut refusals = self.refusals.borrow_mut();
        refusals.retain(|(_, at)| at.elapsed() < REFUSALS.1);
        refusals.iter().filter(|(address, _)| *address == node).count() >= REFUSALS.0
    }
}

/// Those that a session or a connection still has.
pub(crate) struct Profiles {
    living: RefCell<HashMap<Identity, Weak<Profile>>>,
    /// Each client holds its user's.
    tallies: RefCell<HashMap<String, Rc<()>>>,
    pub(super) decoy_seed: [u8; 32],
}

impl Default for Profiles {
    fn default() -> Self {
        Self { living: RefCell::default(), tallies: RefCell::default(), decoy_seed: rand::random() }
    }
}

impl Profiles {
    pub(super) fn get_or_add(&self, identity: Identity, credential: Credential) -> Rc<Profile> {
        let mut living = self.living.borrow_mut();
        living.get(&identity).and_then(Weak::upgrade).unwrap_or_else(|| {
            living.retain(|_, profile| profile.strong_count() > 0);
            let profile = Rc::new(Profile {
                identity: identity.clone(),
                credential,
                start: RefCell::default(),
                loaded_at: Cell::default(),
                refreshed_at: Cell::default(),
                generation: Cell::default(),
                refusals: RefCell::default(),
            });
            living.insert(identity, Rc::downgrade(&profile));
            profile
        })
    }

    /// Counts a client in for as long as the first value lasts. The others are the clients of its user, and of all.
    pub(super) fn count_in(&self, user: &str) -> (Rc<()>, usize, usize) {
        let mut tallies = self.tallies.borrow_mut();
        tallies.retain(|_, tally| Rc::strong_count(tally) > 1);
        let tally = tallies.entry(user.into()).or_default().clone();
        let clients = |tally: &Rc<()>| Rc::strong_count(tally) - 1;
        let counts = (clients(&tally), tallies.values().map(clients).sum());
        (tally, counts.0, counts.1)
    }

    /// Forgets what the primary no longer says of a user.
    pub(super) fn note(&self, user: &str, role: Option<&Role>) {
        self.living.borrow_mut().retain(|known, _| known.user != user || Some(&known.role) == role);
    }

    /// For logins while the primary is down.
    pub(super) fn last_known(&self, user: &str) -> Option<Role> {
        let living = self.living.borrow();
        let known = living.iter().find(|(known, profile)| known.user == user && profile.strong_count() > 0);
        known.map(|(known, _)| known.role.clone())
    }
}
