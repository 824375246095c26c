//! A table's files, and how a memtable is folded into them.

use std::{mem, ops::RangeInclusive, sync::Arc};

use roaring::RoaringTreemap;
use tailrace_model::{FileId, RowId, TableSchema, key::KeyLayout};
use tailrace_store::{
    Directory, FileKind, FileName, FileSource, IndexFile, Result, Rows, Segment, dead_rows,
    failpoint::{self, Step},
    segment::{self, SegmentWriter},
};

use super::compaction::{self, Size};
use super::memtable::Memtable;

/// What a flush leaves to be done.
#[derive(Default)]
pub(crate) struct Leftovers {
    /// Files that the new ones replace.
    pub(crate) replaced: Vec<FileName>,
    /// A segment that a merge could not read.
    pub(crate) damaged: Option<FileName>,
    pub(crate) needs_compaction: bool,
}

/// A table's files, and what is to be added to them.
pub(crate) struct Frozen {
    pub(crate) stored: Arc<Stored>,
    pub(crate) memtable: Arc<Memtable>,
    /// Each with its segment.
    pub(crate) new_index_files: Vec<(FileId, IndexFile)>,
}

impl Frozen {
    /// Writes the memtable and its dead rows, and merges the segments that are due.
    pub(crate) fn flush(self, schema: &Arc<TableSchema>, files: &Directory) -> Result<(Stored, Leftovers)> {
        let mut left = Leftovers::default();
        let mut next = (*self.stored).clone();
        for (file, index_file) in self.new_index_files {
            match next
                .rows
                .segments
                .iter_mut()
                .find(|segment| segment.file == file && segment.index_file(index_file.layout).is_none())
            {
                Some(segment) => segment.index_files.push(index_file),
                None => left.replaced.push(index_file.file_name()),
            }
        }
        let layouts = KeyLayout::all(schema);
        for segment in &mut next.rows.segments {
            let unwanted = segment
                .index_files
                .extract_if(.., |index_file| layouts.iter().all(|layout| layout.id != index_file.layout));
            left.replaced.extend(unwanted.map(|index_file| index_file.file_name()));
        }
        let changed = if self.memtable.is_empty() { 0 } else { next.add(&self.memtable, schema, files)? };
        let removed = next.compact(changed, schema, files, &mut left)?;
        left.replaced.extend(removed.iter().flat_map(Segment::files));
        let unchanged = next.forget_dead(&removed);
        next.write_bitmaps(unchanged, files, &mut left.replaced)?;
        next.rows.live_rows = next.rows.segments.iter().map(|segment| next.live_rows(segment)).sum();
        Ok((next, left))
    }
}

#[derive(Clone)]
pub(crate) struct Stored {
    pub(crate) rows: Rows,
    /// The contents of `rows.dead_rows`, each well under half the size of the one before. They share no id, and
    /// hold only ids that are in a segment, so counting them counts dead rows exactly.
    bitmaps: Vec<Arc<RoaringTreemap>>,
}

impl Stored {
    pub(crate) fn load(rows: Rows, files: &Directory) -> Result<Self> {
        let read = |&id: &FileId| {
            Ok(Arc::new(dead_rows::decode(id, &files.read_all(FileKind::DeadRows.named(id))?)?))
        };
        Ok(Self { bitmaps: rows.dead_rows.iter().map(read).collect::<Result<_>>()?, rows })
    }

    /// For rows of which none is dead.
    pub(crate) fn fresh(rows: Rows) -> Self {
        Self { rows, bitmaps: Vec::new() }
    }

    pub(crate) fn is_dead(&self, id: RowId) -> bool {
        self.bitmaps.iter().any(|bitmap| bitmap.contains(id.0))
    }

