//! Does a task: merges segments or sorted runs, or indexes old rows. It only writes new files, so any thread may.

use std::{io, ops::Range, sync::Arc};

use roaring::RoaringTreemap;
use tailrace_model::{
    RowId, TableSchema,
    key::{KeyLayout, LayoutId},
    row,
};
use tailrace_store::{
    Directory, FileKind, FileName, Segment, StoreError, Value,
    failpoint::{self, Step},
    index::{self, RunBuilder, SortedRun},
    segment::{self, SegmentWriter},
};

use super::stored::{Edit, Stored, Task, rows_of};

/// A task's error, with an input that it was reading. That may have been replaced and deleted since the task began.
#[derive(Debug)]
pub(crate) struct Failed {
    pub(crate) file: Option<FileName>,
    pub(crate) error: StoreError,
}

impl From<StoreError> for Failed {
    fn from(error: StoreError) -> Self {
        Self { file: None, error }
    }
}

pub(crate) struct Upkeep<'a> {
    pub(crate) schema: &'a Arc<TableSchema>,
    pub(crate) stored: &'a Stored,
    pub(crate) files: &'a Directory,
    pub(crate) is_cancelled: &'a dyn Fn() -> bool,
}

/// A task asks whether it is cancelled after this many rows.
const ROWS_PER_CHECK: u32 = 1 << 14;

impl Upkeep<'_> {
    pub(crate) fn run(&self, task: Task) -> Result<Edit, Failed> {
        let mut edit = Edit { task, segments: Vec::new(), runs: Vec::new(), dropped: RoaringTreemap::new() };
        match &edit.task {
            Task::MergeSegments(segments) => {
                edit.dropped = self.stored.dead_among(&rows_of(&segments[0], &segments[segments.len() - 1]));
                edit.segments =
                    failpoint::around(Step::Compaction, || self.merge_segments(segments, &edit.dropped))?;
            }
            Task::MergeRuns(layout, runs) => {
                edit.runs.extend(failpoint::around(Step::IndexMerge, || self.merge_runs(*layout, runs))?);
            }
            Task::IndexRows(layout, rows) => {
                edit.runs = failpoint::around(Step::IndexBuild, || self.index_rows(*layout, rows))?;
            }
        }
        Ok(edit)
    }

    /// Returns a step that fails once the task is cancelled.
    fn cancellation(&self) -> impl FnMut() -> Result<(), StoreError> {
        let mut steps = 0u32;
        move || {
            steps = steps.wrapping_add(1);
            match steps.is_multiple_of(ROWS_PER_CHECK) && (self.is_cancelled)() {
                true => Err(io::Error::from(io::ErrorKind::Interrupted).into()),
                false => Ok(()),
            }
        }
    }

    fn for_each_row(
        &self,
        segments: &[Arc<Segment>],
        mut visit: impl FnMut(RowId, &[u8]) -> Result<(), StoreError>,
    ) -> Result<(), Failed> {
        let mut step = self.cancellation();
        segments.iter().try_for_each(|segment| {
            segment::for_each_row(self.files, self.schema, segment, |id, row| {
                step().and_then(|()| visit(id, row))
            })
            .map_err(|error| Failed { file: Some(segment.file_name()), error })
        })
    }

    fn merge_segments(
        &self,
        segments: &[Arc<Segment>],
        dead: &RoaringTreemap,
    ) -> Result<Vec<Arc<Segment>>, Failed> {
        let mut writer = SegmentWriter::new(self.files.clone(), self.schema.clone());
        self.for_each_row(
            segments,
            |id, row| if dead.contains(id.0) { Ok(()) } else { writer.push(id, row) },
        )?;
        Ok(writer.finish()?)
    }

    fn merge_runs(&self, layout: LayoutId, runs: &[SortedRun]) -> Result<Option<SortedRun>, Failed> {
        let rows =
            runs.iter().map(|run| run.rows.clone()).reduce(|a, b| a.start.min(b.start)..a.end.max(b.end));
        let (live, mut step) = (self.live_among(&rows.unwrap_or_default())?, self.cancellation());
        // Most keys that reach the oldest run are in it, so a filter would spare nothing there.
        let is_oldest = self.stored.rows.index(layout).and_then(|index| index.runs.first()) == runs.first();
        index::merge(self.files, runs, !is_oldest, |id| step().map(|()| live.contains(id.0)))
            .map_err(|error| Failed { file: Some(FileKind::Keys.named(runs[0].file)), error })
    }

    /// Collects the live rows in a range, and perhaps some others.
    fn live_among(&self, rows: &Range<RowId>) -> Result<RoaringTreemap, Failed> {
        let mut live = RoaringTreemap::new();
        for segment in self.stored.segments_among(rows) {
            let add =
                |id: RowId, _: &[Value<'_>]| live.try_push(id.0).or(Err(StoreError::Damaged("a segment")));
            match (!segment.is_consecutive())
                .then(|| segment::for_each_value(self.files, segment, &[], rows.start, add))
            {
                None => _ = live.insert_range(segment.ids()),
                // It has been merged meanwhile. A long task that began again each time might never end.
                Some(Err(StoreError::Io(error))) if error.kind() == io::ErrorKind::NotFound => {
                    _ = live.insert_range(segment.ids())
                }
                Some(read) => read.map_err(|error| Failed { file: Some(segment.file_name()), error })?,
            }
        }
        Ok(live - self.stored.dead_among(rows))
    }

    fn index_rows(&self, layout: LayoutId, rows: &Range<RowId>) -> Result<Vec<SortedRun>, Failed> {
        let layouts = KeyLayout::all(self.schema).into_iter().filter(|it| it.id == layout).collect();
        let mut keys = RunBuilder::new(self.files.clone(), layouts, false);
        self.for_each_row(self.stored.segments_among(rows), |id, row| {
            match rows.contains(&id) && !self.stored.is_dead(id) {
                true => keys.push(self.schema, id, &row::decode(row)?),
                false => Ok(()),
            }
        })?;
        Ok(keys.finish()?.into_iter().map(|(_, run)| run).collect())
    }
}
