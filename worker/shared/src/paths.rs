//! The files in a node's shared folder.

use std::{
    fs::File,
    io,
    os::fd::AsRawFd,
    path::{Path, PathBuf},
};

use crate::Cached;

/// The paths of the files in a node's shared folder.
#[derive(Clone)]
pub struct Paths(PathBuf);

impl Paths {
    pub fn new(folder: &Path) -> Self {
        Self(folder.to_owned())
    }

    pub(super) fn control(&self) -> PathBuf {
        self.0.join("control")
    }

    pub(super) fn lmdb(&self) -> &Path {
        &self.0
    }

    pub fn cached(&self, item: Cached) -> PathBuf {
        let (tag, first, rest) = item.to_parts();
        self.0.join(format!("{}-{first:016x}-{rest:x}", char::from(tag)))
    }

    /// Calls `open` with a path to the agent's socket that fits the kernel's limit of 107 bytes.
    pub fn with_socket<T>(&self, open: impl FnOnce(String) -> io::Result<T>) -> io::Result<T> {
        let folder = File::open(&self.0)?;
        open(format!("/proc/self/fd/{}/fetch.socket", folder.as_raw_fd()))
    }
}