    /// Writes a memtable into new segments. Returns the fill of the rows that it added and deleted.
    fn add(&mut self, memtable: &Memtable, schema: &Arc<TableSchema>, files: &Directory) -> Result<u64> {
        let mut writer = SegmentWriter::new(files.clone(), schema.clone());
        memtable.live_rows().try_for_each(|(id, row)| writer.push(id, row))?;
        let added = writer.finish()?;
        let mut newly_dead = memtable.dead_rows().clone();
        newly_dead.remove_range(memtable.first_row().0..);

        let dead_rows = |segment: &Segment| fill_of(segment, newly_dead.range_cardinality(ids_of(segment)));
        let changed = self.rows.segments.iter().map(dead_rows).chain(added.iter().map(|new| new.fill)).sum();
        self.rows.segments.extend(added);
        self.rows.next_row = memtable.next_row();
        self.bitmaps.push(Arc::new(newly_dead));
        Ok(changed)
    }

    fn live_rows(&self, segment: &Segment) -> u64 {
        segment.rows
            - self.bitmaps.iter().map(|bitmap| bitmap.range_cardinality(ids_of(segment))).sum::<u64>()
    }

    /// Drops dead segments and merges others. Returns those that are gone.
    fn compact(
        &mut self,
        changed: u64,
        schema: &Arc<TableSchema>,
        files: &Directory,
        left: &mut Leftovers,
    ) -> Result<Vec<Segment>> {
        let (mut removed, mut kept, mut sizes) = (Vec::new(), Vec::new(), Vec::new());
        for segment in mem::take(&mut self.rows.segments) {
            match self.live_rows(&segment) {
                0 => removed.push(segment),
                live_rows => {
                    sizes.push(Size { whole: segment.fill, live: fill_of(&segment, live_rows) });
                    kept.push(segment);
                }
            }
        }
        let plan = compaction::plan(&sizes, changed);
        left.needs_compaction = plan.is_behind;
        for group in plan.merges.into_iter().rev() {
            match failpoint::around(Step::Compaction, || self.merge(&kept[group.clone()], schema, files))? {
                Ok(merged) => removed.extend(kept.splice(group, merged)),
                Err(damaged) => {
                    left.damaged = Some(damaged);
                    break;
                }
            }
        }
        self.rows.segments = kept;
        Ok(removed)
    }

    /// The inner error is a damaged segment.
    fn merge(
        &self,
        segments: &[Segment],
        schema: &Arc<TableSchema>,
        files: &Directory,
    ) -> Result<std::result::Result<Vec<Segment>, FileName>> {
        let mut writer = SegmentWriter::new(files.clone(), schema.clone());
        for stored in segments {
            let keep_live = |id, row: &[u8]| if self.is_dead(id) { Ok(()) } else { writer.push(id, row) };
            match segment::for_each_row(files, schema, stored, keep_live) {
                Err(error) if error.is_damage() => return Ok(Err(FileKind::Segment.named(stored.file))),
                other => other?,
            }
        }
        writer.finish().map(Ok)
    }

    /// Returns how many bitmaps are still as their files say.
    fn forget_dead(&mut self, removed: &[Segment]) -> usize {
        let mut unchanged = self.rows.dead_rows.len();
        for segment in removed {
            for (at, bitmap) in self.bitmaps.iter_mut().enumerate() {
                if bitmap.range_cardinality(ids_of(segment)) > 0 {
                    Arc::make_mut(bitmap).remove_range(ids_of(segment));
                    unchanged = unchanged.min(at);
                }
            }
        }
        unchanged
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
        replaced
            .extend(self.rows.dead_rows.drain(self.bitmaps.len()..).map(|id| FileKind::DeadRows.named(id)));
        if !merged.is_empty() {
            merged.optimize();
            self.rows.dead_rows.push(dead_rows::write(files, &merged)?);
            self.bitmaps.push(Arc::new(merged));
        }
        Ok(())
    }
}

/// The share of a segment's fill that so many of its rows have.
fn fill_of(segment: &Segment, rows: u64) -> u64 {
    (segment.fill * rows).div_ceil(segment.rows.max(1))
}

fn ids_of(segment: &Segment) -> RangeInclusive<u64> {
    segment.first_row().0..=segment.last_row.0
}
