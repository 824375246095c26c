//! Has the index files built that old segments lack, one at a time.
//!
//! An index is ready when every segment has its index file, and each index file is recorded at the next checkpoint. So
//! there is no other state to keep, and a build goes on after a crash from the segment that it had reached.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use tailrace_model::TableId;

use super::work::{IndexFileJob, IndexFileOutcome, Jobs};
use crate::apply::{Applier, Cause, Tables};

#[derive(Default)]
pub(super) struct IndexFiles {
    /// Tables that may lack an index file.
    to_examine: BTreeSet<TableId>,
    is_building: bool,
}

impl IndexFiles {
    pub(super) fn examine(&mut self, table: TableId) {
        self.to_examine.insert(table);
    }

    /// Starts the next build, unless one is running.
    pub(super) fn start(&mut self, tables: &Tables, jobs: &mut impl Jobs) {
        while !self.is_building
            && let Some(id) = self.to_examine.pop_first()
        {
            let Some(table) = tables.get(id) else { continue };
            let Some((segment, layout)) = table.first_missing_index_file() else { continue };
            self.is_building = true;
            jobs.build_index_file(IndexFileJob {
                schema: table.schema.clone(),
                segment: segment.clone(),
                layout: layout.clone(),
            });
        }
    }

    pub(super) fn finish(&mut self, outcome: IndexFileOutcome, applier: &mut Applier) -> Result<()> {
        let IndexFileOutcome { table, segment, result } = outcome;
        self.is_building = false;
        self.examine(table);
        if !applier.tables.rows(table).is_some_and(|rows| rows.has_segment(segment)) {
            // The segment was merged, or the table replaced, meanwhile.
            applier.tables.release(result.map(|index_file| index_file.file_name()));
            return Ok(());
        }
        match result {
            Ok(index_file) => {
                applier.tables.add_index_file(table, segment, index_file);
                applier.end_version(Cause::IndexFile);
            }
            Err(error) if error.is_damage() => {
                applier.tables.invalidate_damaged(table, &error);
                applier.end_version(Cause::Manifest);
            }
            Err(error) => return Err(error).context("cannot build an index"),
        }
        Ok(())
    }
}
