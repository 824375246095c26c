//! The folder that holds a node's PostgreSQL and its shared memory.

use std::{
    fs::{self, DirBuilder, File, Metadata, Permissions, TryLockError},
    io::{self, Write},
    os::unix::{
        ffi::OsStrExt,
        fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, lchown},
    },
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use nix::unistd::{Uid, User};
use sha2::{Digest, Sha256};
use tailrace_model::Problem;

use crate::failure::Failure;

/// A node's disposable folder. The agent owns it and the files directly in it, and the server's user owns
/// the folders inside.
#[derive(Clone)]
pub(crate) struct NodeDir {
    locked: Arc<LockedDir>,
    start: u64,
    shared: PathBuf,
}

/// The folder's path and its lock, which last as long as the process.
struct LockedDir {
    root: PathBuf,
    /// Who PostgreSQL runs as, if not the agent's own user.
    user: Option<User>,
    is_outside_data_dir: bool,
    _lock: File,
}

impl NodeDir {
    /// The server's copy of the extension.
    pub(super) const LIBRARY: &str = "tailrace.so";

    /// Wipes what an earlier start left. Touches nothing in `data_dir` but `query-node` and its lock file.
    pub(crate) fn prepare(data_dir: &Path) -> Result<Self> {
        let user = server_user()?;
        let (data_dir, lock) = open(data_dir).map_err(|error| unwritable(data_dir, error))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::Error(error)) => bail!(unwritable(&data_dir, error)),
            Err(TryLockError::WouldBlock) => bail!(Problem::new(
                format!("Another node is using {}.", data_dir.display()),
                "Stop it, or give this one its own --data-dir."
            )),
        }

        let is_usable =
            fits_in_settings(&data_dir) && user.as_ref().is_none_or(|user| reaches(user, &data_dir));
        let root = if is_usable {
            data_dir.join("query-node")
        } else {
            let digest = Sha256::digest(data_dir.as_os_str().as_bytes());
            Path::new("/var/tmp").join(format!("tailrace-{}", hex::encode(&digest[..8])))
        };
        Self::empty(Arc::new(LockedDir { root, user, is_outside_data_dir: !is_usable, _lock: lock }), 1)
            .map_err(Failure::into_error)
    }

    /// Wipes the folder for another start. The shared folder gets a new name, so that a fetch that is still
    /// running cannot write to it.
    pub(crate) fn emptied(&self) -> Result<Self, Failure> {
        Self::empty(self.locked.clone(), self.start + 1)
    }

    fn empty(locked: Arc<LockedDir>, start: u64) -> Result<Self, Failure> {
        recreate(&locked.root).map_err(|error| unwritable(&locked.root, error))?;
        let node_dir = Self { shared: locked.root.join(format!("shared-{start}")), locked, start };
        node_dir.create_for_server(&node_dir.shared)?;
        node_dir.create_for_server(&node_dir.data_dir())?;
        Ok(node_dir)
    }

    pub(super) fn empty_data_dir(&self) -> Result<(), Failure> {
        let folder = self.data_dir();
        fs::remove_dir_all(&folder).map_err(|error| unwritable(&folder, error))?;
        self.create_for_server(&folder)
    }

    fn create_for_server(&self, folder: &Path) -> Result<(), Failure> {
        DirBuilder::new().mode(0o700).create(folder).map_err(|error| unwritable(folder, error))?;
        Ok(self.give_to_server(folder)?)
    }

    /// An empty folder that only the agent and the server can enter.
    pub(crate) fn shared_dir(&self) -> &Path {
        &self.shared
    }

    pub(crate) fn give_to_server(&self, path: &Path) -> Result<()> {
        let Some(user) = self.user() else { return Ok(()) };
        lchown(path, Some(user.uid.as_raw()), Some(user.gid.as_raw()))
            .with_context(|| format!("cannot give {} to the user {}", path.display(), user.name))
    }

    /// Replaces a file in one step with one that only the server's user has ever been able to read.
    pub(super) fn write_secret(&self, path: &Path, contents: &[u8]) -> Result<()> {
        let (temporary, failure) =
            (path.with_extension("new"), || format!("cannot write {}", path.display()));
        let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&temporary);
        file.and_then(|mut file| file.write_all(contents)).with_context(failure)?;
        self.give_to_server(&temporary)?;
        fs::rename(&temporary, path).with_context(failure)
    }

    pub(super) fn user(&self) -> Option<&User> {
        self.locked.user.as_ref()
    }

    pub(super) fn data_dir(&self) -> PathBuf {
        self.file("data")
    }

    pub(super) fn file(&self, name: &str) -> PathBuf {
        self.locked.root.join(name)
    }
}

impl Drop for LockedDir {
    fn drop(&mut self) {
        if self.is_outside_data_dir
            && let Err(error) = fs::remove_dir_all(&self.root)
        {
            tracing::warn!("cannot remove {}: {error}", self.root.display());
        }
    }
}

