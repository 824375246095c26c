//! Chooses segments and sorted runs to merge, so that lookups search few runs and scans skip few rows.

use std::ops::Range;

use tailrace_store::segment::FULL;

/// Fewer neighbours than this are not worth a merge.
const MIN_MERGED: usize = 4;
/// Segments with a lower fill than this count as equally small.
const TINY: u64 = FULL / 1024;
/// One plan's merges read about this much at most. Each that ends brings a flush, and with that the next plan.
const BUDGET: u64 = 4 * FULL;
const MIN_MERGED_RUNS: usize = 3;
/// The inputs of a merge share its buffers.
const MAX_MERGED_RUNS: usize = 128;

/// In a segment's `fill`, which stands for rows or bytes, whichever would end the segment first.
#[derive(Clone, Copy, Debug)]
pub(super) struct Size {
    pub(super) whole: u64,
    pub(super) live: u64,
}

impl Size {
    pub(super) const UNMERGEABLE: Self = Self { whole: FULL, live: FULL };
}

/// Plans merges of segments, in rising order and without overlap. A merge whose result would be merged again becomes
/// part of that one.
pub(super) fn of_segments(segments: &[Size]) -> Vec<Range<usize>> {
    let mut sizes = segments.to_vec();
    let mut parts = Vec::from_iter((0..sizes.len()).map(|at| (at..at + 1, false)));
    let mut budget = BUDGET;
    while budget > 0
        && let Some(group) = choose(&sizes)
    {
        let unplanned = group.clone().filter(|&at| !parts[at].1);
        budget = budget.saturating_sub(unplanned.map(|at| sizes[at].whole).sum());
        let live = sizes[group.clone()].iter().map(|size| size.live).sum();
        let merged = parts[group.start].0.start..parts[group.end - 1].0.end;
        sizes.splice(group.clone(), [Size { whole: live, live }]);
        parts.splice(group, [(merged, true)]);
    }
    parts.into_iter().filter_map(|(range, is_merged)| is_merged.then_some(range)).collect()
}

/// Plans merges of an index's newest runs, given their entries. Runs below `tiny` count as that large. `live_rows` is
/// given if these are all the runs.
///
/// The runs from the oldest that is at most twice all newer ones together are merged, so sizes rise geometrically. Once
/// half of the entries are dead, all are.
pub(super) fn of_runs(entries: &[u64], tiny: u64, live_rows: Option<u64>) -> Vec<Range<usize>> {
    let (mut first, mut newer) = (entries.len(), 0);
    for (at, &count) in entries.iter().enumerate().rev() {
        if count <= tiny.max(2 * newer) && entries.len() - at >= MIN_MERGED_RUNS {
            first = at;
        }
        newer += count;
    }
    if live_rows.is_some_and(|live_rows| newer >= 2 * live_rows) {
        first = 0;
    }
    let count = entries.len() - first;
    let groups = count.div_ceil(MAX_MERGED_RUNS);
    (0..groups).map(|group| first + count * group / groups..first + count * (group + 1) / groups).collect()
}

