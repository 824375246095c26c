//! How long the primary has had something that the node does not show.
//!
//! Why an idle primary makes no lag. Time counts only from when the node hears of a position beyond its own, and
//! never from the last commit that it has. That alone would miss a backlog from before the node heard of it, so
//! while it is behind, the age at which commits arrive counts too. So does ingest's own lag, which a node that is
//! new, or whose ingest the primary refuses, could not know otherwise.

use std::{
    collections::VecDeque,
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use tailrace_model::Lsn;
use tailrace_proto::Commit;

/// Positions that are heard of within this time count as one.
const RESOLUTION: Duration = Duration::from_millis(100);
const MAX_MARKS: usize = 4096;

#[derive(Default)]
pub(crate) struct Lag {
    /// Rising positions that the node lacks, each with when it first heard of one beyond the mark before.
    marks: VecDeque<(Lsn, Instant)>,
    shown: Lsn,
    primary: Lsn,
    committed_at: i64,
    age_on_arrival: Duration,
    ingest_lag: Duration,
}

impl Lag {
    pub(crate) fn at(&self, now: Instant) -> Duration {
        let lag = |(_, heard): &(Lsn, Instant)| now.duration_since(*heard).max(self.age_on_arrival);
        self.marks.front().map(lag).unwrap_or_default().max(self.ingest_lag)
    }

    /// How long the node has been behind without hearing of a later position.
    pub(crate) fn quiet_for(&self, now: Instant) -> Option<Duration> {
        self.marks.back().map(|(_, heard)| now.duration_since(*heard))
    }

    pub(crate) fn record_ingest_lag(&mut self, lag: Duration) {
        self.ingest_lag = lag;
    }

    /// Records the primary's position. Zero means that ingest has not heard from the primary.
    pub(crate) fn record_primary_lsn(&mut self, lsn: Lsn, now: Instant) {
        if lsn == Lsn::default() || lsn == self.primary {
            return;
        }
        // A primary that crashed has lost the WAL that it had not flushed.
        if lsn < self.primary {
            self.marks.retain(|(mark, _)| *mark <= lsn);
        }
        self.primary = lsn;
        self.mark(lsn, now);
    }

    pub(crate) fn record_commit(&mut self, commit: &Commit, now: Instant, clock: SystemTime) {
        // A version that ingest makes by itself repeats the time of the last commit, however long ago that was.
        if commit.committed_at > self.committed_at && Lsn(commit.lsn) > self.shown {
            let committed = Duration::from_micros(commit.committed_at.unsigned_abs());
            self.age_on_arrival =
                clock.duration_since(UNIX_EPOCH).unwrap_or_default().saturating_sub(committed);
        }
        self.committed_at = self.committed_at.max(commit.committed_at);
        self.mark(Lsn(commit.lsn), now);
    }

    pub(crate) fn show(&mut self, lsn: Lsn) {
        self.shown = lsn;
        while self.marks.pop_front_if(|(mark, _)| *mark <= lsn).is_some() {}
        if self.marks.is_empty() {
            self.age_on_arrival = Duration::ZERO;
        }
    }

    /// Forgets the positions that the node lacks, until the primary's moves again.
    pub(crate) fn forget(&mut self) {
        self.marks.clear();
        self.age_on_arrival = Duration::ZERO;
    }

    fn mark(&mut self, lsn: Lsn, now: Instant) {
        match self.marks.back_mut() {
            _ if lsn <= self.shown => {}
            Some((last, _)) if lsn <= *last => {}
            Some((last, heard)) if now.duration_since(*heard) < RESOLUTION => *last = lsn,
            _ => self.marks.push_back((lsn, now)),
        }
        if self.marks.len() == MAX_MARKS {
            let (pairs, _) = self.marks.make_contiguous().as_chunks();
            self.marks = pairs.iter().map(|&[(_, heard), (lsn, _)]| (lsn, heard)).collect();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Timeline(Instant, Lag);

    impl Timeline {
        fn showing(lsn: u64) -> Self {
            let mut timeline = Self(Instant::now(), Lag::default());
            timeline.1.show(Lsn(lsn));
            timeline
        }

        fn primary(&mut self, second: u64, lsn: u64) {
            self.1.record_primary_lsn(Lsn(lsn), self.0 + Duration::from_secs(second));
        }

        fn commit(&mut self, second: u64, lsn: u64, committed_in_second: i64) {
            let commit = Commit { lsn, committed_at: committed_in_second * 1_000_000, ..Commit::default() };
            let elapsed = Duration::from_secs(second);
            self.1.record_commit(&commit, self.0 + elapsed, UNIX_EPOCH + elapsed);
        }

        fn lag(&self, second: u64) -> u64 {
            self.1.at(self.0 + Duration::from_secs(second)).as_secs()
        }
    }

    #[test]
    fn it_counts_from_the_oldest_position_that_the_node_lacks() {
        let mut timeline = Timeline::showing(10);
        [(1, 20), (5, 20), (7, 30), (8, 0)]
            .into_iter()
            .for_each(|(second, lsn)| timeline.primary(second, lsn));
        assert_eq!(timeline.lag(10), 9);
        for (shown, lag) in [(19, 9), (20, 3), (30, 0)] {
            timeline.1.show(Lsn(shown));
            assert_eq!(timeline.lag(10), lag);
        }
    }

    #[test]
    fn idle_time_never_counts() {
        let mut timeline = Timeline::showing(5);
        timeline.commit(1, 10, 1);
        timeline.1.show(Lsn(10));
        assert_eq!(timeline.lag(1000), 0);
        timeline.primary(1000, 30);
        timeline.commit(1000, 20, 1);
        assert_eq!(timeline.lag(1000), 0);
        timeline.commit(1000, 30, 1000);
        assert_eq!(timeline.lag(1001), 1);
    }

    #[test]
    fn a_backlog_counts_from_its_commits() {
        let mut timeline = Timeline::showing(10);
        timeline.primary(1000, 90);
        for (lsn, committed, lag) in [(20, 100, 900), (50, 600, 400), (90, 700, 0)] {
            timeline.commit(1000, lsn, committed);
            timeline.1.show(Lsn(lsn));
            assert_eq!(timeline.lag(1000), lag);
        }
    }

    #[test]
    fn what_a_primary_took_down_with_it_does_not_count() {
        let mut timeline = Timeline::showing(10);
        timeline.primary(1, 50);
        timeline.1.forget();
        timeline.primary(2, 50);
        assert_eq!(timeline.lag(100), 0);
        timeline.primary(100, 60);
        timeline.primary(110, 40);
        timeline.1.show(Lsn(40));
        assert_eq!(timeline.lag(200), 0);
    }

    #[test]
    fn a_long_wait_takes_bounded_space_and_loses_no_time() {
        let mut timeline = Timeline::showing(0);
        (1..=100_000).for_each(|second| timeline.primary(second, second));
        assert!(timeline.1.marks.len() < MAX_MARKS);
        assert_eq!(timeline.lag(100_001), 100_000);
        timeline.1.show(Lsn(99_999));
        assert!(timeline.lag(100_001) >= 1);
    }
}
