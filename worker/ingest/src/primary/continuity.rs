//! Decides whether a stream goes on exactly where the log ends.
//!
//! Why no gap goes unseen. A gap needs a slot that has moved past the log, or a primary whose WAL before the
//! log's end is not the WAL that was read. The slot is checked while our stream holds it. Another cluster shows
//! in its system id, and a promotion or a recovery in its timeline's history. What is left is a primary that was
//! put back from a copy of its files. Its slot went back with it, so the stream can start before our last
//! commit, and must bring that same commit again and no other.

use tailrace_client::{ConnectionInfo, PgError};
use tailrace_model::{Lsn, Problem};
use tailrace_source::{CommitMark, Probe, slot_name};

use crate::{
    catalog::Identity,
    faults::{Fault, Gap},
};

/// Refuses a database that is neither the one followed nor, by its name and our objects in it, a restored copy.
pub(crate) fn check_database(identity: &Identity, probe: &Probe) -> Result<(), Problem> {
    if identity.is_of(probe) || (identity.database == probe.database && probe.is_set_up) {
        return Ok(());
    }
    Err(Problem::new(
        format!("the data folder holds a replica of another database, named {:?}", identity.database),
        "Point the source at that database, or use a new data folder.",
    ))
}

/// Checks that the primary's WAL is, up to the log's end, that of the same cluster and timeline.
pub(crate) async fn check_history(
    source: &ConnectionInfo,
    identity: &Identity,
    probe: &Probe,
    log: Lsn,
) -> Result<Result<(), Gap>, PgError> {
    let has_forked = async || {
        let fork = tailrace_source::timeline_end(source, identity.timeline, probe.timeline).await?;
        Ok::<_, PgError>(fork.is_none_or(|fork| fork < log))
    };
    let cause = if !identity.is_of(probe) {
        "the primary was restored into another cluster or database".to_owned()
    } else if probe.timeline != identity.timeline && has_forked().await? {
        format!("the primary is on timeline {}, which lacks what was read up to {log}", probe.timeline)
    } else if probe.wal_lsn < log {
        format!("the primary went back from {log} to {}", probe.wal_lsn)
    } else if probe.slot.is_none()
        && probe.timeline == identity.timeline
        && probe.started != identity.server_started
    {
        // A base backup has no slots, and nothing else shows that one was put in the primary's place.
        "the primary has started again without the slot, as after a restore".to_owned()
    } else {
        return Ok(Ok(()));
    };
    Ok(Err(Gap::in_history(cause)))
}

/// Checks that the slot can continue the log, and returns its confirmed position.
pub(crate) fn check_slot(identity: &Identity, probe: &Probe, log: Lsn) -> Result<Lsn, Gap> {
    let lost =
        |how| Gap::new(Fault::SlotLost, format!("replication slot {} {how}", slot_name(&identity.replica)));
    match probe.slot.map(|slot| (slot.lost, slot.confirmed_lsn.unwrap_or_default())) {
        None => Err(lost("is gone")),
        // A volume that was restored gives out again the version numbers and file names that nodes have seen.
        Some((_, confirmed)) if confirmed > log => Err(lost("is ahead of the log").voiding_the_past()),
        Some((true, _)) => Err(lost("has lost WAL that it needs")),
        Some((false, confirmed)) => Ok(confirmed),
    }
}

/// The start of a stream, which repeats WAL that the log has covered.
pub(crate) struct Overlap {
    last: Option<CommitMark>,
    /// The last commit is yet to come again.
    is_awaited: bool,
    end: Lsn,
}

impl Overlap {
    pub(crate) fn new(last: Option<CommitMark>, log: Lsn, confirmed: Lsn) -> Self {
        let is_awaited = last.is_some_and(|last| !last.may_be_empty && confirmed <= last.start);
        Self { last, is_awaited, end: log }
    }

    /// Checks a commit that the stream has brought, and says whether the overlap is over.
    pub(crate) fn passes(&mut self, commit: CommitMark) -> Result<bool, Gap> {
        if self.last.is_some_and(|last| (last.end, last.committed_at) == (commit.end, commit.committed_at)) {
            self.is_awaited = false;
        } else if commit.start < self.end && !commit.may_be_empty {
            return Err(Self::differs());
        }
        self.reaches(commit.end)
    }

    /// As [`Self::passes`], for the news that all commits up to a position have been sent.
    pub(crate) fn reaches(&self, sent: Lsn) -> Result<bool, Gap> {
        if self.is_awaited && self.last.is_some_and(|last| sent >= last.end) {
            return Err(Self::differs());
        }
        Ok(sent >= self.end)
    }

    fn differs() -> Gap {
        Gap::in_history("the primary's WAL is not what was read before, as after a restore")
    }
}

/// Counts the streams that the primary has ended with an error at one position.
#[derive(Default)]
pub(crate) struct Refusals {
    position: Lsn,
    count: u32,
}

impl Refusals {
    /// An error that a race has caused does not come back this often.
    const LIMIT: u32 = 3;

    /// The slot cannot skip a change, so one that cannot be sent is a gap.
    pub(crate) fn note(&mut self, log: Lsn, cause: &str) -> Result<(), Gap> {
        *self = Self { position: log, count: if log == self.position { self.count + 1 } else { 1 } };
        if self.count < Self::LIMIT {
            return Ok(());
        }
        Err(Gap::new(
            Fault::ChangeUnsendable,
            format!("the primary cannot send a change after {log} ({cause})"),
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn commit(start: u64, committed_at: i64) -> CommitMark {
        CommitMark { start: Lsn(start), end: Lsn(start + 10), committed_at, may_be_empty: false }
    }

    #[test]
    fn refusals_make_a_gap_only_at_one_position() {
        let mut refusals = Refusals::default();
        let gaps = [1, 2, 2, 3, 3, 3].map(|position| refusals.note(Lsn(position), "").is_err());
        assert_eq!(gaps, [false, false, false, false, false, true]);
    }

    #[test]
    fn only_the_last_commit_may_come_again_and_it_must() {
        let overlap = |confirmed| Overlap::new(Some(commit(100, 7)), Lsn(200), Lsn(confirmed));
        let mut same = overlap(50);
        assert_eq!(same.reaches(Lsn(100)), Ok(false));
        assert_eq!(same.passes(commit(100, 7)), Ok(false));
        assert_eq!(same.passes(CommitMark { may_be_empty: true, ..commit(150, 8) }), Ok(false));
        assert_eq!(same.passes(commit(200, 9)), Ok(true));

        assert!(overlap(50).passes(commit(100, 8)).is_err());
        assert!(overlap(50).passes(commit(300, 8)).is_err());
        assert!(overlap(50).reaches(Lsn(110)).is_err());
        assert!(overlap(110).passes(commit(150, 8)).is_err());
        assert_eq!(overlap(110).reaches(Lsn(200)), Ok(true));
    }
}