/// Neighbours of about one size, or else a segment that is half dead. A row is then rewritten only when its
/// segment grows by a fixed factor, so a logarithmic number of times.
fn choose(segments: &[Size]) -> Option<Range<usize>> {
    let similar = (1..=segments.len()).rev().find_map(|end| {
        let mut total = 0;
        let joins = |size: &&Size| {
            let is_similar = total == 0 || size.live <= TINY.max(total);
            total += size.live.max(1);
            is_similar && total <= FULL / 2
        };
        let group = &segments[end - segments[..end].iter().rev().take_while(joins).count()..end];
        // A large newest segment is not rewritten for the sake of a few tiny ones before it.
        let others: u64 = group.iter().rev().skip(1).map(|size| size.live).sum();
        let is_worthwhile = group.len() >= MIN_MERGED && group[group.len() - 1].live <= 4 * others.max(TINY);
        is_worthwhile.then_some(end - group.len()..end)
    });
    let is_half_dead = |size: &Size| size.live < size.whole && size.live * 2 <= size.whole;
    similar.or_else(|| segments.iter().position(is_half_dead).map(|at| at..at + 1))
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    fn live(fill: u64) -> Size {
        Size { whole: fill, live: fill }
    }

    /// Returns how much was written, and whether more is due.
    fn compact(segments: &mut Vec<Size>) -> (u64, bool) {
        segments.retain(|size| size.live > 0);
        let merges = of_segments(segments);
        let merge = |group: Range<usize>| {
            let fill = segments[group.clone()].iter().map(|size| size.live).sum();
            segments.splice(group, [live(fill)]);
            fill
        };
        (merges.into_iter().rev().map(merge).sum(), choose(segments).is_some())
    }

    #[test]
    fn a_stream_of_flushes_leaves_few_runs_and_rewrites_each_key_few_times() {
        for (seed, largest) in [(1, 10), (2, 2_000), (3, 300_000)] {
            let mut rng = StdRng::seed_from_u64(seed);
            let (mut runs, mut added, mut rewritten) = (Vec::<u64>::new(), 0, 0);
            for _ in 0..3000 {
                runs.push(rng.random_range(1..=largest));
                added += runs[runs.len() - 1];
                for group in of_runs(&runs, 4096, Some(added)) {
                    let entries: u64 = runs[group.clone()].iter().sum();
                    runs.splice(group, [entries]);
                    rewritten += entries;
                }
                assert!(runs.len() <= 12, "seed {seed}: {runs:?}");
            }
            assert!(rewritten <= 14 * added + 3000 * 4096, "seed {seed}: {rewritten} of {added}");
        }
    }

    #[test]
    fn a_copys_runs_and_half_dead_ones_are_merged_whole() {
        assert_eq!(of_runs(&[1000; 300], 10, Some(300_000)), [0..100, 100..200, 200..300]);
        assert_eq!([501, 500].map(|live_rows| of_runs(&[1000], 10, Some(live_rows)).len()), [0, 1]);
        assert!(of_runs(&[], 10, Some(0)).is_empty());
    }

    #[test]
    fn a_stream_of_flushes_leaves_few_segments_and_rewrites_each_row_few_times() {
        for (seed, largest) in [(1, 10), (2, 2_000), (3, 20_000)] {
            let mut rng = StdRng::seed_from_u64(seed);
            let (mut segments, mut added, mut rewritten) = (Vec::new(), 0, 0);
            for _ in 0..3000 {
                let fill = rng.random_range(1..=largest);
                segments.push(live(fill));
                added += fill;
                rewritten += compact(&mut segments).0;
                assert!(segments.len() as u64 <= 24 + added / (FULL / 16), "seed {seed}: {segments:?}");
            }
            assert!(rewritten <= 10 * added + 3000 * TINY, "seed {seed}: {rewritten} of {added}");
        }
    }

    /// Each table is updated ten times over. At first all its segments come to be half dead at once.
    #[test]
    fn random_updates_leave_bounded_segments_and_dead_rows() {
        for (full_segments, per_flush) in [(1, 4_000), (8, 30_000), (32, 300_000)] {
            let rows = full_segments * FULL;
            let (mut segments, mut rewritten) = (vec![live(FULL); full_segments as usize], 0);
            for _ in 0..10 * rows / per_flush {
                let mut updated = 0;
                for size in &mut segments {
                    let dead_rows = (size.live * per_flush).div_ceil(rows);
                    size.live -= dead_rows;
                    updated += dead_rows;
                }
                segments.push(live(updated));
                rewritten += compact(&mut segments).0;
                let stored: u64 = segments.iter().map(|size| size.whole).sum();
                assert!(stored <= 2 * rows + 2 * per_flush * 4, "{stored} stored for {rows}");
                assert!(segments.len() as u64 <= 20 + 8 * full_segments, "{} for {rows}", segments.len());
            }
            assert!(rewritten <= 6 * 10 * rows, "{rewritten} rewritten for {rows}");
        }
    }

    #[test]
    fn a_backlog_is_worked_off_in_bounded_steps() {
        let mut segments = vec![Size { whole: FULL, live: FULL / 10 }; 40];
        assert_eq!(of_segments(&segments).into_iter().flatten().count(), 5);
        let steps = (1..40).find(|_| !compact(&mut segments).1);
        assert!(steps.is_some_and(|steps| steps > 4));
        assert!(segments.len() <= 10 && segments.iter().all(|size| size.live == size.whole), "{segments:?}");
    }

    #[test]
    fn a_half_dead_segment_is_rewritten_alone() {
        let half_dead = Size { live: FULL / 2, whole: FULL };
        assert_eq!(choose(&[live(FULL), half_dead, live(5)]), Some(1..2));
        assert_eq!(choose(&[live(FULL), live(5)]), None);
    }
}
