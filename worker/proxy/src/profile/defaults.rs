//! The settings with which the primary started a profile's first connection. Later connections are made to start alike.
//!
//! A server reads the defaults of `ALTER ROLE` and `ALTER DATABASE` when a connection starts, and a session keeps them.
//! Where they have changed since, the old values are given as startup parameters, which `RESET` goes back to.

use std::collections::BTreeMap;

use crate::{settings::Settings, wire::Parameters};

pub(crate) const CLIENT_ENCODING: &str = "client_encoding";
/// Nodes do not take these from the primary, and a session must not notice where it runs.
const FOR_NODES: [&str; 6] = [
    CLIENT_ENCODING,
    "client_min_messages",
    "idle_in_transaction_session_timeout",
    "lock_timeout",
    "statement_timeout",
    "transaction_timeout",
];

pub(crate) struct DefaultValue {
    pub value: Vec<u8>,
    /// The user may give it as a startup parameter.
    pub is_settable: bool,
    /// `ALTER ROLE` or `ALTER DATABASE` names it.
    pub is_named: bool,
    pub is_built_in: bool,
}

pub(crate) struct SessionDefaults {
    /// What the primary reports to the client.
    pub parameter_status: Parameters,
    pub settings: Settings,
    pub initial: BTreeMap<String, DefaultValue>,
}

impl SessionDefaults {
    /// Returns the settings that `ALTER ROLE` or `ALTER DATABASE` names.
    pub fn named(&self) -> impl Iterator<Item = &str> + Clone {
        self.initial.iter().filter(|(_, it)| it.is_named).map(|(name, _)| name.as_str())
    }

    /// The startup parameters that every later connection needs.
    pub fn parameters(&self, is_node: bool) -> Parameters {
        let names = if is_node { &FOR_NODES[..] } else { &FOR_NODES[..1] };
        let given = names.iter().filter_map(|&name| Some((name, self.initial.get(name)?)));
        let given = given.filter(|(name, it)| !it.is_built_in || *name == CLIENT_ENCODING);
        given.map(|(name, it)| (name.into(), it.value.clone())).collect()
    }
}
