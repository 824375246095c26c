//! What makes a Parquet file check itself. Every byte is under one of these checksums, and is checked before
//! Parquet's decoder gets it.
//!
//! The metadata lists the end and checksum of each chunk, which is a few kilobytes of one column of one extent. The
//! checksum of the metadata, and of the eight bytes that end the file, stands just before it, where Parquet's readers
//! do not look. That of the offset index, if there is one, stands between that index and the other checksum.

use std::{
    fs::File,
    io::{self, Write},
    mem,
    os::unix::fs::FileExt,
};

use tailrace_model::FileId;

use crate::envelope;

pub(super) const CHUNKS_KEY: &str = "tailrace.chunks";
pub(super) const CHECKSUM_BYTES: u64 = 4;
/// A read is rounded to whole chunks.
const CHUNK_BYTES: usize = 16 << 10;

/// A chunk begins where the one before it ends, and the first at the file's start.
#[derive(Clone, Copy)]
pub(super) struct ChunkEnd {
    pub(super) offset: u64,
    pub(super) checksum: u32,
}

pub(super) fn print(ends: &[ChunkEnd]) -> String {
    Vec::from_iter(ends.iter().map(|end| format!("{:x}:{:x}", end.offset, end.checksum))).join(",")
}

pub(super) fn parse(text: &str) -> Option<Vec<ChunkEnd>> {
    let end = |text: &str| {
        let (offset, checksum) = text.split_once(':')?;
        Some(ChunkEnd {
            offset: u64::from_str_radix(offset, 16).ok()?,
            checksum: u32::from_str_radix(checksum, 16).ok()?,
        })
    };
    let ends: Vec<_> = text.split(',').map(end).collect::<Option<_>>()?;
    ends.is_sorted_by_key(|end| end.offset).then_some(ends)
}

pub(super) struct Checksummed {
    pub(super) file: File,
    id: FileId,
    /// Parquet's writer says where a chunk ends only once it has written the whole extent.
    unsummed: Vec<u8>,
    unsummed_from: u64,
}

impl Checksummed {
    pub(super) fn new(file: File, id: FileId) -> Self {
        Self { file, id, unsummed: Vec::new(), unsummed_from: 0 }
    }

    /// Divides what was written since the last call into chunks, of which some end at these rising offsets.
    pub(super) fn take_chunks(&mut self, cuts: &[u64]) -> Vec<ChunkEnd> {
        let (from, written) = (self.unsummed_from, mem::take(&mut self.unsummed));
        self.unsummed_from += written.len() as u64;
        let (mut offset, mut chunks) = (from, Vec::new());
        for &cut in cuts.iter().chain([&self.unsummed_from]) {
            for chunk in written[(offset - from) as usize..(cut - from) as usize].chunks(CHUNK_BYTES) {
                offset += chunk.len() as u64;
                chunks.push(ChunkEnd { offset, checksum: envelope::checksum(self.id, chunk) });
            }
        }
        chunks
    }

    /// Puts the last checksums in their places. All that was written since the last chunk is the offset index and the
    /// metadata, and no offset in the file points behind that index.
    pub(super) fn finish(&mut self) -> io::Result<()> {
        let footer_bytes = metadata_bytes(&self.unsummed).ok_or(io::ErrorKind::InvalidData)? + 8;
        let (index, footer) = self.unsummed.split_at(self.unsummed.len() - footer_bytes);
        let parts = [index, footer].into_iter().filter(|part| !part.is_empty());
        let mut end = Vec::from_iter(parts.flat_map(|part| envelope::checksum(self.id, part).to_le_bytes()));
        end.extend_from_slice(footer);
        self.file.write_all_at(&end, self.unsummed_from + index.len() as u64)
    }
}

/// Reads the metadata's length from the end of a file, where a magic word follows it.
pub(super) fn metadata_bytes(tail: &[u8]) -> Option<usize> {
    let Some(&[ref length @ .., b'P', b'A', b'R', b'1']) = tail.last_chunk::<8>() else { return None };
    Some(u32::from_le_bytes(*length) as usize)
}

impl Write for Checksummed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes).inspect(|&written| self.unsummed.extend_from_slice(&bytes[..written]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
