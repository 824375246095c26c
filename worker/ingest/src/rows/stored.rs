//! A table's files as of a flush, and the edits that make the next flush's.
//!
//! Why an edit that was prepared long ago is still right. Rows never change and keep their ids, and a dead row stays
//! dead. A merge leaves out only rows that were dead when it began, and counts only if all its inputs are still there.
//! Rows that died meanwhile stay in the bitmaps. Old rows' keys count only if none of them is indexed yet.

use std::{ops::Range, sync::Arc};

use roaring::RoaringTreemap;
use tailrace_model::{
    FileId, RowId,
    key::{KeyLayout, LayoutId},
};
use tailrace_store::{
    Directory, FileKind, FileName, FileSource, Index, Result, Rows, Segment, Written, dead_rows,
    index::SortedRun, segment::FULL,
};

use super::{
    compaction::{self, Size},
    pages::{self, Page},
};

/// A piece of upkeep, with its inputs.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Task {
    /// Neighbours, in order.
    MergeSegments(Vec<Arc<Segment>>),
    MergeRuns(LayoutId, Vec<SortedRun>),
    IndexRows(LayoutId, Range<RowId>),
}

impl Task {
    /// Tells whether its output leaves room on the volume. A full one would stop the replica, which a merge is not worth.
    pub(crate) fn fits_in(&self, files: &Directory) -> bool {
        let Self::MergeRuns(_, runs) = self else { return true };
        files.free_bytes().is_none_or(|free| 2 * runs.iter().map(|run| run.bytes).sum::<u64>() <= free)
    }

    /// How much it reads, on the scale of a segment's fill.
    pub(crate) fn cost(&self, files: &Directory) -> u64 {
        match self {
            Self::MergeSegments(segments) => segments.iter().map(|segment| segment.fill).sum(),
            Self::MergeRuns(_, runs) => {
                runs.iter().map(|run| run.entries).sum::<u64>() * FULL / files.sizes().segment_rows
            }
            Self::IndexRows(..) => FULL,
        }
    }
}

/// What a task has made.
#[derive(Clone)]
pub(crate) struct Edit {
    pub(crate) task: Task,
    pub(super) segments: Vec<Arc<Segment>>,
    pub(super) runs: Vec<SortedRun>,
    /// The dead rows that the new segments leave out.
    pub(super) dropped: RoaringTreemap,
}

impl Edit {
    pub(crate) fn files(&self) -> impl Iterator<Item = FileName> {
        self.segments
            .iter()
            .map(|segment| segment.file_name())
            .chain(self.runs.iter().flat_map(SortedRun::files))
    }
}

#[derive(Clone)]
pub(crate) struct Stored {
    /// Its pages, tail, bitmaps and count of rows are up to date after [`Self::finish`].
    pub(crate) rows: Rows,
    /// All of them, whether in pages or in the tail.
    pub(crate) segments: Vec<Arc<Segment>>,
    /// How many rows of each segment are live.
    live: Vec<u64>,
    pages: Vec<Page>,
    /// The contents of `rows.dead_rows`, each well under half the size of the one before. They share no id, and
    /// hold only ids that are in a segment, so counting them counts dead rows exactly.
    bitmaps: Vec<Arc<RoaringTreemap>>,
    /// How many of the bitmaps are still as their files say.
    written_bitmaps: usize,
    /// The merges that are left to the background. No other merge takes their inputs.
    pub(super) planned: Vec<Task>,
}

impl Stored {
    pub(crate) fn load(rows: Rows, files: &Directory) -> Result<Self> {
        let pages = rows.pages.iter().map(|page| Ok((page.clone(), page.read(files)?.into())));
        let pages: Vec<Page> = pages.collect::<Result<_>>()?;
        let read = |&id: &FileId| {
            Ok(Arc::new(dead_rows::decode(id, &files.read_all(FileKind::DeadRows.named(id))?)?))
        };
        let bitmaps = rows.dead_rows.iter().map(read).collect::<Result<_>>()?;
        let mut stored = Self::with(rows, pages, bitmaps);
        stored.planned = [stored.due_segment_merges(), stored.due_run_merges(files)].concat();
        Ok(stored)
    }

