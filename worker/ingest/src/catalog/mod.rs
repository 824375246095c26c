//! The catalog: all that ingest keeps apart from the log and the segments, in RocksDB.
//!
//! Why a restart loses and repeats nothing. A checkpoint and the records that belong to it go in one synced
//! write, after the files that they name. The checkpoint also says where the log must be read again, and up
//! to which commit it is already applied.

mod checkpoint;
mod graphs;
mod history;
mod read;
mod records;
#[cfg(test)]
mod tests;
mod trim;
mod versions;
mod write;

use std::{collections::BTreeMap, path::Path, sync::Arc};

use anyhow::{Context, Result, anyhow, bail};
use rocksdb::{DB, LogLevel, Options, WriteBatch, WriteOptions};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tailrace_model::{Delta, Generation, Objects, Problem, ReplicaId, TableId, UserType, graph::Graph};
use tailrace_source::Probe;
use tailrace_store::{
    Manifest,
    failpoint::{self, Step},
};

use self::records::Snapshot;
pub(crate) use self::{
    checkpoint::{Checkpoint, Staged},
    graphs::GraphsChange,
    history::{Change, ChangeKind},
    read::View,
    records::{IndexName, IndexState, Stamp},
};
use crate::faults::Fatal;

const FORMAT: u32 = 2;

const FORMAT_KEY: &str = "meta/format";
const IDENTITY_KEY: &str = "meta/identity";
const START_KEY: &str = "meta/start";
const CHECKPOINT_KEY: &str = "meta/checkpoint";
const RESYNCS: &str = "resync/";

/// Which replica the data folder holds, and of which database.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub(crate) replica: ReplicaId,
    pub(crate) system_id: u64,
    pub(crate) database: String,
    pub(crate) database_oid: u32,
    /// Of the server that the log was last read from.
    pub(crate) timeline: u32,
    pub(crate) server_started: String,
    #[serde(default)]
    pub(crate) postgres_major: u32,
    /// Random, and new whenever the versions so far are not the past of those to come.
    pub(crate) lineage: u64,
}

impl Identity {
    pub(crate) fn new(replica: ReplicaId, probe: &Probe, lineage: u64) -> Self {
        let Probe { system_id, database_oid, timeline, postgres_major, .. } = *probe;
        Self {
            replica,
            system_id,
            database: probe.database.clone(),
            database_oid,
            timeline,
            server_started: probe.started.clone(),
            postgres_major,
            lineage,
        }
    }

    pub(crate) fn is_of(&self, probe: &Probe) -> bool {
        (self.system_id, self.database_oid) == (probe.system_id, probe.database_oid)
    }
}

/// What the catalog remembers of the last start.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Start {
    pub(crate) generation: Generation,
    pub(crate) in_bucket: bool,
}

/// What has changed since the last checkpoint, apart from tables.
#[derive(Default)]
pub(crate) struct Definitions {
    pub(crate) objects: Delta<String, Vec<u8>>,
    pub(crate) types: Delta<u32, UserType>,
    pub(crate) namespaces: Delta<u32, String>,
}

/// A table at the last checkpoint and at the new one. `None` where it does not exist.
#[derive(Clone, Copy)]
pub(crate) struct TableChange<'a> {
    pub(crate) id: TableId,
    pub(crate) before: Option<&'a Manifest>,
    pub(crate) after: Option<&'a Manifest>,
}

/// The catalog's contents at one version.
pub(crate) struct Loaded {
    pub(crate) manifests: BTreeMap<TableId, Arc<Manifest>>,
    pub(crate) graphs: Arc<[Graph]>,
    pub(crate) objects: Objects,
    pub(crate) types: BTreeMap<u32, UserType>,
    pub(crate) namespaces: BTreeMap<u32, String>,
}

pub(crate) struct Catalog(DB);

