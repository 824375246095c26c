//! Tracks the WAL position that a node must have reached before it may answer a session.
//!
//! Why no read is stale. Whatever a session has written or seen on the primary is in the WAL by the time that the reply
//! arrives. The session then takes a *ticket*, which a later query fills with the end of the WAL. A node reports the
//! position of each version that it reads. A read runs only on a connection that is known to have reached both the
//! ticket and the positions that the session has read, and a node never goes back.
//!
//! For reads that must see all sessions' writes, the same is tracked for all sessions together. Other proxies' writes
//! are unknown, so while there may be other proxies, each read takes a ticket of its own.

use std::{
    cell::{Cell, OnceCell, RefCell},
    collections::VecDeque,
    rc::Rc,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, SystemTime},
};

use tailrace_client::{ConnectionInfo, PgError, SqlSession};
use tailrace_model::{Lsn, mirror::CATALOGS};
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout, timeout_at},
};
use tokio_postgres::Row;
use tracing::{info, warn};

use crate::{
    control::Control,
    peers::{PeerCheck, Peers},
    sql::{Effects, Flags},
};

/// How often the primary is asked while no read is waiting.
const INTERVAL: Duration = Duration::from_millis(100);
/// On a busy primary, someone's commit flushes the WAL within this time.
const FLUSH_WAIT: Duration = Duration::from_millis(2);
const WARN_AFTER: Duration = Duration::from_secs(10);
/// How long transactions wait for this proxy to become visible to the others.
const VISIBILITY_LIMIT: Duration = Duration::from_secs(5);

/// Where the next record will go, and how far the WAL is flushed.
const ENDS: &str =
    "SELECT (pg_current_wal_insert_lsn() - '0/0')::int8, (pg_current_wal_flush_lsn() - '0/0')::int8";
/// The same, with a check for other proxies. `$1` is this one's name.
const ENDS_AND_PEERS: &str = "
    SELECT (pg_current_wal_insert_lsn() - '0/0')::int8, (pg_current_wal_flush_lsn() - '0/0')::int8, pg_backend_pid(),
           EXISTS (SELECT FROM pg_stat_get_activity(NULL) a JOIN pg_database d ON d.oid = datid
                   WHERE application_name LIKE 'tailrace proxy %' AND application_name <> $1
                     AND datname = current_database()),
           pg_conf_load_time(), set_config('application_name', $1, false)";

type Ticket = Rc<OnceCell<Lsn>>;

/// The least position that covers what a session, or all sessions, have written or seen.
#[derive(Clone, Default)]
pub(crate) struct MinPosition {
    on_nodes: Lsn,
    on_primary: Option<Ticket>,
    /// For what other proxies' sessions may have written.
    of_peers: Option<Ticket>,
}

impl MinPosition {
    /// Returns the position, or `None` until its ticket is filled.
    fn position(&self) -> Option<Lsn> {
        self.on_primary.as_ref().map_or(Some(self.on_nodes), |ticket| Some(self.on_nodes.max(*ticket.get()?)))
    }

    /// Replaces the position with a ticket, which covers it since no node is ahead of the primary. Forgetting the
    /// nodes' positions lets a session go on after a failover.
    fn take(&mut self, ticket: &Ticket) {
        (self.on_nodes, self.on_primary) = (Lsn::default(), Some(ticket.clone()));
    }
}

pub(crate) struct Positions {
    control: Control,
    max_lag: Duration,
    /// The ticket that the next query will fill. That query has not been sent yet.
    next: RefCell<Ticket>,
    /// A full catalog scan must be requested before the next query.
    needs_full_scan: Cell<bool>,
    wanted: Notify,
    answered: Notify,
    flushed: Cell<Lsn>,
    awaited: Cell<Lsn>,
    flush_wanted: Notify,
    /// Where the primary was `maxLag` ago, if that is known.
    oldest_allowed: Cell<Option<Lsn>>,
    of_all: RefCell<MinPosition>,
    name: String,
    peers: Cell<Option<Peers>>,
    /// It covers what other proxies wrote before this one was alone.
    before_alone: Cell<Lsn>,
    /// Since when queries to the primary have failed.
    down_since: Cell<Option<Instant>>,
    loaded_at: Cell<Option<SystemTime>>,
    /// A node at this position has the primary's present configuration.
    after_reload: Cell<Lsn>,
}

impl Positions {
    pub fn new(source: ConnectionInfo, max_lag: Duration) -> Self {
        Self {
            control: Control::new(source),
            max_lag,
            next: RefCell::default(),
            needs_full_scan: Cell::default(),
            wanted: Notify::new(),
            answered: Notify::new(),
            flushed: Cell::default(),
            awaited: Cell::default(),
            flush_wanted: Notify::new(),
            oldest_allowed: Cell::default(),
            of_all: RefCell::default(),
            name: format!("tailrace proxy {:016x}", rand::random::<u64>()),
            peers: Cell::default(),
            before_alone: Cell::default(),
            down_since: Cell::default(),
            loaded_at: Cell::default(),
            after_reload: Cell::default(),
        }
    }

