//! Opens the place where the files are, and keeps a second ingest worker from writing there.
//!
//! Why two cannot both write. On a volume, the folder's lock admits one worker, and the slot streams to one.
//! A bucket can be reached from any copy of the folder, so each start claims it under a higher generation, which
//! is in the name of every file that it writes. A worker looks at the claim again before each step that could
//! harm its successor: a checkpoint, a deletion, and any move of the slot.

mod damage;
mod patient_bucket;
pub(crate) mod reserve;

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, UNIX_EPOCH},
};

use anyhow::{Context, Result, bail};
use tailrace_bucket::{Bucket, Claim};
use tailrace_model::{Generation, Problem, Settings, StorageId, Version};
use tailrace_store::{Directory, Sizes};
use tokio::{task::spawn_blocking, time::sleep};
use tokio_util::sync::CancellationToken;

pub(crate) use self::damage::DamageChecks;
use self::patient_bucket::PatientBucket;
use crate::{
    catalog::{Catalog, Start},
    faults::{Fatal, Fault, Faults, outage},
};

const RETRY: Duration = Duration::from_secs(1);

/// Gives out storage ids. They only rise, across restarts too, since each generation has its own range.
pub(crate) struct StorageIds(AtomicU64);

impl StorageIds {
    pub(crate) fn new(generation: Generation) -> Self {
        Self(generation.first_id().into())
    }

    pub(crate) fn next(&self) -> StorageId {
        StorageId(self.0.fetch_add(1, Ordering::SeqCst))
    }
}

#[derive(Clone)]
pub(crate) struct Storage {
    claimed: Option<(PatientBucket, Claim)>,
    archive_dir: PathBuf,
}

impl Storage {
    /// Opens the folder of segments and claims the bucket, if there is one, under a new generation.
    ///
    /// A replica that has data waits for a store that is down. For a new one, that is more likely a mistake.
    pub(crate) async fn open(
        settings: &Settings,
        data_dir: &Path,
        catalog: &Catalog,
        faults: &Arc<Faults>,
        shutdown: &CancellationToken,
    ) -> Result<(Self, Directory, Generation)> {
        let (store, last) = (settings.storage.object_store.as_ref(), catalog.last_start()?);
        let has_data = catalog.checkpoint()?.is_some_and(|checkpoint| checkpoint.version > Version(0));
        let holder_of_data = last.filter(|_| has_data);
        if let Some(last) = holder_of_data.filter(|last| last.in_bucket != store.is_some()) {
            bail!(changed_store(last));
        }
        let mut generation = Generation(last.map_or(0, |last| last.generation.0) + 1);
        let mut claimed = None;
        if let Some(store) = store {
            let bucket =
                Bucket::open(store, &catalog.identity()?.context("the catalog has no identity")?.replica)?;
            let claim = loop {
                let bucket = bucket.clone();
                match spawn_blocking(move || claim(&bucket, generation, holder_of_data)).await? {
                    Ok(claim) => break claim,
                    Err(error) => match outage(&error) {
                        Some(problem) if has_data => faults.raise(Fault::ObjectStoreUnavailable, problem),
                        Some(problem) => bail!(problem),
                        None => return Err(error),
                    },
                }
                sleep(RETRY).await;
            };
            faults.clear(Fault::ObjectStoreUnavailable);
            let bucket = PatientBucket { bucket, faults: faults.clone(), shutdown: shutdown.clone() };
            (generation, claimed) = (claim.generation, Some((bucket, claim)));
        }
        catalog.set_last_start(Start { generation, in_bucket: claimed.is_some() })?;

        let (path, sizes) = (data_dir.join("segments"), Sizes::new(settings.extent_size.0 as usize));
        let files = match &claimed {
            Some((bucket, _)) => {
                let (remote, cache_bytes) = (Box::new(bucket.clone()), settings.storage.cache_size.0);
                Directory::open_remote(path, generation, sizes, remote, cache_bytes)
            }
            None => Directory::open(path, generation, sizes),
        };
        let storage = Self { claimed, archive_dir: data_dir.join("archive") };
        Ok((storage, files.context("cannot open the folder of segments")?, generation))
    }

    /// Fails for good if another worker has taken over. With a bucket it blocks for one request.
    pub(crate) fn check_claim(&self) -> Result<()> {
        let Some((bucket, ours)) = &self.claimed else { return Ok(()) };
        match bucket.with_retries(Bucket::holder)? {
            Some(holder) if holder == *ours => Ok(()),
            Some(holder) => bail!(Fatal(Problem::new(
                format!(
                    "another ingest worker has taken this replica over: it has generation {}, and this one {}",
                    holder.generation.0, ours.generation.0
                ),
                "Run one ingest worker for each replica. Starting this one again would stop the other.",
            ))),
            None => Err(bucket.bucket.emptied().into()),
        }
    }

    pub(crate) async fn await_claim_check(&self) -> Result<()> {
        let storage = self.clone();
        spawn_blocking(move || storage.check_claim()).await?
    }

    /// Keeps a log file that is about to be deleted. Doing so twice, as after a crash, keeps it once.
    pub(crate) fn archive(&self, log_file: &Path) -> Result<()> {
        // A new data folder uses the same numbers again.
        let written = fs::metadata(log_file)?.modified()?.duration_since(UNIX_EPOCH).unwrap_or_default();
        let name = format!("{}-{}", written.as_millis(), log_file.file_name().unwrap_or_default().display());
        if let Some((bucket, _)) = &self.claimed {
            return Ok(bucket.with_retries(|bucket| bucket.archive(&name, log_file))?);
        }
        fs::create_dir_all(&self.archive_dir)?;
        match fs::hard_link(log_file, self.archive_dir.join(name)) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error.into()),
            _ => {}
        }
        Ok(self.archive_dir.ancestors().take(2).try_for_each(|folder| File::open(folder)?.sync_all())?)
    }
}

fn claim(bucket: &Bucket, lowest: Generation, holder_of_data: Option<Start>) -> Result<Claim> {
    if let Some(last) = holder_of_data
        && bucket.holder()?.is_none_or(|holder| holder.generation < last.generation)
    {
        bail!(Problem::new(
            "the object store does not have this replica's files",
            "Put storage.objectStore back as it was, or copy all the replica's objects to the new place while \
             ingest is stopped, or start with an empty data folder.",
        ));
    }
    Ok(bucket.claim(lowest, rand::random())?)
}

fn changed_store(last: Start) -> Problem {
    let (place, setting, undo) = match last.in_bucket {
        true => ("in an object store", "is not set", "Set it as it was"),
        false => ("on its volume", "is set", "Remove it"),
    };
    Problem::new(
        format!("this replica's files are {place}, and storage.objectStore {setting}"),
        format!("{undo}, or start with an empty data folder to copy everything again."),
    )
}
