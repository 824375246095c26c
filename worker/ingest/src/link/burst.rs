//! Tells when the primary runs DDL as fast as it can, as in a restore. Following each command would then take the
//! primary more time than the commands do, and most of that work would be outdated at once.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// So many transactions with DDL within a window make a burst, which then lasts for a while.
const COMMITS: u32 = 50;
const WINDOW: Duration = Duration::from_millis(250);
const LASTS: Duration = Duration::from_secs(1);
/// A restore loads its rows between two bursts. So a burst may resume for half as long as it has lasted, up to this.
const LONGEST_BREAK: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Burst(Mutex<Counted>);

#[derive(Default)]
struct Counted {
    window_start: Option<Instant>,
    commits: u32,
    /// When the last burst was first and last seen.
    span: Option<(Instant, Instant)>,
}

impl Counted {
    fn may_resume(&self, now: Instant) -> bool {
        self.span.is_some_and(|(first, last)| now < last + LASTS + ((last - first) / 2).min(LONGEST_BREAK))
    }
}

impl Burst {
    /// Counts a transaction that has run DDL.
    pub(crate) fn note(&self, now: Instant) {
        let mut counted = self.0.lock();
        if counted.window_start.is_none_or(|start| now - start > WINDOW) {
            (counted.window_start, counted.commits) = (Some(now), 0);
        }
        counted.commits += 1;
        if counted.commits >= COMMITS {
            let first = counted.span.filter(|_| counted.may_resume(now)).map_or(now, |(first, _)| first);
            *counted = Counted { span: Some((first, now)), ..Counted::default() };
        }
    }

    pub(crate) fn is_on(&self, now: Instant) -> bool {
        self.0.lock().span.is_some_and(|(_, last)| now < last + LASTS)
    }

    /// Whether a burst is on, or may only be taking a break.
    pub(crate) fn may_resume(&self, now: Instant) -> bool {
        self.0.lock().may_resume(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_quick_run_of_commands_is_a_burst_and_it_ends() {
        let (burst, start) = (Burst::default(), Instant::now());
        let at = |millis| start + Duration::from_millis(millis);
        (0..1000).for_each(|n| burst.note(at(n * 10)));
        assert!(!burst.is_on(at(10_000)));
        (0..500).for_each(|n| burst.note(at(10_000 + n)));
        assert!(burst.is_on(at(10_500)) && !burst.is_on(at(11_500)));
    }

    #[test]
    fn a_longer_burst_may_take_a_longer_break_up_to_a_limit() {
        for (length, still, over) in [(400, 1000, 1200), (4000, 2800, 3000), (60_000, 5900, 6100)] {
            let (burst, start) = (Burst::default(), Instant::now());
            let at = |millis| start + Duration::from_millis(millis);
            (0..length).for_each(|n| burst.note(at(n)));
            assert!(burst.may_resume(at(length + still)) && !burst.may_resume(at(length + over)), "{length}");
        }
    }
}
