//! Whether other proxies serve the same database. A lone proxy knows of every write that its reads must see.
//!
//! Why a read never misses another proxy's write. Each proxy shows itself in `pg_stat_activity`, and looks there for
//! others. A look that finds none holds for [`LOOK_LASTS`], so a proxy reports no commit until it has been shown for
//! that long. It may lose its connection unawares, so it counts as shown for only [`SHOWN_LASTS`] after its last
//! look, and another counts as alone only once it has found nobody for that long.

use std::time::Duration;

use tokio::time::Instant;

const LOOK_LASTS: Duration = Duration::from_millis(400);
const SHOWN_LASTS: Duration = Duration::from_secs(1);

/// One question to the primary.
#[derive(Clone, Copy)]
pub(crate) struct Look {
    pub asked_at: Instant,
    pub answered_at: Instant,
    /// The process that shows this proxy.
    pub backend: i32,
    pub found_others: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Peers {
    last: Look,
    shown_since: Instant,
    /// Since then every look has found nobody, and no proxy can have come and gone between two.
    nobody_since: Instant,
}

impl Peers {
    pub fn after(before: Option<Self>, look: Look) -> Self {
        let same_backend = before.filter(|it| it.last.backend == look.backend);
        let unbroken =
            before.filter(|it| !it.last.found_others && look.answered_at < it.last.asked_at + LOOK_LASTS);
        Self {
            last: look,
            shown_since: same_backend.map_or(look.answered_at, |it| it.shown_since),
            nobody_since: unbroken.map_or(look.answered_at, |it| it.nobody_since),
        }
    }

    pub fn looked_at(self) -> Instant {
        self.last.asked_at
    }

    pub fn found_others(self) -> bool {
        self.last.found_others
    }

    pub fn is_alone(self, now: Instant) -> bool {
        let Look { asked_at, found_others, .. } = self.last;
        !found_others && asked_at >= self.nobody_since + SHOWN_LASTS && now < asked_at + LOOK_LASTS
    }

    /// Whether no other proxy can take itself to be alone.
    pub fn is_known_to_all(self, now: Instant) -> bool {
        self.last.asked_at >= self.shown_since + LOOK_LASTS && now < self.last.asked_at + SHOWN_LASTS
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
                let look = Look {
                    asked_at: now,
                    answered_at: now,
                    backend,
                    found_others: backends[1 - me].is_some(),
                };
                peers[me] = Some(Peers::after(peers[me], look));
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
