//! Who a session is to a server. Sessions share connections only if they share a profile.

mod defaults;

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    net::SocketAddr,
    rc::{Rc, Weak},
    time::{Duration, SystemTime},
};

pub(crate) use defaults::{CLIENT_ENCODING, Initial, Start};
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
    start: RefCell<Option<Rc<Start>>>,
    /// When the primary had last loaded its configuration, as `start` was read.
    loaded_at: Cell<Option<SystemTime>>,
    /// When a refresh began that has not succeeded yet.
    pub refresh_began: Cell<Option<Instant>>,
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

    /// Stores the defaults that were read to replace `earlier`, with the primary's `pg_conf_load_time()`.
    pub fn set_defaults(&self, start: Rc<Start>, earlier: Option<&Start>, loaded_at: Option<SystemTime>) {
        if earlier.is_some_and(|earlier| earlier.parameters(true) != start.parameters(true)) {
            self.generation.update(|generation| generation + 1);
        }
        self.start.replace(Some(start));
        self.loaded_at.set(loaded_at);
    }

    /// Whether the primary has reloaded its configuration since, and nobody is seeing to that.
    pub fn is_due(&self, loaded_at: Option<SystemTime>) -> bool {
        self.loaded_at.get() != loaded_at
            && self.refresh_began.get().is_none_or(|at| at.elapsed() > 2 * REFRESH_LIMIT)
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
    pub decoy_seed: [u8; 32],
}

impl Default for Profiles {
    fn default() -> Self {
        Self { living: RefCell::default(), tallies: RefCell::default(), decoy_seed: rand::random() }
    }
}

impl Profiles {
    pub fn get_or_add(&self, identity: Identity, credential: Credential) -> Rc<Profile> {
        let mut living = self.living.borrow_mut();
        living.get(&identity).and_then(Weak::upgrade).unwrap_or_else(|| {
            living.retain(|_, profile| profile.strong_count() > 0);
            let profile = Rc::new(Profile {
                identity: identity.clone(),
                credential,
                start: RefCell::default(),
                loaded_at: Cell::default(),
                refresh_began: Cell::default(),
                generation: Cell::default(),
                refusals: RefCell::default(),
            });
            living.insert(identity, Rc::downgrade(&profile));
            profile
        })
    }

    /// Counts a client in for as long as the first value lasts. The others are the clients of its user, and of all.
    pub fn count_in(&self, user: &str) -> (Rc<()>, usize, usize) {
        let mut tallies = self.tallies.borrow_mut();
        tallies.retain(|_, tally| Rc::strong_count(tally) > 1);
        let tally = tallies.entry(user.into()).or_default().clone();
        let clients = |tally: &Rc<()>| Rc::strong_count(tally) - 1;
        let counts = (clients(&tally), tallies.values().map(clients).sum());
        (tally, counts.0, counts.1)
    }

    /// Forgets what the primary no longer says of a user.
    pub fn note(&self, user: &str, role: Option<&Role>) {
        self.living.borrow_mut().retain(|known, _| known.user != user || Some(&known.role) == role);
    }

    /// For logins while the primary is down.
    pub fn last_known(&self, user: &str) -> Option<Role> {
        let living = self.living.borrow();
        let known = living.iter().find(|(known, profile)| known.user == user && profile.strong_count() > 0);
        known.map(|(known, _)| known.role.clone())
    }
}
