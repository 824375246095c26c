//! Reads the log.

use std::{
    fs::File,
    io,
    os::unix::fs::FileExt,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;

use super::{FILE_HEADER_BYTES, MAGIC, Position, RECORD_HEADER_BYTES, Record, file_path};

const READ_BYTES: u64 = 256 << 10;

/// Reads the log while it grows. A damaged record is an error of the kind `InvalidData`.
pub(crate) struct Cursor {
    folder: PathBuf,
    /// Where the writer is. It is always between records.
    end: Arc<Mutex<Position>>,
    /// The end of the last record read.
    position: Position,
    /// The file being read or looked for, which is past `position` between files.
    number: u64,
    /// Tells the writer that number.
    being_read: Arc<AtomicU64>,
    file: Option<File>,
    /// The last file whose header was sound.
    opened: Option<u64>,
    buffer: Vec<u8>,
    /// Where `position` is in `buffer`.
    start: usize,
}

impl Cursor {
    pub(super) fn new(
        folder: PathBuf,
        position: Position,
        end: Arc<Mutex<Position>>,
        being_read: Arc<AtomicU64>,
    ) -> Self {
        being_read.store(position.file, Relaxed);
        Self {
            folder,
            end,
            position,
            number: position.file,
            being_read,
            file: None,
            opened: None,
            buffer: Vec::new(),
            start: 0,
        }
    }

    /// Where the next record is.
    pub(crate) fn position(&self) -> Position {
        self.position
    }

    /// Whether it has got past the header of this file.
    pub(super) fn has_read(&self, file: u64) -> bool {
        self.opened == Some(file)
    }

    /// Whether more than about this many bytes are waiting.
    pub(crate) fn is_behind_by(&self, bytes: u64) -> bool {
        let end = *self.end.lock();
        end.file > self.position.file || end.offset > self.position.offset + bytes
    }

    pub(crate) fn next(&mut self) -> io::Result<Option<Record<'_>>> {
        let length = loop {
            let waiting = &self.buffer[self.start..];
            let body = waiting.first_chunk().map_or(0, |length| u32::from_le_bytes(*length) as usize);
            let length = RECORD_HEADER_BYTES + body;
            if waiting.len() >= length {
                break length;
            }
            if !self.fill((length - waiting.len()) as u64)? {
                return Ok(None);
            }
        };
        let record =
            Record::decode(&self.buffer[self.start..][..length]).ok_or_else(|| damaged(self.position))?;
        self.start += length;
        self.position.offset += length as u64;
        Ok(Some(record))
    }

    /// Reads on, or moves to the next file. False at the end of the log.
    fn fill(&mut self, missing: u64) -> io::Result<bool> {
        let end = *self.end.lock();
        self.buffer.drain(..self.start);
        self.buffer.shrink_to(2 * READ_BYTES as usize);
        self.start = 0;
        if self.file.is_none() {
            self.open()?;
        }
        let is_last = self.number >= end.file;
        let size = match &self.file {
            Some(_) if is_last => end.offset,
            Some(file) => file.metadata()?.len(),
            None => 0,
        };
        let from = self.position.offset + self.buffer.len() as u64;
        let available = size.saturating_sub(from);
        match &self.file {
            Some(file) if available >= missing => {
                let kept = self.buffer.len();
                self.buffer.resize(kept + available.min(missing.max(READ_BYTES)) as usize, 0);
                file.read_exact_at(&mut self.buffer[kept..], from)?;
            }
            _ if available > 0 || !self.buffer.is_empty() => return Err(damaged(self.position)),
            _ if is_last => return Ok(false),
            _ => (self.number, self.file) = (self.number + 1, None),
        }
        Ok(true)
    }

    /// A crash can lose a whole file that a checkpoint already names. That reads as an empty one.
    fn open(&mut self) -> io::Result<()> {
        self.being_read.store(self.number, Relaxed);
        let file = match File::open(file_path(&self.folder, self.number)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            file => file?,
        };
        let (mut header, follows) = ([0; FILE_HEADER_BYTES], self.number > self.position.file);
        let is_whole = file.read_exact_at(&mut header, 0).is_ok() && header.starts_with(MAGIC);
        if !is_whole || (follows && header[..] != self.position.header()) {
            return Err(damaged(Position { file: self.number, offset: 0 }));
        }
        let offset = if follows { 0 } else { self.position.offset };
        self.position = Position { file: self.number, offset: offset.max(FILE_HEADER_BYTES as u64) };
        (self.file, self.opened) = (Some(file), Some(self.number));
        Ok(())
    }
}

fn damaged(Position { file, offset }: Position) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("log file {file:016x} is damaged at byte {offset}"))
}
