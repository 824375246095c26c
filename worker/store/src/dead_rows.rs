//! Bitmaps of row ids that were updated or deleted after their segment was written.

use bytes::Bytes;
use roaring::RoaringTreemap;
use tailrace_model::FileId;

use crate::{
    Directory, FileKind, Result,
    envelope::Envelope,
    failpoint::{self, Step},
};

pub const ENVELOPE: Envelope = Envelope { what: "a bitmap of dead rows", magic: b"TRRT", version: 1 };

/// Writes a bitmap as a new file.
pub fn write(directory: &Directory, rows: &RoaringTreemap) -> Result<FileId> {
    let id = directory.new_id();
    let file = ENVELOPE.seal(id, |file| Ok(rows.serialize_into(file)?))?;
    failpoint::around(Step::BitmapWrite, || directory.write(FileKind::DeadRows.named(id), &file))?;
    Ok(id)
}

/// Checks a bitmap's file, and decodes it.
pub fn decode(id: FileId, file: &Bytes) -> Result<RoaringTreemap> {
    ENVELOPE.verify(id, file)?;
    RoaringTreemap::deserialize_from(&ENVELOPE.body(file)?[..]).map_err(|_| ENVELOPE.damaged())
}
