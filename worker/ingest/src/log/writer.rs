use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;
use tailrace_model::{DurableLsn, Lsn};
use tracing::info;

use super::{Cursor, FILE_HEADER, Position, Record, file_numbers, file_path};

const FILE_BYTES: u64 = 128 << 20;
const KEPT_BUFFER_BYTES: usize = 4 << 20;

pub(crate) struct LogWriter {
    folder: PathBuf,
    file: Arc<File>,
    end: Arc<Mutex<Position>>,
    unwritten: Vec<u8>,
    lsn: Lsn,
}

impl LogWriter {
    /// Cuts off a torn tail, syncs the rest, and begins a new file.
    /// `from` and `lsn` are a checkpoint's, and may be ahead of what survived.
    pub(crate) fn recover(folder: &Path, from: Position, mut lsn: Lsn) -> io::Result<Self> {
        fs::create_dir_all(folder)?;
        let numbers = file_numbers(folder)?;
        let next = numbers.iter().copied().fold(from.file, u64::max) + 1;
        let end = Arc::new(Mutex::new(Position { file: next, offset: 0 }));
        let mut cursor = Cursor::new(folder.to_owned(), from, end.clone());
        let cut = loop {
            match cursor.next() {
                Ok(Some(record)) => lsn = lsn.max(record.resume_lsn().unwrap_or_default()),
                Ok(None) => break cursor.position(),
                Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                    info!("{error}; the primary will send the rest again");
                    break cursor.position();
                }
                Err(error) => return Err(error),
            }
        };
        for number in numbers {
            let path = file_path(folder, number);
            if (Position { file: number, offset: 0 }) >= cut {
                fs::remove_file(path)?;
                continue;
            }
            let file = File::options().write(true).open(path)?;
            if number == cut.file {
                file.set_len(cut.offset)?;
            }
            file.sync_all()?;
        }
        let file = begin_file(folder, next, &end)?;
        Ok(Self { folder: folder.to_owned(), file, end, unwritten: Vec::new(), lsn })
    }

    pub(crate) fn cursor(&self, from: Position) -> Cursor {
        Cursor::new(self.folder.clone(), from, self.end.clone())
    }

    /// Every commit up to here has been appended.
    pub(crate) fn lsn(&self) -> Lsn {
        self.lsn
    }

    pub(crate) fn append(&mut self, record: Record<'_>) {
        record.encode(&mut self.unwritten);
        self.lsn = self.lsn.max(record.resume_lsn().unwrap_or_default());
    }

    /// Lets cursors see what was appended. After an error the writer must not be used again.
    pub(crate) fn write(&mut self) -> io::Result<()> {
        (&*self.file).write_all(&self.unwritten)?;
        let end = {
            let mut end = self.end.lock();
            end.offset += self.unwritten.len() as u64;
            *end
        };
        self.unwritten.clear();
        self.unwritten.shrink_to(KEPT_BUFFER_BYTES);
        if end.offset >= FILE_BYTES {
            self.file.sync_data()?;
            self.file = begin_file(&self.folder, end.file + 1, &self.end)?;
        }
        Ok(())
    }

    /// Returns the slow part of a sync, to run on another thread while appending goes on.
    pub(crate) fn sync(&mut self) -> io::Result<impl FnOnce() -> io::Result<DurableLsn> + use<>> {
        self.write()?;
        let (file, lsn) = (self.file.clone(), self.lsn);
        Ok(move || file.sync_data().map(|()| DurableLsn::after_sync(lsn)))
    }
}

fn begin_file(folder: &Path, number: u64, end: &Mutex<Position>) -> io::Result<Arc<File>> {
    let mut file = File::create_new(file_path(folder, number))?;
    file.write_all(FILE_HEADER)?;
    File::open(folder)?.sync_all()?;
    *end.lock() = Position { file: number, offset: FILE_HEADER.len() as u64 };
    Ok(Arc::new(file))
}
