//! Checks a file that someone could not read, and has its table copied again if the stored file is at fault.
//!
//! A node's own disk, its network or an expired lease can fail a read too, so its word alone copies nothing.

use std::time::Instant;

use tailrace_store::{FileName, Result, graph_file};

use crate::{epoch::Epoch, schedule::Input};

/// Acts on a node's report. A file that the newest version has replaced needs no repair.
pub(super) fn check(epoch: &Epoch, file: FileName) -> Result<()> {
    let Some(published) = epoch.feed.published() else { return Ok(()) };
    let mut owner = None;
    for (&table, rows) in published.manifests.iter().filter_map(|(table, it)| Some((table, it.rows()?))) {
        if rows.read_files(&epoch.files)?.contains(&file) {
            owner = Some(table);
            break;
        }
    }
    let report = match owner {
        Some(table) => Input::TableFileDamaged(table, file),
        None if graph_file::named_by(&published.graphs).any(|used| used == file) => {
            Input::GraphFileDamaged(file.id)
        }
        None => return Ok(()),
    };
    if epoch.damage_checks.begin(file, Instant::now()) {
        epoch.report_if_damaged(file, report)
    } else {
        Ok(())
    }
}
