//! A value that is reloaded when its files change.
//!
//! The current value is always parsed from the exact bytes that are kept beside it, and those were on disk together.
//! Kubernetes replaces all files of a Secret at once, by renaming a link. So modification times are useless, and
//! reading the files in turn can mix two versions. Contents are therefore compared, and are used only when two reads
//! in a row agree.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tracing::{info, warn};

use crate::CredentialsError;

const INTERVAL: Duration = Duration::from_secs(1);
const MAX_FILE_BYTES: u64 = 1 << 20;
/// One change spoils at most one read, so the two before it or the two after it agree.
const MAX_READS: usize = 4;

pub(crate) type Contents<const N: usize> = [Vec<u8>; N];
type Parse<T, const N: usize> = fn(&Contents<N>) -> Result<T, CredentialsError>;

pub(crate) enum Reloading<T, const N: usize> {
    Fixed(Arc<T>),
    Files(Files<N>, Parse<T, N>, Mutex<State<T, N>>),
}

pub(crate) struct Files<const N: usize> {
    /// The path by which messages name these files.
    pub(crate) label: PathBuf,
    pub(crate) paths: [PathBuf; N],
}

pub(crate) struct State<T, const N: usize> {
    value: Arc<T>,
    contents: Contents<N>,
    checked_at: Instant,
    /// The last reload's error, kept so that it is logged only once.
    last_error: Option<CredentialsError>,
}

impl<T, const N: usize> Reloading<T, N> {
    pub(crate) fn fixed(value: T) -> Self {
        Self::Fixed(Arc::new(value))
    }

    pub(crate) fn load(files: Files<N>, parse: Parse<T, N>) -> Result<Self, CredentialsError> {
        let contents = files.read_stable()?;
        let value = Arc::new(parse(&contents).map_err(|error| files.with_path(error))?);
        let state = State { value, contents, checked_at: Instant::now(), last_error: None };
        Ok(Self::Files(files, parse, Mutex::new(state)))
    }

    pub(crate) fn current(&self) -> Arc<T> {
        match self {
            Self::Fixed(value) => value.clone(),
            Self::Files(files, parse, state) => state.lock().refresh(files, *parse).value.clone(),
        }
    }

    /// Returns the bytes that [`Self::current`] was parsed from.
    pub(crate) fn contents(&self) -> Option<Contents<N>> {
        let Self::Files(files, parse, state) = self else { return None };
        Some(state.lock().refresh(files, *parse).contents.clone())
    }
}

impl<T, const N: usize> State<T, N> {
    fn refresh(&mut self, files: &Files<N>, parse: Parse<T, N>) -> &Self {
        if self.checked_at.elapsed() >= INTERVAL {
            let last_error = self.reload(files, parse).err();
            if let Some(error) = last_error.as_ref().filter(|_| last_error != self.last_error) {
                warn!("keeping the credentials in force: {error}. {}", error.fix);
            }
            (self.last_error, self.checked_at) = (last_error, Instant::now());
        }
        self
    }

    fn reload(&mut self, files: &Files<N>, parse: Parse<T, N>) -> Result<(), CredentialsError> {
        let contents = files.read_stable()?;
        if contents != self.contents {
            self.value = Arc::new(parse(&contents).map_err(|error| files.with_path(error))?);
            self.contents = contents;
            info!("loaded new credentials from {}", files.label.display());
        }
        Ok(())
    }
}

impl<const N: usize> Files<N> {
    fn read_stable(&self) -> Result<Contents<N>, CredentialsError> {
        let mut last = self.read();
        for _ in 1..MAX_READS {
            let next = self.read();
            if next == last {
                return next;
            }
            last = next;
        }
        Err(self.with_path(CredentialsError::new(
            "the contents keep changing",
            "Replace files by renaming them.",
        )))
    }

    fn read(&self) -> Result<Contents<N>, CredentialsError> {
        let mut contents = [const { Vec::new() }; N];
        for (path, bytes) in self.paths.iter().zip(&mut contents) {
            read_bounded(path, bytes).map_err(|error| {
                CredentialsError::new(
                    format!("cannot read {}: {error}", path.display()),
                    "Put the file there, and let this process's user read it.",
                )
            })?;
        }
        Ok(contents)
    }

    fn with_path(&self, error: CredentialsError) -> CredentialsError {
        CredentialsError::new(format!("{}: {error}", self.label.display()), error.fix)
    }
}

fn read_bounded(path: &Path, bytes: &mut Vec<u8>) -> io::Result<()> {
    // Opening a pipe could block for good.
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    if File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(bytes)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is larger than 1 MiB"));
    }
    Ok(())
}
