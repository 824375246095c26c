//! A profile is a user with its startup parameters. Sessions share connections only if they share a profile.

mod defaults;

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    net::SocketAddr,
    rc::{Rc, Weak},
    time::{Duration, SystemTime},
};

pub(crate) use defaults::{CLIENT_ENCODING, DefaultValue, SessionDefaults};
use tailrace_client::auth::Credential;
use tokio::time::Instant;

use crate::{roles::Role, wire::Parameters};

/// How long a refresh may take, and how long after one that failed the next is tried.
pub(crate) const REFRESH_LIMIT: Duration = Duration::from_secs(1);
/// A node that refuses this many logins within that time is not asked for the rest of it.
const REFUSALS: (usize, Duration) = (3, Duration::from_secs(1));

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
    defaults: RefCell<Option<Rc<SessionDefaults>>>,
    /// The primary's `pg_conf_load_time()` when `defaults` was read.
    loaded_at: Cell<Option<SystemTime>>,
    /// When a refresh began that has not succeeded yet.
    pub refresh_began: Cell<Option<Instant>>,
    generation: Cell<u32>,
    refusals: RefCell<Vec<(Option<SocketAddr>, Instant)>>,
}

impl Profile {
    /// Returns the profile's defaults, or `None` until its first login is complete.
    pub fn defaults(&self) -> Option<Rc<SessionDefaults>> {
        self.defaults.borrow().clone()
    }

    /// Returns a number that rises when the profile's connections to nodes need other startup parameters.
    pub fn generation(&self) -> u32 {
        self.generation.get()
    }

    /// Stores the defaults that were read to replace `earlier`, with the primary's `pg_conf_load_time()`.
    pub fn set_defaults(
        &self,
        defaults: Rc<SessionDefaults>,
        earlier: Option<&SessionDefaults>,
        loaded_at: Option<SystemTime>,
    ) {
        if earlier.is_some_and(|earlier| earlier.parameters(true) != defaults.parameters(true)) {
            self.generation.update(|generation| generation + 1);
        }
        self.defaults.replace(Some(defaults));
        self.loaded_at.set(loaded_at);
    }

    /// Whether the primary has reloaded its configuration since the defaults were read, and no refresh is under way.
    pub fn is_due(&self, loaded_at: Option<SystemTime>) -> bool {
        self.loaded_at.get() != loaded_at
            && self.refresh_began.get().is_none_or(|at| at.elapsed() > 2 * REFRESH_LIMIT)
    }

    pub fn note_refusal(&self, node: Option<SocketAddr>) {
        self.refusals.borrow_mut().push((node, Instant::now()));
    }

    pub fn is_refused_at(&self, node: Option<SocketAddr>) -> bool {
        let mut refusals = self.refusals.borrow_mut();
        refusals.retain(|(_, at)| at.elapsed() < REFUSALS.1);
        refusals.iter().filter(|(address, _)| *address == node).count() >= REFUSALS.0
    }
}

/// The profiles that a session or a connection still uses.
pub(crate) struct Profiles {
    live: RefCell<HashMap<Identity, Weak<Profile>>>,
    /// A counter for each user, of which each of its clients holds a reference.
    counters: RefCell<HashMap<String, Rc<()>>>,
    pub mock_seed: [u8; 32],
}

impl Default for Profiles {
    fn default() -> Self {
        Self { live: RefCell::default(), counters: RefCell::default(), mock_seed: rand::random() }
    }
}

impl Profiles {
    pub fn get_or_add(&self, identity: Identity, credential: Credential) -> Rc<Profile> {
        let mut live = self.live.borrow_mut();
        live.get(&identity).and_then(Weak::upgrade).unwrap_or_else(|| {
            live.retain(|_, profile| profile.strong_count() > 0);
            let profile = Rc::new(Profile {
                identity: identity.clone(),
                credential,
                defaults: RefCell::default(),
                loaded_at: Cell::default(),
                refresh_began: Cell::default(),
                generation: Cell::default(),
                refusals: RefCell::default(),
            });
            live.insert(identity, Rc::downgrade(&profile));
            profile
        })
    }

    /// Counts a client for as long as the first value lives. Also returns the number of this user's clients, and of all
    /// clients.
    pub fn count_client(&self, user: &str) -> (Rc<()>, usize, usize) {
        let mut counters = self.counters.borrow_mut();
        counters.retain(|_, counter| Rc::strong_count(counter) > 1);
        let counter = counters.entry(user.into()).or_default().clone();
        let clients = |counter: &Rc<()>| Rc::strong_count(counter) - 1;
        let counts = (clients(&counter), counters.values().map(clients).sum());
        (counter, counts.0, counts.1)
    }

    /// Forgets a user's profiles whose role differs from the primary's present one.
    pub fn note(&self, user: &str, role: Option<&Role>) {
        self.live.borrow_mut().retain(|known, _| known.user != user || Some(&known.role) == role);
    }

    /// Returns a user's last known role, for logins while the primary is down.
    pub fn last_known(&self, user: &str) -> Option<Role> {
        let live = self.live.borrow();
        let known = live.iter().find(|(known, profile)| known.user == user && profile.strong_count() > 0);
        known.map(|(known, _)| known.role.clone())
    }
}
