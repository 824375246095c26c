//! How fast copies go, from the counts in successive answers of the replica.

use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

use tailrace_proto::{TableState, TableStatus};

/// A rate is the mean over about this long.
const WINDOW: Duration = Duration::from_secs(10);
/// Rows are counted in batches, so a shorter span says little.
pub const SHORTEST_SPAN: Duration = Duration::from_millis(500);

#[derive(Debug, PartialEq)]
pub struct Rate {
    pub rows_per_second: u64,
    /// Unknown while a copy stands still, and once it is past its estimate.
    pub seconds_left: Option<u64>,
}

/// The recent counts of each table that is being copied.
#[derive(Default)]
pub struct RateMeter(HashMap<String, VecDeque<(Instant, u64)>>);

impl RateMeter {
    pub fn record(&mut self, tables: &[TableStatus], now: Instant) {
        let mut before = std::mem::take(&mut self.0);
        let is_copy =
            |table: &&TableStatus| matches!(table.state(), TableState::Copying | TableState::Resyncing);
        // Time spent waiting for a worker is not part of the rate.
        for table in tables.iter().filter(is_copy).filter(|table| table.copied_rows > 0) {
            let mut counts = before.remove(&table.name).unwrap_or_default();
            let started_over = counts.back().is_some_and(|&(_, rows)| rows > table.copied_rows);
            counts.retain(|&(at, _)| !started_over && now - at <= WINDOW);
            counts.push_back((now, table.copied_rows));
            self.0.insert(table.name.clone(), counts);
        }
    }

    pub fn is_idle(&self) -> bool {
        self.0.is_empty()
    }

    pub fn rate(&self, table: &TableStatus) -> Option<Rate> {
        let counts = self.0.get(&table.name)?;
        let (&(start, first), &(end, last)) = (counts.front()?, counts.back()?);
        let span = Some(end - start).filter(|&span| span >= SHORTEST_SPAN)?;
        let rows_per_second = ((last - first) as f64 / span.as_secs_f64()).round() as u64;
        let left = table.estimated_rows.saturating_sub(last);
        let seconds_left = (left > 0 && rows_per_second > 0).then(|| left.div_ceil(rows_per_second));
        Some(Rate { rows_per_second, seconds_left })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pace_follows_recent_counts() {
        let (mut meter, start) = (RateMeter::default(), Instant::now());
        let mut at = |second, copied_rows| {
            let state = TableState::Copying.into();
            let table = TableStatus { state, copied_rows, estimated_rows: 1000, ..TableStatus::default() };
            meter.record(std::slice::from_ref(&table), start + Duration::from_secs(second));
            meter.rate(&table).map(|rate| (rate.rows_per_second, rate.seconds_left))
        };
        assert_eq!(at(0, 0), None);
        assert_eq!(at(5, 100), None);
        assert_eq!(at(7, 300), Some((100, Some(7))));
        assert_eq!(at(17, 300), Some((0, None)), "it stands still");
        assert_eq!(at(18, 50), None, "it started over");
        assert_eq!(at(20, 1050), Some((500, None)), "it is past its estimate");
    }
}
