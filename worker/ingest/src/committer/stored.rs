//! A table's files, and how a memtable is folded into them.

use std::{ops::RangeInclusive, sync::Arc};

use roaring::RoaringTreemap;
use tailrace_model::{FileId, RowId, TableSchema, key::KeyLayout};
use tailrace_store::{
    Directory, FileKind, FileName, FileSource, Result, Rows, Run, Segment, retired,
    segment::{self, SegmentWriter},
};

use super::compaction::{self, Size};
use crate::memtable::Memtable;

/// A table's files, and what is to be added to them.
pub(crate) struct Frozen {
    pub(crate) stored: Arc<Stored>,
    pub(crate) memtable: Arc<Memtable>,
    /// Each with its segment.
    pub(crate) new_runs: Vec<(FileId, Run)>,
}

impl Frozen {
    /// The files that the new ones replace go to `replaced`.
    pub(super) fn flush(
        self,
        schema: &Arc<TableSchema>,
        files: &Directory,
        replaced: &mut Vec<FileName>,
    ) -> Result<Stored> {
        let mut next = (*self.stored).clone();
        for (file, run) in self.new_runs {
            match next
                .rows
                .segments
                .iter_mut()
                .find(|segment| segment.file == file && segment.run(run.layout).is_none())
            {
                Some(segment) => segment.runs.push(run),
                None => replaced.push(run.file_name()),
            }
        }
        let layouts = KeyLayout::all(schema);
        for segment in &mut next.rows.segments {
            let unwanted =
                segment.runs.extract_if(.., |run| layouts.iter().all(|layout| layout.id != run.layout));
            replaced.extend(unwanted.map(|run| run.file_name()));
        }
        if !self.memtable.is_empty() {
            next.add(&self.memtable, schema, files, replaced)?;
        }
        Ok(next)
    }
}

#[derive(Clone)]
pub(crate) struct Stored {
    pub(crate) rows: Rows,
    /// The contents of `rows.retired`, each well under half the size of the one before. They share no id, and
    /// hold only ids that are in a segment, so counting them counts dead rows exactly.
    bitmaps: Vec<Arc<RoaringTreemap>>,
}

impl Stored {
    pub(crate) fn load(rows: Rows, files: &Directory) -> Result<Self> {
        let read =
            |&id: &FileId| Ok(Arc::new(retired::decode(&files.read_all(FileKind::Retired.named(id))?)?));
        Ok(Self { bitmaps: rows.retired.iter().map(read).collect::<Result<_>>()?, rows })
    }

    /// For rows of which none is retired.
    pub(crate) fn fresh(rows: Rows) -> Self {
        Self { rows, bitmaps: Vec::new() }
    }

    pub(crate) fn is_retired(&self, id: RowId) -> bool {
        self.bitmaps.iter().any(|bitmap| bitmap.contains(id.0))
    }

    fn add(
        &mut self,
        memtable: &Memtable,
        schema: &Arc<TableSchema>,
        files: &Directory,
        replaced: &mut Vec<FileName>,
    ) -> Result<()> {
        let mut writer = SegmentWriter::new(files.clone(), schema.clone());
        memtable.live_rows().try_for_each(|(id, row)| writer.push(id, row))?;
        self.rows.segments.extend(writer.finish()?);
        self.rows.next_row = memtable.next_row();

        let mut newly_retired = memtable.retired().clone();
        newly_retired.remove_range(memtable.first_row().0..);
        self.bitmaps.push(Arc::new(newly_retired));
        let unchanged = self.compact(schema, files, replaced)?;
        self.write_bitmaps(unchanged, files, replaced)?;
        self.rows.live_rows = self.rows.segments.iter().map(|segment| self.live_rows(segment)).sum();
        Ok(())
    }

    fn live_rows(&self, segment: &Segment) -> u64 {
        segment.rows
            - self.bitmaps.iter().map(|bitmap| bitmap.range_cardinality(ids_of(segment))).sum::<u64>()
    }

    /// Drops dead segments and does at most one merge. Returns how many bitmaps are still as their files say.
    fn compact(
        &mut self,
        schema: &Arc<TableSchema>,
        files: &Directory,
        replaced: &mut Vec<FileName>,
    ) -> Result<usize> {
        let (mut removed, mut kept, mut sizes) = (Vec::new(), Vec::new(), Vec::new());
        for segment in std::mem::take(&mut self.rows.segments) {
            match self.live_rows(&segment) {
                0 => removed.push(segment),
                live_rows => {
                    sizes.push(Size { rows: segment.rows, live_rows, row_bytes: segment.row_bytes });
                    kept.push(segment);
                }
            }
        }
        if let Some(run) = compaction::choose(&sizes) {
            let merged = self.merge(&kept[run.clone()], schema, files)?;
            removed.extend(kept.splice(run, merged));
        }
        self.rows.segments = kept;

        let mut unchanged = self.rows.retired.len();
        for segment in &removed {
            replaced.extend(segment.files());
            for (at, bitmap) in self.bitmaps.iter_mut().enumerate() {
                if bitmap.range_cardinality(ids_of(segment)) > 0 {
                    Arc::make_mut(bitmap).remove_range(ids_of(segment));
                    unchanged = unchanged.min(at);
                }
            }
        }
        Ok(unchanged)
    }

    fn merge(
        &self,
        segments: &[Segment],
        schema: &Arc<TableSchema>,
        files: &Directory,
    ) -> Result<Vec<Segment>> {
        let mut writer = SegmentWriter::new(files.clone(), schema.clone());
        for stored in segments {
            segment::for_each_row(files, schema, stored, |id, row| {
                if self.is_retired(id) { Ok(()) } else { writer.push(id, row) }
            })?;
        }
        writer.finish()
    }

    /// Writes the bitmaps after the first `unchanged` as one file, with those before it that are not much larger.
    fn write_bitmaps(
        &mut self,
        unchanged: usize,
        files: &Directory,
        replaced: &mut Vec<FileName>,
    ) -> Result<()> {
        let mut merged = RoaringTreemap::new();
        while self.bitmaps.len() > unchanged
            || self.bitmaps.last().is_some_and(|last| last.len() <= 4 * merged.len())
        {
            merged |= &*self.bitmaps.pop().unwrap_or_default();
        }
        replaced.extend(self.rows.retired.drain(self.bitmaps.len()..).map(|id| FileKind::Retired.named(id)));
        if !merged.is_empty() {
            merged.optimize();
            self.rows.retired.push(retired::write(files, &merged)?);
            self.bitmaps.push(Arc::new(merged));
        }
        Ok(())
    }
}

fn ids_of(segment: &Segment) -> RangeInclusive<u64> {
    segment.first_row().0..=segment.last_row.0
}
