//! Collects rows' keys in memory, and writes them as sorted runs.

use std::mem;

use tailrace_model::{
    RowId, TableSchema,
    key::{Key, KeyLayout, LayoutId},
    row::Cell,
};

use super::{SortedRun, write::RunWriter};
use crate::{Directory, Result};

/// Dropping it unfinished deletes what it wrote.
pub struct RunBuilder {
    directory: Directory,
    layouts: Vec<(KeyLayout, Vec<(Key, RowId)>)>,
    memory_bytes: u64,
    wants_filters: bool,
    written: Vec<(LayoutId, SortedRun)>,
}

impl RunBuilder {
    /// Filters are of no use in runs that are about to be merged into an index's oldest.
    pub fn new(directory: Directory, layouts: Vec<KeyLayout>, wants_filters: bool) -> Self {
        let layouts = layouts.into_iter().map(|layout| (layout, Vec::new())).collect();
        Self { directory, layouts, memory_bytes: 0, wants_filters, written: Vec::new() }
    }

    pub fn push(&mut self, schema: &TableSchema, id: RowId, cells: &[Cell<'_>]) -> Result<()> {
        for (layout, entries) in &mut self.layouts {
            let key = layout.key(schema, cells);
            self.memory_bytes +=
                (size_of::<(Key, RowId)>() + if key.spilled() { key.capacity() } else { 0 }) as u64;
            entries.push((key, id));
        }
        if self.memory_bytes >= self.directory.key_bytes() { self.write_runs() } else { Ok(()) }
    }

    fn write_runs(&mut self) -> Result<()> {
        self.memory_bytes = 0;
        for (layout, entries) in self.layouts.iter_mut().filter(|(_, entries)| !entries.is_empty()) {
            let mut entries = mem::take(entries);
            entries.sort_unstable();
            let mut writer = RunWriter::new(&self.directory, entries.len() as u64, self.wants_filters);
            entries.into_iter().try_for_each(|(key, row)| writer.push(key, row))?;
            self.written.extend(writer.finish()?.map(|run| (layout.id, run)));
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Vec<(LayoutId, SortedRun)>> {
        self.write_runs()?;
        Ok(mem::take(&mut self.written))
    }
}

impl Drop for RunBuilder {
    fn drop(&mut self) {
        self.written.iter().flat_map(|(_, run)| run.files()).for_each(|name| self.directory.discard(name));
    }
}
