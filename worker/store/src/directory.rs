//! The folder into which ingest writes its files.

use std::{
    fs::File,
    hash::{BuildHasher, RandomState},
    io::{self, ErrorKind, Write},
    mem,
    ops::Range,
    os::fd::AsRawFd,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use bytes::Bytes;
use parking_lot::Mutex;
use tailrace_model::{FileId, Generation};

use crate::{
    FileName, FileSource, Remote, Sizes,
    failpoint::{self, Step},
    files::{self, Folder},
    staging::Staging,
};

/// The stored files of one replica. A file is written once, under a name that was never used before.
#[derive(Clone)]
pub struct Directory(Arc<Inner>);

const DEFAULT_KEY_BYTES: u64 = 64 << 20;
/// A larger file is synced by its writer, so that a checkpoint does not wait for a copy's or a merge's files.
const MAX_UNSYNCED_FILE_BYTES: u64 = 1 << 20;

struct Inner {
    folder: Folder,
    next_id: AtomicU64,
    sizes: Sizes,
    key_bytes: AtomicU64,
    staging: Option<Staging>,
    /// The small files that the next checkpoint syncs together.
    unsynced: Mutex<Vec<FileName>>,
    discarded: Mutex<Vec<FileName>>,
}

impl Directory {
    /// Opens a directory whose files are stored in a local folder.
    pub fn open(path: PathBuf, generation: Generation, sizes: Sizes) -> io::Result<Self> {
        files::create_folder(&path)?;
        Ok(Self::new(Folder(path), generation, sizes, None))
    }

    /// Opens a directory whose files are stored in `remote`. The folder holds only new ones and a cache.
    pub fn open_remote(
        path: PathBuf,
        generation: Generation,
        sizes: Sizes,
        remote: Box<dyn Remote>,
        cache_bytes: u64,
    ) -> io::Result<Self> {
        let staging = Staging::open(Folder(path.clone()), remote, cache_bytes)?;
        Ok(Self::new(Folder(path), generation, sizes, Some(staging)))
    }

    fn new(folder: Folder, generation: Generation, sizes: Sizes, staging: Option<Staging>) -> Self {
        // A volume that is restored repeats a generation, and nodes may have cached that one's files by name.
        let next_id = (generation.first_id() + (RandomState::new().hash_one(()) >> 25)).into();
        let key_bytes = DEFAULT_KEY_BYTES.into();
        Self(Arc::new(Inner {
            folder,
            next_id,
            sizes,
            key_bytes,
            staging,
            unsynced: Mutex::default(),
            discarded: Mutex::default(),
        }))
    }

    /// Sets how much memory a writer's keys may take before they are written as sorted runs.
    pub fn set_key_bytes(&self, bytes: u64) {
        self.0.key_bytes.store(bytes, Ordering::Relaxed);
    }

    pub(crate) fn key_bytes(&self) -> u64 {
        self.0.key_bytes.load(Ordering::Relaxed)
    }

    pub fn sizes(&self) -> Sizes {
        self.0.sizes
    }

    /// Returns how much more can be stored, if that has a known limit.
    pub fn free_bytes(&self) -> Option<u64> {
        let volume =
            nix::sys::statvfs::statvfs(&self.0.folder.0).ok().filter(|_| self.0.staging.is_none())?;
        Some(volume.blocks_available() * volume.fragment_size())
    }

    /// Returns an id that is above those of all files so far, and not above that of any later file.
    pub fn next_id(&self) -> FileId {
        FileId(self.0.next_id.load(Ordering::SeqCst))
    }

    pub(crate) fn new_id(&self) -> FileId {
        self.new_ids(1)
    }

    /// Reserves consecutive ids, and returns the first.
    pub(crate) fn new_ids(&self, count: u64) -> FileId {
        FileId(self.0.next_id.fetch_add(count, Ordering::SeqCst))
    }

    pub(crate) fn create(&self, name: FileName) -> io::Result<File> {
        // A folder that is gone must not look like a missing file, which counts as damage.
        File::create_new(self.0.folder.path_of(name)).map_err(|error| match error.kind() {
            ErrorKind::NotFound => io::Error::other(format!("{} is gone", self.0.folder.0.display())),
            _ => error,
        })
    }

    /// Finishes a new file, which is durable after the next [`Self::sync`].
    pub(crate) fn seal(&self, name: FileName, file: &File) -> io::Result<()> {
        let bytes = file.metadata()?.len();
        match &self.0.staging {
            Some(staging) => staging.add(name, bytes),
            None if bytes > MAX_UNSYNCED_FILE_BYTES => file.sync_data(),
            None => {
                // With all their writes under way, the first file's sync commits the others too.
                // SAFETY: the descriptor is open, and the call only starts writing back.
                unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
                self.0.unsynced.lock().push(name);
                Ok(())
            }
        }
    }

    pub(crate) fn write(&self, name: FileName, contents: &[u8]) -> io::Result<()> {
        let mut file = self.create(name)?;
        file.write_all(contents).and_then(|()| self.seal(name, &file)).inspect_err(|_| self.discard(name))
    }

    /// Makes all files that have been written durable, so that a checkpoint may name them. Only one thread calls it.
    pub fn sync(&self) -> io::Result<()> {
        failpoint::around(Step::FolderSync, || match &self.0.staging {
            Some(staging) => staging.upload_waiting(),
            None => {
                let unsynced = mem::take(&mut *self.0.unsynced.lock());
                self.0.folder.sync(&unsynced)?;
                File::open(&self.0.folder.0)?.sync_all()
            }
        })
    }

    /// Maps a whole file, after downloading it if need be.
    pub fn map(&self, name: FileName) -> io::Result<Bytes> {
        match &self.0.staging {
            Some(staging) => files::map(&staging.fetch(name)?),
            None => files::map(&self.0.folder.open(name)?),
        }
    }

    /// Returns where the files are durably stored, which bypasses any cache.
    pub(crate) fn durable_source(&self) -> &dyn FileSource {
        match &self.0.staging {
            Some(staging) => staging.remote(),
            None => &self.0.folder,
        }
    }

    /// Removes a file that no checkpoint has named. It neither fails nor waits for the network: what is left to do
    /// comes out of [`Self::take_discarded`].
    pub fn discard(&self, name: FileName) {
        let removed = self.remove_locally(name);
        if removed.is_err() || self.0.staging.is_some() {
            self.0.discarded.lock().push(name);
        }
    }

    /// Takes the discarded files that are yet to be passed to [`Self::delete`].
    pub fn take_discarded(&self) -> Vec<FileName> {
        mem::take(&mut self.0.discarded.lock())
    }

    /// Deletes files. One that is gone already is no error, and one failure does not stop the others.
    pub fn delete(&self, names: &[FileName]) -> io::Result<()> {
        failpoint::around(Step::FileDeletion, || {
            let local = names.iter().map(|&name| self.remove_locally(name)).fold(Ok(()), io::Result::and);
            local.and(self.0.staging.as_ref().map_or(Ok(()), |staging| staging.remote().delete(names)))
        })
    }

    fn remove_locally(&self, name: FileName) -> io::Result<()> {
        if let Some(staging) = &self.0.staging {
            staging.forget(name);
        }
        self.0.folder.remove(name)
    }

    /// Lists all stored files. A name may appear twice.
    pub fn list(&self) -> io::Result<Vec<FileName>> {
        let mut names = self.0.folder.list()?;
        if let Some(staging) = &self.0.staging {
            names.extend(staging.remote().list()?);
        }
        Ok(names)
    }

    fn read_local_or_remote<T>(
        &self,
        name: FileName,
        read: impl Fn(&dyn FileSource) -> io::Result<T>,
    ) -> io::Result<T> {
        let Some(staging) = &self.0.staging else { return read(&self.0.folder) };
        staging.touch(name);
        read(&self.0.folder).or_else(|_| read(staging.remote()))
    }
}

impl FileSource for Directory {
    fn size(&self, name: FileName) -> io::Result<u64> {
        self.read_local_or_remote(name, |source| source.size(name))
    }

    fn read(&self, name: FileName, offset: u64, length: u64) -> io::Result<Bytes> {
        self.read_local_or_remote(name, |source| source.read(name, offset, length))
    }

    fn read_all(&self, name: FileName) -> io::Result<Bytes> {
        self.read_local_or_remote(name, |source| source.read_all(name))
    }

    fn read_ranges(&self, name: FileName, ranges: &[Range<u64>]) -> io::Result<Vec<Bytes>> {
        self.read_local_or_remote(name, |source| source.read_ranges(name, ranges))
    }
}