    /// Returns the position for a new session, which sees all that was committed before it began.
    pub fn min_position_from_now(&self) -> MinPosition {
        MinPosition { on_primary: Some(self.next.borrow().clone()), ..MinPosition::default() }
    }

    pub fn saw_primary(&self, min_position: &mut MinPosition) {
        for min_position in [min_position, &mut self.of_all.borrow_mut()] {
            min_position.take(&self.next.borrow());
        }
    }

    /// As [`Self::saw_primary`], after statements with these effects.
    pub fn ran_on_primary(&self, min_position: &mut MinPosition, effects: &Effects) {
        self.saw_primary(min_position);
        if changes_catalog_unannounced(effects) {
            self.needs_full_scan.set(true);
        }
    }

    pub fn saw_node(&self, min_position: &mut MinPosition, shown: Lsn) {
        for min_position in [min_position, &mut self.of_all.borrow_mut()] {
            min_position.on_nodes = min_position.on_nodes.max(shown);
        }
    }

    /// Returns the position for a read that begins now, and must see what any session of any proxy has written or seen.
    pub fn of_all(&self) -> MinPosition {
        let mut min_position = self.of_all.borrow().clone();
        match self.peers.get().is_some_and(|peers| peers.is_alone(Instant::now())) {
            true => min_position.on_nodes = min_position.on_nodes.max(self.before_alone.get()),
            false => min_position.of_peers = Some(self.next.borrow().clone()),
        }
        min_position
    }

    /// When the primary last read its configuration.
    pub fn loaded_at(&self) -> Option<SystemTime> {
        self.loaded_at.get()
    }

    /// Returns once other proxies must know of this one, so that their reads wait for what it commits.
    pub async fn await_being_known(&self) {
        let is_known = || self.peers.get().is_some_and(|peers| peers.is_known_to_all(Instant::now()));
        if is_known() {
            return;
        }
        let deadline = self.down_since.get().unwrap_or_else(Instant::now) + VISIBILITY_LIMIT;
        while !is_known() && Box::pin(timeout_at(deadline, self.answered.notified())).await.is_ok() {}
    }

    /// Returns the position that a node needs in order to answer, if that is known yet.
    pub fn known(&self, min_position: &MinPosition) -> Option<Lsn> {
        let position = min_position.position()?;
        let of_peers = match min_position.of_peers.as_deref().map(OnceCell::get) {
            Some(Some(&filled)) => filled,
            // No other proxy can begin to write while the primary is down.
            Some(None) if self.down_since.get().is_none() || self.peers.get()?.found_others() => return None,
            _ => Lsn::default(),
        };
        Some(position.max(of_peers).max(self.after_reload.get()).max(self.oldest_allowed.get()?))
    }

    /// As [`Self::known`], but waits until the deadline for the position to be known.
    pub async fn needed(&self, min_position: &MinPosition, deadline: Instant) -> Option<Lsn> {
        loop {
            if let Some(position) = self.known(min_position) {
                if position > self.flushed.get().max(self.awaited.get()) {
                    self.awaited.set(position);
                    self.flush_wanted.notify_one();
                }
                return Some(position);
            }
            self.wanted.notify_one();
            timeout_at(deadline, self.answered.notified()).await.ok()?;
        }
    }

    pub async fn follow(&self, ready: &AtomicBool) {
        tokio::join!(self.keep_asking(ready), self.keep_flushing());
    }

    async fn keep_asking(&self, ready: &AtomicBool) {
        let (mut unfilled, mut history) = (Vec::new(), VecDeque::new());
        let (mut answered_at, mut has_warned) = (Instant::now(), false);
        loop {
            unfilled.retain(|ticket| Rc::strong_count(ticket) > 1);
            unfilled.push(self.next.take());
            match self.ask().await {
                Ok((inserted, flushed)) => {
                    unfilled.drain(..).for_each(|ticket| _ = ticket.set(inserted));
                    answered_at = Instant::now();
                    self.down_since.set(None);
                    self.flushed.set(flushed);
                    self.oldest_allowed.set(Some(remember(&mut history, answered_at, flushed, self.max_lag)));
                    self.answered.notify_waiters();
                    ready.store(true, Relaxed);
                    if std::mem::take(&mut has_warned) {
                        info!("the proxy reaches the primary again");
                    }
                    let _ = timeout(INTERVAL, self.wanted.notified()).await;
                }
                Err(error) => {
                    // While the primary is down, the nodes have all that there is to be had.
                    self.oldest_allowed.set(error.is_transient().then(Lsn::default));
                    self.down_since.update(|since| since.or(Some(answered_at)));
                    self.answered.notify_waiters();
                    let is_worth_a_warning = !error.is_transient() || answered_at.elapsed() > WARN_AFTER;
                    if is_worth_a_warning && !std::mem::replace(&mut has_warned, true) {
                        warn!("the proxy cannot ask the primary for its position: {error}");
                    }
                    self.control.forget();
                    sleep(5 * INTERVAL).await;
                }
            }
        }
    }

