//! The local folder when an object store holds the files: new ones wait there for their upload, and then stay as a
//! cache.
//!
//! Why nothing is lost. A file is evicted only after its upload, and all waiting files are uploaded before a
//! checkpoint. So the folder needs no sync, and each start empties it.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::{self, ErrorKind, Write},
};

use bytes::Bytes;
use parking_lot::Mutex;
use tailrace_model::SizedLru;

use crate::{
    FileName, FileSource,
    files::{self, Folder},
};

/// Small files wait to be uploaded side by side. Others are uploaded by their writer, which slows it to the
/// store's pace.
const MAX_WAITING_FILE_BYTES: u64 = 4 << 20;
const MAX_WAITING_BYTES: u64 = 64 << 20;
const FILES_PER_UPLOAD: usize = 256;
const FETCH_BYTES: u64 = 8 << 20;
/// A file counts as at least this large, which bounds their number too.
const MIN_FILE_BYTES: u64 = 16 << 10;

/// An object store. An error of the kind `NotFound` or `UnexpectedEof` means that the store works and the file is
/// damaged.
pub trait Remote: FileSource + Send + Sync {
    fn upload(&self, files: Vec<(FileName, Bytes)>) -> io::Result<()>;

    /// Deletes files. One that is gone already is no error.
    fn delete(&self, names: &[FileName]) -> io::Result<()>;

    fn list(&self) -> io::Result<Vec<FileName>>;
}

pub(crate) struct Staging {
    folder: Folder,
    remote: Box<dyn Remote>,
    cache_bytes: u64,
    local: Mutex<LocalFiles>,
}

/// The files in the folder, with their sizes.
#[derive(Default)]
struct LocalFiles {
    waiting: HashMap<FileName, u64>,
    waiting_bytes: u64,
    cached: SizedLru<FileName, ()>,
}

impl LocalFiles {
    fn stop_waiting(&mut self, name: FileName) -> Option<u64> {
        self.waiting.remove(&name).inspect(|bytes| self.waiting_bytes -= bytes)
    }
}

impl Staging {
    pub(crate) fn open(folder: Folder, remote: Box<dyn Remote>, cache_bytes: u64) -> io::Result<Self> {
        fs::create_dir_all(&folder.0)?;
        for entry in fs::read_dir(&folder.0)? {
            fs::remove_file(entry?.path())?;
        }
        Ok(Self { folder, remote, cache_bytes, local: Mutex::default() })
    }

    pub(crate) fn remote(&self) -> &dyn Remote {
        &*self.remote
    }

    /// Queues or uploads a file that has just been written.
    pub(crate) fn add(&self, name: FileName, bytes: u64) -> io::Result<()> {
        let bytes = bytes.max(MIN_FILE_BYTES);
        let mut local = self.local.lock();
        if bytes <= MAX_WAITING_FILE_BYTES && local.waiting_bytes + bytes <= MAX_WAITING_BYTES {
            local.waiting.insert(name, bytes);
            local.waiting_bytes += bytes;
            return Ok(());
        }
        drop(local);
        self.remote.upload(vec![(name, files::map(&self.folder.open(name)?)?)])?;
        self.cache(&mut self.local.lock(), name, bytes)
    }

    pub(crate) fn upload_waiting(&self) -> io::Result<()> {
        let waiting: Vec<_> = self.local.lock().waiting.keys().copied().collect();
        for names in waiting.chunks(FILES_PER_UPLOAD) {
            let mut files = Vec::new();
            for &name in names {
                match self.folder.open(name) {
                    Ok(file) => files.push((name, files::map(&file)?)),
                    // A file that is discarded stops waiting before it goes.
                    Err(error) if error.kind() == ErrorKind::NotFound => {
                        if self.local.lock().stop_waiting(name).is_some() {
                            return Err(io::Error::other(format!("{name} was deleted before its upload")));
                        }
                    }
                    Err(error) => return Err(error),
                }
            }
            self.remote.upload(files)?;
            let mut local = self.local.lock();
            for &name in names {
                if let Some(bytes) = local.stop_waiting(name) {
                    self.cache(&mut local, name, bytes)?;
                }
            }
        }
        Ok(())
    }

    /// Opens a file on the local disk, after downloading it if need be.
    pub(crate) fn fetch(&self, name: FileName) -> io::Result<File> {
        self.touch(name);
        if let Ok(file) = self.folder.open(name) {
            return Ok(file);
        }
        let size = self.remote.size(name)?;
        let mut file = tempfile::NamedTempFile::new_in(&self.folder.0)?;
        for offset in (0..size).step_by(FETCH_BYTES as usize) {
            file.write_all(&self.remote.read(name, offset, FETCH_BYTES.min(size - offset))?)?;
        }
        let file = file.persist(self.folder.path_of(name))?;
        self.cache(&mut self.local.lock(), name, size.max(MIN_FILE_BYTES))?;
        Ok(file)
    }

    pub(crate) fn touch(&self, name: FileName) {
        self.local.lock().cached.touch(&name);
    }

    pub(crate) fn forget(&self, name: FileName) {
        let mut local = self.local.lock();
        local.stop_waiting(name);
        local.cached.remove(&name);
    }

    fn cache(&self, local: &mut LocalFiles, name: FileName, bytes: u64) -> io::Result<()> {
        local.cached.insert(name, (), bytes);
        while local.cached.bytes() > self.cache_bytes
            && let Some(oldest) = local.cached.pop_lru()
        {
            self.folder.remove(oldest)?;
        }
        Ok(())
    }
}
