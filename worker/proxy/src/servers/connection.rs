//! A connection to a server, with what the proxy knows of its state.

use std::{
    io,
    rc::{Rc, Weak},
    time::Duration,
};

use bytes::BytesMut;
use tailrace_model::{Lsn, proxy};
use tokio::time::{Instant, timeout};

use super::Claim;
use crate::{
    cancel::{Canceller, Key},
    login::{Parameters, Profile},
    position::Position,
    session::Prepared,
    settings::{RESET, Settings},
    wire::{self, END, HEADER_BYTES, Peer, Report, WireError, back, front, put},
};

/// `DISCARD ALL`, but for settings, prepared statements and plans.
const FORGET: &str =
    "CLOSE ALL; UNLISTEN *; SELECT pg_catalog.pg_advisory_unlock_all(); DISCARD TEMP; DISCARD SEQUENCES;";

/// A node that has stopped, on a machine that has not, is noticed in no other way.
const NODE_ANSWER_LIMIT: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) enum Failure {
    /// The server's own error.
    Refused(Report),
    /// The connection cannot be used any more.
    Broken(String),
}

impl From<WireError> for Failure {
    fn from(error: WireError) -> Self {
        Self::Broken(io::Error::from(error).to_string())
    }
}

impl From<Failure> for Report {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused(report) => report,
            Failure::Broken(why) => Self::new("08006", format!("the proxy cannot reach the primary: {why}")),
        }
    }
}

pub(crate) type Rows = Vec<Vec<Option<String>>>;

pub(crate) struct Connection {
    pub peer: Peer,
    pub key: Key,
    pub greeting: Parameters,
    pub(super) profile: Rc<Profile>,
    pub(super) is_to_a_node: bool,
    /// A node checks its statements, and so none leaves any state behind.
    pub is_checked: bool,
    pub settings: Rc<Settings>,
    pub prepared: Prepared,
    /// A node has been seen to have this.
    pub position: Position,
    /// The position of the last version that a node has read here.
    pub shown: Lsn,
    /// What came for a listening session during the proxy's own queries.
    pub notifications: BytesMut,
    /// It must not serve another session.
    pub is_spent: bool,
    pub(super) owner: Weak<Canceller>,
    pub(super) idle_since: Instant,
}

impl Connection {
    /// PostgreSQL builds each message in one allocation, of less than 1 GiB.
    pub const MESSAGE_LIMIT: usize = (1 << 30) + HEADER_BYTES;

    /// One of the proxy's own queries.
    pub async fn ask(&mut self, sql: &str) -> Result<Rows, Failure> {
        self.run(&[proxy::OWN_QUERY.as_bytes(), sql.as_bytes()].concat(), Duration::ZERO).await
    }

    /// Runs statements whose answers the client does not get. A node is told to wait for `patience`.
    pub async fn run(&mut self, sql: &[u8], patience: Duration) -> Result<Rows, Failure> {
        if !self.is_to_a_node {
            return self.exchange(sql).await;
        }
        let answer = timeout(patience + NODE_ANSWER_LIMIT, self.exchange(sql)).await;
        answer.unwrap_or_else(|_| Err(Failure::Broken("it does not answer".into())))
    }

    async fn exchange(&mut self, sql: &[u8]) -> Result<Rows, Failure> {
        self.prepared.forget_unnamed();
        put(&mut self.peer.output, front::QUERY, &[sql, END]);
        let mut outcome = Ok(Rows::new());
        loop {
            let message = self.peer.receive(Self::MESSAGE_LIMIT).await?;
            let body = &message[HEADER_BYTES..];
            match (message[0], &mut outcome) {
                (back::READY, _) => return outcome,
                (back::DATA_ROW, Ok(rows)) if sql.starts_with(proxy::OWN_QUERY.as_bytes()) => {
                    rows.push(wire::row(body).ok_or(WireError::Malformed)?);
                }
                (back::ERROR, _) if Report::is_fatal(body) => {
                    return Err(Failure::Broken(Report::of_server(body).message().into()));
                }
                (back::ERROR, _) => outcome = Err(Failure::Refused(Report::of_server(body))),
                (back::NOTIFICATION, _) => self.notifications.extend_from_slice(&message),
                (back::PARAMETER_STATUS, _) => self.hear_position(body),
                _ => {}
            }
        }
    }

    /// Takes note of a ParameterStatus, if it is a node's position.
    pub fn hear_position(&mut self, body: &[u8]) {
        let reported = wire::parameter(body).filter(|(name, _)| *name == proxy::SHOWN.as_bytes());
        if let Some(shown) = reported.and_then(|(_, value)| str::from_utf8(value).ok()?.parse().ok()) {
            (self.shown, self.position.visible) = (shown, self.position.visible.max(shown));
        }
    }

    /// Has a node wait for a position, and returns the one that it then has.
    pub(super) async fn reach(&mut self, wanted: Position, patience: Duration) -> Result<Position, Failure> {
        let Position { visible, polled } = wanted;
        let sql = format!(
            "{}SELECT * FROM tailrace.reach('{visible}', '{polled}', {})",
            proxy::OWN_QUERY,
            patience.as_millis()
        );
        let rows = self.run(sql.as_bytes(), patience).await?;
        let lsn = |column: usize| rows.first()?.get(column)?.as_ref()?.parse().ok();
        let (visible, polled) = lsn(0).zip(lsn(1)).ok_or(WireError::Malformed)?;
        self.position = self.position.or_later(Position { visible, polled });
        Ok(self.position)
    }

    pub(super) fn is_of(&self, claim: &Claim<'_>) -> bool {
        self.owner.as_ptr() == Rc::as_ptr(claim.owner)
    }

    pub(super) fn fits(&self, claim: &Claim<'_>) -> bool {
        Rc::ptr_eq(&self.profile, claim.profile)
            && self.is_checked == claim.is_checked
            && (Rc::ptr_eq(&self.settings, claim.settings) || self.settings.can_become(claim.settings))
    }

    /// Makes it the claimant's. What another session has left in it goes, also what a function left unseen. After a
    /// refusal, which is of the claimant's settings, it can still serve others.
    pub(super) async fn hand_to(&mut self, claim: &Claim<'_>) -> Result<(), Failure> {
        let may_hold_anything = !self.is_of(claim) && !self.is_checked;
        if may_hold_anything || self.settings != *claim.settings {
            Box::pin(self.reset(if may_hold_anything { FORGET } else { "" }, claim.settings)).await?;
        }
        (self.settings, self.owner) = (claim.settings.clone(), Rc::downgrade(claim.owner));
        Ok(())
    }

    async fn reset(&mut self, forget: &str, settings: &Rc<Settings>) -> Result<(), Failure> {
        // A plan holds the results of functions that are declared immutable, even if they read a setting.
        let replan = if self.settings == *settings { "" } else { "DISCARD PLANS;" };
        let (clean, script) = (format!("{RESET}{forget}{replan}"), settings.script());
        let mut outcome = self.ask(&format!("{clean}{script}")).await;
        if matches!(outcome, Err(Failure::Refused(_))) {
            // Apart, to learn whose settings are at fault.
            self.ask(&clean)
                .await
                .map_err(|failure| Failure::Broken(Report::from(failure).message().into()))?;
            outcome = self.ask(&script).await;
            if outcome.is_err() {
                (self.settings, self.owner) = (Rc::new(settings.taken_back()), Weak::new());
            }
        }
        self.notifications.clear();
        outcome.map(drop)
    }
}
