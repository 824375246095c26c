//! Tells when the primary runs DDL as fast as it can, as in a restore. Following each command would then take the
//! primary more time than the commands do, and most of that work would be outdated at once.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// So many transactions with DDL within a window make a burst, which lasts for one more window.
const COMMITS: u32 = 200;
const WINDOW: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Burst(Mutex<Counted>);

#[derive(Default)]
struct Counted {
    since: Option<Instant>,
    commits: u32,
    until: Option<Instant>,
}

impl Burst {
    /// For each transaction that has run DDL.
    pub(crate) fn note(&self, now: Instant) {
        let mut counted = self.0.lock();
        if counted.since.is_none_or(|since| now - since > WINDOW) {
            (counted.since, counted.commits) = (Some(now), 0);
        }
        counted.commits += 1;
        if counted.commits >= COMMITS {
            *counted = Counted { until: Some(now + WINDOW), ..Counted::default() };
        }
    }

    pub(crate) fn is_on(&self, now: Instant) -> bool {
        self.0.lock().until.is_some_and(|until| now < until)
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
}
