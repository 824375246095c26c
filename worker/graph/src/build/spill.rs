//! Sorts entries into their chunks, in bounded memory.

use std::{
    fs::File,
    io::{self, Write},
    mem,
    os::unix::fs::FileExt,
    path::Path,
};

use bytes::{Buf, BufMut};

use crate::piece::{ENTRY_KINDS, Entry, SourceRow};

const MAX_BUFFERED_BYTES: usize = if cfg!(test) { 1 << 10 } else { 32 << 20 };
/// In an entry's first byte, beside its kind.
const HAS_WEIGHT: u8 = 4;

pub(super) struct Spill {
    chunk_bits: u32,
    /// It has no name, so nothing is left of it after a crash.
    file: File,
    file_bytes: u64,
    buffered_bytes: usize,
    chunks: Vec<Chunk>,
}

#[derive(Default)]
struct Chunk {
    /// Where its entries are in the file, and their lengths.
    blocks: Vec<(u64, usize)>,
    buffer: Vec<u8>,
    count: usize,
}

impl Spill {
    pub(super) fn new(folder: &Path, chunk_bits: u32) -> io::Result<Self> {
        Ok(Self {
            chunk_bits,
            file: tempfile::tempfile_in(folder)?,
            file_bytes: 0,
            buffered_bytes: 0,
            chunks: Vec::new(),
        })
    }

    pub(super) fn push(&mut self, entry: Entry) -> io::Result<()> {
        let number = (entry.vertex >> self.chunk_bits) as usize;
        if number >= self.chunks.len() {
            self.chunks.resize_with(number + 1, Chunk::default);
        }
        let Chunk { buffer, count, .. } = &mut self.chunks[number];
        let (before, has_weight) = (buffer.len(), entry.weight != 1.0);
        buffer.put_u8(entry.kind as u8 | if has_weight { HAS_WEIGHT } else { 0 });
        buffer.put_u32_le(entry.vertex);
        buffer.put_u32_le(entry.other);
        buffer.put_u64_le(entry.origin.0);
        if has_weight {
            buffer.put_f64_le(entry.weight);
        }
        *count += 1;
        self.buffered_bytes += buffer.len() - before;
        if self.buffered_bytes >= MAX_BUFFERED_BYTES {
            for Chunk { blocks, buffer, .. } in
                self.chunks.iter_mut().filter(|chunk| !chunk.buffer.is_empty())
            {
                blocks.push((self.file_bytes, buffer.len()));
                self.file_bytes += buffer.len() as u64;
                self.file.write_all(&mem::take(buffer))?;
            }
            self.buffered_bytes = 0;
        }
        Ok(())
    }

    pub(super) fn count(&self, number: usize) -> usize {
        self.chunks.get(number).map_or(0, |chunk| chunk.count)
    }

    /// Replaces `entries` with the chunk's.
    pub(super) fn take(&mut self, number: usize, entries: &mut Vec<Entry>) -> io::Result<()> {
        let Chunk { blocks, mut buffer, .. } = self.chunks.get_mut(number).map(mem::take).unwrap_or_default();
        entries.clear();
        decode(&buffer, entries);
        for (offset, length) in blocks {
            buffer.resize(length, 0);
            self.file.read_exact_at(&mut buffer, offset)?;
            decode(&buffer, entries);
        }
        Ok(())
    }
}

fn decode(mut bytes: &[u8], entries: &mut Vec<Entry>) {
    while let Ok(first) = bytes.try_get_u8() {
        entries.push(Entry {
            kind: ENTRY_KINDS[usize::from(first & !HAS_WEIGHT) % ENTRY_KINDS.len()],
            vertex: bytes.get_u32_le(),
            other: bytes.get_u32_le(),
            origin: SourceRow(bytes.get_u64_le()),
            weight: if first & HAS_WEIGHT == 0 { 1.0 } else { bytes.get_f64_le() },
        });
    }
}
