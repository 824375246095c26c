//! What makes a Parquet file check itself. Every byte is under one of these checksums, and is checked before
//! Parquet's decoder gets it.
//!
//! The metadata lists the end and checksum of each chunk, which is one column of one extent. The checksum of the
//! metadata, and of the eight bytes that end the file, stands just before it, where Parquet's readers do not look.

use std::{
    fs::File,
    io::{self, Write},
};

use tailrace_model::FileId;

use crate::envelope;

pub(super) const CHUNKS_KEY: &str = "tailrace.chunks";
pub(super) const CHECKSUM_BYTES: u64 = 4;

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
    text.split(',').map(end).collect()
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

    /// Divides what was written since the last call into chunks, at these rising offsets.
    pub(super) fn take_chunks(&mut self, cuts: &[u64]) -> Vec<ChunkEnd> {
        let (from, mut start) = (self.unsummed_from, 0);
        self.unsummed_from += self.unsummed.len() as u64;
        let chunks = Vec::from_iter(cuts.iter().chain([&self.unsummed_from]).map(|&offset| {
            let chunk = &self.unsummed[start..(offset - from) as usize];
            start += chunk.len();
            ChunkEnd { offset, checksum: envelope::checksum(self.id, chunk) }
        }));
        self.unsummed = Vec::new();
        chunks
    }

    /// Returns the checksum of what was written since the last call.
    pub(super) fn take_checksum(&mut self) -> u32 {
        self.take_chunks(&[])[0].checksum
    }
}

impl Write for Checksummed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes).inspect(|&written| self.unsummed.extend_from_slice(&bytes[..written]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
