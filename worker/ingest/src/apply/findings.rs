//! Follows up the gate's findings: changes to the catalog that the stream does not announce.
//!
//! Why no version has a commit without a catalog change that came before it. In the log a finding precedes every such
//! commit, and it makes the schema stale. A catalog snapshot that was requested later sees the change, and ends the
//! doubt. An earlier one may lack the change. It counts only if it began after every commit passed since, because then
//! none of those came after what it lacks. The doubt stays, but nodes get that version, so a stream of findings cannot
//! hold them back for good.

use tailrace_model::Lsn;
use tailrace_source::{CatalogSnapshot, Finding};

use crate::log::Position;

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

    pub(super) fn take_waiting(&mut self) -> Option<Vec<Finding>> {
        self.waiting.take().map(|(_, findings)| findings)
    }

    /// Doubts every catalog snapshot that began before this request.
    pub(super) fn doubt_until(&mut self, request: u64) {
        self.doubt.get_or_insert(Doubt { request, last_commit: Lsn(0) }).request = request;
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
