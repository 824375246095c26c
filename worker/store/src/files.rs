//! Names of stored files, and the places to read them from.

use std::{
    fmt,
    fs::{self, File},
    io,
    ops::Range,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    thread,
};

use bytes::Bytes;
use memmap2::Mmap;
use tailrace_model::FileId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FileKind {
    Segment,
    /// One block of sorted keys: a small sorted run, or the fence keys of a large one.
    Keys,
    /// The blocks of one part of a large sorted run.
    Leaves,
    /// A sorted run's Bloom filter.
    Filter,
    /// A page of a manifest's segments.
    Page,
    DeadRows,
    /// A manifest or a piece of a graph's projection.
    Graph,
}

impl FileKind {
    const ALL: [Self; 7] =
        [Self::Segment, Self::Keys, Self::Leaves, Self::Filter, Self::Page, Self::DeadRows, Self::Graph];

    fn extension(self) -> &'static str {
        match self {
            Self::Segment => "parquet",
            Self::Keys => "keys",
            Self::Leaves => "leaves",
            Self::Filter => "filter",
            Self::Page => "page",
            Self::DeadRows => "retired",
            Self::Graph => "graph",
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
        let kind = FileKind::ALL.into_iter().find(|kind| kind.extension() == extension)?;
        Some(kind.named(FileId(u64::from_str_radix(id, 16).ok()?)))
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}.{}", self.id.0, self.kind.extension())
    }
}

/// Where stored files can be read: a folder, an object store, or an ingest worker.
pub trait FileSource {
    fn size(&self, name: FileName) -> io::Result<u64>;

    /// Reads exactly `length` bytes. The error for a file that is too short has the kind `UnexpectedEof`.
    fn read(&self, name: FileName, offset: u64, length: u64) -> io::Result<Bytes>;

    fn read_all(&self, name: FileName) -> io::Result<Bytes> {
        self.read(name, 0, self.size(name)?)
    }

    /// Reads several ranges, side by side where a request takes time.
    fn read_ranges(&self, name: FileName, ranges: &[Range<u64>]) -> io::Result<Vec<Bytes>> {
        ranges.iter().map(|range| self.read(name, range.start, range.end - range.start)).collect()
    }
}

pub(crate) struct Folder(pub(crate) PathBuf);

impl Folder {
    pub(crate) fn path_of(&self, name: FileName) -> PathBuf {
        self.0.join(name.to_string())
    }

    pub(crate) fn open(&self, name: FileName) -> io::Result<File> {
        File::open(self.path_of(name))
    }

    /// Syncs files side by side, so that they share the file system's commits. One that was deleted is no error.
    pub(crate) fn sync(&self, names: &[FileName]) -> io::Result<()> {
        const THREADS: usize = 32;
        const FEW: usize = 4;
        let sync = |names: &[FileName]| {
            names.iter().try_for_each(|&name| match self.open(name) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
                file => file?.sync_data(),
            })
        };
        thread::scope(|scope| {
            let mut shares = names.chunks(names.len().div_ceil(THREADS).max(FEW));
            let ours = shares.next().unwrap_or_default();
            let others = Vec::from_iter(shares.map(|share| scope.spawn(move || sync(share))));
            let joined = others.into_iter().map(|other| other.join().expect("a sync does not panic"));
            joined.fold(sync(ours), io::Result::and)
        })
    }

    pub(crate) fn remove(&self, name: FileName) -> io::Result<()> {
        match fs::remove_file(self.path_of(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other,
        }
    }

    pub(crate) fn list(&self) -> io::Result<Vec<FileName>> {
        // Someone may have removed it with all that it held.
        create_folder(&self.0)?;
        let mut names = Vec::new();
        for entry in fs::read_dir(&self.0)? {
            names.extend(entry?.file_name().to_str().and_then(FileName::parse));
        }
        Ok(names)
    }
}

impl FileSource for Folder {
    fn size(&self, name: FileName) -> io::Result<u64> {
        Ok(fs::metadata(self.path_of(name))?.len())
    }

    fn read(&self, name: FileName, offset: u64, length: u64) -> io::Result<Bytes> {
        let mut data = vec![0; length as usize];
        let file = self.open(name)?;
        let read = file.read_exact_at(&mut data, offset).or_else(|_| file.read_exact_at(&mut data, offset));
        read.map_err(|error| match error.raw_os_error() {
            // A bad sector, or a file system's own checksum: the file ends here, as far as anyone can read it.
            Some(libc::EIO | libc::EBADMSG | libc::EUCLEAN) => {
                io::Error::new(io::ErrorKind::UnexpectedEof, error)
            }
            _ => error,
        })?;
        Ok(data.into())
    }
}

/// Creates a folder whose name survives a power cut, as do the names of those above it on its file system.
pub fn create_folder(path: &Path) -> io::Result<()> {
    fs::create_dir_all(path)?;
    let (mut above, mut below) = (path.join(".."), path.metadata()?);
    // One that we cannot open is not one that we made.
    while let Ok(folder) = File::open(&above) {
        let found = folder.metadata()?;
        if found.dev() != below.dev() || found.ino() == below.ino() {
            break;
        }
        folder.sync_all()?;
        (above, below) = (above.join(".."), found);
    }
    Ok(())
}

/// Maps a file that no longer changes.
pub fn map(file: &File) -> io::Result<Bytes> {
    // SAFETY: stored and cached files never change once they have their names.
    Ok(Bytes::from_owner(unsafe { Mmap::map(file) }?))
}
