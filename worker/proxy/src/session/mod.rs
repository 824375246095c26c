//! One client, from its login to its end.

mod attempt;
mod batch;
mod lookup;
mod relay;
mod replies;
mod route;
mod state;
mod stateless;
mod told;

use std::{collections::VecDeque, io, net::SocketAddr, rc::Rc, time::Duration};

use batch::Batch;
use relay::Owed;
use route::{Refusals, Replay};
use state::Pin;
use stateless::Presumed;
use tailrace_client::MAX_MESSAGE_BYTES;
use tokio::time::{sleep, timeout};
use told::Told;

use crate::{
    cancel::Canceller,
    definitions::Summary,
    login::{Admitted, Login},
    prepared::Statements,
    profile::Start,
    servers::Lease,
    settings::{SessionOptions, Settings},
    shared::Proxy,
    sql::{Analysis, Effects},
    wire::{END, HEADER_BYTES, IDLE, Peer, Report, Severity, WireError, back, put},
};

/// While the proxy drains, a session ends once it has been idle for this long outside a transaction.
const IDLE_WHILE_DRAINING: Duration = Duration::from_secs(1);
const LAST_WORDS_LIMIT: Duration = Duration::from_secs(5);

/// Why a session ends.
enum End {
    Hangup,
    ServerLost,
    Fatal(Report),
}

impl From<io::Error> for End {
    fn from(_: io::Error) -> Self {
        Self::Hangup
    }
}

/// Of the client's messages.
impl From<WireError> for End {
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
    /// As far as the client has been told.
    start: Rc<Start>,
    canceller: Rc<Canceller>,
    settings: Rc<Settings>,
    options: SessionOptions,
    told: Told,
    statements: Statements,
    refusals: Refusals,
    last_node: Option<SocketAddr>,

    held: Option<Lease>,
    /// What the last ReadyForQuery said.
    status: u8,
    /// The server has had messages since then.
    is_amid: bool,
    is_skipping: bool,
    bound: Option<Rc<Analysis>>,
    /// Empty between batches. It is here so that its memory is used again.
    owed: VecDeque<Owed>,
    /// Of the transaction so far.
    pending: Effects,
    replay: Replay,
    pin: Option<Pin>,
    while_pinned: Effects,
    presumed: Option<Box<Presumed>>,
    /// The definitions as they have been seen since before the first statement whose effects are not settled.
    code: Vec<Rc<Summary>>,
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.proxy.cancellers.remove(&self.canceller);
        self.proxy.metrics.pinned.sub(self.pin.is_some().into());
    }
}

impl<'a> Session<'a> {
    pub fn new(proxy: &'a Proxy, Admitted { client, login, start }: Admitted) -> Self {
        Self {
            proxy,
            client,
            login,
            start,
            canceller: proxy.cancellers.add(),
            settings: Rc::default(),
            options: SessionOptions::default(),
            told: Told::default(),
            statements: Statements::default(),
            refusals: Refusals::default(),
            last_node: None,
            held: None,
            status: IDLE,
            is_amid: false,
            is_skipping: false,
            bound: None,
            owed: VecDeque::new(),
            pending: Effects::default(),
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
        let Err(end) = self.converse().await;
        self.held = None;
        let report = match end {
            End::Hangup => return,
            End::ServerLost => Report::new("08006", "the proxy has lost its connection to the server")
                .hint("What was being committed may or may not have been."),
            End::Fatal(report) => report,
        };
        report.put(&mut self.client.output, Severity::Fatal);
        let last_words = async {
            if self.client.input.is_empty() { self.client.flush().await } else { self.client.hang_up().await }
        };
        let _ = Box::pin(timeout(LAST_WORDS_LIMIT, last_words)).await;
    }

    async fn converse(&mut self) -> Result<std::convert::Infallible, End> {
        self.greet();
        self.client.flush().await?;
        let mut batch = Batch::default();
        loop {
            if let Err(end) = self.read_batch(&mut batch).await {
                // So that its connection can serve others.
                if self.is_unconfirmed() {
                    self.confirm().await?;
                }
                return Err(end);
            }
            self.canceller.is_requested.set(false);
            if self.is_unconfirmed() {
                Box::pin(self.confirm_before(&batch)).await?;
            }
            if self.status == IDLE && !self.is_amid {
                self.follow_reload().await;
            }
            self.note_code(&batch).await;
            let is_ready = self.run(&batch).await?;
            let has_ended = self.status == IDLE && !self.is_amid;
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

    fn greet(&mut self) {
        self.adopt(Settings::default());
        for (name, value) in &self.start.greeting {
            let own = self.login.application_name.as_ref().filter(|_| name == b"application_name");
            self.told.hear(name, value);
            put(&mut self.client.output, back::PARAMETER_STATUS, &[name, END, own.unwrap_or(value), END]);
        }
        put(&mut self.client.output, back::KEY, &[&self.canceller.key]);
        put(&mut self.client.output, back::READY, &[&[IDLE]]);
    }

    /// Meanwhile a server that the session holds may send notifications, or end the session.
    async fn await_client(&mut self) -> Result<(), End> {
        if self.is_unconfirmed() && Box::pin(self.hear_client_or_confirm()).await? {
            return Ok(());
        }
        let may_end = self.status == IDLE && !self.is_amid;
        let shutdown = &self.proxy.shutdown;
        let drained = async {
            shutdown.cancelled().await;
            Box::pin(sleep(IDLE_WHILE_DRAINING)).await;
        };
        let unasked = async {
            match &mut self.held {
                Some(lease) => lease.connection.peer.receive(MAX_MESSAGE_BYTES).await,
                None => std::future::pending().await,
            }
        };
        let unasked = tokio::select! {
            biased;
            heard = self.client.fill() => return Ok(heard?),
            unasked = unasked => unasked.ok(),
            () = drained, if may_end => {
                return Err(End::Fatal(Report::new("57P01", "terminating connection because the proxy is shutting down")));
            }
        };
        let can_move =
            self.held.as_ref().is_some_and(|lease| lease.server().is_node()) && !self.replay.is_fixed;
        match unasked {
            Some(message) if message[0] != back::ERROR => {
                // Whoever is notified will want to read what it is about.
                self.proxy.positions.saw_primary(&mut self.login.floor);
                self.client.output.extend_from_slice(&message);
                return Ok(self.client.flush().await?);
            }
            Some(error) => match Report::of_server(&error[HEADER_BYTES..]) {
                report if can_move && report.sqlstate().starts_with("57P") => {}
                report => return Err(End::Fatal(report)),
            },
            None if can_move => {}
            None => return Err(End::ServerLost),
        }
        self.held = None;
        Ok(())
    }
}
