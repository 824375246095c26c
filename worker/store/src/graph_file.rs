//! The envelope of a graph's files. `tailrace_graph` gives their bodies a meaning.

use bytes::Bytes;
use tailrace_model::FileId;

use crate::{Directory, FileKind, Result, sealed::Envelope};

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
