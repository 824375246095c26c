//! The primary's `pg_hba.conf`, as far as another server can apply it.
//!
//! Why nobody gets in whom the primary would refuse. The rules keep their order, and the first that matches
//! decides. Where a node cannot tell what a line means, it takes one that admits for as few clients as it may
//! cover, and one that rejects for as many. A method that a node cannot check rejects.
//!
//! One address means something else on a node: loopback is the replica's machine, and not the primary's. So such a
//! client is judged as the primary sees the replica's own connection.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::SystemTime,
};

use serde::{Deserialize, Serialize};

/// A row of `pg_hba_file_rules`.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct FileLine {
    /// `None` if the line cannot be parsed, which keeps PostgreSQL from loading the file.
    pub kind: Option<String>,
    pub databases: Option<Vec<String>>,
    pub users: Option<Vec<String>>,
    pub address: Option<String>,
    pub netmask: Option<String>,
    pub method: Option<String>,
    /// With a `kind`, it means that the line is loaded and cannot match, as `hostssl` cannot without TLS.
    pub has_error: bool,
    pub needs_certificate: bool,
    /// The keywords and groups that the line has in quotes, which the view leaves out.
    #[serde(skip)]
    pub quoted: Vec<String>,
}

/// The replica's own connection, as the primary sees it.
#[derive(Clone, Debug)]
pub struct OwnConnection {
    pub user: String,
    /// Both are `None` on a Unix socket.
    pub client: Option<IpAddr>,
    pub server: Option<IpAddr>,
    pub is_encrypted: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LoginRules {
    pub rules: Vec<Rule>,
    /// When the primary had last loaded its configuration.
    pub loaded_at: SystemTime,
    /// Why the file does not show the rules that are in force. Then `rules` admit only the replica's own user.
    pub doubt: Option<Doubt>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Doubt {
    HasErrors,
    NotLoadedYet,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rule {
    /// Whether it is for connections with TLS, or without. `None` is both.
    pub tls: Option<bool>,
    /// Names, keywords and regular expressions, as in the file. Likewise `users`, which can name `+groups` too.
    pub databases: Vec<String>,
    pub users: Vec<String>,
    pub clients: Clients,
    pub verdict: Verdict,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Clients {
    All,
    Network { address: IpAddr, mask: IpAddr },
    HostName(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    Reject,
    /// A password, however it is stored. It is asked for even where the primary trusts the client.
    Password,
    Scram,
}

/// A client that wants to log in.
pub struct Attempt<'a> {
    pub address: IpAddr,
    pub is_encrypted: bool,
    /// Those of the rules' `databases` that stand for its database, and of their `users` for its user.
    pub databases: &'a [String],
    pub users: &'a [String],
}

const LOOPBACK: [Clients; 2] = [
    Clients::Network {
        address: IpAddr::V4(Ipv4Addr::new(127, 0, 0, 0)),
        mask: IpAddr::V4(Ipv4Addr::new(255, 0, 0, 0)),
    },
    Clients::only(IpAddr::V6(Ipv6Addr::LOCALHOST)),
];

impl LoginRules {
    /// Makes the rules from the file's lines. `is_newer` tells that the file was written after `loaded_at`.
    pub fn new(lines: &[FileLine], is_newer: bool, loaded_at: SystemTime, own: &OwnConnection) -> Self {
        let has_errors = lines.is_empty() || lines.iter().any(|line| line.kind.is_none());
        let doubt = has_errors.then_some(Doubt::HasErrors).or(is_newer.then_some(Doubt::NotLoadedYet));
        let rules = match doubt {
            None => rules_of(lines, own),
            Some(_) => (LOOPBACK.into_iter().chain(own.client.map(Clients::only)))
                .map(|clients| Rule {
                    users: vec![own.user.clone()],
                    ..Rule::for_all(clients, Verdict::Password)
                })
                .collect(),
        };
        Self { rules, loaded_at, doubt }
    }

    /// Goes back to rules that were read earlier, if they are still in force.
    pub fn or_earlier(self, earlier: Option<&Self>) -> Self {
        let still_hold = |earlier: &&Self| match self.doubt {
            _ if earlier.doubt.is_some() => false,
            Some(Doubt::HasErrors) => true,
            Some(Doubt::NotLoadedYet) => earlier.loaded_at >= self.loaded_at,
            None => false,
        };
        match earlier.filter(still_hold) {
            Some(earlier) => Self { loaded_at: self.loaded_at.max(earlier.loaded_at), ..earlier.clone() },
            None => self,
        }
    }

    /// What PostgreSQL makes of these rules, except that no host name is looked up, so none admits.
    pub fn judge(&self, attempt: &Attempt) -> Verdict {
        let matches = |rule: &&Rule| {
            rule.tls.is_none_or(|tls| tls == attempt.is_encrypted)
                && rule.clients.contain(attempt.address.to_canonical())
                && rule.databases.iter().any(|name| attempt.databases.contains(name))
                && rule.users.iter().any(|name| attempt.users.contains(name))
        };
        self.rules.iter().find(matches).map_or(Verdict::Reject, |rule| rule.verdict)
    }
}

fn rules_of(lines: &[FileLine], own: &OwnConnection) -> Vec<Rule> {
    let over_tcp = Vec::from_iter(lines.iter().flat_map(|line| line.rules_over_tcp(own)));
    let for_loopback = |rule: Rule| LOOPBACK.map(|clients| Rule { clients, tls: None, ..rule.clone() });
    match own.client {
        Some(address) if address.is_loopback() => over_tcp,
        Some(address) => {
            let applies = |rule: &&Rule| {
                rule.clients.contain(address) && rule.tls.is_none_or(|tls| tls == own.is_encrypted)
            };
            let ours = over_tcp
                .iter()
                .filter(applies)
                .cloned()
                .chain([Rule::for_all(Clients::All, Verdict::Reject)]);
            ours.flat_map(for_loopback).chain(over_tcp.iter().cloned()).collect()
        }
        // A client on this machine could use the primary's socket too.
        None => {
            let local = lines.iter().filter(|line| line.kind.as_deref() == Some("local"));
            over_tcp
                .into_iter()
                .chain(local.flat_map(|line| for_loopback(line.rule(None, Clients::All))))
                .collect()
        }
    }
}

impl FileLine {
    fn verdict(&self) -> Verdict {
        match self.method.as_deref() {
            _ if self.needs_certificate => Verdict::Reject,
            Some("trust" | "password" | "md5") => Verdict::Password,
            Some("scram-sha-256") => Verdict::Scram,
            _ => Verdict::Reject,
        }
    }

    fn rule(&self, tls: Option<bool>, clients: Clients) -> Rule {
        let verdict = self.verdict();
        let name = |name: &String| match verdict {
            // A name that was not UTF-8 could be any.
            Verdict::Reject if name.contains(char::REPLACEMENT_CHARACTER) => "all".into(),
            Verdict::Password | Verdict::Scram if self.quoted.contains(name) => format!("\"{name}\""),
            _ => name.clone(),
        };
        let names = |names: &Option<Vec<String>>| names.iter().flatten().map(name).collect();
        Rule { tls, databases: names(&self.databases), users: names(&self.users), clients, verdict }
    }

    fn rules_over_tcp(&self, own: &OwnConnection) -> Vec<Rule> {
        let rejects = self.verdict() == Verdict::Reject;
        let tls = match self.kind.as_deref() {
            _ if self.has_error && !rejects => return Vec::new(),
            // No connection to a node has GSSAPI's encryption.
            Some("local" | "hostgssenc") => return Vec::new(),
            Some("hostssl") => Some(true),
            Some("hostnossl") => Some(false),
            Some("host" | "hostnogssenc") => None,
            _ if rejects => None,
            _ => return Vec::new(),
        };
        let parsed = |text: &Option<String>| text.as_ref()?.parse().ok();
        let clients = match (self.address.as_deref(), parsed(&self.address).zip(parsed(&self.netmask))) {
            (_, Some((address, mask))) => vec![Clients::Network { address, mask }],
            (Some("all"), _) => vec![Clients::All],
            // A node knows neither the primary's interfaces nor its name servers.
            _ if rejects => vec![Clients::All],
            (Some("samehost" | "samenet"), _) => {
                let known =
                    [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()].into_iter().chain(own.server);
                known.map(Clients::only).collect()
            }
            (name, _) => Vec::from_iter(name.map(|name| Clients::HostName(name.into()))),
        };
        clients.into_iter().map(|clients| self.rule(tls, clients)).collect()
    }
}

impl Rule {
    pub fn for_all(clients: Clients, verdict: Verdict) -> Self {
        Self { tls: None, databases: vec!["all".into()], users: vec!["all".into()], clients, verdict }
    }
}

impl Clients {
    const fn only(address: IpAddr) -> Self {
        let mask = match address {
            IpAddr::V4(_) => IpAddr::V4(Ipv4Addr::BROADCAST),
            IpAddr::V6(_) => IpAddr::V6(Ipv6Addr::from_bits(u128::MAX)),
        };
        Self::Network { address, mask }
    }

    fn contain(&self, client: IpAddr) -> bool {
        use IpAddr::{V4, V6};
        match *self {
            Self::All => true,
            Self::Network { address, mask } => match (address, mask, client) {
                (V4(address), V4(mask), V4(client)) => address & mask == client & mask,
                (V6(address), V6(mask), V6(client)) => address & mask == client & mask,
                _ => false,
            },
            Self::HostName(ref name) => name == "localhost" && client.is_loopback(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Each line is `KIND USER ADDRESS NETMASK METHOD`, with `-` for no mask.
    fn rules(lines: &[&str], own_address: Option<&str>, is_newer: bool, second: u64) -> LoginRules {
        let line = |text: &&str| {
            let Ok([kind, user, address, mask, method]) =
                <[&str; 5]>::try_from(Vec::from_iter(text.split(' ')))
            else {
                return FileLine::default();
            };
            FileLine {
                kind: Some(kind.into()),
                databases: Some(vec!["all".into()]),
                users: Some(vec![user.into()]),
                address: Some(address.into()),
                netmask: Some(mask.into()),
                method: Some(method.into()),
                ..FileLine::default()
            }
        };
        let client = own_address.map(|address| address.parse().unwrap());
        let own = OwnConnection { user: "own".into(), client, server: None, is_encrypted: true };
        let loaded_at = SystemTime::UNIX_EPOCH + Duration::from_secs(second);
        LoginRules::new(&Vec::from_iter(lines.iter().map(line)), is_newer, loaded_at, &own)
    }

    fn admits(rules: &LoginRules, user: &str, address: &str, is_encrypted: bool) -> bool {
        let (databases, users) = (&["all".to_owned()], &["all".to_owned(), user.to_owned()]);
        rules.judge(&Attempt { address: address.parse().unwrap(), is_encrypted, databases, users })
            != Verdict::Reject
    }

    #[test]
    fn loopback_is_the_replicas_machine_and_not_the_primarys() {
        let lines = ["host all 127.0.0.1 255.255.255.255 trust", "hostssl ann 10.1.0.0 255.255.0.0 md5"];
        let remote = rules(&lines, Some("10.1.2.3"), false, 0);
        assert!(admits(&remote, "ann", "127.0.0.1", false) && admits(&remote, "ann", "::1", false));
        assert!(!admits(&remote, "bob", "127.0.0.1", false));
        assert!(admits(&remote, "ann", "::ffff:10.1.9.9", true));
        assert!(!admits(&remote, "ann", "10.1.9.9", false) && !admits(&remote, "ann", "10.2.0.1", true));
        assert!(admits(&rules(&lines, Some("127.0.0.1"), false, 0), "bob", "127.0.0.1", false));

        let on_socket = rules(&["local bob - - peer", "local all - - md5"], None, false, 0);
        assert!(admits(&on_socket, "ann", "127.0.0.1", false));
        assert!(
            !admits(&on_socket, "bob", "127.0.0.1", false) && !admits(&on_socket, "ann", "10.0.0.1", false)
        );
    }

    #[test]
    fn what_only_the_primary_knows_rejects_all_that_it_may() {
        let lines = ["host ann samenet - reject", "host bob .example.com - reject", "host cy samenet - md5"];
        let all =
            rules(&[&lines[..], &["host cy all - reject", "host all all - md5"]].concat(), None, false, 0);
        let admitted = ["ann", "bob", "cy", "dee"].map(|user| admits(&all, user, "192.0.2.1", false));
        assert_eq!(admitted, [false, false, false, true]);
    }

    #[test]
    fn a_file_that_is_not_in_force_leaves_the_earlier_rules_or_only_our_own_user() {
        let (open, own) = (["host all all - md5"], Some("10.0.0.1"));
        let earlier = rules(&["host ann all - md5"], own, false, 5);
        let admitted =
            |rules: LoginRules| ["own", "ann", "bob"].map(|user| admits(&rules, user, "10.0.0.1", true));
        assert_eq!(admitted(rules(&open, own, true, 5)), [true, false, false]);
        assert_eq!(admitted(rules(&open, own, true, 5).or_earlier(Some(&earlier))), [false, true, false]);
        assert_eq!(admitted(rules(&open, own, true, 6).or_earlier(Some(&earlier))), [true, false, false]);
        assert_eq!(
            admitted(rules(&[open[0], "?"], own, false, 6).or_earlier(Some(&earlier))),
            [false, true, false]
        );
        assert_eq!(admitted(rules(&open, own, false, 6).or_earlier(Some(&earlier))), [true; 3]);
    }
}
