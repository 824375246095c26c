//! Which checkpoints the nodes may still read.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tailrace_model::{Lsn, Version};
use tonic::Status;

/// Nodes renew every second. One that has been quiet for this long is not listed in the status.
const PRESENCE: Duration = Duration::from_secs(5);
/// By then, every living node has found a restarted ingest.
const ROLL_CALL: Duration = Duration::from_secs(2);
/// Longer than a node's pause between two starts.
const FAILURE_LASTS: Duration = Duration::from_secs(30);
const MAX_FAILURE_CHARS: usize = 1000;
const MAX_NODES: usize = 4096;
const MAX_NAME_BYTES: usize = 320;

#[derive(Clone, Copy, Default)]
pub(crate) struct Lease {
    pub(crate) oldest: Version,
    pub(crate) visible_lsn: Lsn,
    pub(crate) ready: bool,
    pub(crate) address: Option<SocketAddr>,
}

pub(crate) struct Leases {
    duration: Duration,
    /// Leases are not stored, so until one's duration after this, a node may hold one that we do not know of.
    started: Instant,
    nodes: Mutex<BTreeMap<String, (Instant, Lease)>>,
    /// Why nodes had to start again, and when. They hold nothing meanwhile.
    failures: Mutex<BTreeMap<String, (Instant, String)>>,
    /// The leases of audits and graph builds.
    holds: Mutex<Vec<Weak<Version>>>,
}

impl Leases {
    pub(crate) fn new(duration: Duration) -> Self {
        Self {
            duration,
            started: Instant::now(),
            nodes: Mutex::default(),
            failures: Mutex::default(),
            holds: Mutex::default(),
        }
    }

    /// Renews a lease. `change` gets the node's lease, or one on everything if it has none.
    pub(crate) fn renew(
        &self,
        node: String,
        now: Instant,
        change: impl FnOnce(&mut Lease),
    ) -> Result<(), Status> {
        let mut nodes = self.nodes.lock();
        check_room(&nodes, &node)?;
        let (renewed, lease) = nodes.entry(node.clone()).or_insert((now, Lease::default()));
        *renewed = now;
        change(lease);
        if lease.ready {
            self.failures.lock().remove(&node);
        }
        Ok(())
    }

    pub(crate) fn note_failure(&self, node: String, now: Instant, cause: &str) -> Result<(), Status> {
        let mut nodes = self.nodes.lock();
        let mut failures = self.failures.lock();
        failures.retain(|_, (noted, _)| now < *noted + FAILURE_LASTS);
        check_room(&failures, &node)?;
        if let Some((_, lease)) = nodes.get_mut(&node) {
            lease.ready = false;
        }
        failures.insert(node, (now, cause.chars().take(MAX_FAILURE_CHARS).collect()));
        Ok(())
    }

    /// By node, of those that have not been ready since.
    pub(crate) fn failures(&self, now: Instant) -> BTreeMap<String, String> {
        let failures = self.failures.lock();
        let recent = failures.iter().filter(|(_, (noted, _))| now < *noted + FAILURE_LASTS);
        recent.map(|(node, (_, cause))| (node.clone(), cause.clone())).collect()
    }

    /// Keeps every file that this checkpoint or a later one replaces, until the result is dropped.
    pub(crate) fn hold_since(&self, checkpoint: Version) -> Arc<Version> {
        let hold = Arc::new(Version(checkpoint.0.saturating_sub(1)));
        let mut holds = self.holds.lock();
        holds.retain(|hold| hold.strong_count() > 0);
        holds.push(Arc::downgrade(&hold));
        hold
    }

    pub(crate) fn is_held(&self) -> bool {
        self.holds.lock().iter().any(|hold| hold.strong_count() > 0)
    }

    /// The oldest checkpoint that anyone may read, given the one that a new node would get.
    pub(crate) fn horizon(&self, published: Version, now: Instant) -> Option<Version> {
        let published = self
            .holds
            .lock()
            .iter()
            .filter_map(Weak::upgrade)
            .map(|hold| *hold)
            .fold(published, Version::min);
        let mut nodes = self.nodes.lock();
        nodes.retain(|_, (renewed, _)| now < *renewed + self.duration);
        (now >= self.started + self.duration)
            .then(|| nodes.values().map(|(_, lease)| lease.oldest).fold(published, Version::min))
    }

    /// The ready nodes, and whether others may have yet to call.
    pub(crate) fn ready_addresses(&self, now: Instant) -> (Vec<SocketAddr>, bool) {
        let ready = self.present(now).into_iter().filter(|(_, lease)| lease.ready);
        (ready.filter_map(|(_, lease)| lease.address).collect(), now < self.started + ROLL_CALL)
    }

    pub(crate) fn present(&self, now: Instant) -> Vec<(String, Lease)> {
        let nodes = self.nodes.lock();
        let present = nodes.iter().filter(|(_, (renewed, _))| now < *renewed + PRESENCE);
        present.map(|(name, (_, lease))| (name.clone(), *lease)).collect()
    }
}

fn check_room<T>(nodes: &BTreeMap<String, T>, node: &str) -> Result<(), Status> {
    if node.is_empty() || node.len() > MAX_NAME_BYTES {
        return Err(Status::invalid_argument(format!("a node's name has 1 to {MAX_NAME_BYTES} bytes")));
    }
    if nodes.len() >= MAX_NODES && !nodes.contains_key(node) {
        return Err(Status::resource_exhausted(format!("a replica serves at most {MAX_NODES} nodes")));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_horizon_waits_for_unknown_and_living_leases() {
        let leases = Leases::new(Duration::from_secs(60));
        let at = |seconds| leases.started + Duration::from_secs(seconds);
        leases.renew("a".into(), at(30), |lease| lease.oldest = Version(5)).unwrap();
        assert_eq!(leases.horizon(Version(9), at(59)), None);
        assert_eq!(leases.horizon(Version(9), at(60)), Some(Version(5)));
        assert_eq!(leases.horizon(Version(9), at(90)), Some(Version(9)));
        leases.renew("new".into(), at(91), |_| {}).unwrap();
        assert_eq!(leases.horizon(Version(9), at(92)), Some(Version(0)));
    }
}
