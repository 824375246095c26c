//! A connection to a server, with what the proxy knows of its state.

use std::{
    cell::Cell,
    io,
    rc::{Rc, Weak},
    time::Duration,
};

use bytes::BytesMut;
use tailrace_client::MAX_MESSAGE_BYTES;
use tailrace_model::{Lsn, proxy};
use tokio::time::{Instant, timeout};

use super::{LeaseRequest, pool::Registration};
use crate::{
    cancel::Canceller,
    prepared::Prepared,
    profile::Profile,
    settings::{RESET, Settings},
    wire::{self, CancelKey, END, HEADER_BYTES, Parameters, Peer, Report, Rows, WireError, back, front, put},
};

/// The name of the statement and the portal that the proxy runs between a client's messages.
const INTERNAL_NAME: &[u8] = b"tailrace proxy";

/// How long a node has to answer. Nothing else detects a node that hangs on a machine that is still up.
const NODE_ANSWER_LIMIT: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) enum Failure {
    /// The server's own error.
    Refused(Report),
    /// The connection cannot be used any more.
    Broken(String),
    /// No connection became free in time.
    Full,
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
            Failure::Full => {
                Self::new("53300", "none of the proxy's connections became free within proxy.poolTimeout")
                    .hint("End long transactions, or raise proxy.poolSize.")
            }
        }
    }
}

pub(crate) struct Connection {
    pub peer: Peer,
    pub key: CancelKey,
    pub parameter_status: Parameters,
    pub(super) profile: Rc<Profile>,
    pub(super) is_to_a_node: bool,
    /// A node checks its statements, and so none leaves any state behind.
    pub is_checked: bool,
    pub settings: Rc<Settings>,
    pub prepared: Prepared,
    /// The position that the node is known to have reached. All connections to one postmaster share it.
    pub position: Rc<Cell<Lsn>>,
    /// The position of the last version that a node has read here.
    pub shown: Lsn,
    /// The notifications that arrived during the proxy's own queries.
    pub notifications: BytesMut,
    /// It must not serve another session.
    pub must_close: bool,
    /// Its session has called `nextval` itself, and may well ask for that value again.
    pub has_sequences: bool,
    pub(super) owner: Weak<Canceller>,
    pub(super) idle_since: Instant,
    /// The profile's generation when the connection was opened.
    pub(super) generation: u32,
    pub(super) _registration: Registration,
}

impl Connection {
    /// Runs one of the proxy's own queries, and returns its rows.
    pub async fn ask(&mut self, sql: &str) -> Result<Rows, Failure> {
        self.run(&[proxy::OWN_QUERY.as_bytes(), sql.as_bytes()].concat(), Duration::ZERO).await
    }

    /// Runs statements whose replies the client does not get. A node gets `max_wait` more than usual to answer.
    pub async fn run(&mut self, sql: &[u8], max_wait: Duration) -> Result<Rows, Failure> {
        self.send(sql);
        self.answer(sql.starts_with(proxy::OWN_QUERY.as_bytes()), max_wait).await
    }

    fn send(&mut self, sql: &[u8]) {
        self.prepared.forget_unnamed();
        put(&mut self.peer.output, front::QUERY, &[sql, END]);
    }

    async fn answer(&mut self, keeps_rows: bool, max_wait: Duration) -> Result<Rows, Failure> {
        if !self.is_to_a_node {
            return self.receive(keeps_rows).await;
        }
        let answer = timeout(max_wait + NODE_ANSWER_LIMIT, self.receive(keeps_rows)).await;
        answer.unwrap_or_else(|_| Err(Failure::Broken("it does not answer".into())))
    }

    async fn receive(&mut self, keeps_rows: bool) -> Result<Rows, Failure> {
        let mut outcome = Ok(Rows::new());
        loop {
            let message = self.peer.receive(MAX_MESSAGE_BYTES).await?;
            let body = &message[HEADER_BYTES..];
            match (message[0], &mut outcome) {
                (back::READY, _) => return outcome,
                (back::DATA_ROW, Ok(rows)) if keeps_rows => {
                    rows.push(wire::row(body).ok_or(WireError::Malformed)?);
                }
                (back::ERROR, _) if Report::is_fatal(body) => {
                    return Err(Failure::Broken(Report::of_server(body).message().into()));
                }
                (back::ERROR, _) => outcome = Err(Failure::Refused(Report::of_server(body))),
                (back::NOTIFICATION, _) => self.notifications.extend_from_slice(&message),
                (back::PARAMETER_STATUS, _) => self.on_node_status(body),
                _ => {}
            }
        }
    }

