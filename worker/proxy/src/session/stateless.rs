//! Transactions that reach no code which makes state, so that the server need not be asked for the session's state.
//!
//! Why no state is lost. They are judged by the definitions as last known, which may be out of date. So the session
//! keeps its connection, where any state would be, until those are known to have held since before the first of them.
//! If they have not, the server is asked after all. Meanwhile the session may go on there, so one check serves many.

use std::{future::pending, time::Duration};

use tokio::time::{Instant, timeout};

use super::{Session, SessionEnd, batch::Batch, route::RouteDecision};
use crate::{
    sql::{Effects, Flags},
    wire::IDLE,
};

/// How long the check waits for the client's next statement.
const PAUSE: Duration = Duration::from_millis(1);
/// How long a busy client can delay the check. A definition must be read before it is dropped, for the variables that
/// it sets.
const MAX_DELAY: Duration = Duration::from_millis(5);

/// Transactions that have made no state if the first of the session's `code` has held.
pub(super) struct PresumedStateless {
    effects: Effects,
    first_ended: Instant,
    last_ended: Instant,
}

impl Session<'_> {
    /// Notes a transaction that has ended. If it may have made state, returns its effects and those noted before.
    pub(super) fn presume_stateless(&mut self, mut effects: Effects) -> Result<(), Effects> {
        let (earlier, now) = (self.presumed.take(), Instant::now());
        let is_stateless = self.pin.is_none()
            && self.held.as_ref().is_some_and(|lease| !lease.server().is_node())
            && (effects.flags.any(Flags::DATA) || earlier.is_some())
            && !effects.flags.any(Flags::STATE)
            && self.code.first().is_some_and(|code| code.is_stateless(&effects.names));
        let first_ended = earlier.as_ref().map_or(now, |it| it.first_ended);
        earlier.inspect(|it| effects.add(&it.effects));
        if !is_stateless {
            return Err(effects);
        }
        self.presumed = Some(Box::new(PresumedStateless { effects, first_ended, last_ended: now }));
        Ok(())
    }

    pub(super) fn may_postpone(&self) -> bool {
        self.presumed.as_ref().is_some_and(|it| it.last_ended - it.first_ended < MAX_DELAY)
            && self
                .held
                .as_ref()
                .is_some_and(|lease| !lease.connection.must_close && lease.server().has_room())
    }

    /// Whether the session holds its connection only for [`Self::confirm`].
    pub(super) fn is_unconfirmed(&self) -> bool {
        self.presumed.is_some() && self.status == IDLE && !self.is_mid_pipeline
    }

    /// Waits briefly for the client, and returns whether it has sent more. If not, it confirms the transactions so far.
    pub(super) async fn await_client_or_confirm(&mut self) -> Result<bool, SessionEnd> {
        if let Ok(received) = timeout(PAUSE, self.client.fill()).await {
            return Ok(received.map(|()| true)?);
        }
        self.confirm().await?;
        self.client.flush().await?;
        Ok(false)
    }

    /// Confirms the transactions so far, if the batch could run on a node.
    pub(super) async fn confirm_before(&mut self, batch: &Batch) -> Result<(), SessionEnd> {
        let Some(presumed) =
            self.presumed.as_ref().filter(|_| !matches!(self.choose_route(batch), RouteDecision::Primary(_)))
        else {
            return Ok(());
        };
        // A read needs the primary's position too, so both questions travel at once.
        let position = async {
            self.needed(Instant::now() + self.proxy.settings.max_wait.0).await;
            pending::<()>().await
        };
        tokio::select! {
            biased;
            () = position => {}
            _ = self.proxy.definitions.since(&self.proxy.catalog, presumed.last_ended) => {}
        }
        self.confirm().await
    }

    /// Checks the definitions, and releases the connection unless state turns up that pins the session.
    pub(super) async fn confirm(&mut self) -> Result<(), SessionEnd> {
        let Some(presumed) = self.presumed.take() else { return Ok(()) };
        let current = Box::pin(self.proxy.definitions.since(&self.proxy.catalog, presumed.last_ended)).await;
        let has_held = (self.code.first().zip(current.ok())).is_some_and(|(code, current)| {
            code.has_held_until(&current) && current.is_stateless(&presumed.effects.names)
        });
        if !has_held {
            return Box::pin(self.settle(presumed.effects)).await;
        }
        self.code.clear();
        if let Some(lease) = self.held.take() {
            lease.release();
        }
        Ok(())
    }
}
