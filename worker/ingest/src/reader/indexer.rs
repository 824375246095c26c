//! Builds the index files that old segments lack, in the background, one at a time.
//!
//! An index is ready when every segment has its index file, and each index file is recorded at the next checkpoint. So
//! there is no other state to keep, and a build goes on after a crash from the segment that it had reached.

use std::collections::BTreeSet;

use tailrace_model::{FileId, TableId};
use tailrace_store::{IndexFile, StoreError};

use super::{Mail, Reader, table::State};
use crate::failpoint::{self, Step};

#[derive(Default)]
pub(super) struct Indexer {
    /// Tables that may lack an index file.
    to_examine: BTreeSet<TableId>,
    is_building: bool,
}

impl Indexer {
    pub(super) fn examine(&mut self, table: TableId) {
        self.to_examine.insert(table);
    }
}

impl Reader {
    pub(super) fn build_next_index_file(&mut self) {
        while !self.indexer.is_building
            && let Some(id) = self.indexer.to_examine.pop_first()
        {
            let Some(table) = self.tables.get(&id) else { continue };
            let State::Live(rows) = &table.state else { continue };
            // The identity's own index files are built when a change first needs them.
            let Some((segment, layout)) = rows.first_missing_index_file(&table.layouts.indexes) else {
                continue;
            };
            let (replica, schema, segment, layout) =
                (self.replica.clone(), table.schema.clone(), segment.clone(), layout.clone());
            self.indexer.is_building = true;
            tokio::task::spawn_blocking(move || {
                let build = || tailrace_store::build_index_file(&replica.files, &schema, &segment, &layout);
                let outcome = failpoint::around(Step::IndexBuild, build);
                match outcome {
                    Ok(index_file) if replica.stop.is_cancelled() => {
                        replica.files.discard(index_file.file_name())
                    }
                    _ => replica.mailbox.send(Mail::IndexFileBuilt {
                        table: id,
                        segment: segment.file,
                        outcome,
                    }),
                }
            });
        }
    }

    pub(super) fn index_file_built(
        &mut self,
        id: TableId,
        segment: FileId,
        outcome: Result<IndexFile, StoreError>,
    ) -> anyhow::Result<()> {
        self.indexer.is_building = false;
        self.indexer.examine(id);
        let rows =
            self.tables.get_mut(&id).and_then(|table| table.rows()).filter(|rows| rows.has_segment(segment));
        match (rows, outcome) {
            (Some(rows), Ok(index_file)) => {
                rows.add_index_file(segment, index_file);
                self.flushes.grew(id, 0);
                self.flushes.hurry();
                self.catalog_version = self.version.next();
                self.new_version();
            }
            (Some(_), Err(damage)) if damage.is_damage() => {
                self.table_damaged(id, &damage);
                self.new_manifest_version();
            }
            (Some(_), Err(error)) => return Err(anyhow::Error::from(error).context("cannot build an index")),
            // The segment was merged, or the table replaced, meanwhile.
            (None, outcome) => self.flushes.released.extend(outcome.map(|index_file| index_file.file_name())),
        }
        Ok(())
    }
}
