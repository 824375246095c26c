//! Names of stored files, and the folder that holds them.

use std::{
    fmt,
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::FileExt,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use bytes::Bytes;
use memmap2::Mmap;
use tailrace_model::{FileId, Generation};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FileKind {
    Segment,
    /// A run: one segment's keys in one layout.
    Keys,
    Retired,
}

impl FileKind {
    fn extension(self) -> &'static str {
        match self {
            Self::Segment => "parquet",
            Self::Keys => "keys",
            Self::Retired => "retired",
        }
    }

    pub fn named(self, id: FileId) -> FileName {
        FileName { id, kind: self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileName {
    pub id: FileId,
    pub kind: FileKind,
}

impl FileName {
    pub fn parse(text: &str) -> Option<Self> {
        let (id, extension) = text.split_once('.')?;
        let kinds = [FileKind::Segment, FileKind::Keys, FileKind::Retired];
        let kind = kinds.into_iter().find(|kind| kind.extension() == extension)?;
        Some(kind.named(FileId(u64::from_str_radix(id, 16).ok()?)))
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}.{}", self.id.0, self.kind.extension())
    }
}

/// Where stored files can be read: a folder, or an ingest worker.
pub trait FileSource {
    fn size(&self, name: FileName) -> io::Result<u64>;

    /// Exactly `length` bytes.
    fn read(&self, name: FileName, offset: u64, length: u64) -> io::Result<Bytes>;

    fn read_all(&self, name: FileName) -> io::Result<Bytes> {
        self.read(name, 0, self.size(name)?)
    }
}

/// The stored files of one replica. A file is written once, under a name that was never used before.
#[derive(Clone)]
pub struct Directory {
    path: Arc<PathBuf>,
    next_id: Arc<AtomicU64>,
}

impl Directory {
    pub fn open(path: PathBuf, generation: Generation) -> io::Result<Self> {
        fs::create_dir_all(&path)?;
        Ok(Self { path: Arc::new(path), next_id: Arc::new(generation.first_id().into()) })
    }

    pub(crate) fn new_id(&self) -> FileId {
        FileId(self.next_id.fetch_add(1, Ordering::Relaxed))
    }

    fn path_of(&self, name: FileName) -> PathBuf {
        self.path.join(name.to_string())
    }

    pub(crate) fn create(&self, name: FileName) -> io::Result<File> {
        File::create_new(self.path_of(name))
    }

    pub(crate) fn write(&self, name: FileName, contents: &[u8]) -> io::Result<()> {
        let mut file = self.create(name)?;
        file.write_all(contents)?;
        file.sync_data()
    }

    /// Makes the names of the files written so far durable. Their contents already are.
    pub fn sync(&self) -> io::Result<()> {
        File::open(&*self.path)?.sync_all()
    }

    pub fn map(&self, name: FileName) -> io::Result<Bytes> {
        map(&File::open(self.path_of(name))?)
    }

    pub fn delete(&self, name: FileName) -> io::Result<()> {
        match fs::remove_file(self.path_of(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other,
        }
    }

    pub fn list(&self) -> io::Result<Vec<FileName>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(&*self.path)? {
            names.extend(entry?.file_name().to_str().and_then(FileName::parse));
        }
        Ok(names)
    }
}

impl FileSource for Directory {
    fn size(&self, name: FileName) -> io::Result<u64> {
        Ok(fs::metadata(self.path_of(name))?.len())
    }

    fn read(&self, name: FileName, offset: u64, length: u64) -> io::Result<Bytes> {
        let mut data = vec![0; length as usize];
        File::open(self.path_of(name))?.read_exact_at(&mut data, offset)?;
        Ok(data.into())
    }
}

pub(crate) fn map(file: &File) -> io::Result<Bytes> {
    // SAFETY: stored and cached files never change once they have their names.
    Ok(Bytes::from_owner(unsafe { Mmap::map(file) }?))
}
