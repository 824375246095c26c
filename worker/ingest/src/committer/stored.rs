//! A table's files, and how a memtable is folded into them.

use std::{ops::RangeInclusive, sync::Arc};

use roaring::RoaringTreemap;
use tailrace_model::{FileId, RowId, TableSchema};
use tailrace_store::{
    Directory, FileKind, FileName, FileSource, Result, Rows, Segment, retired,
    segment::{Footer, SegmentWriter},
};

use super::compaction::{self, Size};
use crate::memtable::Memtable;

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

    /// These rows with the memtable's changes, in new files. The files that those replace go to `replaced`.
    pub(super) fn with(
        &self,
        memtable: &Memtable,
        schema: &Arc<TableSchema>,
        files: &Directory,
        replaced: &mut Vec<FileName>,
    ) -> Result<Self> {
        let mut next = self.clone();
        if memtable.is_empty() {
            return Ok(next);
        }
        let mut writer = SegmentWriter::new(files.clone(), schema.clone());
        memtable.live_rows().try_for_each(|(id, row)| writer.push(id, row))?;
        next.rows.segments.extend(writer.finish()?);
        next.rows.next_row = memtable.next_row();

        let mut newly_retired = memtable.retired().clone();
        newly_retired.remove_range(memtable.first_row().0..);
        next.bitmaps.push(Arc::new(newly_retired));
        let unchanged = next.compact(schema, files, replaced)?;
        next.write_bitmaps(unchanged, files, replaced)?;
        next.rows.live_rows = next.rows.segments.iter().map(|segment| next.live_rows(segment)).sum();
        Ok(next)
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
        let mut row = Vec::new();
        for segment in segments {
            let footer = Footer::read(files, segment.file)?;
            for number in 0..segment.extents.len() {
                let extent = footer.extent(files, number)?;
                for at in (0..extent.rows()).filter(|&at| !self.is_retired(extent.id(at))) {
                    extent.write_row(at, &mut row);
                    writer.push(extent.id(at), &row)?;
                }
            }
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
