//! The scrub: reads every stored file in turn, slowly, so that damage is repaired before a query meets it.

use std::{sync::Arc, time::Duration};

use tailrace_model::TableId;
use tailrace_store::{FileName, FileSource, graph_file};
use tokio::{task::spawn_blocking, time::sleep};
use tracing::debug;

use crate::{epoch::Epoch, schedule::Input};

/// Each round begins with a pause as long as this much would take, so that a small replica is not read without a break.
const PAUSE_BYTES: u64 = 4 << 30;
/// A file counts as at least this large, which bounds the requests to an object store.
const MIN_FILE_BYTES: u64 = 1 << 20;

/// Scrubs until the epoch ends.
pub(crate) async fn run(epoch: Arc<Epoch>) {
    let rate = epoch.settings.storage.scrub_rate.0;
    if rate == 0 {
        return;
    }
    let pace = async |bytes: u64| sleep(Duration::from_secs_f64(bytes as f64 / rate as f64)).await;
    let rounds = async {
        loop {
            pace(PAUSE_BYTES).await;
            let for_listing = epoch.clone();
            for (table, file) in spawn_blocking(move || stored_files(&for_listing)).await.unwrap_or_default()
            {
                let epoch = epoch.clone();
                let bytes = spawn_blocking(move || check(&epoch, table, file)).await.unwrap_or_default();
                pace(bytes.max(MIN_FILE_BYTES)).await;
            }
        }
    };
    epoch.stop.run_until_cancelled(rounds).await;
}

/// Lists the files of the last checkpoint, each with its table unless it is a graph's. It begins at a random one, since
/// a round of a large replica may outlast the process.
fn stored_files(epoch: &Epoch) -> Vec<(Option<TableId>, FileName)> {
    let Some(published) = epoch.feed.published() else { return Vec::new() };
    let mut files = Vec::from_iter(graph_file::named_by(&published.graphs).map(|file| (None, file)));
    for (&table, manifest) in published.manifests.iter() {
        // What cannot be listed now waits for the next round.
        let listed = manifest.rows().and_then(|rows| rows.read_files(&epoch.files).ok());
        files.extend(listed.into_iter().flatten().map(|file| (Some(table), file)));
    }
    let first = rand::random_range(0..=files.len());
    files.rotate_left(first);
    files
}

/// Checks one file, and returns its size. The scheduler ignores the report of one that has been replaced meanwhile.
fn check(epoch: &Epoch, table: Option<TableId>, file: FileName) -> u64 {
    let report = table.map_or(Input::GraphFileDamaged(file.id), |table| Input::TableFileDamaged(table, file));
    if let Err(error) = epoch.report_if_damaged(file, report) {
        debug!("cannot scrub {file}: {error}");
        return 0;
    }
    let bytes = epoch.files.size(file).unwrap_or_default();
    epoch.metrics.scrubbed_bytes.inc_by(bytes);
    bytes
}
