//! Checks stored files against their checksums.

use std::ops::Range;

use bytes::Bytes;
use tailrace_model::FileId;

use crate::{
    Directory, FileKind, FileName, FileSource, Result, dead_rows, graph_file,
    index::{self, KeyBlock, filter},
    manifest,
    segment::Footer,
};

impl Directory {
    /// Checks every byte of a file where it is stored, whatever the cache holds.
    pub fn verify(&self, name: FileName) -> Result<()> {
        name.verify(self.durable_source())
    }
}

impl FileName {
    pub(crate) fn verify(self, source: &dyn FileSource) -> Result<()> {
        match self.kind {
            FileKind::Segment => Footer::read(source, self.id)?.verify_extents(source),
            _ => read_verified(source, self).map(drop),
        }
    }
}

/// Reads a whole file, and checks it.
pub fn read_verified(source: &dyn FileSource, name: FileName) -> Result<Bytes> {
    let contents = source.read_all(name)?;
    match name.kind {
        FileKind::Segment => name.verify(source),
        FileKind::Keys => index::ENVELOPE.verify(name.id, &contents),
        FileKind::Leaves => {
            let fences = KeyBlock::open(name.id, &source.read_all(FileKind::Keys.named(name.id))?)?;
            index::verify_leaves(name.id, &fences, &contents)
        }
        FileKind::Filter => filter::ENVELOPE.verify(name.id, &contents),
        FileKind::Page => manifest::PAGE_ENVELOPE.verify(name.id, &contents),
        FileKind::DeadRows => dead_rows::ENVELOPE.verify(name.id, &contents),
        FileKind::Graph => graph_file::ENVELOPE.verify(name.id, &contents),
    }?;
    Ok(contents)
}

/// Reads the leaf at these bytes of a sorted run's part, and checks it.
pub fn read_block(source: &dyn FileSource, file: FileId, bytes: Range<u64>) -> Result<Bytes> {
    let leaf =
        source.read(FileKind::Leaves.named(file), bytes.start, bytes.end.saturating_sub(bytes.start))?;
    index::ENVELOPE.verify(index::leaf_id(file, bytes.start), &leaf)?;
    Ok(leaf)
}
