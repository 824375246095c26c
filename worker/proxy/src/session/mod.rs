//! One client, from its login to its end.

mod attempt;
mod batch;
mod lookup;
mod relay;
mod replies;
mod reported;
mod route;
mod state;
mod stateless;

use std::{collections::VecDeque, io, net::SocketAddr, rc::Rc, time::Duration};

use batch::Batch;
use relay::PendingReply;
use reported::ReportedSettings;
use route::{Refusals, Replay};
use state::Pin;
use stateless::PresumedStateless;
use tailrace_client::MAX_MESSAGE_BYTES;
use tokio::time::{sleep, timeout};

use crate::{
    cancel::Canceller,
    definitions::CodeSummary,
    login::{Admitted, Login},
    prepared::Statements,
    profile::SessionDefaults,
    servers::Lease,
    settings::{SessionOptions, Settings},
    shared::Proxy,
    sql::{Analysis, Effects},
    wire::{END, HEADER_BYTES, IDLE, Peer, Report, Severity, WireError, back, put},
};

/// While the proxy drains, a session ends once it has been idle for this long outside a transaction.
const IDLE_WHILE_DRAINING: Duration = Duration::from_secs(1);
const FINAL_ERROR_LIMIT: Duration = Duration::from_secs(5);

/// Why a session ends.
enum SessionEnd {
    Hangup,
    ServerLost,
    Fatal(Report),
}

impl From<io::Error> for SessionEnd {
    fn from(_: io::Error) -> Self {
        Self::Hangup
    }
}

/// Ends a session on an error in the client's messages.
impl From<WireError> for SessionEnd {
    fn from(error: WireError) -> Self {
        match error {
            WireError::Io(_) => Self::Hangup,
            WireError::Malformed => Self::Fatal(Report::new("08P01", "invalid frontend message")),
            WireError::TooLarge(size) => Self::Fatal(
                Report::new("54000", format!("a message of {size} bytes is too large for the proxy"))
                    .hint("Raise proxy.maxMessageSize."),
            ),
        }
    }
}

pub(crate) struct Session<'a> {
    proxy: &'a Proxy,
    client: Peer,
    login: Login,
    /// The defaults that the client has been told of.
    defaults: Rc<SessionDefaults>,
    canceller: Rc<Canceller>,
    settings: Rc<Settings>,
    options: SessionOptions,
    reported: ReportedSettings,
    statements: Statements,
    refusals: Refusals,
    last_node: Option<SocketAddr>,

    held: Option<Lease>,
    /// What the last ReadyForQuery said.
    status: u8,
    /// Whether the server has had messages since that ReadyForQuery.
    is_mid_pipeline: bool,
    is_skipping: bool,
    bound: Option<Rc<Analysis>>,
    /// Empty between batches. It is here so that its memory is used again.
    pending_replies: VecDeque<PendingReply>,
    /// The effects of the transaction so far.
    transaction_effects: Effects,
    replay: Replay,
    pin: Option<Pin>,
    while_pinned: Effects,
    presumed: Option<Box<PresumedStateless>>,
    /// Each version of the database's definitions that was seen since before the first statement whose effects are not
    /// settled.
    code: Vec<Rc<CodeSummary>>,
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.proxy.cancellers.remove(&self.canceller);
        self.proxy.metrics.pinned.sub(self.pin.is_some().into());
    }
}

impl<'a> Session<'a> {
    pub fn new(proxy: &'a Proxy, Admitted { client, login, defaults }: Admitted) -> Self {
        Self {
            proxy,
            client,
            login,
            defaults,
            canceller: proxy.cancellers.add(),
            settings: Rc::default(),
            options: SessionOptions::default(),
            reported: ReportedSettings::default(),
            statements: Statements::default(),
            refusals: Refusals::default(),
            last_node: None,
            held: None,
            status: IDLE,
            is_mid_pipeline: false,
            is_skipping: false,
            bound: None,
            pending_replies: VecDeque::new(),
            transaction_effects: Effects::default(),
            replay: Replay::default(),
            pin: None,
            while_pinned: Effects::default(),
            presumed: None,
            code: Vec::new(),
        }
    }

    fn message_limit(&self) -> usize {
        self.proxy.settings.max_message_size.0 as usize
    }

