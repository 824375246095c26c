//! Sends one batch to one server, with the client's statements under the names that they have there.

use std::{collections::VecDeque, rc::Rc};

use tailrace_model::proxy::Reason;

use super::{
    SessionEnd,
    batch::{Batch, Message},
    reported::ReportedSettings,
};
use crate::{
    prepared::{self, Described, ServerName, Statement, Statements},
    servers::Lease,
    sql::{Analysis, Flags, MAX_DEPTH, Route, Step},
    wire::{CancelKey, END, Peer, Report, Request, front, put},
};

/// A name that no statement has, and a text that is no valid query.
pub(super) const UNUSED_NAME: &[u8] = b"refused by the proxy";

/// The reply that the server has yet to send for one message.
pub(super) struct PendingReply {
    pub reply: Reply,
    /// The message was the client's own.
    pub is_for_client: bool,
    /// The mark to which the session's statements are rolled back if the message fails.
    pub mark: usize,
    /// The message was sent in order to fail, and this is the error that the client gets.
    pub substitute_error: Option<Report>,
}

pub(super) enum Reply {
    Parsed(Option<ServerName>),
    Bound,
    Closed,
    /// The client gets ParseComplete instead.
    ClosedAsParsed,
    Description(Option<Described>),
    Executed,
    /// To a simple query or a function call.
    Answered,
    Synced,
}

/// What has come of a batch so far.
#[derive(Default)]
pub(super) struct Outcome {
    /// From ReadyForQuery, unless a message has been sent since.
    pub status: Option<u8>,
    /// The client must get a ReadyForQuery.
    pub is_ready: bool,
    /// After an error, the client's messages are dropped until its Sync.
    pub is_skipping: bool,
    pub has_failed: bool,
    /// Nothing has been sent to the client, and the batch should go elsewhere.
    pub retry: Option<Reason>,
    /// It should run again as it is, and not as a prepared lookup.
    pub is_lookup_stale: bool,
    /// The settings that a function has changed on a node.
    pub changed: Vec<String>,
    /// The SQLSTATE of the last error.
    pub sqlstate: Option<String>,
    pub has_snapshot: bool,
    pub is_lookup: bool,
    pub is_folded: bool,
    pub reads_clock: bool,
    /// Portals that were bound, less those that ran to their end.
    pub open_portals: isize,
    /// On a node, the statements that have begun, configured or ended a transaction.
    pub transaction_sql: Vec<u8>,
}

pub(super) struct Relay<'a> {
    pub client: &'a mut Peer,
    pub lease: &'a mut Lease,
    pub statements: &'a mut Statements,
    pub pending_replies: &'a mut VecDeque<PendingReply>,
    /// The analysis of the last Bind's statement.
    pub bound: &'a mut Option<Rc<Analysis>>,
    pub session: &'a CancelKey,
    pub reported: ReportedSettings,
    pub message_limit: usize,
    /// The answers are kept back, so that the batch can still go elsewhere.
    pub holds_replies: bool,
    /// The batch is a whole transaction on a node that checks it.
    pub may_look_up: bool,
    pub has_looked_up: bool,
    /// The node checks the batch, and the primary could answer it.
    pub may_move: bool,
    /// How many more statements must complete before the last one that a node might refuse is under way.
    pub before_last_read: usize,
    /// The node may refuse a statement after some of its rows.
    pub is_checked_late: bool,
    /// The transaction cannot leave its node, which lacks what its reads must see.
    pub is_behind: bool,
    pub outcome: Outcome,
    pub copy: CopyInState,
    /// Bytes of a row that are still to come.
    pub row_bytes_left: usize,
    pub parameter_types: Vec<u8>,
}

/// The progress of a `COPY FROM STDIN`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CopyInState {
    None,
    Running,
    Over,
}

