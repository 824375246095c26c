//! Follows up what the gate has found: changes to the catalog that have no place in the stream.
//!
//! Why no version has a commit without a change that it came after. A finding precedes every such commit in the log,
//! and makes the schema stale. A catalog snapshot that was asked for later sees the change, and settles the doubt. An
//! earlier one may lack it, and then counts only if it began after every commit passed since: none of those can have
//! come after what it lacks. The doubt stays, but nodes get that version, so a stream of findings cannot hold them back
//! for good.

use serde::{Deserialize, Serialize};
use tailrace_model::Lsn;
use tailrace_source::{CatalogSnapshot, Finding};

use super::Reader;
use crate::log::Position;

/// A finding as the log has it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Logged {
    /// How far the log had come.
    pub(crate) after: Lsn,
    #[serde(flatten)]
    pub(crate) finding: Finding,
}

#[derive(Default)]
pub(super) struct Findings {
    /// Those that wait for the next commit, whose DDL messages may have the same scope, and where the first one is.
    waiting: Option<(Position, Vec<Finding>)>,
    doubt: Option<Doubt>,
}

struct Doubt {
    /// The first request for a catalog snapshot after the last finding.
    request: u64,
    /// The end of the last commit with changes since the first finding.
    last_commit: Lsn,
}

impl Findings {
    pub(super) fn add(&mut self, position: Position, finding: Finding) {
        self.waiting.get_or_insert((position, Vec::new())).1.push(finding);
    }

    /// Where a replay must begin, if any are waiting.
    pub(super) fn waiting(&self) -> Option<Position> {
        self.waiting.as_ref().map(|(position, _)| *position)
    }

    pub(super) fn is_in_doubt(&self) -> bool {
        self.doubt.is_some()
    }

    pub(super) fn pass_commit(&mut self, end: Lsn) {
        if let Some(doubt) = &mut self.doubt {
            doubt.last_commit = end;
        }
    }

    /// Whether the catalog snapshot, which answers this request, shows the catalog as the commits passed so far knew
    /// it.
    pub(super) fn allow(&self, catalog: &CatalogSnapshot, request: u64) -> bool {
        self.doubt.as_ref().is_none_or(|it| request >= it.request || it.last_commit <= catalog.began)
    }

    pub(super) fn settle(&mut self, request: u64) {
        self.doubt.take_if(|doubt| request >= doubt.request);
    }
}

impl Reader {
    /// Makes the schema stale if findings are waiting. Call it after staging the DDL messages of the commit that
    /// follows.
    pub(super) fn raise_findings(&mut self) {
        let Some((_, findings)) = self.findings.waiting.take() else { return };
        for Finding { scope } in findings {
            self.schema.widen_scope(scope.as_ref().map(|named| named.iter().copied()));
        }
        self.schema.unseen.get_or_insert_default();
        let last_commit = self.findings.doubt.as_ref().map_or(Lsn(0), |doubt| doubt.last_commit);
        self.findings.doubt = Some(Doubt { request: self.request_catalog_snapshot(), last_commit });
    }

    /// Any commit so far may have changed the catalog unannounced.
    pub(super) fn doubt_earlier_catalog_snapshots(&mut self) {
        self.findings.doubt = Some(Doubt { request: self.request_catalog_snapshot(), last_commit: self.lsn });
    }
}