    /// Takes note of a ParameterStatus, if it tells of a node's position or catalog.
    pub fn on_node_status(&mut self, body: &[u8]) {
        let Some((name, value)) = wire::parameter(body) else { return };
        if name == proxy::CATALOG.as_bytes() {
            self.prepared.forget_lookups();
        } else if name == proxy::SHOWN.as_bytes()
            && let Some(shown) = str::from_utf8(value).ok().and_then(|it| it.parse().ok())
        {
            self.shown = shown;
            self.position.update(|it| it.max(shown));
        }
    }

    /// Has a node wait for a position, and returns the one that it then has. A transaction keeps its portals.
    pub async fn reach(&mut self, wanted: Lsn, max_wait: Duration) -> Result<Lsn, Failure> {
        let sql = format!("{}SELECT tailrace.reach('{wanted}', {})", proxy::OWN_QUERY, max_wait.as_millis());
        let output = &mut self.peer.output;
        put(output, front::CLOSE, &[b"S", INTERNAL_NAME, END]);
        put(output, front::PARSE, &[INTERNAL_NAME, END, sql.as_bytes(), END, &[0; 2]]);
        put(output, front::BIND, &[INTERNAL_NAME, END, INTERNAL_NAME, END, &[0; 6]]);
        put(output, front::EXECUTE, &[INTERNAL_NAME, END, &[0; 4]]);
        put(output, front::CLOSE, &[b"P", INTERNAL_NAME, END]);
        put(output, front::SYNC, &[]);
        let rows = self.answer(true, max_wait).await?;
        let has = rows
            .concat()
            .into_iter()
            .flatten()
            .find_map(|has| has.parse().ok())
            .ok_or(WireError::Malformed)?;
        self.position.update(|it| it.max(has));
        Ok(self.position.get())
    }

    /// Closes the connection, and returns once the server no longer counts it against a limit.
    pub(super) async fn close(&mut self) {
        put(&mut self.peer.output, front::TERMINATE, &[]);
        let _ = timeout(NODE_ANSWER_LIMIT, self.peer.hang_up()).await;
    }

    pub(super) fn is_of(&self, request: &LeaseRequest<'_>) -> bool {
        self.owner.as_ptr() == Rc::as_ptr(request.owner)
    }

    pub(super) fn fits(&self, request: &LeaseRequest<'_>) -> bool {
        Rc::ptr_eq(&self.profile, request.profile)
            && self.is_checked == request.is_checked
            && (!self.is_to_a_node || self.generation == self.profile.generation())
            && (Rc::ptr_eq(&self.settings, request.settings) || self.settings.can_become(request.settings))
    }

    /// Hands the connection to a session, and clears what another session has left in it, including what a function may
    /// have set. If the server refuses the new session's settings, the connection can still serve others.
    pub(super) async fn hand_to(&mut self, request: &LeaseRequest<'_>) -> Result<(), Failure> {
        let may_hold_anything = !self.is_of(request) && !self.is_checked;
        if may_hold_anything || self.settings != *request.settings {
            Box::pin(self.reset(may_hold_anything, request.settings)).await?;
        }
        (self.settings, self.owner) = (request.settings.clone(), Rc::downgrade(request.owner));
        Ok(())
    }

    async fn reset(&mut self, discards_all: bool, settings: &Rc<Settings>) -> Result<(), Failure> {
        let broken = |failure| Failure::Broken(Report::from(failure).message().into());
        // A plan holds the results of functions that are declared immutable, even if they read a setting.
        let (clean, script) = (format!("{RESET}DISCARD PLANS;"), settings.script());
        // Under another search path, a key may be another table's.
        self.prepared.forget_lookups();
        if discards_all {
            // It must be a query of its own.
            self.send(b"DISCARD ALL");
            (self.prepared, self.has_sequences) = (Prepared::default(), false);
        }
        self.send(format!("{}{clean}{script}", proxy::OWN_QUERY).as_bytes());
        if discards_all {
            self.answer(false, Duration::ZERO).await.map_err(broken)?;
        }
        let mut outcome = self.answer(false, Duration::ZERO).await;
        if matches!(outcome, Err(Failure::Refused(_))) {
            // Run the two parts separately, to learn whose settings are at fault.
            self.ask(&clean).await.map_err(broken)?;
            outcome = self.ask(&script).await;
            if outcome.is_err() {
                (self.settings, self.owner) = (Rc::new(settings.after_rollback()), Weak::new());
            }
        }
        self.notifications.clear();
        outcome.map(drop)
    }
}