impl Relay<'_> {
    /// Sends the batch, and returns once no reply is pending. `may_sync` says that the server is not in the middle of a
    /// pipeline.
    pub async fn run(&mut self, batch: &Batch, may_sync: bool) -> Result<(), SessionEnd> {
        if !self.outcome.is_skipping {
            for name in std::mem::take(&mut self.lease.connection.prepared.to_close) {
                self.close(&name);
            }
        }
        for message in &batch.messages {
            match message.request() {
                // A server ignores a Sync amid a COPY. The client sends another.
                Request::Sync if self.copy != CopyInState::None => {}
                Request::Sync => self.send(front::SYNC, &[], Reply::Synced, true),
                _ if self.outcome.is_skipping => {}
                request => self.pass(request, message).await?,
            }
        }
        // That frees the connection, so that where a statement is prepared does not decide where it runs.
        if batch.is_cut || may_sync && !batch.is_closed() && !batch.has_work() {
            self.send(front::SYNC, &[], Reply::Synced, false);
        }
        self.exchange().await?;
        if self.outcome.is_folded && self.has_looked_up {
            self.lease.connection.prepared.forget_lookups();
        }
        // SQL's own PREPARE may have taken the name of one that is gone.
        if batch.analyses().any(|analysis| analysis.effects.flags.any(Flags::OBJECTS)) {
            let is_ours =
                |name: &[u8]| name.starts_with(prepared::PREFIX) || self.statements.get(name).is_some();
            self.lease.connection.prepared.to_close.retain(|name| is_ours(name));
        }
        Ok(())
    }

    async fn pass(&mut self, request: Request<'_>, message: &Message) -> Result<(), SessionEnd> {
        if let Some(report) = message.analysis.as_deref().and_then(|analysis| self.refusal_of(analysis)) {
            self.fail(report, matches!(request, Request::Query { .. }));
            return Ok(());
        }
        message.analysis.iter().for_each(|analysis| self.expose(analysis));
        match request {
            Request::Query { sql } if self.look_up(sql, message) => self.statements.set(b"", None),
            Request::Query { .. } | Request::FunctionCall => {
                let mark = self.statements.mark();
                message.analysis.iter().for_each(|analysis| self.stand_in(analysis));
                self.forward(message, Reply::Answered, mark);
                if let (Request::Query { sql }, Some(analysis)) = (request, &message.analysis) {
                    self.note_transaction_sql(sql, analysis);
                    self.statements.set(b"", None);
                    self.lease.connection.prepared.forget_unnamed();
                }
            }
            Request::Parse { name, sql, types } => match self.statements.admit(name, sql, self.message_limit)
            {
                Ok(()) => {
                    // The last unnamed statement goes even if this one fails.
                    self.statements.set(name, None);
                    let reused = name.is_empty().then(|| self.reuse(sql, types, message)).flatten();
                    let statement = reused.unwrap_or_else(|| {
                        let analysis = message.analysis.clone().unwrap_or_default();
                        let statement = match name {
                            [] => Statement::unnamed(sql, types, analysis),
                            _ => Statement::named(sql, types, analysis, self.session),
                        };
                        self.prepare(&statement, statement.description.clone(), true);
                        Rc::new(statement)
                    });
                    self.statements.set(name, Some(statement));
                }
                // An error in the statement itself comes first.
                Err(report) => {
                    self.send(front::PARSE, &[UNUSED_NAME, END, sql, END, types], Reply::Parsed(None), false);
                    self.close(UNUSED_NAME);
                    self.fail(report, false);
                }
            },
            Request::Bind { portal, statement, rest } => {
                if let Some(statement) = self.ensure(statement).await? {
                    self.send(
                        front::BIND,
                        &[portal, END, name_of(&statement), END, rest],
                        Reply::Bound,
                        true,
                    );
                    self.note_transaction_sql(&statement.sql, &statement.analysis);
                    *self.bound = Some(statement.analysis.clone());
                }
            }
            Request::DescribeStatement(name) => {
                if let Some(statement) = self.ensure(name).await? {
                    self.send(
                        front::DESCRIBE,
                        &[b"S", name_of(&statement), END],
                        Reply::Description(None),
                        true,
                    );
                }
            }
            Request::Execute => {
                let (mark, barrier) = (self.statements.mark(), self.bound.take().filter(|it| it.is_barrier));
                barrier.iter().for_each(|analysis| self.stand_in(analysis));
                self.forward(message, Reply::Executed, mark);
                if barrier.is_some() {
                    Box::pin(self.exchange()).await?;
                }
            }
            // Other sessions may use it on this connection.
            Request::CloseStatement(name) => {
                self.send(front::CLOSE, &[b"S", UNUSED_NAME, END], Reply::Closed, true);
                self.statements.set(name, None);
            }
            Request::DescribePortal => {
                self.forward(message, Reply::Description(None), self.statements.mark())
            }
            Request::ClosePortal => self.forward(message, Reply::Closed, self.statements.mark()),
            Request::Sync | Request::Flush | Request::Copy | Request::Terminate => {}
        }
        Ok(())
    }

    fn note_transaction_sql(&mut self, sql: &[u8], analysis: &Analysis) {
        let controls_transaction =
            |step: &Step| matches!(step, Step::Begin { .. } | Step::Control | Step::End);
        if self.lease.server().is_node() && analysis.steps.iter().any(controls_transaction) {
            // It may end in a comment.
            self.outcome.transaction_sql.extend([sql, b"\n;"].concat());
        }
    }

    fn refusal_of(&self, analysis: &Analysis) -> Option<Report> {
        let needs_the_primary = analysis.effects.flags.any(Flags::OBJECTS | Flags::HIDDEN)
            || analysis.hint == Some(Route::Primary)
                && analysis.steps.iter().any(|step| step.may_be_refused());
        if analysis.is_too_deep {
            let message = format!("the statement's brackets nest more than {MAX_DEPTH} deep");
            Some(Report::new("54001", message).hint("Simplify it, or send it to the primary itself."))
        } else if self.lease.server().is_node() && needs_the_primary {
            let report =
                Report::new("0A000", "this statement needs the primary, and its transaction is on a node");
            Some(report.hint(tailrace_model::proxy::REFUSAL_HINT))
        } else if self.is_behind && analysis.steps.contains(&Step::Read) {
            let report =
                Report::new("0A000", "this transaction cannot leave its node, which is not recent enough");
            Some(report.hint(tailrace_model::proxy::REFUSAL_HINT))
        } else {
            None
        }
    }

    /// Returns the client's statement, after preparing it on the connection if need be. `None` means that the client
    /// gets an error instead.
    async fn ensure(&mut self, name: &[u8]) -> Result<Option<Rc<Statement>>, SessionEnd> {
        let Some(statement) = self.statements.get(name).cloned() else {
            self.fail(prepared::missing(name), false);
            return Ok(None);
        };
        let prepared = &mut self.lease.connection.prepared;
        let present = match &statement.server_name {
            Some(name) => prepared.named.get(name),
            None => prepared.unnamed.as_ref(),
        };
        if present.is_some_and(|present| statement.is_described_as(present)) {
            return Ok(Some(statement));
        }
        if statement.server_name.is_none() {
            self.prepare(&statement, statement.description.clone(), false);
            return Ok(Some(statement));
        }
        let anew = Described::default();
        self.prepare(&statement, anew.clone(), false);
        Box::pin(self.exchange()).await?;
        if !self.outcome.is_skipping && !statement.is_described_as(&anew) {
            self.fail(prepared::changed(), false);
            return Ok(None);
        }
        Ok(Some(statement).filter(|_| !self.outcome.is_skipping))
    }

    pub fn prepare(&mut self, statement: &Statement, description: Described, is_for_client: bool) {
        let parse = [name_of(statement), END, &statement.sql, END, statement.types()];
        let Some(name) = statement.server_name else {
            self.lease.connection.prepared.unnamed = Some(description);
            return self.send(front::PARSE, &parse, Reply::Parsed(None), is_for_client);
        };
        let evicted = self.lease.connection.prepared.add(name, description.clone());
        for name in evicted.iter().chain([&name]) {
            self.close(name);
        }
        self.send(front::PARSE, &parse, Reply::Parsed(Some(name)), is_for_client);
        self.send(front::DESCRIBE, &[b"S", &name, END], Reply::Description(Some(description)), false);
    }

    /// `DEALLOCATE` may name a statement that the server knows by another name. It gets an empty one to drop.
    fn stand_in(&mut self, analysis: &Analysis) {
        for name in analysis.deallocates.iter().map(String::as_bytes) {
            if self.statements.get(name).is_some() {
                self.close(name);
                self.send(front::PARSE, &[name, END, END, &[0, 0]], Reply::Parsed(None), false);
                self.lease.connection.prepared.to_close.push(name.into());
                self.statements.set(name, None);
            }
        }
    }

    /// `EXECUTE` may name a statement that the server knows by another name. It gets a copy for this batch.
    fn expose(&mut self, analysis: &Analysis) {
        for name in analysis.executes.iter().map(String::as_bytes) {
            let to_close = &mut self.lease.connection.prepared.to_close;
            if let Some(statement) = self.statements.get(name).cloned()
                && !to_close.iter().any(|it| **it == *name)
            {
                to_close.push(name.into());
                let parse = [name, END, &statement.sql, END, statement.types()];
                self.send(front::PARSE, &parse, Reply::Parsed(None), false);
            }
        }
    }

    /// Has the server fail at this point, so that its transaction is as the client will expect.
    fn fail(&mut self, report: Report, is_simple: bool) {
        if is_simple {
            self.send(front::QUERY, &[UNUSED_NAME, END], Reply::Answered, true);
            self.lease.connection.prepared.forget_unnamed();
        } else {
            self.send(front::DESCRIBE, &[b"S", UNUSED_NAME, END], Reply::Description(None), true);
        }
        self.pending_replies.back_mut().expect("one was just added").substitute_error = Some(report);
    }

    pub fn send(&mut self, tag: u8, parts: &[&[u8]], reply: Reply, is_for_client: bool) {
        put(&mut self.lease.connection.peer.output, tag, parts);
        self.expect_reply(reply, is_for_client, self.statements.mark());
    }

    /// Closes a statement on the server. The client does not get the reply.
    fn close(&mut self, statement: &[u8]) {
        self.send(front::CLOSE, &[b"S", statement, END], Reply::Closed, false);
    }

    fn forward(&mut self, message: &Message, reply: Reply, mark: usize) {
        self.lease.connection.peer.output.extend_from_slice(&message.bytes);
        self.expect_reply(reply, true, mark);
    }

    fn expect_reply(&mut self, reply: Reply, is_for_client: bool, mark: usize) {
        self.outcome.status = None;
        self.pending_replies.push_back(PendingReply { reply, is_for_client, mark, substitute_error: None });
    }
}

pub(super) fn name_of(statement: &Statement) -> &[u8] {
    statement.server_name.as_ref().map_or(&[], |name| name)
}
