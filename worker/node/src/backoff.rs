//! Delays that double after each failure.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};

/// Yields `first`, and then twice the last delay up to `longest`, without end.
pub(crate) fn doubling(first: Duration, longest: Duration) -> impl Iterator<Item = Duration> + use<> {
    let delays =
        ExponentialBuilder::new().with_min_delay(first).with_max_delay(longest).without_max_times().build();
    // The crate multiplies in floating point, and the log shows these.
    delays.map(|delay| Duration::from_millis((delay.as_secs_f64() * 1000.0).round() as u64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_double_exactly_and_stay_at_the_limit() {
        let delays = doubling(Duration::from_millis(100), Duration::from_secs(10)).take(9);
        let expected = [100, 200, 400, 800, 1600, 3200, 6400, 10_000, 10_000].map(Duration::from_millis);
        assert_eq!(Vec::from_iter(delays), expected);
    }
}
