//! The log: the primary's stream as it arrived, in numbered files of checksummed records.
//!
//! Why nothing is lost. The slot is confirmed only up to what is synced here, so the primary sends again
//! whatever a crash tore off. A file is deleted only once a checkpoint no longer replays from it.

mod cursor;
mod writer;

use std::{
    fs, io,
    path::{Path, PathBuf},
};

pub(crate) use cursor::Cursor;
use serde::{Deserialize, Serialize};
use tailrace_model::{Lsn, PgXid};
use tailrace_source::pgoutput::{self, Message};
pub(crate) use writer::LogWriter;

/// A magic word and the format version.
const FILE_HEADER: &[u8; 8] = b"TRLG\x01\0\0\0";
/// The length and the CRC-32 of the rest: a byte for the kind, and the payload.
const RECORD_HEADER_BYTES: usize = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Position {
    file: u64,
    offset: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Record<'a> {
    /// A stream begins, and unfinished transactions will come again whole. With a recent transaction id.
    Connected(PgXid),
    /// One pgoutput message.
    Message(&'a [u8]),
    /// Every commit up to here has been sent.
    Progress(Lsn),
}

impl<'a> Record<'a> {
    fn encode(self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend([0; RECORD_HEADER_BYTES]);
        let (kind, payload) = match self {
            Self::Connected(xid) => (b'C', &xid.0.to_le_bytes()[..]),
            Self::Message(message) => (b'M', message),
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
            (b'P', lsn) => Some(Self::Progress(Lsn(u64::from_le_bytes(lsn.try_into().ok()?)))),
            _ => None,
        }
    }

    /// The position from which the stream could start again once this record is kept.
    fn resume_lsn(self) -> Option<Lsn> {
        match self {
            Self::Progress(lsn) => Some(lsn),
            Self::Message(message @ [b'C' | b'c', ..]) => match pgoutput::parse(message, false).ok()?.message
            {
                Message::Commit { end, .. } | Message::StreamCommit { end, .. } => Some(end),
                _ => None,
            },
            Self::Message(_) | Self::Connected(_) => None,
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

/// Deletes the files that lie wholly before a position.
pub(crate) fn retire(folder: &Path, before: Position) -> io::Result<()> {
    let mut old = file_numbers(folder)?.into_iter().filter(|&number| number < before.file);
    old.try_for_each(|number| fs::remove_file(file_path(folder, number)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn progress(log: &LogWriter, from: Position) -> Vec<u64> {
        let (mut cursor, mut seen) = (log.cursor(from), Vec::new());
        while let Some(record) = cursor.next().unwrap() {
            seen.push(record.resume_lsn().unwrap().0);
        }
        seen
    }

    fn append(log: &mut LogWriter, lsns: impl IntoIterator<Item = u64>) {
        lsns.into_iter().for_each(|lsn| log.append(Record::Progress(Lsn(lsn))));
        log.write().unwrap();
    }

    #[test]
    fn a_tail_torn_at_any_byte_is_cut_at_the_last_whole_record() {
        const RECORD_BYTES: usize = RECORD_HEADER_BYTES + 9;
        for kept in 0..=FILE_HEADER.len() + 3 * RECORD_BYTES {
            let folder = tempfile::tempdir().unwrap();
            append(&mut LogWriter::recover(folder.path(), Position::default(), Lsn(0)).unwrap(), 1..=3);
            let path = file_path(folder.path(), 1);
            let whole = fs::read(&path).unwrap();
            // What a crash leaves after the last synced byte may be anything.
            fs::write(&path, [&whole[..kept], &[0xAA; 20][..kept % 20]].concat()).unwrap();

            let mut log = LogWriter::recover(folder.path(), Position::default(), Lsn(0)).unwrap();
            let survivors = (kept.saturating_sub(FILE_HEADER.len()) / RECORD_BYTES) as u64;
            assert_eq!(log.lsn(), Lsn(survivors), "{kept} bytes kept");
            append(&mut log, [9]);
            assert_eq!(progress(&log, Position::default()), (1..=survivors).chain([9]).collect::<Vec<_>>());
        }
    }

    #[test]
    fn a_checkpoint_may_be_ahead_of_what_survived() {
        let folder = tempfile::tempdir().unwrap();
        append(&mut LogWriter::recover(folder.path(), Position::default(), Lsn(0)).unwrap(), [1]);
        for from in [Position { file: 1, offset: 5000 }, Position { file: 7, offset: 100 }] {
            let mut log = LogWriter::recover(folder.path(), from, Lsn(50)).unwrap();
            assert_eq!(log.lsn(), Lsn(50));
            append(&mut log, [60]);
            assert_eq!(progress(&log, from), [60]);
        }
        retire(folder.path(), Position { file: 7, offset: 100 }).unwrap();
        assert_eq!(file_numbers(folder.path()).unwrap(), [8]);
    }
}