    /// For rows without pages, of which none is dead.
    pub(crate) fn fresh(rows: Rows) -> Self {
        Self::with(rows, Vec::new(), Vec::new())
    }

    fn with(rows: Rows, pages: Vec<Page>, bitmaps: Vec<Arc<RoaringTreemap>>) -> Self {
        let segments =
            Vec::from_iter(pages.iter().flat_map(|(_, listed)| listed.iter()).chain(&rows.tail).cloned());
        let written_bitmaps = bitmaps.len();
        let mut stored =
            Self { rows, segments, live: Vec::new(), pages, bitmaps, written_bitmaps, planned: Vec::new() };
        stored.live = stored.segments.iter().map(|segment| stored.count_live(segment)).collect();
        stored
    }

    /// Returns the same rows in other segments, without the indexes whose keys differ there.
    pub(crate) fn rewritten(
        &self,
        segments: Vec<Arc<Segment>>,
        keeps_keys: impl Fn(LayoutId) -> bool,
    ) -> Self {
        let mut rows = Rows { pages: Vec::new(), tail: segments, ..self.rows.clone() };
        rows.indexes.retain(|index| keeps_keys(index.layout));
        Self::with(rows, Vec::new(), self.bitmaps.clone())
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = FileName> {
        let in_pages = self.pages.iter().flat_map(|(_, listed)| listed.iter());
        self.rows.own_files().chain(in_pages.map(|segment| segment.file_name()))
    }

    /// Tells whether a row that is in a segment is dead.
    pub(crate) fn is_dead(&self, id: RowId) -> bool {
        self.bitmaps.iter().any(|bitmap| bitmap.contains(id.0))
    }

    fn count_live(&self, segment: &Segment) -> u64 {
        segment.rows - self.bitmaps.iter().map(|bitmap| bitmap.range_cardinality(segment.ids())).sum::<u64>()
    }

    /// Collects the dead rows in a range.
    pub(super) fn dead_among(&self, rows: &Range<RowId>) -> RoaringTreemap {
        let mut dead = RoaringTreemap::new();
        for bitmap in &self.bitmaps {
            let mut ids = bitmap.iter();
            ids.advance_to(rows.start.0);
            dead |= RoaringTreemap::from_sorted_iter(ids.take_while(|&id| id < rows.end.0))
                .expect("a bitmap's ids rise");
        }
        dead
    }

    /// Returns the segments that may have rows in a range.
    pub(super) fn segments_among(&self, rows: &Range<RowId>) -> &[Arc<Segment>] {
        let from_first =
            &self.segments[self.segments.partition_point(|segment| segment.last_row < rows.start)..];
        &from_first
            [..from_first.partition_point(|segment| segment.first_row() < rows.end && !rows.is_empty())]
    }

    /// Lists the stored rows that have no keys in a layout yet.
    pub(super) fn missing(&self, layout: LayoutId) -> Vec<Range<RowId>> {
        let all = || Vec::from_iter(Some(RowId(0)..self.rows.next_row));
        self.rows.index(layout).map_or_else(all, |index| index.missing.clone())
    }

    /// Begins an index for each layout that has none, and drops those of other layouts.
    pub(super) fn follow_layouts(&mut self, layouts: &[KeyLayout]) {
        self.rows.indexes.retain(|index| layouts.iter().any(|layout| layout.id == index.layout));
        for layout in layouts.iter().map(|layout| layout.id) {
            if self.rows.index(layout).is_none() {
                self.rows.indexes.push(Index { layout, runs: Vec::new(), missing: self.missing(layout) });
            }
        }
    }

    fn index_mut(&mut self, layout: LayoutId) -> Option<&mut Index> {
        self.rows.indexes.iter_mut().find(|index| index.layout == layout)
    }

    /// Adds a memtable's rows, and the older rows that it has deleted.
    pub(super) fn add(&mut self, written: Written, newly_dead: RoaringTreemap, next_row: RowId) {
        let mut from = newly_dead.min();
        while let Some(id) = from {
            let at = self.segments.partition_point(|segment| segment.last_row.0 < id);
            let Some(segment) = self.segments.get(at) else { break };
            self.live[at] -= newly_dead.range_cardinality(segment.ids());
            let mut later = newly_dead.iter();
            later.advance_to(segment.last_row.0 + 1);
            from = later.next();
        }
        self.bitmaps.push(Arc::new(newly_dead));
        self.live.extend(written.segments.iter().map(|segment| segment.rows));
        self.segments.extend(written.segments);
        for (layout, run) in written.runs {
            self.index_mut(layout).expect("a flush follows its schema's layouts first").runs.push(run);
        }
        self.rows.next_row = next_row;
    }

    /// Finds where a merge's inputs are, or the missing range that has the rows to index. `None` if it cannot count.
    pub(super) fn place_of(&self, task: &Task) -> Option<Range<usize>> {
        fn find<T: PartialEq>(all: &[T], wanted: &[T]) -> Option<Range<usize>> {
            all.windows(wanted.len())
                .position(|these| these == wanted)
                .map(|first| first..first + wanted.len())
        }
        match task {
            Task::MergeSegments(segments) => find(&self.segments, segments),
            Task::MergeRuns(layout, runs) => find(&self.rows.index(*layout)?.runs, runs),
            Task::IndexRows(layout, rows) => {
                let has_them =
                    |missing: &Range<RowId>| missing.start <= rows.start && rows.end <= missing.end;
                self.missing(*layout).iter().position(has_them).map(|at| at..at + 1)
            }
        }
    }

    /// Takes in a task's result, unless it has been overtaken.
    pub(super) fn apply(&mut self, Edit { task, segments, runs, dropped }: Edit) {
        self.planned.retain(|planned| *planned != task);
        let Some(place) = self.place_of(&task) else { return };
        match task {
            Task::MergeSegments(_) => {
                self.forget_dead(&dropped);
                let live = Vec::from_iter(segments.iter().map(|segment| self.count_live(segment)));
                self.live.splice(place.clone(), live);
                self.segments.splice(place, segments);
            }
            Task::MergeRuns(layout, _) => {
                self.index_mut(layout).map(|index| index.runs.splice(place, runs));
            }
            Task::IndexRows(layout, rows) => {
                if let Some(index) = self.index_mut(layout) {
                    index.missing = without(&index.missing, &rows);
                    index.runs.extend(runs);
                }
            }
        }
    }

    fn forget_dead(&mut self, ids: &RoaringTreemap) {
        for (at, bitmap) in self.bitmaps.iter_mut().enumerate().filter(|(_, bitmap)| !ids.is_disjoint(bitmap))
        {
            *Arc::make_mut(bitmap) -= ids;
            self.written_bitmaps = self.written_bitmaps.min(at);
        }
    }

    /// Drops the segments that have no live row, and with them the plans and the missing rows that are then void.
    pub(super) fn drop_dead_segments(&mut self) {
        let mut dropped = RoaringTreemap::new();
        for (segment, _) in self.segments.iter().zip(&self.live).filter(|(_, live)| **live == 0) {
            dropped |= self.dead_among(&rows_of(segment, segment));
        }
        self.forget_dead(&dropped);
        let mut live = self.live.iter();
        self.segments.retain(|_| live.next() != Some(&0));
        self.live.retain(|&live| live > 0);

        for at in 0..self.rows.indexes.len() {
            let mut missing = std::mem::take(&mut self.rows.indexes[at].missing);
            missing.retain(|rows| !self.segments_among(rows).is_empty());
            self.rows.indexes[at].missing = missing;
            if self.segments.is_empty() {
                self.rows.indexes[at].runs.clear();
            }
        }
        self.planned = self.planned.iter().filter(|task| self.place_of(task).is_some()).cloned().collect();
    }

    pub(super) fn due_segment_merges(&self) -> Vec<Task> {
        let size = |(segment, &live): (&Arc<Segment>, &u64)| Size {
            whole: segment.fill,
            live: (segment.fill * live).div_ceil(segment.rows.max(1)),
        };
        let mut sizes = Vec::from_iter(self.segments.iter().zip(&self.live).map(size));
        let planned =
            Vec::from_iter(self.planned.iter().filter(|task| matches!(task, Task::MergeSegments(_))));
        for place in planned.iter().filter_map(|task| self.place_of(task)) {
            sizes[place].fill(Size::UNMERGEABLE);
        }
        let merges = compaction::of_segments(&sizes).into_iter();
        merges.map(|group| Task::MergeSegments(self.segments[group].to_vec())).collect()
    }

    pub(super) fn due_run_merges(&self, files: &Directory) -> Vec<Task> {
        let (live_rows, mut merges) = (self.live.iter().sum(), Vec::new());
        for Index { layout, runs, .. } in &self.rows.indexes {
            let planned =
                self.planned.iter().filter(|task| matches!(task, Task::MergeRuns(it, _) if it == layout));
            let taken = planned.filter_map(|task| Some(self.place_of(task)?.end)).max();
            let free = &runs[taken.unwrap_or(0)..];
            let entries = Vec::from_iter(free.iter().map(|run| run.entries));
            let tiny = files.sizes().segment_rows / 256;
            let groups = compaction::of_runs(&entries, tiny, taken.is_none().then_some(live_rows));
            merges.extend(groups.into_iter().map(|group| Task::MergeRuns(*layout, free[group].to_vec())));
        }
        merges
    }

    /// Writes the bitmaps and pages that have changed, and brings `rows` up to date.
    pub(super) fn finish(&mut self, files: &Directory) -> Result<()> {
        self.write_bitmaps(files)?;
        self.pages = pages::paginate(&self.segments, &self.pages, files)?;
        self.rows.pages = self.pages.iter().map(|(page, _)| page.clone()).collect();
        self.rows.tail = self.segments[self.rows.pages.iter().map(|page| page.segments).sum()..].to_vec();
        self.rows.live_rows = self.live.iter().sum();
        Ok(())
    }

    /// Writes the bitmaps that have changed as one file, with those before it that are not much larger.
    fn write_bitmaps(&mut self, files: &Directory) -> Result<()> {
        let mut merged = RoaringTreemap::new();
        while self.bitmaps.len() > self.written_bitmaps
            || self.bitmaps.last().is_some_and(|last| last.len() <= 4 * merged.len())
        {
            merged |= &*self.bitmaps.pop().unwrap_or_default();
        }
        self.rows.dead_rows.truncate(self.bitmaps.len());
        if !merged.is_empty() {
            merged.optimize();
            self.rows.dead_rows.push(dead_rows::write(files, &merged)?);
            self.bitmaps.push(Arc::new(merged));
        }
        self.written_bitmaps = self.bitmaps.len();
        Ok(())
    }
}

/// The ids from one segment's first row to another's last.
pub(super) fn rows_of(first: &Segment, last: &Segment) -> Range<RowId> {
    first.first_row()..RowId(last.last_row.0 + 1)
}

/// Cuts some rows out of ranges.
pub(super) fn without(ranges: &[Range<RowId>], rows: &Range<RowId>) -> Vec<Range<RowId>> {
    let sides =
        ranges.iter().flat_map(|it| [it.start..it.end.min(rows.start), it.start.max(rows.end)..it.end]);
    sides.filter(|side| !side.is_empty()).collect()
}
