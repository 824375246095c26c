//! The credentials that pods have mounted, and the steps by which they become the wanted ones.
//!
//! No step breaks a connection. A step does one of two things. It sets what pods accept to the credentials in use
//! plus the wanted ones, or it switches to credentials that all pods accept already. A step is taken only when every
//! pod has loaded the previous one. So pods are at most one step apart, and each accepts what any other presents. The
//! first kind of step also drops the old token and authority, once no pod presents them.

use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use tailrace_proto::{Credentials, Tls, Token};

use super::{
    AUTHORITY_KEY, Data, Identity, TOKEN_KEY, data,
    identity::{Authorities, CERTIFICATE_KEY, PRIVATE_KEY, expiry},
    text,
};

/// The part of `ca.crt` that came with the certificate in use.
const ISSUERS_KEY: &str = "issuers.crt";
const TRUSTED_SINCE_KEY: &str = "trusted-since";

pub(crate) struct Wanted {
    pub token: String,
    pub identity: Identity,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Mounted {
    token: String,
    /// A second token, which pods accept but do not send.
    other_token: Option<String>,
    identity: Identity,
    trusted: Authorities,
    /// When `trusted` last changed.
    trusted_since: Timestamp,
}

impl Mounted {
    pub fn new(Wanted { token, identity }: &Wanted, now: Timestamp) -> Self {
        Self {
            token: token.clone(),
            other_token: None,
            identity: identity.clone(),
            trusted: identity.authorities.clone(),
            trusted_since: now,
        }
    }

    pub fn read(data: &Data) -> Option<Self> {
        let mut tokens = text(data, TOKEN_KEY)?.lines().filter(|token| Token::new(token).is_some());
        let Identity { authorities: trusted, certificate, key } = Identity::read(data).ok()?;
        Some(Self {
            token: tokens.next()?.into(),
            other_token: tokens.next().map(Into::into),
            identity: Identity {
                authorities: Authorities::parse(text(data, ISSUERS_KEY)?),
                certificate,
                key,
            },
            trusted,
            trusted_since: text(data, TRUSTED_SINCE_KEY)?.parse().ok()?,
        })
    }

    pub fn data(&self) -> Data {
        data([
            (TOKEN_KEY, &self.token_file()),
            (AUTHORITY_KEY, &self.trusted.pem()),
            (CERTIFICATE_KEY, &self.identity.certificate),
            (PRIVATE_KEY, &self.identity.key),
            (ISSUERS_KEY, &self.identity.authorities.pem()),
            (TRUSTED_SINCE_KEY, &self.trusted_since.to_string()),
        ])
    }

    fn token_file(&self) -> String {
        std::iter::once(&self.token).chain(&self.other_token).map(|token| format!("{token}\n")).collect()
    }

    /// Returns the fingerprint that a pod reports once it has loaded these credentials.
    pub fn fingerprint(&self) -> String {
        let Identity { certificate, key, .. } = &self.identity;
        let (tokens, trusted) = (self.token_file(), self.trusted.pem());
        tailrace_proto::fingerprint(
            tokens.as_bytes(),
            trusted.as_bytes(),
            certificate.as_bytes(),
            key.as_bytes(),
        )
    }

    /// Returns the CA bundle that applications must trust.
    pub fn trusted_pem(&self) -> String {
        self.trusted.pem()
    }

    pub fn expiry(&self) -> Option<Timestamp> {
        expiry(&self.identity.certificate)
    }

    /// Whether the certificate in use still works. If not, it can be replaced at once, since connections fail anyway.
    pub fn is_valid(&self, hosts: &[String]) -> bool {
        self.identity.check(hosts).is_ok()
    }

    pub fn client_credentials(&self, host: &str) -> Option<Credentials> {
        let Identity { certificate, key, .. } = &self.identity;
        let tls =
            Tls::from_pem(self.trusted.pem().as_bytes(), certificate.as_bytes(), key.as_bytes()).ok()?;
        Some(Credentials { token: Token::new(&self.token)?, tls: Some(tls.expecting(host).ok()?) })
    }

    pub fn is(&self, wanted: &Wanted) -> bool {
        *self == Self::new(wanted, self.trusted_since)
    }

