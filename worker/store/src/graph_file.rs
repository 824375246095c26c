//! The envelope of a graph's files. `tailrace_graph` gives their bodies a meaning.

use std::collections::BTreeSet;

use bytes::Bytes;
use tailrace_model::{FileId, graph::Graph};

use crate::{Directory, FileKind, FileName, Result, envelope::Envelope};

pub const ENVELOPE: Envelope = Envelope { what: "a graph's file", magic: b"TRGR", version: 1 };

pub fn write(directory: &Directory, body: &[u8]) -> Result<FileId> {
    let id = directory.new_id();
    let file = ENVELOPE.seal(id, |file| {
        file.extend_from_slice(body);
        Ok(())
    })?;
    directory.write(FileKind::Graph.named(id), &file)?;
    Ok(id)
}

/// Maps the body, and checks it.
pub fn read(directory: &Directory, id: FileId) -> Result<Bytes> {
    let file = directory.map(FileKind::Graph.named(id))?;
    ENVELOPE.verify(id, &file)?;
    ENVELOPE.body(&file)
}

/// Lists each file that these graphs name, once.
pub fn named_by(graphs: &[Graph]) -> impl Iterator<Item = FileName> + use<> {
    BTreeSet::from_iter(graphs.iter().flat_map(Graph::files)).into_iter().map(|id| FileKind::Graph.named(id))
}
