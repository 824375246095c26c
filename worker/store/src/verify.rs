//! Checks a whole stored file against its checksums.

use crate::{
    Directory, FileKind, FileName, FileSource, KeyIndex, Result, dead_rows, graph_file, segment::Footer,
};

impl Directory {
    /// Checks every byte of a file where it is stored, whatever the cache holds.
    pub fn verify(&self, name: FileName) -> Result<()> {
        name.verify(self.durable_source())
    }
}

impl FileName {
    pub(crate) fn verify(self, source: &(impl FileSource + ?Sized)) -> Result<()> {
        match self.kind {
            FileKind::Segment => Footer::read(source, self.id)?.verify_extents(source),
            FileKind::Keys => KeyIndex::open(self.id, &source.read_all(self)?).map(drop),
            FileKind::DeadRows => dead_rows::decode(self.id, &source.read_all(self)?).map(drop),
            FileKind::Graph => graph_file::ENVELOPE.verify(self.id, &source.read_all(self)?),
        }
    }
}
