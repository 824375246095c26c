//! The folder into which ingest writes its files.

use std::{
    fs::File,
    hash::{BuildHasher, RandomState},
    io::{self, ErrorKind, Write},
    mem,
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
    FileName, FileSource, Remote,
    failpoint::{self, Step},
    files::{self, Folder},
    staging::Staging,
};

/// The stored files of one replica. A file is written once, under a name that was never used before.
#[derive(Clone)]
pub struct Directory(Arc<Inner>);

const DEFAULT_KEY_BYTES: u64 = 64 << 20;

struct Inner {
    folder: Folder,
    next_id: AtomicU64,
    extent_bytes: usize,
    key_bytes: AtomicU64,
    staging: Option<Staging>,
    discarded: Mutex<Vec<FileName>>,
}

impl Directory {
    /// Opens a directory whose files are stored in a local folder.
    pub fn open(path: PathBuf, generation: Generation, extent_bytes: usize) -> io::Result<Self> {
        files::create_folder(&path)?;
        Ok(Self::new(Folder(path), generation, extent_bytes, None))
    }

    /// Opens a directory whose files are stored in `remote`. The folder holds only new ones and a cache.
    pub fn open_remote(
        path: PathBuf,
        generation: Generation,
        extent_bytes: usize,
        remote: Box<dyn Remote>,
        cache_bytes: u64,
    ) -> io::Result<Self> {
        let staging = Staging::open(Folder(path.clone()), remote, cache_bytes)?;
        Ok(Self::new(Folder(path), generation, extent_bytes, Some(staging)))
    }

    fn new(folder: Folder, generation: Generation, extent_bytes: usize, staging: Option<Staging>) -> Self {
        // A volume that is restored repeats a generation, and nodes may have cached that one's files by name.
        let next_id = (generation.first_id() + (RandomState::new().hash_one(()) >> 25)).into();
        let key_bytes = DEFAULT_KEY_BYTES.into();
        Self(Arc::new(Inner {
            folder,
            next_id,
            extent_bytes,
            key_bytes,
            staging,
            discarded: Mutex::default(),
        }))
    }

    /// Sets how much memory a segment's keys may take before the segment ends.
    pub fn set_key_bytes(&self, bytes: u64) {
        self.0.key_bytes.store(bytes, Ordering::Relaxed);
    }

    pub(crate) fn key_bytes(&self) -> u64 {
        self.0.key_bytes.load(Ordering::Relaxed)
    }

    pub(crate) fn extent_bytes(&self) -> usize {
        self.0.extent_bytes
    }

    /// Returns an id that is above those of all files so far, and not above that of any later file.
    pub fn next_id(&self) -> FileId {
        FileId(self.0.next_id.load(Ordering::SeqCst))
    }

    pub(crate) fn new_id(&self) -> FileId {
        FileId(self.0.next_id.fetch_add(1, Ordering::SeqCst))
    }

    pub(crate) fn create(&self, name: FileName) -> io::Result<File> {
        // A folder that is gone must not look like a missing file, which counts as damage.
        File::create_new(self.0.folder.path_of(name)).map_err(|error| match error.kind() {
            ErrorKind::NotFound => io::Error::other(format!("{} is gone", self.0.folder.0.display())),
            _ => error,
        })
    }

    /// Finishes a new file: syncs it, or passes it on for upload.
    pub(crate) fn seal(&self, name: FileName, file: &File) -> io::Result<()> {
        match &self.0.staging {
            Some(staging) => staging.add(name, file.metadata()?.len()),
            None => file.sync_data(),
        }
    }

    pub(crate) fn write(&self, name: FileName, contents: &[u8]) -> io::Result<()> {
        let mut file = self.create(name)?;
        file.write_all(contents).and_then(|()| self.seal(name, &file)).inspect_err(|_| self.discard(name))
    }

    /// Makes all files that have been written durable, so that a checkpoint may name them.
    pub fn sync(&self) -> io::Result<()> {
        failpoint::around(Step::FolderSync, || match &self.0.staging {
            Some(staging) => staging.upload_waiting(),
            None => File::open(&self.0.folder.0)?.sync_all(),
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
}