    /// Returns the WAL's insert and flush positions. It also checks for other proxies, unless it has just done so.
    async fn ask(&self) -> Result<(Lsn, Lsn), PgError> {
        if self.needs_full_scan.take() {
            self.control
                .ask(SqlSession::request_full_scan)
                .await
                .inspect_err(|_| self.needs_full_scan.set(true))?;
        }
        let (asked_at, before) = (Instant::now(), self.peers.get());
        if before.is_some_and(|peers| asked_at < peers.checked_at() + INTERVAL) {
            return ends_of_wal(&self.control.ask_prepared(ENDS, &[]).await?);
        }
        let row = self.control.ask_prepared(ENDS_AND_PEERS, &[&self.name]).await?;
        let (ends, answered_at) = (ends_of_wal(&row)?, Instant::now());
        let check =
            PeerCheck { asked_at, answered_at, backend: row.try_get(2)?, found_others: row.try_get(3)? };
        if !before.is_some_and(|peers| peers.is_alone(answered_at)) {
            self.before_alone.set(ends.1);
        }
        self.peers.set(Some(Peers::after(before, check)));
        let loaded_at = row.try_get(4)?;
        if self.loaded_at.get().is_some_and(|known| known != loaded_at) {
            // A reload writes no WAL, so it needs a marker for nodes to be waited for.
            self.after_reload.set(self.control.ask(SqlSession::emit_marker).await?);
        }
        self.loaded_at.set(Some(loaded_at));
        Ok(ends)
    }

    /// Has the primary flush the WAL that reads wait for, since nodes get only flushed WAL. A quiet primary may leave
    /// the end unflushed for many seconds: after an asynchronous commit, in an open transaction, or when a read has
    /// pruned a page.
    async fn keep_flushing(&self) {
        loop {
            self.flush_wanted.notified().await;
            let awaited = self.awaited.get();
            sleep(FLUSH_WAIT).await;
            if self.flushed.get() >= awaited {
                continue;
            }
            let flush =
                async |session: &SqlSession| match ends_of_wal(&session.query_typed_one(ENDS, &[]).await?)? {
                    (_, flushed) if flushed >= awaited => Ok(flushed),
                    _ => session.emit_marker().await,
                };
            match self.control.ask(flush).await {
                Ok(flushed) => self.flushed.set(flushed.max(self.flushed.get())),
                Err(_) => self.awaited.set(Lsn::default()),
            }
        }
    }
}

/// Whether these effects may include a command on roles or a direct edit of a catalog. Those put nothing in the stream,
/// so a position alone does not cover them.
fn changes_catalog_unannounced(effects: &Effects) -> bool {
    let has_any = |words: &[&str]| words.iter().any(|&word| effects.names.contains(word));
    let is_catalog = |name: &String| name.starts_with("pg_") && CATALOGS.iter().any(|it| it.name == name);
    (effects.flags.any(Flags::OBJECTS)
        && has_any(&["database", "grant", "group", "reassign", "revoke", "role", "user"]))
        || (effects.names.iter().any(is_catalog) && has_any(&["delete", "insert", "update"]))
}

fn ends_of_wal(row: &Row) -> Result<(Lsn, Lsn), PgError> {
    let end = |column: usize| row.try_get::<_, i64>(column).map(|end| Lsn(end.cast_unsigned()));
    Ok((end(0)?, end(1)?))
}

/// Returns the newest position that is at least `max_lag` old, or else the oldest.
fn remember(history: &mut VecDeque<(Instant, Lsn)>, now: Instant, flushed: Lsn, max_lag: Duration) -> Lsn {
    // A primary that has failed over may be further back.
    while history.pop_back_if(|(_, lsn)| *lsn > flushed).is_some() {}
    if history.back().is_none_or(|&(at, _)| now - at >= INTERVAL / 2) {
        history.push_back((now, flushed));
    }
    while history.get(1).is_some_and(|&(at, _)| now - at >= max_lag) {
        history.pop_front();
    }
    history.front().map_or(flushed, |&(_, lsn)| lsn)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_allowed_position_is_that_of_max_lag_ago() {
        let (start, mut history) = (Instant::now(), VecDeque::new());
        let mut at = |second, lsn| {
            remember(&mut history, start + Duration::from_secs(second), Lsn(lsn), Duration::from_secs(5)).0
        };
        assert_eq!([at(0, 10), at(2, 20), at(6, 30), at(7, 40), at(60, 50)], [10, 10, 10, 20, 40]);
        assert_eq!(at(61, 35), 35);
    }
}