/// Replaces a file in one step with one that the server can read, whatever the umask.
pub(super) fn write_for_server(path: &Path, mut contents: impl io::Read) -> Result<()> {
    let temporary = path.with_extension("new");
    File::create(&temporary)
        .and_then(|mut file| {
            io::copy(&mut contents, &mut file)?;
            file.set_permissions(Permissions::from_mode(0o644))?;
            fs::rename(&temporary, path)
        })
        .with_context(|| format!("cannot write {}", path.display()))
}

fn unwritable(folder: &Path, error: io::Error) -> Problem {
    Problem::new(
        format!("Cannot write to {}: {error}.", folder.display()),
        "Give this user the folder and some free space, or choose another with --data-dir.",
    )
}

fn open(data_dir: &Path) -> io::Result<(PathBuf, File)> {
    fs::create_dir_all(data_dir)?;
    let lock = File::options().create(true).append(true).open(data_dir.join("query-node.lock"))?;
    Ok((data_dir.canonicalize()?, lock))
}

/// Removes a folder and creates it again. Creating fails if anything is there, so nobody else can have put it in
/// place.
fn recreate(root: &Path) -> io::Result<()> {
    // The server of a killed agent may still be writing for a moment.
    for attempts_left in (0..50).rev() {
        match fs::remove_dir_all(root) {
            Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty && attempts_left > 0 => {
                thread::sleep(Duration::from_millis(100));
            }
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => break,
        }
    }
    DirBuilder::new().mode(0o700).create(root)?;
    fs::set_permissions(root, Permissions::from_mode(0o711))
}

/// Chooses the server's user, if it cannot be the agent's. PostgreSQL refuses to run as root, or as a user without a
/// name.
fn server_user() -> Result<Option<User>> {
    let uid = Uid::effective();
    if !uid.is_root() {
        User::from_uid(uid)?.ok_or_else(|| {
            Problem::new(
                format!("User {uid} is not in /etc/passwd, and PostgreSQL needs it to be."),
                "Run as a user that is, such as postgres.",
            )
        })?;
        return Ok(None);
    }
    let user =
        User::from_name("postgres")?.map_or_else(|| User::from_name("nobody"), |user| Ok(Some(user)))?;
    Ok(Some(user.ok_or_else(|| {
        Problem::new(
            "PostgreSQL cannot run as root, and there is no user named postgres or nobody.",
            "Create the user postgres, or run Tailrace as an ordinary user.",
        )
    })?))
}

fn reaches(user: &User, folder: &Path) -> bool {
    let may_enter =
        |folder: Metadata| match (folder.uid() == user.uid.as_raw(), folder.gid() == user.gid.as_raw()) {
            (true, _) => folder.mode() & 0o100 != 0,
            (_, true) => folder.mode() & 0o010 != 0,
            _ => folder.mode() & 0o001 != 0,
        };
    folder.ancestors().all(|folder| folder.metadata().is_ok_and(may_enter))
}

/// Tells whether a path is safe to use. Paths go into settings and SQL, and initdb passes them to a shell.
fn fits_in_settings(folder: &Path) -> bool {
    folder.as_os_str().as_bytes().iter().all(|byte| (b' '..=b'~').contains(byte) && *byte != b'"')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wipes_only_its_own_folder_and_only_when_free() {
        let folder = tailrace_testkit::scratch().unwrap();
        fs::write(folder.path().join("other"), "").unwrap();
        let first = NodeDir::prepare(folder.path()).unwrap();
        fs::write(first.shared_dir().join("old"), "").unwrap();

        let refusal = NodeDir::prepare(folder.path()).err().unwrap();
        assert!(refusal.downcast::<Problem>().unwrap().cause.starts_with("Another node"));
        assert!(first.shared_dir().join("old").exists());

        // Another test's child can hold the lock between its fork and its exec.
        first.locked._lock.unlock().unwrap();
        let second = NodeDir::prepare(folder.path()).unwrap();
        assert_eq!(fs::read_dir(second.shared_dir()).unwrap().count(), 0);
        assert!(folder.path().join("other").exists());
    }

    #[test]
    fn moves_out_of_a_folder_that_the_server_cannot_use() {
        let folder = tailrace_testkit::scratch().unwrap();
        let closed = folder.path().join("closed");
        DirBuilder::new().mode(0o700).create(&closed).unwrap();
        for (data_dir, moves) in [(closed, Uid::effective().is_root()), (folder.path().join("a\nb"), true)] {
            let node_dir = NodeDir::prepare(&data_dir).unwrap();
            let shared = node_dir.shared_dir().to_owned();
            assert_eq!(shared.starts_with(&data_dir), !moves);
            drop(node_dir);
            assert_eq!(shared.exists(), !moves);
        }
    }
}
