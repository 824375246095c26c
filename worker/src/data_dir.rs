//! The data folder, and its lock.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    future, io,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use sha2::{Digest, Sha256};
use tailrace_common::wait::retry_while_held;
use tailrace_model::{Problem, ReplicaId};

use crate::shutdown::RELEASE_LIMIT;

/// A writable folder that no other Tailrace process uses while this lives.
pub struct DataDir {
    path: PathBuf,
    _lock: File,
}

impl DataDir {
    pub async fn claim(path: &Path) -> Result<Self, Problem> {
        let open = || {
            fs::create_dir_all(path)?;
            let lock = File::options().create(true).append(true).open(path.join("lock"))?;
            Ok((std::path::absolute(path)?, lock))
        };
        let (absolute, lock) = open().map_err(|error| unwritable(path, &error))?;
        let is_held = |error: &TryLockError| matches!(error, TryLockError::WouldBlock);
        retry_while_held(RELEASE_LIMIT, || future::ready(lock.try_lock()), is_held).await.map_err(
            |error| match error {
                TryLockError::Error(error) => unwritable(path, &error),
                TryLockError::WouldBlock => Problem::new(
                    format!("another tailrace process is using {}", path.display()),
                    "Stop that process, or give this one its own --data-dir.",
                ),
            },
        )?;
        check_writable(path)?;
        Ok(Self { path: absolute, _lock: lock })
    }

    /// Creates ingest's folder. Other users cannot enter it, since it holds every row and password hash.
    pub fn ingest(&self) -> Result<PathBuf, Problem> {
        self.folder("ingest", 0o700)
    }

    /// Creates the node's folder. Others can enter it, since PostgreSQL may run as another user. Its contents are
    /// private.
    pub fn node(&self) -> Result<PathBuf, Problem> {
        self.folder("node", 0o755)
    }

    /// Derives a replica id from the machine and the folder's path, whatever the folder holds.
    pub fn replica_id(&self) -> ReplicaId {
        let mut hash = Sha256::new();
        for machine in ["/etc/machine-id", "/proc/sys/kernel/hostname"] {
            hash.update(fs::read(machine).unwrap_or_default());
        }
        hash.update(self.path.as_os_str().as_encoded_bytes());
        ReplicaId::from_random(
            hash.finalize().iter().take(8).fold(0, |bits, &byte| bits << 8 | u64::from(byte)),
        )
    }

    pub fn token_file(&self) -> PathBuf {
        self.path.join("token")
    }

    fn folder(&self, name: &str, mode: u32) -> Result<PathBuf, Problem> {
        let path = self.path.join(name);
        DirBuilder::new()
            .recursive(true)
            .mode(mode)
            .create(&path)
            .map_err(|error| unwritable(&path, &error))?;
        check_writable(&path)?;
        Ok(path)
    }
}

/// Checks that a folder is writable. It uses an empty file, so that a replica can start on a full disk and free
/// space.
fn check_writable(folder: &Path) -> Result<(), Problem> {
    let probe = folder.join(".writable");
    File::create(&probe).and_then(|_| fs::remove_file(&probe)).map_err(|error| unwritable(folder, &error))
}

pub fn unwritable(path: &Path, error: &io::Error) -> Problem {
    Problem::new(
        format!("cannot write to {}: {error}", path.display()),
        "Give --data-dir a folder that this user can write to.",
    )
}