    /// Returns when nodes may present the wanted certificate, if its authority is new and published.
    pub fn overlap_end(&self, wanted: &Wanted, overlap: Duration) -> Option<Timestamp> {
        let (old, new) = (&self.identity.authorities, &wanted.identity.authorities);
        (old != new && self.trusted == old.with(new))
            .then(|| self.trusted_since.checked_add(overlap).unwrap_or(Timestamp::MAX))
    }

    /// Takes the next step toward `wanted`. `is_loaded` says that every pod has the current credentials.
    pub fn next(&self, wanted: &Wanted, is_loaded: bool, overlap: Duration, now: Timestamp) -> Self {
        let mut next = self.clone();
        // Whoever accepts the certificate in use accepts another of the same authorities.
        if self.identity.authorities == wanted.identity.authorities {
            next.identity = wanted.identity.clone();
        }
        if !is_loaded {
            return next;
        }
        if self.other_token.as_ref() == Some(&wanted.token) && self.token != wanted.token {
            (next.token, next.other_token) = (wanted.token.clone(), Some(self.token.clone()));
        } else {
            next.other_token = Some(wanted.token.clone()).filter(|token| *token != self.token);
        }
        next.trusted = self.identity.authorities.with(&wanted.identity.authorities);
        if next.trusted != self.trusted {
            next.trusted_since = now;
        } else if self.overlap_end(wanted, overlap).is_some_and(|end| end <= now) {
            next.identity = wanted.identity.clone();
        }
        next
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    const OVERLAP: Duration = Duration::from_secs(3);

    fn wanted(token: u8, authority: u8, serial: u8) -> Wanted {
        let authorities = Authorities::parse(&format!(
            "-----BEGIN CERTIFICATE-----\r\n{authority}\r\n-----END CERTIFICATE-----"
        ));
        let identity =
            Identity { authorities, certificate: format!("{authority}/{serial}"), key: "key".into() };
        Wanted { token: format!("token{token}"), identity }
    }

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    fn accepts(server: &Mounted, client: &Mounted) -> bool {
        server.token_file().lines().any(|token| token == client.token)
            && server.trusted.with(&client.identity.authorities) == server.trusted
    }

    #[test]
    fn pods_always_accept_each_other_however_late_they_load_and_however_often_the_goal_moves() {
        for seed in 0..200 {
            let mut random = StdRng::seed_from_u64(seed);
            let mut goal = wanted(0, 0, 0);
            let mut secret = Mounted::new(&goal, at(0));
            let mut pods = vec![secret.clone(); 3];
            for second in 1..200 {
                if second < 100 && random.random_bool(0.15) {
                    goal = wanted(random.random_range(0..3), random.random_range(0..3), random.random());
                }
                pods[random.random_range(0..3)] = secret.clone();
                let is_loaded = pods.iter().all(|pod| pod.fingerprint() == secret.fingerprint());
                secret = Mounted::read(&secret.next(&goal, is_loaded, OVERLAP, at(second)).data()).unwrap();
                let all: Vec<_> = pods.iter().chain([&secret]).collect();
                assert!(all.iter().all(|one| all.iter().all(|other| accepts(one, other))), "seed {seed}");
            }
            assert!(secret.is(&goal), "seed {seed}");
        }
    }

    #[test]
    fn a_new_authority_is_published_for_the_overlap_before_it_is_used() {
        let goal = wanted(0, 1, 0);
        let published = Mounted::new(&wanted(0, 0, 0), at(0)).next(&goal, true, OVERLAP, at(10));
        assert_eq!(published.trusted_pem().matches("BEGIN").count(), 2);
        assert_eq!(published.next(&goal, true, OVERLAP, at(12)).identity.certificate, "0/0");
        assert_eq!(published.next(&goal, true, OVERLAP, at(13)).identity.certificate, "1/0");
    }

    #[test]
    fn a_pod_that_does_not_answer_cannot_keep_a_certificate_from_being_renewed() {
        let goal = wanted(0, 0, 1);
        assert!(Mounted::new(&wanted(0, 0, 0), at(0)).next(&goal, false, OVERLAP, at(1)).is(&goal));
    }
}
