//! Makes a cached item from where it is stored: the object store if there is one, and otherwise ingest.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tailrace_bucket::Bucket;
use tailrace_model::{FileId, ObjectStore, Problem, ReplicaId, SizedLru, TableId, Version};
use tailrace_shared::{Cached, GraphListName, ManifestName, Refusal};
use tailrace_store::{
    FileKind, FileName, FileSource, Manifest, StoreError, graph_list, read_block, read_verified,
    segment::Footer,
};
use tonic::Code;

use crate::{ingest::Ingest, lease::Lease};

const FOOTER_BYTES: u64 = 128 << 20;

/// Reads stored files from the object store or from ingest. Its calls block.
pub(super) struct RemoteFiles {
    ingest: Ingest,
    bucket: Option<Bucket>,
    lease: Arc<Lease>,
    footers: Mutex<SizedLru<FileId, Arc<Footer>>>,
}

impl RemoteFiles {
    pub(super) fn open(
        ingest: Ingest,
        lease: Arc<Lease>,
        store: Option<&ObjectStore>,
        replica: &ReplicaId,
    ) -> Result<Self, Problem> {
        let bucket = store.map(|store| Bucket::open(store, replica)).transpose()?;
        Ok(Self { ingest, bucket, lease, footers: Mutex::default() })
    }

    /// Fetches and encodes the contents of an item that `checkpoint` names.
    pub(super) fn build(&self, item: Cached, checkpoint: Version) -> Result<Bytes, Refusal> {
        let files = self.files();
        let (name, built) = match item {
            Cached::Manifest(table, _) | Cached::Schema(table, _) => {
                return self.part_of_manifest(item, table, checkpoint);
            }
            Cached::GraphList(name) => return self.graph_list(name, checkpoint),
            Cached::Extent(file, number) => self
                .part_of_segment(file, |footer| footer.cached_extent(files, number as usize, |_| true, None)),
            Cached::Column(file, extent, column) => self.part_of_segment(file, |footer| {
                footer.cached_extent(files, extent.into(), |number| number == column, None)
            }),
            Cached::Slice(file, slice) => self.part_of_segment(file, |footer| {
                footer.cached_extent(
                    files,
                    slice.extent.into(),
                    |number| slice.has_column(number),
                    Some(slice.rows()),
                )
            }),
            Cached::Bounds(file, column) => self.part_of_segment(file, |footer| footer.cached_bounds(column)),
            Cached::Leaf(file, offset, length) => {
                (FileKind::Leaves.named(file), read_block(files, file, offset..offset + u64::from(length)))
            }
            Cached::File(name) => (name, read_verified(files, name)),
        };
        built.map_err(|error| self.explain(name, checkpoint, &error))
    }

    fn files(&self) -> &dyn FileSource {
        self.bucket.as_ref().map_or(&self.ingest, |bucket| bucket)
    }

    fn part_of_segment(
        &self,
        file: FileId,
        build: impl FnOnce(&Footer) -> Result<Bytes, StoreError>,
    ) -> (FileName, Result<Bytes, StoreError>) {
        let known = self.footers.lock().touch(&file).cloned();
        let read = || {
            let footer = Arc::new(Footer::read(self.files(), file)?);
            self.footers.lock().insert_within(FOOTER_BYTES, file, footer.clone(), footer.memory_bytes());
            Ok(footer)
        };
        let footer = known.map_or_else(read, Ok);
        (FileKind::Segment.named(file), footer.and_then(|footer| build(&footer)))
    }

    fn part_of_manifest(&self, item: Cached, table: TableId, checkpoint: Version) -> Result<Bytes, Refusal> {
        let manifest = self.encoded_manifest(table, checkpoint)?;
        let parts = Manifest::decode(&manifest).and_then(|manifest| ManifestName::of(&manifest));
        let (_, parts) = parts.map_err(|error| Refusal::CannotFetch(error.to_string()))?;
        let found = parts.into_iter().find_map(|(name, contents)| (name == item).then_some(contents));
        found.ok_or_else(|| version_differs(checkpoint))
    }

    fn graph_list(&self, name: GraphListName, checkpoint: Version) -> Result<Bytes, Refusal> {
        let encoded = self.encoded_manifest(graph_list::ENCODED_ID, checkpoint)?;
        let list = graph_list::decode(&encoded).and_then(|graphs| GraphListName::of(&graphs));
        let (found, contents) = list.map_err(|error| Refusal::CannotFetch(error.to_string()))?;
        if found == name { Ok(contents) } else { Err(version_differs(checkpoint)) }
    }

    fn encoded_manifest(&self, table: TableId, checkpoint: Version) -> Result<Bytes, Refusal> {
        self.ingest.manifest(table, checkpoint).map_err(|status| match status.code() {
            Code::OutOfRange => Refusal::LeaseRanOut,
            _ => Refusal::CannotFetch(status.message().into()),
        })
    }

    fn explain(&self, name: FileName, checkpoint: Version, error: &StoreError) -> Refusal {
        if !error.is_damage() {
            return Refusal::CannotFetch(error.to_string());
        }
        // Ingest looks for itself, and ignores a file that it no longer uses.
        self.ingest.report_damage(name);
        match error {
            StoreError::Io(_) if self.lease.has_lapsed(checkpoint) => Refusal::LeaseRanOut,
            _ => Refusal::Damaged { file: name.to_string(), why: error.to_string() },
        }
    }
}

fn version_differs(checkpoint: Version) -> Refusal {
    Refusal::CannotFetch(format!("ingest now has another version {checkpoint}"))
}
