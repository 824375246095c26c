//! The cache of files that backends map, and how a backend asks the agent for one that is missing.
//!
//! A request is [`REQUEST_BYTES`] on a new connection. The agent answers by closing it, after writing an
//! error's text if there was one.

use std::{
    fs::File,
    io::{self, ErrorKind, Read, Write},
    os::{fd::AsRawFd, unix::net::UnixStream},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use bytes::{Buf, Bytes};
use tailrace_model::FileId;

use crate::{FileKind, FileSource, Result, StoreError, files, key_index, retired, segment::Footer};

pub const REQUEST_BYTES: usize = 13;
const INTERRUPT_CHECK_INTERVAL: Duration = Duration::from_millis(50);

/// What is where in a node's shared folder.
#[derive(Clone)]
pub struct Paths(PathBuf);

impl Paths {
    pub fn new(folder: &Path) -> Self {
        Self(folder.to_owned())
    }

    pub(super) fn control(&self) -> PathBuf {
        self.0.join("control")
    }

    pub(super) fn keyed(&self) -> &Path {
        &self.0
    }

    pub fn cached(&self, item: Cached) -> PathBuf {
        self.0.join(match item {
            Cached::Extent(file, number) => format!("{:016x}-{number}.arrow", file.0),
            Cached::Keys(file) => FileKind::Keys.named(file).to_string(),
            Cached::Retired(file) => FileKind::Retired.named(file).to_string(),
        })
    }

    /// Calls `open` with a path to the agent's socket that fits the kernel's limit of 107 bytes.
    pub fn with_socket<T>(&self, open: impl FnOnce(String) -> io::Result<T>) -> io::Result<T> {
        let folder = File::open(&self.0)?;
        open(format!("/proc/self/fd/{}/fetch.socket", folder.as_raw_fd()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Cached {
    Extent(FileId, u32),
    Keys(FileId),
    Retired(FileId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    Fetch(Cached),
    /// Have ingest look for the changes that the primary's stream leaves out.
    Poll,
}

impl Request {
    pub(super) fn send(self, paths: &Paths) -> Result<UnixStream> {
        let (tag, file, number) = match self {
            Self::Fetch(Cached::Extent(file, number)) => (b'E', file, number),
            Self::Fetch(Cached::Keys(file)) => (b'K', file, 0),
            Self::Fetch(Cached::Retired(file)) => (b'R', file, 0),
            Self::Poll => (b'P', FileId(0), 0),
        };
        let mut agent = paths.with_socket(UnixStream::connect)?;
        agent.write_all(&[&[tag][..], &file.0.to_be_bytes(), &number.to_be_bytes()].concat())?;
        Ok(agent)
    }

    pub fn decode(request: [u8; REQUEST_BYTES]) -> Option<Self> {
        let mut request = &request[..];
        match (request.get_u8(), FileId(request.get_u64()), request.get_u32()) {
            (b'E', file, number) => Some(Self::Fetch(Cached::Extent(file, number))),
            (b'K', file, _) => Some(Self::Fetch(Cached::Keys(file))),
            (b'R', file, _) => Some(Self::Fetch(Cached::Retired(file))),
            (b'P', ..) => Some(Self::Poll),
            _ => None,
        }
    }
}

impl Cached {
    pub fn file(self) -> FileId {
        let (Self::Extent(file, _) | Self::Keys(file) | Self::Retired(file)) = self;
        file
    }

    /// Makes the cached file's contents from the stored one's.
    pub fn build(self, source: &impl FileSource) -> Result<Bytes> {
        let (name, envelope) = match self {
            Self::Extent(file, number) => {
                return Ok(Footer::read(source, file)?.extent(source, number as usize)?.encode()?.into());
            }
            Self::Keys(file) => (FileKind::Keys.named(file), key_index::ENVELOPE),
            Self::Retired(file) => (FileKind::Retired.named(file), retired::ENVELOPE),
        };
        let contents = source.read_all(name)?;
        envelope.verify(&contents)?;
        Ok(contents)
    }

    /// Maps the file, having the agent fetch it if need be. `check_interrupts` may unwind.
    pub(super) fn map(self, paths: &Paths, check_interrupts: fn()) -> Result<Bytes> {
        loop {
            match File::open(paths.cached(self)) {
                Ok(file) => {
                    // Eviction goes by this time. It is only a hint.
                    let _ = file.set_modified(SystemTime::now());
                    return Ok(files::map(&file)?);
                }
                Err(error) if error.kind() == ErrorKind::NotFound => self.request(paths, check_interrupts)?,
                Err(error) => return Err(error.into()),
            }
        }
    }

    fn request(self, paths: &Paths, check_interrupts: fn()) -> Result<()> {
        let mut agent = Request::Fetch(self).send(paths)?;
        agent.set_read_timeout(Some(INTERRUPT_CHECK_INTERVAL))?;
        let mut answer = Vec::new();
        loop {
            check_interrupts();
            match agent.read_to_end(&mut answer) {
                Ok(_) if answer.is_empty() => return Ok(()),
                Ok(_) => return Err(StoreError::Fetch(String::from_utf8_lossy(&answer).into_owned())),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
}
