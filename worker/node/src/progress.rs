//! Works out, from a subscription's events, the newest version that the node holds whole.

use std::collections::VecDeque;

use tailrace_model::{Lsn, Version};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Point {
    pub(crate) version: Version,
    pub(crate) lsn: Lsn,
}

#[derive(Default)]
pub(crate) struct Progress {
    newest: Point,
    whole: Point,
    /// The last commit whose changes the node does not have, until a checkpoint includes it.
    gap: Option<Version>,
    polled: Lsn,
    /// Polls that count once the version before them is whole: the oldest and the newest.
    polls: VecDeque<Point>,
}

impl Progress {
    pub(crate) fn whole(&self) -> Point {
        self.whole
    }

    /// Returns the position up to which the whole version has all that had to be polled for.
    pub(crate) fn polled(&self) -> Lsn {
        self.polled
    }

    pub(crate) fn has_gap(&self) -> bool {
        self.gap.is_some()
    }

    pub(crate) fn poll(&mut self, lsn: Lsn) {
        self.polls.truncate(1);
        self.polls.push_back(Point { lsn, ..self.newest });
        self.advance(self.newest);
    }

    pub(crate) fn commit(&mut self, point: Point, has_changes: bool) {
        if !has_changes {
            self.gap = Some(point.version);
        }
        self.advance(point);
    }

    pub(crate) fn reach(&mut self, lsn: Lsn) {
        self.advance(Point { lsn, ..self.newest });
    }

    pub(crate) fn checkpoint(&mut self, point: Point) {
        self.gap.take_if(|gap| *gap <= point.version);
        self.whole = self.whole.max(point);
        self.advance(point);
    }

    fn advance(&mut self, point: Point) {
        self.newest = self.newest.max(point);
        if self.gap.is_none() {
            self.whole = self.newest;
        }
        while let Some(poll) = self.polls.pop_front_if(|poll| poll.version <= self.whole.version) {
            self.polled = poll.lsn;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(version: u64) -> Point {
        Point { version: Version(version), lsn: Lsn(version * 10) }
    }

    #[test]
    fn nothing_past_a_gap_is_whole_until_a_checkpoint_covers_it() {
        let mut progress = Progress::default();
        progress.checkpoint(at(1));
        for (version, has_changes) in [(2, true), (3, true), (4, false), (5, true), (6, false), (7, true)] {
            progress.commit(at(version), has_changes);
        }
        progress.reach(Lsn(75));
        progress.poll(Lsn(72));
        assert_eq!(progress.whole(), at(3));
        progress.checkpoint(at(2));
        assert_eq!(progress.whole(), at(3));
        progress.checkpoint(at(5));
        assert_eq!(progress.whole(), at(5));
        assert_eq!(progress.polled(), Lsn(0));
        progress.checkpoint(at(6));
        assert_eq!(progress.polled(), Lsn(72));
        assert_eq!(progress.whole(), Point { lsn: Lsn(75), ..at(7) });
    }
}
