//! Who a session is to a server. Sessions share connections only if they share a profile.

use std::{
    cell::{OnceCell, RefCell},
    collections::HashMap,
    rc::{Rc, Weak},
};

use super::{Credential, roles::Role};
use crate::settings::Settings;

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
    pub start: OnceCell<Start>,
}

/// How the primary starts a connection of a profile.
pub(crate) struct Start {
    /// What it reports to the client.
    pub greeting: Parameters,
    pub settings: Settings,
}

/// Those that a session or a connection still has.
pub(crate) struct Profiles {
    living: RefCell<HashMap<Identity, Weak<Profile>>>,
    pub(super) decoy_seed: [u8; 32],
}

impl Default for Profiles {
    fn default() -> Self {
        Self { living: RefCell::default(), decoy_seed: rand::random() }
    }
}

impl Profiles {
    pub(super) fn get_or_add(&self, identity: Identity, credential: Credential) -> Rc<Profile> {
        let mut living = self.living.borrow_mut();
        living.get(&identity).and_then(Weak::upgrade).unwrap_or_else(|| {
            living.retain(|_, profile| profile.strong_count() > 0);
            let profile = Rc::new(Profile { identity: identity.clone(), credential, start: OnceCell::new() });
            living.insert(identity, Rc::downgrade(&profile));
            profile
        })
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