/// Opens a small RocksDB database that keeps few logs.
pub(crate) fn open_rocksdb(path: &Path) -> Result<DB> {
    let mut options = Options::default();
    options.create_if_missing(true);
    options.set_write_buffer_size(16 << 20);
    options.set_max_open_files(128);
    options.set_log_level(LogLevel::Warn);
    options.set_keep_log_file_num(2);
    tailrace_store::create_folder(path).with_context(|| format!("cannot create {}", path.display()))?;
    DB::open(&options, path).with_context(|| format!("cannot open {}", path.display()))
}

impl Catalog {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let catalog = Self(open_rocksdb(path)?);
        match catalog.get(FORMAT_KEY)? {
            // All that format 1 stored is valid in format 2.
            None | Some(1) => catalog.put(FORMAT_KEY, &FORMAT)?,
            Some(FORMAT) => {}
            Some(found) => bail!(Problem::new(
                format!("{} has format version {found}, and this Tailrace reads {FORMAT}", path.display()),
                "Run the Tailrace that wrote it, or a newer one.",
            )),
        }
        Ok(catalog)
    }

    pub(crate) fn identity(&self) -> Result<Option<Identity>> {
        self.get(IDENTITY_KEY)
    }

    pub(crate) fn set_identity(&self, identity: &Identity) -> Result<()> {
        self.put(IDENTITY_KEY, identity)
    }

    /// Replaces the identity and the checkpoint together, and makes no version.
    pub(crate) fn set_origin(&self, identity: &Identity, checkpoint: &Checkpoint) -> Result<()> {
        let mut batch = WriteBatch::default();
        batch.put(IDENTITY_KEY, serde_json::to_vec(identity)?);
        batch.put(CHECKPOINT_KEY, serde_json::to_vec(checkpoint)?);
        failpoint::around(Step::IdentityWrite, || self.commit(batch))
    }

    pub(crate) fn last_start(&self) -> Result<Option<Start>> {
        self.get(START_KEY)
    }

    pub(crate) fn set_last_start(&self, start: Start) -> Result<()> {
        failpoint::around(Step::GenerationWrite, || self.put(START_KEY, &start))
    }

    pub(crate) fn checkpoint(&self) -> Result<Option<Checkpoint>> {
        self.get(CHECKPOINT_KEY)
    }

    pub(crate) fn resyncs<T: DeserializeOwned>(&self) -> Result<BTreeMap<String, T>> {
        let mut found = BTreeMap::new();
        self.snapshot().scan(RESYNCS.as_bytes(), |key, value| {
            found.insert(str::from_utf8(&key[RESYNCS.len()..])?.to_owned(), serde_json::from_slice(value)?);
            Ok(())
        })?;
        Ok(found)
    }

    pub(crate) fn put_resync(&self, id: &str, request: &impl Serialize) -> Result<()> {
        failpoint::around(Step::ResyncWrite, || self.put(&format!("{RESYNCS}{id}"), request))
    }

    pub(crate) fn delete_resync(&self, id: &str) -> Result<()> {
        Ok(self.0.delete(format!("{RESYNCS}{id}"))?)
    }

    fn snapshot(&self) -> Snapshot<'_> {
        Snapshot(self.0.snapshot())
    }

    fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        self.snapshot().get(key.as_bytes())
    }

    fn put(&self, key: &str, value: &impl Serialize) -> Result<()> {
        let mut batch = WriteBatch::default();
        batch.put(key, serde_json::to_vec(value)?);
        self.commit(batch)
    }

    fn commit(&self, batch: WriteBatch) -> Result<()> {
        let mut options = WriteOptions::default();
        options.set_sync(true);
        self.0.write_opt(batch, &options).map_err(|error| {
            let cause = format!("cannot write to the catalog: {error}");
            // RocksDB resumes by itself once there is space. After any other failure it must be opened again.
            match cause.contains("No space left on device") {
                true => anyhow!(cause),
                false => {
                    Fatal(Problem::new(cause, "Check the volume and its quota, and start ingest again."))
                        .into()
                }
            }
        })
    }
}
