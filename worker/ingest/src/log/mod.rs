//! The log: the primary's stream as it arrived, in numbered files of checksummed records.
//!
//! Why nothing is lost. The slot is confirmed only up to what is synced here, so the primary sends again
//! whatever a crash tore off. A file is deleted only once a checkpoint no longer replays from it.

mod appender;
mod cursor;

use std::{
    fs, io,
    path::{Path, PathBuf},
};

pub(crate) use appender::Appender;
pub(crate) use cursor::Cursor;
use serde::{Deserialize, Serialize};
use tailrace_model::{Lsn, PgXid};
use tailrace_source::Finding;
use tailrace_store::failpoint::{self, Step};

/// A magic word and the format version.
const MAGIC: &[u8; 8] = b"TRLG\x01\0\0\0";
/// That, and where the records before this file end, so that none can go missing between files.
const FILE_HEADER_BYTES: usize = MAGIC.len() + 16;
/// The length and the CRC-32 of the rest: a byte for the kind, and the payload.
const RECORD_HEADER_BYTES: usize = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Position {
    file: u64,
    offset: u64,
}

impl Position {
    /// The header of the file that follows this position.
    fn header(self) -> Vec<u8> {
        [*MAGIC, self.file.to_le_bytes(), self.offset.to_le_bytes()].concat()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Record<'a> {
    /// A stream begins, and unfinished transactions will come again whole. With a recent transaction id.
    Connected(PgXid),
    /// One pgoutput message.
    Message(&'a [u8]),
    /// Every commit up to here has been sent.
    Progress(Lsn),
    /// What the gate found before it let the next records pass: a [`LoggedFinding`] as JSON.
    Finding(&'a [u8]),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LoggedFinding {
    /// How far the log had come.
    pub(crate) after: Lsn,
    #[serde(flatten)]
    pub(crate) finding: Finding,
}

impl<'a> Record<'a> {
    fn encode(self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend([0; RECORD_HEADER_BYTES]);
        let (kind, payload) = match self {
            Self::Connected(xid) => (b'C', &xid.0.to_le_bytes()[..]),
            Self::Message(message) => (b'M', message),
            Self::Finding(json) => (b'F', json),
            Self::Progress(lsn) => (b'P', &lsn.0.to_le_bytes()[..]),
        };
        out.push(kind);
        out.extend_from_slice(payload);
        let (header, body) = out[start..].split_at_mut(RECORD_HEADER_BYTES);
        header[..4].copy_from_slice(&(body.len() as u32).to_le_bytes());
        header[4..].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
    }

    fn decode(record: &'a [u8]) -> Option<Self> {
        let (header, body) = record.split_at_checked(RECORD_HEADER_BYTES)?;
        if header[4..] != crc32fast::hash(body).to_le_bytes() {
            return None;
        }
        match body.split_first()? {
            (b'C', xid) => Some(Self::Connected(PgXid(u64::from_le_bytes(xid.try_into().ok()?)))),
            (b'M', message) => Some(Self::Message(message)),
            (b'F', json) => Some(Self::Finding(json)),
            (b'P', lsn) => Some(Self::Progress(Lsn(u64::from_le_bytes(lsn.try_into().ok()?)))),
            _ => None,
        }
    }
}

fn file_path(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("{number:016x}.log"))
}

fn file_numbers(folder: &Path) -> io::Result<Vec<u64>> {
    let mut numbers = Vec::new();
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name();
        numbers
            .extend(name.to_str().and_then(|name| u64::from_str_radix(name.strip_suffix(".log")?, 16).ok()));
    }
    Ok(numbers)
}

/// A position from which none of the files that are there now is read.
pub(crate) fn after_all(folder: &Path) -> io::Result<Position> {
    fs::create_dir_all(folder)?;
    Ok(Position { file: file_numbers(folder)?.into_iter().max().map_or(0, |last| last + 1), offset: 0 })
}

pub(crate) fn files_before(folder: &Path, before: Position) -> io::Result<Vec<PathBuf>> {
    let old = file_numbers(folder)?.into_iter().filter(|&number| number < before.file);
    Ok(old.map(|number| file_path(folder, number)).collect())
}

/// Deletes the files that lie wholly before a position.
pub(crate) fn remove(folder: &Path, before: Position) -> io::Result<()> {
    let remove = |file| failpoint::around(Step::LogRemoval, || fs::remove_file(file));
    files_before(folder, before)?.into_iter().try_for_each(remove)
}

#[cfg(test)]
mod tests;
