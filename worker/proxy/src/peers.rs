//! Finds out whether other proxies serve the same database. A lone proxy knows of every write that its reads must see.
//!
//! Why a read never misses another proxy's write. Each proxy is visible in `pg_stat_activity`, and checks there for
//! others. A check that finds none is valid for [`CHECK_LASTS`], so a proxy reports no commit until it has been visible
//! for that long. A proxy may lose its connection without noticing. So it counts itself as visible for only
//! [`VISIBLE_LASTS`] after its last check, and counts itself as alone only after finding nobody for that long.

use std::time::Duration;

use tokio::time::Instant;

const CHECK_LASTS: Duration = Duration::from_millis(400);
const VISIBLE_LASTS: Duration = Duration::from_secs(1);

/// The result of one check of `pg_stat_activity`.
#[derive(Clone, Copy)]
pub(crate) struct PeerCheck {
    pub asked_at: Instant,
    pub answered_at: Instant,
    /// The backend by which this proxy is visible.
    pub backend: i32,
    pub found_others: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Peers {
    last: PeerCheck,
    visible_since: Instant,
    /// Since then every check has found nobody, and no proxy can have come and gone between two checks.
    nobody_since: Instant,
}

impl Peers {
    pub fn after(before: Option<Self>, check: PeerCheck) -> Self {
        let same_backend = before.filter(|it| it.last.backend == check.backend);
        let unbroken =
            before.filter(|it| !it.last.found_others && check.answered_at < it.last.asked_at + CHECK_LASTS);
        Self {
            last: check,
            visible_since: same_backend.map_or(check.answered_at, |it| it.visible_since),
            nobody_since: unbroken.map_or(check.answered_at, |it| it.nobody_since),
        }
    }

    pub fn checked_at(self) -> Instant {
        self.last.asked_at
    }

    pub fn found_others(self) -> bool {
        self.last.found_others
    }

    pub fn is_alone(self, now: Instant) -> bool {
        let PeerCheck { asked_at, found_others, .. } = self.last;
        !found_others && asked_at >= self.nobody_since + VISIBLE_LASTS && now < asked_at + CHECK_LASTS
    }

    /// Whether no other proxy can take itself to be alone.
    pub fn is_known_to_all(self, now: Instant) -> bool {
        self.last.asked_at >= self.visible_since + CHECK_LASTS && now < self.last.asked_at + VISIBLE_LASTS
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn no_proxy_is_alone_while_another_reports_commits() {
        let (start, mut rng) = (Instant::now(), StdRng::seed_from_u64(1));
        let (mut backends, mut peers) = ([None::<i32>; 2], [None::<Peers>; 2]);
        let (mut wakes_at, mut alone, mut known) = ([0; 2], 0, 0);
        for tick in 0..200_000 {
            let (now, me) = (start + Duration::from_millis(10 * tick), rng.random_range(0..2));
            if rng.random_ratio(1, 200) {
                backends[me] = None;
                wakes_at[me] = tick + rng.random_range(0..400);
            } else if tick >= wakes_at[me] {
                let backend = *backends[me].get_or_insert(tick as i32);
                let check = PeerCheck {
                    asked_at: now,
                    answered_at: now,
                    backend,
                    found_others: backends[1 - me].is_some(),
                };
                peers[me] = Some(Peers::after(peers[me], check));
                wakes_at[me] = tick + if rng.random_ratio(1, 50) { 100 } else { 10 };
            }
            let is_alone = peers[me].is_some_and(|it| it.is_alone(now));
            let is_known = peers[1 - me].is_some_and(|it| it.is_known_to_all(now));
            assert!(!(is_alone && is_known), "at tick {tick}");
            (alone, known) = (alone + u32::from(is_alone), known + u32::from(is_known));
        }
        assert!(alone > 1000 && known > 1000, "{alone} and {known}");
    }
}
