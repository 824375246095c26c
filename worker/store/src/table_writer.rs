//! Writes a table's new rows: into segments, and their keys into sorted runs.

use std::sync::Arc;

use tailrace_model::{
    RowId, TableSchema,
    key::{KeyLayout, LayoutId},
    row,
};

use crate::{
    Directory, FileName, Result, Segment,
    index::{RunBuilder, SortedRun},
    segment::SegmentWriter,
};

/// Dropping it unfinished deletes what it wrote.
pub struct TableWriter {
    directory: Directory,
    schema: Arc<TableSchema>,
    segments: SegmentWriter,
    keys: RunBuilder,
}

/// New files, which are durable once [`Directory::sync`] has been called.
#[derive(Default)]
pub struct Written {
    pub segments: Vec<Arc<Segment>>,
    pub runs: Vec<(LayoutId, SortedRun)>,
}

impl Written {
    pub fn files(&self) -> impl Iterator<Item = FileName> {
        let runs = self.runs.iter().flat_map(|(_, run)| run.files());
        self.segments.iter().map(|segment| segment.file_name()).chain(runs)
    }
}

impl TableWriter {
    /// See [`RunBuilder::new`] for the filters.
    pub fn new(directory: &Directory, schema: &Arc<TableSchema>, wants_filters: bool) -> Self {
        Self {
            directory: directory.clone(),
            schema: schema.clone(),
            segments: SegmentWriter::new(directory.clone(), schema.clone()),
            keys: RunBuilder::new(directory.clone(), KeyLayout::all(schema), wants_filters),
        }
    }

    /// Whether the next row begins a segment.
    pub fn is_between_segments(&self) -> bool {
        self.segments.is_between_segments()
    }

    /// Adds a row, whose id is above all so far.
    pub fn push(&mut self, id: RowId, row: &[u8]) -> Result<()> {
        let cells = row::decode(row)?;
        self.segments.push_cells(id, &cells, row.len())?;
        self.keys.push(&self.schema, id, &cells)
    }

    pub fn finish(self) -> Result<Written> {
        let mut written = Written { segments: self.segments.finish()?, runs: Vec::new() };
        written.runs = self
            .keys
            .finish()
            .inspect_err(|_| written.files().for_each(|name| self.directory.discard(name)))?;
        Ok(written)
    }
}
