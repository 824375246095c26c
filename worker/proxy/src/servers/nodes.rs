//! Which nodes there are, and which of them gets a read.

use std::{
    cell::{Cell, RefCell},
    net::SocketAddr,
    rc::Rc,
    time::Duration,
};

use tailrace_model::{Lsn, proxy::Reason};
use tailrace_proto::{Client, ListNodesRequest};
use tokio::{
    task::spawn_local,
    time::{Instant, sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::{debug, info, warn};

use super::{Failure, Lease, LeaseRequest, Server};

const LIST_INTERVAL: Duration = Duration::from_millis(100);
const LIST_LIMIT: Duration = Duration::from_secs(5);
const WARN_AFTER: Duration = Duration::from_secs(10);
/// A node that has died is off the list before then.
const WARN_AT_FAILURES: u32 = 20;
/// How long a node is skipped after it failed, and after it was found to be behind.
const SKIP_AFTER_FAILURE: Duration = Duration::from_millis(500);
const SKIP_WHILE_BEHIND: Duration = Duration::from_millis(100);
/// The longest that a read waits for a connection to a node, when the primary could answer it.
const POOL_WAIT: Duration = Duration::from_millis(250);
/// How long a node that is no longer ready has to finish its reads.
const LAST_READS_LIMIT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Health {
    is_unlisted: Cell<bool>,
    given_up: CancellationToken,
    failed_at: Cell<Option<Instant>>,
    /// How often it has failed since it last gave a connection.
    failures: Cell<u32>,
    /// A position that it did not reach in time, and when it was last asked. Until it has that, no read waits for it.
    behind: Cell<Option<(Lsn, Instant)>>,
    /// Only a guide to choosing: what counts is the position that a connection has.
    last_seen: Cell<Lsn>,
    /// A read has waited in vain for one of its connections. Until one is free, no other waits.
    is_full: Cell<bool>,
}

impl Health {
    pub(super) fn is_listed(&self) -> bool {
        !self.is_unlisted.get()
    }

    fn is_up(&self) -> bool {
        self.failed_at.get().is_none_or(|at| at.elapsed() > SKIP_AFTER_FAILURE)
    }

    fn may_have(&self, position: Lsn) -> bool {
        self.behind
            .get()
            .is_none_or(|(_, asked)| self.last_seen.get() >= position || asked.elapsed() > SKIP_WHILE_BEHIND)
    }

    fn note(&self, wanted: Lsn, has: Lsn) {
        self.last_seen.set(has);
        let missed = match self.behind.get() {
            // A position of a primary that has since failed over may never come.
            Some((missed, _)) if missed <= wanted || has >= missed => missed,
            Some(_) if has >= wanted => return,
            _ => wanted,
        };
        self.behind.set((has < missed).then(|| (missed, Instant::now())));
    }
}

impl Server {
    pub fn note_failure(&self) {
        self.health.failures.update(|failures| failures.saturating_add(self.health.is_up().into()));
        self.health.failed_at.set(Some(Instant::now()));
        self.close_idle();
    }

    /// Cancelled when reads that can go elsewhere should no longer wait for this node.
    pub fn given_up(&self) -> &CancellationToken {
        &self.health.given_up
    }
}

/// What a read needs of a node.
pub(crate) struct ReadRequirements<'a> {
    pub position: Lsn,
    /// Until when the read may wait for that position.
    pub deadline: Instant,
    /// The primary cannot answer the read, so it waits even for a node that is known to be behind.
    pub must_use_node: bool,
    /// The node that the session last used.
    pub preferred: Option<SocketAddr>,
    pub failed: &'a [SocketAddr],
}

#[derive(Default)]
pub(crate) struct Nodes {
    listed: RefCell<Vec<Rc<Server>>>,
    turn: Cell<usize>,
}

impl Nodes {
    pub fn is_empty(&self) -> bool {
        self.listed.borrow().is_empty()
    }

    pub(super) fn listed(&self) -> Vec<Rc<Server>> {
        self.listed.borrow().clone()
    }

    /// Leases a connection that has reached the position, on the least busy node that can give one.
    pub async fn lease(
        &self,
        request: &LeaseRequest<'_>,
        read: &ReadRequirements<'_>,
    ) -> Result<Lease, Reason> {
        let (mut tried, mut reason) = (read.failed.to_vec(), Reason::NoNode);
        while let Some(node) = self.choose(read, &tried, &mut reason) {
            let left = || read.deadline.saturating_duration_since(Instant::now());
            let max_wait = match read.must_use_node {
                true => left(),
                false if node.health.is_full.get() => Duration::ZERO,
                false => left().min(POOL_WAIT),
            };
            let leased = match request.profile.is_refused_at(node.address) {
                true => Err(Reason::Refused),
                false => node
                    .lease(request, max_wait)
                    .await
                    .map_err(|failure| record_failure(&node, request, &failure)),
            };
            node.health.is_full.set(matches!(leased, Err(Reason::PoolFull)));
            let mut lease = match leased.inspect(|_| node.health.failures.set(0)) {
                Ok(lease) if lease.connection.position.get() >= read.position => return Ok(lease),
                Ok(lease) => lease,
                Err(why) => {
                    reason = why;
                    tried.extend(node.address);
                    continue;
                }
            };
            let max_wait = match node.health.behind.get() {
                Some(_) if !read.must_use_node => Duration::ZERO,
                _ => left(),
            };
            reason = match Box::pin(lease.connection.reach(read.position, max_wait)).await {
                Ok(has) => {
                    node.health.note(read.position, has);
                    if has >= read.position {
                        return Ok(lease);
                    }
                    lease.release();
                    Reason::Lag
                }
                Err(failure) => {
                    if matches!(failure, Failure::Refused(_)) {
                        lease.release();
                    }
                    record_failure(&node, request, &failure)
                }
            };
            tried.extend(node.address);
        }
        Err(reason)
    }

    fn choose(
        &self,
        read: &ReadRequirements<'_>,
        tried: &[SocketAddr],
        reason: &mut Reason,
    ) -> Option<Rc<Server>> {
        let listed = self.listed.borrow();
        self.turn.update(|turn| turn.wrapping_add(1));
        let (earlier, later) = listed.split_at(self.turn.get().checked_rem(listed.len())?);
        let is_new = |node: &Server| node.address.is_some_and(|address| !tried.contains(&address));
        let up = later.iter().chain(earlier).filter(|node| is_new(node) && node.health.is_up());
        let recent = up.filter(|node| {
            let is_recent = read.must_use_node || node.health.may_have(read.position);
            if !is_recent {
                *reason = Reason::Lag;
            }
            is_recent
        });
        recent.min_by_key(|node| (node.busy(), node.address != read.preferred)).cloned()
    }

    /// Keeps the list of nodes up to date. While ingest is away the list stays as it is.
    pub async fn follow(&self, mut ingest: Client, node_at: impl Fn(SocketAddr) -> Rc<Server>) {
        let (mut answered_at, mut has_warned) = (Instant::now(), false);
        loop {
            let answer = timeout(LIST_LIMIT, ingest.list_nodes(ListNodesRequest {})).await;
            match answer
                .map_err(|_| "it does not answer".to_owned())
                .and_then(|it| it.map_err(|status| status.message().into()))
            {
                Ok(list) => {
                    let list = list.into_inner();
                    let addresses: Vec<_> = list.addresses.iter().filter_map(|it| it.parse().ok()).collect();
                    self.update(&addresses, list.partial, &node_at);
                    (answered_at, has_warned) = (Instant::now(), false);
                }
                Err(why) if answered_at.elapsed() > WARN_AFTER && !has_warned => {
                    warn!("the proxy cannot ask ingest for the nodes: {why}. Check --ingest and the token.");
                    has_warned = true;
                }
                Err(_) => {}
            }
            sleep(LIST_INTERVAL).await;
        }
    }

    fn update(&self, addresses: &[SocketAddr], is_partial: bool, node_at: impl Fn(SocketAddr) -> Rc<Server>) {
        let mut listed = self.listed.borrow_mut();
        let is_gone =
            |node: &mut Rc<Server>| !is_partial && node.address.is_none_or(|it| !addresses.contains(&it));
        for node in listed.extract_if(.., is_gone) {
            node.address.inspect(|address| info!("the node at {address} gets no more reads"));
            node.health.is_unlisted.set(true);
            node.close_idle();
            spawn_local(async move {
                sleep(LAST_READS_LIMIT).await;
                node.health.given_up.cancel();
            });
        }
        for &address in addresses {
            if !listed.iter().any(|node| node.address == Some(address)) {
                info!("the node at {address} gets reads");
                listed.push(node_at(address));
            }
        }
    }
}

/// Records a node's failure, and returns the reason to route elsewhere. A refusal may concern this profile alone, as
/// with a password that the node does not have yet.
fn record_failure(node: &Server, request: &LeaseRequest<'_>, failure: &Failure) -> Reason {
    match failure {
        Failure::Full => return Reason::PoolFull,
        Failure::Refused(report) => {
            debug!(node = ?node.address, "a node refuses: {}", report.message().escape_debug());
            if report.sqlstate().starts_with("28") || report.sqlstate() == "53300" {
                request.profile.note_refusal(node.address);
                return Reason::Refused;
            }
        }
        Failure::Broken(why) => {
            debug!(node = ?node.address, "a node fails: {why}");
            node.note_failure();
            if let Some(address) = node.address.filter(|_| node.health.failures.get() == WARN_AT_FAILURES) {
                warn!(
                    "the proxy cannot use the node at {address}: {why}. Check its --advertise, and the network."
                );
            }
        }
    }
    Reason::NodeError
}
