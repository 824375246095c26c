//! One published state of a node.

use std::num::NonZeroU64;

use bytes::Buf;
use tailrace_model::{Lsn, Version};

use crate::{GraphListName, Result, error::DAMAGED};

/// One state that a node has published: a checkpoint, plus the pending commits up to a version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NodeSnapshot {
    /// Rises with each snapshot, on this node alone. It is not a [`Version`].
    pub number: u64,
    /// Counts subscriptions. A restarted ingest may give out again the ids that it had not made durable, so
    /// each subscription's pending changes are kept apart.
    pub subscription: u32,
    /// Commits up to here are in segments, and the rest, up to `version`, are pending.
    pub checkpoint: Version,
    pub version: Version,
    pub lsn: Lsn,
    /// `None` if the checkpoint has no graphs.
    pub graphs: Option<GraphListName>,
}

impl NodeSnapshot {
    pub(super) fn encode(&self) -> Vec<u8> {
        let graphs = self.graphs.map_or(0, |name| name.0.get());
        [self.subscription.into(), self.checkpoint.0, self.version.0, self.lsn.0, graphs]
            .map(u64::to_be_bytes)
            .concat()
    }

    pub(super) fn decode(number: u64, mut value: &[u8]) -> Result<Self> {
        let mut word = || value.try_get_u64().map_err(|_| DAMAGED);
        Ok(Self {
            number,
            subscription: word()? as u32,
            checkpoint: Version(word()?),
            version: Version(word()?),
            lsn: Lsn(word()?),
            graphs: NonZeroU64::new(word()?).map(GraphListName),
        })
    }
}
