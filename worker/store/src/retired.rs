//! Bitmaps of row ids that were updated or deleted after their segment was written.

use bytes::Bytes;
use roaring::RoaringTreemap;
use tailrace_model::FileId;

use crate::{Directory, FileKind, Result, sealed::Envelope};

pub(crate) const ENVELOPE: Envelope =
    Envelope { what: "a bitmap of retired rows", magic: b"TRRT", version: 1 };

pub fn write(directory: &Directory, rows: &RoaringTreemap) -> Result<FileId> {
    let id = directory.new_id();
    directory.write(FileKind::Retired.named(id), &ENVELOPE.seal(|file| Ok(rows.serialize_into(file)?))?)?;
    Ok(id)
}

pub fn decode(file: &Bytes) -> Result<RoaringTreemap> {
    ENVELOPE.verify(file)?;
    Ok(RoaringTreemap::deserialize_from(&ENVELOPE.body(file)?[..])?)
}
