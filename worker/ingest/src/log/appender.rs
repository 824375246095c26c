//! Appends records to the log, and recovers its end after a crash.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
use tailrace_model::{DurableLsn, Lsn};
use tailrace_source::{CommitMark, CommitMarks};
use tailrace_store::failpoint::{self, Step};

use super::{Cursor, FILE_HEADER_BYTES, Position, Record, file_numbers, file_path};

const FILE_BYTES: u64 = 128 << 20;
const UNREAD_FILES: u64 = 4;
const KEPT_BUFFER_BYTES: usize = 4 << 20;

pub(crate) struct Appender {
    folder: PathBuf,
    file: Arc<File>,
    end: Arc<Mutex<Position>>,
    /// The file that a cursor is in.
    being_read: Arc<AtomicU64>,
    unwritten: Vec<u8>,
    reach: Reach,
}

/// How far the stream has been logged.
struct Reach {
    lsn: Lsn,
    last_commit: Option<CommitMark>,
    marks: CommitMarks,
}

impl Reach {
    fn extend(&mut self, record: Record<'_>) {
        match record {
            Record::Progress(lsn) => self.lsn = self.lsn.max(lsn),
            Record::Message(message) => {
                if let Some(commit) = self.marks.observe(message).filter(|commit| commit.end > self.lsn) {
                    (self.lsn, self.last_commit) = (commit.end, Some(commit));
                }
            }
            Record::Connected(_) => self.marks = CommitMarks::default(),
            Record::Finding(_) => {}
        }
    }
}

impl Appender {
    /// Cuts off all from the first damage on, which it returns, syncs the rest, and begins a new file.
    /// The other arguments are the last checkpoint's, which may be ahead of what survived.
    pub(crate) fn recover(
        folder: &Path,
        from: Position,
        lsn: Lsn,
        last_commit: Option<CommitMark>,
    ) -> io::Result<(Self, Option<io::Error>)> {
        tailrace_store::create_folder(folder)?;
        let numbers = file_numbers(folder)?;
        let next = numbers.iter().copied().fold(from.file, u64::max) + 1;
        let end = Arc::new(Mutex::new(Position { file: next, offset: 0 }));
        let last_commit = last_commit.filter(|commit| commit.end <= lsn);
        let mut reach = Reach { lsn, last_commit, marks: CommitMarks::default() };
        let being_read = Arc::<AtomicU64>::default();
        let mut cursor = Cursor::new(folder.to_owned(), from, end.clone(), being_read.clone());
        let damage = loop {
            match cursor.next() {
                Ok(Some(record)) => reach.extend(record),
                Ok(None) => break None,
                Err(error) if error.kind() == io::ErrorKind::InvalidData => break Some(error),
                Err(error) => return Err(error),
            }
        };
        let cut = cursor.position();
        failpoint::before(Step::LogCut);
        for number in numbers {
            let path = file_path(folder, number);
            if number > cut.file || (number == cut.file && !cursor.has_read(number)) {
                fs::remove_file(path)?;
                continue;
            }
            let file = File::options().write(true).open(path)?;
            if number == cut.file && damage.is_some() {
                file.set_len(cut.offset)?;
            }
            file.sync_all()?;
        }
        failpoint::after(Step::LogCut);
        let file = begin_file(folder, next, cut, &end)?;
        Ok((Self { folder: folder.to_owned(), file, end, being_read, unwritten: Vec::new(), reach }, damage))
    }

    pub(crate) fn cursor(&self, from: Position) -> Cursor {
        Cursor::new(self.folder.clone(), from, self.end.clone(), self.being_read.clone())
    }

    /// Whether so much is unread that the stream should wait on the primary.
    pub(crate) fn is_backed_up(&self) -> bool {
        self.end.lock().file > self.being_read.load(Relaxed) + UNREAD_FILES
    }

    /// Every commit up to here has been appended.
    pub(crate) fn lsn(&self) -> Lsn {
        self.reach.lsn
    }

    pub(crate) fn last_commit(&self) -> Option<CommitMark> {
        self.reach.last_commit
    }

    pub(crate) fn append(&mut self, record: Record<'_>) {
        record.encode(&mut self.unwritten);
        self.reach.extend(record);
    }

    pub(crate) fn unwritten_bytes(&self) -> usize {
        self.unwritten.len()
    }

    /// Lets cursors see what was appended. After an error the writer must not be used again.
    pub(crate) fn write(&mut self) -> io::Result<()> {
        failpoint::around(Step::LogAppend, || (&*self.file).write_all(&self.unwritten))?;
        let end = {
            let mut end = self.end.lock();
            end.offset += self.unwritten.len() as u64;
            *end
        };
        self.unwritten.clear();
        self.unwritten.shrink_to(KEPT_BUFFER_BYTES);
        if end.offset >= FILE_BYTES || failpoint::fires("early-log-roll") {
            self.file.sync_data()?;
            self.file = begin_file(&self.folder, end.file + 1, end, &self.end)?;
        }
        Ok(())
    }

    /// Returns the slow part of a sync, to run on another thread while appending goes on.
    pub(crate) fn sync(&mut self) -> io::Result<impl FnOnce() -> io::Result<DurableLsn> + use<>> {
        self.write()?;
        let (file, lsn) = (self.file.clone(), self.lsn());
        Ok(move || {
            failpoint::around(Step::LogSync, || file.sync_data()).map(|()| DurableLsn::after_sync(lsn))
        })
    }
}

fn begin_file(folder: &Path, number: u64, after: Position, end: &Mutex<Position>) -> io::Result<Arc<File>> {
    failpoint::before(Step::LogRoll);
    let mut file = File::create_new(file_path(folder, number))?;
    file.write_all(&after.header())?;
    File::open(folder)?.sync_all()?;
    failpoint::after(Step::LogRoll);
    *end.lock() = Position { file: number, offset: FILE_HEADER_BYTES as u64 };
    Ok(Arc::new(file))
}
