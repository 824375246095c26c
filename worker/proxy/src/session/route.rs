//! Chooses the server for a batch.
//!
//! Why a read-only transaction can move. Until it has a lasting snapshot, a cursor or an error, or has returned
//! `now()`, its only state comes from statements such as `BEGIN` and `SET LOCAL`. Those are kept, and run again on the
//! next server.

use std::{net::SocketAddr, rc::Rc, time::Duration};

use tailrace_model::{
    Lsn,
    proxy::{Consistency, Reason},
};
use tokio::time::Instant;

use super::{Session, batch::Batch, relay::Outcome};
use crate::{
    servers::{Failure, Lease, LeaseRequest, ReadRequirements},
    sql::{Analysis, Route, Step},
    wire::{FAILED, IDLE, Report},
};

const MAX_REPLAY_BYTES: usize = 64 << 10;
/// How long a session keeps a statement from the nodes after one has refused it, and for how many it does so.
const REFUSAL_MEMORY: Duration = Duration::from_secs(5);
const MAX_REFUSALS: usize = 64;
/// How long a transaction that cannot move waits for its node at least.
const FIXED_WAIT: Duration = Duration::from_secs(5);
/// How long one that can move waits at most. Its own locks may be what holds the node back.
const MOVABLE_WAIT: Duration = Duration::from_millis(250);
/// How long a statement waits that only a node can answer.
const LONG_WAIT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RouteDecision {
    /// On a node, if the node's check of the statements passes.
    Node,
    /// On a node, without that check.
    ForcedNode,
    Primary(Reason),
}

/// The state of a transaction on a node, with what is needed to begin it again elsewhere.
#[derive(Default)]
pub(super) struct Replay {
    script: Vec<u8>,
    pub is_fixed: bool,
    has_snapshot: bool,
    has_read: bool,
    /// Its node lacks what the current batch must see.
    pub is_behind: bool,
}

/// The statements that nodes have refused lately.
#[derive(Default)]
pub(super) struct Refusals(Vec<(Rc<Analysis>, Reason, Instant)>);

impl Refusals {
    pub fn note(&mut self, batch: &Batch, reason: Reason) {
        let mut analyses = batch.run();
        // These depend on more than the statement's shape, or may soon pass.
        let lasts = ![Reason::Setting, Reason::Table, Reason::Refused, Reason::NodeError].contains(&reason);
        if let (Some(only), None, true) = (analyses.next(), analyses.next(), lasts) {
            self.0.retain(|(_, _, at)| at.elapsed() < REFUSAL_MEMORY);
            if self.0.len() < MAX_REFUSALS {
                self.0.push((only.clone(), reason, Instant::now()));
            }
        }
    }

    fn of(&self, analysis: &Rc<Analysis>) -> Option<Reason> {
        let found =
            self.0.iter().find(|(known, _, at)| Rc::ptr_eq(known, analysis) && at.elapsed() < REFUSAL_MEMORY);
        found.map(|&(_, reason, _)| reason)
    }
}

