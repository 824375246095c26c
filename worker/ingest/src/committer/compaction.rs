//! Chooses segments to merge, so that lookups search few of them and scans skip few rows.

use std::ops::Range;

use tailrace_store::segment::{MAX_ROW_BYTES, MAX_ROWS};

/// Fewer neighbours than this are not worth a merge.
const MIN_MERGED: usize = 4;
/// Segments with fewer rows than this count as equally small.
const TINY_ROWS: u64 = 1024;

#[derive(Clone, Copy, Debug)]
pub(super) struct Size {
    pub(super) rows: u64,
    pub(super) live_rows: u64,
    pub(super) row_bytes: u64,
}

/// Neighbours of about one size, or else a segment that is half dead. A row is then rewritten only when its
/// segment grows by a fixed factor, so a logarithmic number of times.
pub(super) fn choose(segments: &[Size]) -> Option<Range<usize>> {
    let similar = (1..=segments.len()).rev().find_map(|end| {
        let (mut rows, mut bytes) = (0, 0);
        let joins = |size: &&Size| {
            let is_first = rows == 0;
            let is_similar = is_first || size.live_rows <= TINY_ROWS.max(rows);
            rows += size.live_rows.max(1);
            bytes += size.row_bytes / size.rows.max(1) * size.live_rows;
            is_similar && rows <= MAX_ROWS / 2 && bytes <= MAX_ROW_BYTES / 4
        };
        let run = &segments[end - segments[..end].iter().rev().take_while(joins).count()..end];
        // A large newest segment is not rewritten for the sake of a few tiny ones before it.
        let others: u64 = run.iter().rev().skip(1).map(|size| size.live_rows).sum();
        let is_worthwhile =
            run.len() >= MIN_MERGED && run[run.len() - 1].live_rows <= 4 * others.max(TINY_ROWS);
        is_worthwhile.then_some(end - run.len()..end)
    });
    similar.or_else(|| segments.iter().position(|size| size.live_rows * 2 <= size.rows).map(|at| at..at + 1))
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    fn live(rows: u64) -> Size {
        Size { rows, live_rows: rows, row_bytes: rows * 50 }
    }

    #[test]
    fn a_stream_of_flushes_leaves_few_segments_and_rewrites_each_row_few_times() {
        for (seed, largest) in [(1, 10), (2, 2_000), (3, 20_000)] {
            let mut rng = StdRng::seed_from_u64(seed);
            let (mut segments, mut added, mut rewritten) = (Vec::new(), 0, 0);
            for _ in 0..3000 {
                segments.push(live(rng.random_range(1..=largest)));
                added += segments[segments.len() - 1].rows;
                if let Some(run) = choose(&segments) {
                    let rows = segments[run.clone()].iter().map(|size| size.live_rows).sum();
                    segments.splice(run, [live(rows)]);
                    rewritten += rows;
                }
                assert!(segments.len() as u64 <= 24 + added / (MAX_ROWS / 16), "seed {seed}: {segments:?}");
            }
            assert!(rewritten <= 10 * added + 3000 * TINY_ROWS, "seed {seed}: {rewritten} of {added}");
        }
    }

    #[test]
    fn a_half_dead_segment_is_rewritten_alone() {
        let half_dead = Size { live_rows: MAX_ROWS / 2, ..live(MAX_ROWS) };
        assert_eq!(choose(&[live(MAX_ROWS), half_dead, live(5)]), Some(1..2));
        assert_eq!(choose(&[live(MAX_ROWS), live(5)]), None);
    }
}