    pub async fn serve(&mut self) {
        let Err(end) = self.run_batches().await;
        self.held = None;
        let report = match end {
            SessionEnd::Hangup => return,
            SessionEnd::ServerLost => Report::new("08006", "the proxy has lost its connection to the server")
                .hint("What was being committed may or may not have been."),
            SessionEnd::Fatal(report) => report,
        };
        report.put(&mut self.client.output, Severity::Fatal);
        let send_error = async {
            if self.client.input.is_empty() { self.client.flush().await } else { self.client.hang_up().await }
        };
        let _ = Box::pin(timeout(FINAL_ERROR_LIMIT, send_error)).await;
    }

    async fn run_batches(&mut self) -> Result<std::convert::Infallible, SessionEnd> {
        self.send_startup_reply();
        self.client.flush().await?;
        let mut batch = Batch::default();
        loop {
            if let Err(end) = self.read_batch(&mut batch).await {
                // Confirming releases the connection, so that it can serve others.
                if self.is_unconfirmed() {
                    self.confirm().await?;
                }
                return Err(end);
            }
            self.canceller.is_requested.set(false);
            if self.is_unconfirmed() {
                Box::pin(self.confirm_before(&batch)).await?;
            }
            if self.status == IDLE && !self.is_mid_pipeline {
                self.follow_reload().await;
            }
            self.note_code(&batch).await;
            let is_ready = self.run(&batch).await?;
            let has_ended = self.status == IDLE && !self.is_mid_pipeline;
            let answers_first = has_ended && self.can_answer_first();
            if has_ended && !answers_first {
                self.end_transaction().await?;
            }
            if is_ready {
                put(&mut self.client.output, back::READY, &[&[self.status]]);
            }
            self.client.flush().await?;
            if answers_first {
                self.end_transaction().await?;
                self.client.flush().await?;
            }
            batch.messages.clear();
            batch.is_cut = false;
            self.client.shrink();
        }
    }

    fn send_startup_reply(&mut self) {
        self.adopt(Settings::default());
        for (name, value) in &self.defaults.parameter_status {
            let own = self.login.application_name.as_ref().filter(|_| name == b"application_name");
            self.reported.update(name, value);
            put(&mut self.client.output, back::PARAMETER_STATUS, &[name, END, own.unwrap_or(value), END]);
        }
        put(&mut self.client.output, back::KEY, &[&self.canceller.key]);
        put(&mut self.client.output, back::READY, &[&[IDLE]]);
    }

    /// Waits for more input from the client. Meanwhile a server that the session holds may send notifications, or end
    /// the session.
    async fn await_client(&mut self) -> Result<(), SessionEnd> {
        if self.is_unconfirmed() && Box::pin(self.await_client_or_confirm()).await? {
            return Ok(());
        }
        let may_end = self.status == IDLE && !self.is_mid_pipeline;
        let shutdown = &self.proxy.shutdown;
        let drained = async {
            shutdown.cancelled().await;
            Box::pin(sleep(IDLE_WHILE_DRAINING)).await;
        };
        let unsolicited = async {
            match &mut self.held {
                Some(lease) => lease.connection.peer.receive(MAX_MESSAGE_BYTES).await,
                None => std::future::pending().await,
            }
        };
        let unsolicited = tokio::select! {
            biased;
            received = self.client.fill() => return Ok(received?),
            unsolicited = unsolicited => unsolicited.ok(),
            () = drained, if may_end => {
                return Err(SessionEnd::Fatal(Report::new("57P01", "terminating connection because the proxy is shutting down")));
            }
        };
        let can_move =
            self.held.as_ref().is_some_and(|lease| lease.server().is_node()) && !self.replay.is_fixed;
        match unsolicited {
            Some(message) if message[0] != back::ERROR => {
                // Whoever is notified will want to read what it is about.
                self.proxy.positions.saw_primary(&mut self.login.min_position);
                self.client.output.extend_from_slice(&message);
                return Ok(self.client.flush().await?);
            }
            Some(error) => match Report::of_server(&error[HEADER_BYTES..]) {
                report if can_move && report.sqlstate().starts_with("57P") => {}
                report => return Err(SessionEnd::Fatal(report)),
            },
            None if can_move => {}
            None => return Err(SessionEnd::ServerLost),
        }
        self.held = None;
        Ok(())
    }
}
