//! Runs a batch: on the server that suits it, and then on another if a node cannot answer.
//!
//! Why nothing is done twice. A batch is sent again only after it went to a node, which cannot write, and only while the
//! client has had none of its answers. What goes to the primary goes once: if that connection is lost, so is the client's.

use std::net::SocketAddr;

use tailrace_model::proxy::Reason;

use super::{
    Session, SessionEnd,
    batch::Batch,
    relay::{CopyInState, Outcome, Relay},
    route::RouteDecision,
};
use crate::{
    sql::{Flags, Step},
    wire::{IDLE, IN_TRANSACTION, Report, Request, Severity},
};

/// After this many nodes have failed on a read, the read may be why.
const MAX_FAILED_NODES: usize = 2;

impl Session<'_> {
    /// Runs a batch, and returns whether the client must get a ReadyForQuery.
    pub(super) async fn run(&mut self, batch: &Batch) -> Result<bool, SessionEnd> {
        if self.held.is_none() && batch.messages[0].request() == Request::Sync {
            self.is_skipping = false;
            return Ok(true);
        }
        let (mut decision, mut failed) = (self.choose_route(batch), Vec::new());
        let (mut may_look_up, mut nodes_error) = (true, None);
        loop {
            let reason = match self.place(decision, batch, &failed).await {
                Ok(reason) => reason,
                // A session whose login no longer holds, as after a change of its password, should log in again.
                Err(report) if self.status == IDLE && !report.sqlstate().starts_with("28") => {
                    self.refuse(batch, &report);
                    return Ok(!self.is_skipping);
                }
                Err(report) => return Err(SessionEnd::Fatal(report)),
            };
            self.await_being_known().await;
            match self.relay(batch, may_look_up).await? {
                Ok(outcome) => {
                    self.await_being_known().await;
                    let is_own_fault = reason == Reason::NodeError
                        && nodes_error.is_some()
                        && nodes_error == outcome.sqlstate;
                    let reason = if is_own_fault { Reason::Error } else { reason };
                    self.conclude(batch, &outcome, reason);
                    return Ok(outcome.is_ready);
                }
                Err(Retry::AsWritten) => {
                    batch.analyses().for_each(|analysis| analysis.is_lookup.set(false));
                    may_look_up = false;
                }
                Err(Retry::Refused(reason, sqlstate)) => {
                    nodes_error = sqlstate;
                    self.refusals.note(batch, reason);
                    decision = RouteDecision::Primary(reason);
                }
                Err(Retry::Lost(node)) => {
                    self.proxy.metrics.retries.inc();
                    failed.extend(node);
                    if failed.len() >= MAX_FAILED_NODES {
                        decision = RouteDecision::Primary(Reason::NodeError);
                    }
                }
            }
        }
    }

    async fn await_being_known(&self) {
        if self.held.as_ref().is_some_and(|lease| !lease.server().is_node()) {
            self.proxy.positions.await_being_known().await;
        }
    }

    /// Gets the session a connection on which the batch can run, and returns why it runs there.
    async fn place(
        &mut self,
        decision: RouteDecision,
        batch: &Batch,
        failed: &[SocketAddr],
    ) -> Result<Reason, Report> {
        if self.held.as_ref().is_some_and(|lease| lease.server().is_node()) {
            self.replay.is_behind = !Box::pin(self.catch_up(batch)).await?;
        }
        if let Some(reason) = self.reason_to_stay(decision) {
            return Ok(reason);
        }
        if self.held.is_some() {
            Box::pin(self.leave(Some(self.status))).await;
        }
        let cancelled = async {
            while !self.canceller.is_requested.get() {
                self.canceller.requested.notified().await;
            }
        };
        // A transaction that is between two servers has none that could fail it.
        let found = tokio::select! {
            biased;
            found = self.find(decision, batch, failed) => Some(found?),
            () = cancelled, if self.status == IDLE => None,
        };
        let found = found.filter(|_| self.status != IDLE || !self.canceller.is_requested.get());
        let (mut lease, mut reason) =
            found.ok_or_else(|| Report::new("57014", "canceling statement due to user request"))?;
        if self.status != IDLE {
            let mut resumed = Box::pin(self.resume(&mut lease)).await;
            if resumed.is_err() && lease.server().is_node() {
                (lease, reason) =
                    Box::pin(self.find(RouteDecision::Primary(Reason::NodeError), batch, failed)).await?;
                resumed = Box::pin(self.resume(&mut lease)).await;
            }
            resumed?;
        }
        self.held = Some(lease);
        Ok(reason)
    }

    /// Fails a batch that has reached no server, outside a transaction.
    fn refuse(&mut self, batch: &Batch, report: &Report) {
        report.put(&mut self.client.output, Severity::Error);
        self.is_skipping = !batch.is_whole();
    }

    async fn relay(
        &mut self,
        batch: &Batch,
        may_look_up: bool,
    ) -> Result<Result<Outcome, Retry>, SessionEnd> {
        let message_limit = self.message_limit();
        let Some(lease) = &mut self.held else { return Err(SessionEnd::ServerLost) };
        let server = lease.server().clone();
        self.canceller.target.replace(Some((server.source.clone(), lease.connection.key)));
        let is_whole = self.status == IDLE && batch.is_whole() && batch.has_work();
        let mut relay = Relay {
            may_look_up: may_look_up
                && is_whole
                && lease.connection.is_checked
                && batch.analyses().all(|it| it.steps == [Step::Read]),
            has_looked_up: false,
            may_move: lease.connection.is_checked && !batch.analyses().any(|it| it.needs_a_node),
            before_last_read: batch
                .steps()
                .enumerate()
                .filter(|(_, step)| step.may_be_refused())
                .last()
                .map_or(0, |it| it.0),
            is_checked_late: batch.run().any(|it| it.is_checked_late.get()),
            is_behind: self.replay.is_fixed && self.replay.is_behind,
            client: &mut self.client,
            lease,
            statements: &mut self.statements,
            pending_replies: &mut self.pending_replies,
            bound: &mut self.bound,
            session: &self.canceller.key,
            reported: self.reported,
            message_limit,
            holds_replies: server.is_node() && !self.replay.is_fixed,
            outcome: Outcome { is_skipping: self.is_skipping, ..Outcome::default() },
            copy: CopyInState::None,
            row_bytes_left: 0,
            parameter_types: Vec::new(),
        };
        let ran = relay.run(batch, !self.is_mid_pipeline).await;
        let Relay { reported, holds_replies, row_bytes_left, mut outcome, lease, may_move, .. } = relay;
        self.canceller.target.take();
        lease.connection.must_close |= self.canceller.is_requested.get();
        if outcome.is_folded {
            batch.analyses().for_each(|analysis| analysis.is_checked_late.set(true));
        }
        if outcome.reads_clock {
            batch.analyses().for_each(|analysis| analysis.reads_clock.set(true));
        }
        // `now()` would change if the transaction moved later, so it moves before the client has seen that.
        outcome.reads_clock = may_move && batch.run().any(|analysis| analysis.reads_clock.get());
        if outcome.reads_clock
            && holds_replies
            && !outcome.has_snapshot
            && outcome.status == Some(IN_TRANSACTION)
        {
            outcome.retry.get_or_insert(Reason::Transaction);
        }
        let is_done = outcome.retry.is_none() && !outcome.is_lookup_stale;
        lease.connection.must_close |= !is_done && !outcome.changed.is_empty();
        let again = match (ran, outcome.retry) {
            (Ok(()), None) if !is_done => {
                Box::pin(self.leave(outcome.status)).await;
                Retry::AsWritten
            }
            (Ok(()), None) => {
                self.reported = reported;
                self.statements.keep();
                return Ok(Ok(outcome));
            }
            (Ok(()), Some(reason)) => {
                lease.connection.must_close |=
                    batch.run().any(|analysis| !analysis.effects.variables.is_empty());
                Box::pin(self.leave(outcome.status)).await;
                Retry::Refused(reason, outcome.sqlstate)
            }
            (Err(SessionEnd::ServerLost), _) if holds_replies => {
                server.note_failure();
                self.held = None;
                Retry::Lost(server.address)
            }
            // No error can be sent in the middle of a row.
            (Err(_), _) if row_bytes_left > 0 => return Err(SessionEnd::Hangup),
            (Err(end), _) => return Err(end),
        };
        self.client.output.clear();
        self.pending_replies.clear();
        self.statements.undo_since(0);
        Ok(Err(again))
    }

    /// Records a batch's effects and positions. This comes before the client learns that its statements are done.
    fn conclude(&mut self, batch: &Batch, outcome: &Outcome, reason: Reason) {
        let Some(lease) = &self.held else { return };
        let (server, is_checked, shown) =
            (lease.server().clone(), lease.connection.is_checked, lease.connection.shown);
        for analysis in batch.run() {
            match is_checked {
                true => self.transaction_effects.add_results(&analysis.effects),
                false => self.transaction_effects.add(&analysis.effects),
            }
        }
        for name in &outcome.changed {
            self.transaction_effects.raise(Flags::SETTINGS);
            self.transaction_effects.sets(name);
        }
        // SQL's EXECUTE may have run a statement of the protocol.
        let executed = batch.run().flat_map(|analysis| &analysis.executes);
        for statement in executed.filter_map(|name| self.statements.get(name.as_bytes())) {
            self.transaction_effects.add(&statement.analysis.effects);
        }
        (self.status, self.is_mid_pipeline) =
            (outcome.status.unwrap_or(self.status), outcome.status.is_none());
        self.is_skipping = outcome.is_skipping;
        if server.is_node() {
            self.last_node = server.address;
            self.proxy.positions.saw_node(&mut self.login.min_position, shown);
            if self.status != IDLE || self.is_mid_pipeline {
                self.keep_for_replay(batch, outcome);
            }
        } else if self.transaction_effects.flags.any(Flags::DATA) {
            self.proxy.positions.ran_on_primary(&mut self.login.min_position, &self.transaction_effects);
        }
        let statements = batch.run().count();
        if outcome.is_lookup && statements == 1 {
            batch
                .run()
                .for_each(|analysis| analysis.is_lookup.set(analysis.keys.is_some() && !outcome.is_folded));
        }
        self.proxy.metrics.count(server.route(), reason, statements as u64);
        if self.options.explains && statements > 0 {
            let place =
                server.address.map_or("the primary".into(), |address| format!("the node at {address}"));
            let words = format!("ran on {place} ({}): {}", reason.name(), reason.meaning());
            Report::new("00000", words).put(&mut self.client.output, Severity::Notice);
        }
    }
}

/// Why a batch that went to a node runs again.
enum Retry {
    /// The node refused it, with this SQLSTATE.
    Refused(Reason, Option<String>),
    /// A prepared lookup could not stand in for it.
    AsWritten,
    Lost(Option<SocketAddr>),
}
