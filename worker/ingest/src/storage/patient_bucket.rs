//! Waits out a short outage of the object store, which would otherwise end the epoch and all its copies.

use std::{
    io,
    ops::Range,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use bytes::Bytes;
use tailrace_bucket::{Bucket, Outage};
use tailrace_store::{FileName, FileSource, Remote};
use tokio_util::sync::CancellationToken;

use crate::faults::{Fault, Faults};

const PATIENCE: Duration = Duration::from_secs(120);
const RETRY: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(crate) struct PatientBucket {
    pub(crate) bucket: Bucket,
    pub(crate) faults: Arc<Faults>,
    pub(crate) shutdown: CancellationToken,
}

impl PatientBucket {
    pub(crate) fn with_retries<T>(&self, request: impl Fn(&Bucket) -> io::Result<T>) -> io::Result<T> {
        // One large upload can take longer than our patience.
        let mut first_failure = None::<Instant>;
        loop {
            let outcome = request(&self.bucket);
            let Some(Outage(problem)) = outcome.as_ref().err().and_then(Outage::of) else {
                if first_failure.is_some() {
                    self.faults.clear(Fault::ObjectStoreUnavailable);
                }
                return outcome;
            };
            self.faults.raise(Fault::ObjectStoreUnavailable, problem.clone());
            if first_failure.get_or_insert_with(Instant::now).elapsed() > PATIENCE
                || self.shutdown.is_cancelled()
            {
                return outcome;
            }
            thread::sleep(RETRY);
        }
    }
}

impl FileSource for PatientBucket {
    fn size(&self, name: FileName) -> io::Result<u64> {
        self.with_retries(|bucket| bucket.size(name))
    }

    fn read(&self, name: FileName, offset: u64, length: u64) -> io::Result<Bytes> {
        self.with_retries(|bucket| bucket.read(name, offset, length))
    }

    fn read_all(&self, name: FileName) -> io::Result<Bytes> {
        self.with_retries(|bucket| bucket.read_all(name))
    }

    fn read_ranges(&self, name: FileName, ranges: &[Range<u64>]) -> io::Result<Vec<Bytes>> {
        self.with_retries(|bucket| bucket.read_ranges(name, ranges))
    }
}

impl Remote for PatientBucket {
    fn upload(&self, files: Vec<(FileName, Bytes)>) -> io::Result<()> {
        self.with_retries(|bucket| bucket.upload(files.clone()))
    }

    /// The next sweep tries again, and nothing waits for it.
    fn delete(&self, names: &[FileName]) -> io::Result<()> {
        self.bucket.delete(names)
    }

    fn list(&self) -> io::Result<Vec<FileName>> {
        self.with_retries(Bucket::list)
    }
}
