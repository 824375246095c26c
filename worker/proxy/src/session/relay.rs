//! Sends one batch to one server, with the client's statements under the names that they have there.

use std::{collections::VecDeque, rc::Rc};

use tailrace_model::proxy::Reason;

use super::{
    End,
    batch::{Batch, Message},
    told::Told,
};
use crate::{
    prepared::{self, Described, ServerName, Statement, Statements},
    servers::Lease,
    sql::{Analysis, Flags, MAX_DEPTH, Route, Step},
    wire::{CancelKey, END, Peer, Report, Request, front, put},
};

/// No statement keeps this name, and no query this text.
pub(super) const NOTHING: &[u8] = b"refused by the proxy";

/// What the server owes for one message.
pub(super) struct Owed {
    pub reply: Reply,
    /// The message was the client's own.
    pub is_shown: bool,
    /// Where the session's statements stood before it.
    pub mark: usize,
    /// The message was sent in order to fail, and this is the error that the client gets.
    pub stands_for: Option<Report>,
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
    /// The client is owed a ReadyForQuery.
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
    /// Of the last error.
    pub sqlstate: Option<String>,
    pub has_snapshot: bool,
    pub is_lookup: bool,
    pub is_folded: bool,
    pub reads_clock: bool,
    /// Portals that were bound, less those that ran to their end.
    pub open_portals: isize,
    /// On a node, the texts that have begun, shaped or ended a transaction.
    pub shaping: Vec<u8>,
}

pub(super) struct Relay<'a> {
    pub client: &'a mut Peer,
    pub lease: &'a mut Lease,
    pub statements: &'a mut Statements,
    pub owed: &'a mut VecDeque<Owed>,
    /// Of the last Bind.
    pub bound: &'a mut Option<Rc<Analysis>>,
    pub session: &'a CancelKey,
    pub told: Told,
    pub message_limit: usize,
    /// The answers are kept back, so that the batch can still go elsewhere.
    pub is_holding: bool,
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
    pub passing: usize,
    pub parameter_types: Vec<u8>,
}

/// Of `COPY FROM STDIN`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CopyInState {
    None,
    Running,
    Over,
}

impl Relay<'_> {
    /// Returns once the server owes nothing. `may_sync` says that the server is not amid a series of messages.
    pub async fn run(&mut self, batch: &Batch, may_sync: bool) -> Result<(), End> {
        if !self.outcome.is_skipping {
            for name in std::mem::take(&mut self.lease.connection.prepared.strays) {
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
            self.lease.connection.prepared.strays.retain(|name| is_ours(name));
        }
        Ok(())
    }

    async fn pass(&mut self, request: Request<'_>, message: &Message) -> Result<(), End> {
        if let Some(report) = message.analysis.as_deref().and_then(|analysis| self.objection(analysis)) {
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
                    self.note_shaping(sql, analysis);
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
                    self.send(front::PARSE, &[NOTHING, END, sql, END, types], Reply::Parsed(None), false);
                    self.close(NOTHING);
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
                    self.note_shaping(&statement.sql, &statement.analysis);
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
                self.send(front::CLOSE, &[b"S", NOTHING, END], Reply::Closed, true);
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

    fn note_shaping(&mut self, sql: &[u8], analysis: &Analysis) {
        let shapes = |step: &Step| matches!(step, Step::Begin { .. } | Step::Control | Step::End);
        if self.lease.server().is_node() && analysis.steps.iter().any(shapes) {
            // It may end in a comment.
            self.outcome.shaping.extend([sql, b"\n;"].concat());
        }
    }

    fn objection(&self, analysis: &Analysis) -> Option<Report> {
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

    /// The client's statement, once the connection has it. `None` if the client gets an error instead.
    async fn ensure(&mut self, name: &[u8]) -> Result<Option<Rc<Statement>>, End> {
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

    pub fn prepare(&mut self, statement: &Statement, description: Described, is_shown: bool) {
        let parse = [name_of(statement), END, &statement.sql, END, statement.types()];
        let Some(name) = statement.server_name else {
            self.lease.connection.prepared.unnamed = Some(description);
            return self.send(front::PARSE, &parse, Reply::Parsed(None), is_shown);
        };
        let evicted = self.lease.connection.prepared.add(name, description.clone());
        for name in evicted.iter().chain([&name]) {
            self.close(name);
        }
        self.send(front::PARSE, &parse, Reply::Parsed(Some(name)), is_shown);
        self.send(front::DESCRIBE, &[b"S", &name, END], Reply::Description(Some(description)), false);
    }

    /// `DEALLOCATE` may name a statement that the server knows by another name. It gets an empty one to drop.
    fn stand_in(&mut self, analysis: &Analysis) {
        for name in analysis.deallocates.iter().map(String::as_bytes) {
            if self.statements.get(name).is_some() {
                self.close(name);
                self.send(front::PARSE, &[name, END, END, &[0, 0]], Reply::Parsed(None), false);
                self.lease.connection.prepared.strays.push(name.into());
                self.statements.set(name, None);
            }
        }
    }

    /// `EXECUTE` may name a statement that the server knows by another name. It gets a copy for this batch.
    fn expose(&mut self, analysis: &Analysis) {
        for name in analysis.executes.iter().map(String::as_bytes) {
            let strays = &mut self.lease.connection.prepared.strays;
            if let Some(statement) = self.statements.get(name).cloned()
                && !strays.iter().any(|it| **it == *name)
            {
                strays.push(name.into());
                let parse = [name, END, &statement.sql, END, statement.types()];
                self.send(front::PARSE, &parse, Reply::Parsed(None), false);
            }
        }
    }

    /// Has the server fail at this point, so that its transaction is as the client will expect.
    fn fail(&mut self, report: Report, is_simple: bool) {
        if is_simple {
            self.send(front::QUERY, &[NOTHING, END], Reply::Answered, true);
            self.lease.connection.prepared.forget_unnamed();
        } else {
            self.send(front::DESCRIBE, &[b"S", NOTHING, END], Reply::Description(None), true);
        }
        self.owed.back_mut().expect("one was just added").stands_for = Some(report);
    }

    pub fn send(&mut self, tag: u8, parts: &[&[u8]], reply: Reply, is_shown: bool) {
        put(&mut self.lease.connection.peer.output, tag, parts);
        self.owe(reply, is_shown, self.statements.mark());
    }

    /// Unseen by the client.
    fn close(&mut self, statement: &[u8]) {
        self.send(front::CLOSE, &[b"S", statement, END], Reply::Closed, false);
    }

    fn forward(&mut self, message: &Message, reply: Reply, mark: usize) {
        self.lease.connection.peer.output.extend_from_slice(&message.bytes);
        self.owe(reply, true, mark);
    }

    fn owe(&mut self, reply: Reply, is_shown: bool, mark: usize) {
        self.outcome.status = None;
        self.owed.push_back(Owed { reply, is_shown, mark, stands_for: None });
    }
}

pub(super) fn name_of(statement: &Statement) -> &[u8] {
    statement.server_name.as_ref().map_or(&[], |name| name)
}
