//! The clock that the applier and the scheduler read, and the delays between retries.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

/// Tells the time. Tests pass one that they move by hand.
pub(crate) type Clock = Arc<dyn Fn() -> Instant + Send + Sync>;

/// Delays that double up to a limit, and never run out.
pub(crate) struct Backoff {
    delays: ExponentialBackoff,
    longest: Duration,
}

impl Backoff {
    pub(crate) fn new(first: Duration, longest: Duration) -> Self {
        let builder = ExponentialBuilder::new().with_min_delay(first).with_max_delay(longest);
        Self { delays: builder.without_max_times().build(), longest }
    }

    pub(crate) fn next_delay(&mut self) -> Duration {
        self.delays.next().unwrap_or(self.longest)
    }
}