impl Session<'_> {
    pub(super) fn choose_route(&self, batch: &Batch) -> RouteDecision {
        let mut hint = None;
        for analysis in batch.analyses() {
            hint = if hint == Some(Route::Primary) { hint } else { analysis.hint.or(hint) };
        }
        let route = hint.or(self.options.route);
        let is_forced = route == Some(Route::Node);
        let mut in_transaction = self.status != IDLE;
        for analysis in batch.analyses() {
            // Only the primary knows what a new variable goes back to.
            if !self.knows(&analysis.effects.variables) && analysis.steps.contains(&Step::Control) {
                return RouteDecision::Primary(Reason::Setting);
            }
            for step in &analysis.steps {
                let obstacle = match *step {
                    Step::Primary(reason) => Some(reason),
                    Step::Begin { read_only } => {
                        in_transaction = true;
                        (!read_only.unwrap_or(self.reported.is_read_only || is_forced))
                            .then_some(Reason::Transaction)
                    }
                    Step::Show => (!in_transaction && !is_forced).then_some(Reason::ServerState),
                    Step::Cursor => (!in_transaction).then_some(Reason::SessionState),
                    Step::Read => (self.refusals.of(analysis))
                        .filter(|&reason| !is_forced && (in_transaction || reason != Reason::Transaction)),
                    Step::End | Step::Control | Step::Neutral => None,
                };
                if let Some(reason) = obstacle {
                    return RouteDecision::Primary(reason);
                }
            }
        }
        match route {
            Some(Route::Primary) => RouteDecision::Primary(Reason::Override),
            _ if !batch.is_closed() && batch.has_work() && !in_transaction => {
                RouteDecision::Primary(Reason::Pipeline)
            }
            Some(Route::Node) => RouteDecision::ForcedNode,
            None => RouteDecision::Node,
        }
    }

    /// Why the batch runs on the connection that the session holds, if it does.
    pub(super) fn reason_to_stay(&self, decision: RouteDecision) -> Option<Reason> {
        let lease = self.held.as_ref()?;
        if !lease.server().is_node() {
            return Some(match decision {
                RouteDecision::Primary(reason) => reason,
                _ if self.pin.is_some() => Reason::SessionState,
                _ => Reason::Transaction,
            });
        }
        let may_stay = match decision {
            RouteDecision::Node => true,
            RouteDecision::ForcedNode => !lease.connection.is_checked,
            RouteDecision::Primary(_) => false,
        };
        let reason = if lease.connection.is_checked { Reason::Read } else { Reason::Override };
        (self.replay.is_fixed || may_stay && !self.replay.is_behind).then_some(reason)
    }

    /// Returns whether the node of an open transaction has what the batch must see. It may wait for that.
    pub(super) async fn catch_up(&mut self, batch: &Batch) -> Result<bool, Report> {
        let Replay { is_fixed, has_snapshot, has_read, .. } = self.replay;
        let reads = batch.steps().any(|step| matches!(step, Step::Read | Step::Cursor));
        if !reads || has_snapshot || self.status == FAILED {
            return Ok(true);
        }
        let max_wait = self.proxy.settings.max_wait.0.max(if is_fixed { FIXED_WAIT } else { Duration::ZERO });
        let deadline = Instant::now() + max_wait;
        let needed = self.needed(deadline).await;
        let (Some(needed), Some(lease)) = (needed, &mut self.held) else { return Ok(false) };
        // Before its first read it waits outside the transaction, which might take its one snapshot by waiting.
        if (is_fixed || has_read) && !self.is_skipping && lease.connection.position.get() < needed {
            let left = deadline.saturating_duration_since(Instant::now());
            match lease.connection.reach(needed, if is_fixed { left } else { left.min(MOVABLE_WAIT) }).await {
                Ok(_) => {}
                Err(Failure::Broken(why)) if is_fixed => {
                    return Err(Report::new(
                        "08006",
                        format!("the proxy has lost the transaction's node: {why}"),
                    ));
                }
                Err(Failure::Broken(_)) => {
                    lease.server().note_failure();
                    self.held = None;
                    return Ok(false);
                }
                Err(_) => return Ok(false),
            }
        }
        Ok(lease.connection.position.get() >= needed)
    }

    /// What a node must have in order to answer a read that begins now, if that is known by the deadline.
    pub(super) async fn needed(&self, deadline: Instant) -> Option<Lsn> {
        let positions = &self.proxy.positions;
        let of_all = self.sees_all().then(|| positions.of_all());
        let own = positions.needed(&self.login.min_position, deadline).await?;
        match of_all {
            Some(min_position) => Some(own.max(positions.needed(&min_position, deadline).await?)),
            None => Some(own),
        }
    }

    fn sees_all(&self) -> bool {
        self.options.consistency.unwrap_or(self.proxy.settings.consistency) == Consistency::All
    }

    /// Leases a connection with the session's settings, outside any transaction.
    pub(super) async fn find(
        &self,
        decision: RouteDecision,
        batch: &Batch,
        failed: &[SocketAddr],
    ) -> Result<(Lease, Reason), Report> {
        let request = LeaseRequest {
            profile: &self.login.profile,
            is_checked: decision == RouteDecision::Node,
            settings: &self.settings,
            owner: &self.canceller,
        };
        let reason = match decision {
            RouteDecision::Primary(reason) => reason,
            _ => match self.find_node(&request, batch, failed).await {
                Ok(lease) => {
                    return Ok((lease, if request.is_checked { Reason::Read } else { Reason::Override }));
                }
                Err(Reason::NoNode) if !failed.is_empty() => Reason::NodeError,
                Err(reason) => reason,
            },
        };
        Ok((
            self.proxy
                .primary
                .lease(&LeaseRequest { is_checked: false, ..request }, self.proxy.settings.pool_timeout.0)
                .await?,
            reason,
        ))
    }

    async fn find_node(
        &self,
        request: &LeaseRequest<'_>,
        batch: &Batch,
        failed: &[SocketAddr],
    ) -> Result<Lease, Reason> {
        let nodes = &self.proxy.nodes;
        if nodes.is_empty() {
            return Err(Reason::NoNode);
        }
        let must_use_node = batch.analyses().any(|analysis| analysis.needs_a_node);
        let deadline =
            Instant::now() + if must_use_node { LONG_WAIT } else { self.proxy.settings.max_wait.0 };
        let position = self.needed(deadline).await.ok_or(Reason::Lag)?;
        nodes
            .lease(
                request,
                &ReadRequirements { position, deadline, must_use_node, preferred: self.last_node, failed },
            )
            .await
    }

    /// Gives up a node's connection. For the client, the transaction stays open.
    pub(super) async fn leave(&mut self, status: Option<u8>) {
        let Some(mut lease) = self.held.take() else { return };
        // A rollback leaves a custom variable behind.
        let is_clean = self.transaction_effects.variables.is_empty() && lease.connection.is_checked;
        if is_clean
            && (status == Some(IDLE) || status.is_some() && lease.connection.ask("ROLLBACK").await.is_ok())
        {
            lease.release();
        }
    }

    /// Begins the client's transaction again on a new connection.
    pub(super) async fn resume(&self, lease: &mut Lease) -> Result<(), Report> {
        lease.connection.run(&self.replay.script, Duration::ZERO).await?;
        Ok(())
    }

    /// Records a batch that has left a transaction open on a node.
    pub(super) fn keep_for_replay(&mut self, batch: &Batch, outcome: &Outcome) {
        let has_cursor = batch.run().any(|analysis| analysis.steps.contains(&Step::Cursor));
        let is_mid_pipeline =
            outcome.status.is_none_or(|status| status == FAILED) || outcome.open_portals != 0;
        self.replay.has_read |= batch.steps().any(|step| step == Step::Read);
        self.replay.is_fixed |= outcome.reads_clock;
        self.replay.has_snapshot |= outcome.has_snapshot;
        self.replay.is_fixed |= outcome.has_snapshot
            || !outcome.changed.is_empty()
            || outcome.has_failed
            || has_cursor
            || is_mid_pipeline;
        self.replay.is_fixed |= self.replay.script.len() + outcome.transaction_sql.len() > MAX_REPLAY_BYTES;
        if !self.replay.is_fixed {
            self.replay.script.extend(&outcome.transaction_sql);
        }
    }
}
