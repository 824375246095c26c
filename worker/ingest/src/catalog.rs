//! The catalog: all that ingest keeps apart from the log and the segments, in RocksDB.
//!
//! Why a restart loses and repeats nothing. A checkpoint, the roots and the objects that belong to it go in
//! one synced write, after the files that they name. The checkpoint also says where the log must be read
//! again, and up to which commit it is already applied.

use std::{collections::BTreeMap, path::Path, sync::Arc};

use anyhow::{Context, Result, bail};
use rocksdb::{DB, LogLevel, Options, WriteBatch, WriteOptions};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tailrace_model::{Generation, Lsn, Objects, PgXid, Problem, ReplicaId, TableId, WireFormat, Xid};
use tailrace_store::Root;

use crate::log::Position;

const FORMAT: u32 = 1;

const FORMAT_KEY: &str = "meta/format";
const IDENTITY_KEY: &str = "meta/identity";
const GENERATION_KEY: &str = "meta/generation";
const CHECKPOINT_KEY: &str = "meta/checkpoint";
const HORIZON_KEY: &str = "meta/horizon";
const RESYNCS: &str = "resync/";
/// Keys under these two end in the xid from which they hold. An empty value is a soft delete.
const ROOTS: &str = "root/";
const OBJECTS: &str = "object/";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub(crate) replica: ReplicaId,
    pub(crate) system_id: u64,
    pub(crate) database: String,
    pub(crate) database_oid: u32,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    pub(crate) xid: Xid,
    pub(crate) lsn: Lsn,
    /// No later than the start of any transaction that was open.
    pub(crate) replay_from: Position,
    /// The version at which the objects last changed.
    pub(crate) catalog_xid: Xid,
    /// A schema change has passed that the objects do not show yet, so this version must not be served.
    pub(crate) schema_is_stale: bool,
    /// The first copy is in.
    pub(crate) ready: bool,
    pub(crate) format: WireFormat,
    /// A recent transaction id, by which 32-bit ones are widened.
    pub(crate) recent_pg_xid: PgXid,
    /// Commits that have passed, and that no snapshot of the primary is yet known to have seen.
    pub(crate) maybe_invisible: Vec<PgXid>,
}

/// The catalog's contents at one version.
pub(crate) struct Loaded {
    pub(crate) roots: BTreeMap<TableId, Arc<Root>>,
    pub(crate) objects: Arc<Objects>,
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
    std::fs::create_dir_all(path).with_context(|| format!("cannot create {}", path.display()))?;
    DB::open(&options, path).with_context(|| format!("cannot open {}", path.display()))
}

impl Catalog {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let catalog = Self(open_rocksdb(path)?);
        match catalog.get(FORMAT_KEY)? {
            None => catalog.put(FORMAT_KEY, &FORMAT)?,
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

    pub(crate) fn next_generation(&self) -> Result<Generation> {
        let generation = Generation(self.get(GENERATION_KEY)?.unwrap_or(0) + 1);
        self.put(GENERATION_KEY, &generation)?;
        Ok(generation)
    }

    pub(crate) fn checkpoint(&self) -> Result<Option<Checkpoint>> {
        self.get(CHECKPOINT_KEY)
    }

    /// Records a checkpoint with what changed since the last. `None` deletes.
    pub(crate) fn write<'a>(
        &self,
        checkpoint: &Checkpoint,
        roots: impl IntoIterator<Item = (TableId, Option<&'a Root>)>,
        objects: impl IntoIterator<Item = (&'a str, Option<&'a [u8]>)>,
    ) -> Result<()> {
        let key = |kind: &str, name: &[u8]| [kind.as_bytes(), name, &checkpoint.xid.0.to_be_bytes()].concat();
        let mut batch = WriteBatch::default();
        for (table, root) in roots {
            batch.put(
                key(ROOTS, &table.0.to_be_bytes()),
                root.map(Root::encode).transpose()?.unwrap_or_default(),
            );
        }
        for (name, value) in objects {
            // The byte in front tells an empty object from a deleted one.
            batch.put(
                key(OBJECTS, name.as_bytes()),
                value.map(|value| [&[1], value].concat()).unwrap_or_default(),
            );
        }
        batch.put(CHECKPOINT_KEY, serde_json::to_vec(checkpoint)?);
        self.commit(batch)
    }

    pub(crate) fn load(&self, xid: Xid) -> Result<Loaded> {
        let roots = self.read_at(ROOTS, xid)?.into_values().map(|root| {
            let root = Root::decode(&root)?;
            Ok((root.schema.id, Arc::new(root)))
        });
        let objects = self.objects(xid)?.context("the catalog has lost its own checkpoint")?;
        Ok(Loaded { roots: roots.collect::<Result<_>>()?, objects: Arc::new(objects) })
    }

    /// `None` if that version is no longer kept.
    pub(crate) fn objects(&self, xid: Xid) -> Result<Option<Objects>> {
        let objects = self.read_at(OBJECTS, xid)?.into_iter();
        let objects = objects.map(|(name, value)| Ok((String::from_utf8(name)?, value[1..].to_vec())));
        let objects = objects.collect::<Result<_>>()?;
        // Checked afterwards, in case a trim came first.
        Ok((self.get(HORIZON_KEY)? <= Some(xid)).then_some(objects))
    }

    /// Forgets what no version from `horizon` on can see.
    pub(crate) fn trim(&self, horizon: Xid) -> Result<()> {
        if self.get(HORIZON_KEY)? >= Some(horizon) {
            return Ok(());
        }
        let mut batch = WriteBatch::default();
        for kind in [ROOTS, OBJECTS] {
            let mut newest_keys = BTreeMap::new();
            self.scan_versions(kind, horizon, |key, name, value| {
                if let Some(older) = newest_keys.insert(name.to_vec(), key.to_vec()) {
                    batch.delete(older);
                }
                if value.is_empty() {
                    batch.delete(key);
                }
            })?;
        }
        batch.put(HORIZON_KEY, serde_json::to_vec(&horizon)?);
        self.commit(batch)
    }

    pub(crate) fn resyncs<T: DeserializeOwned>(&self) -> Result<BTreeMap<String, T>> {
        let mut found = BTreeMap::new();
        self.scan(RESYNCS, |key, value| {
            found.insert(str::from_utf8(&key[RESYNCS.len()..])?.to_owned(), serde_json::from_slice(value)?);
            Ok(())
        })?;
        Ok(found)
    }

    pub(crate) fn put_resync(&self, id: &str, request: &impl Serialize) -> Result<()> {
        self.put(&format!("{RESYNCS}{id}"), request)
    }

    pub(crate) fn delete_resync(&self, id: &str) -> Result<()> {
        Ok(self.0.delete(format!("{RESYNCS}{id}"))?)
    }

    fn read_at(&self, kind: &str, xid: Xid) -> Result<BTreeMap<Vec<u8>, Vec<u8>>> {
        let mut found = BTreeMap::new();
        self.scan_versions(kind, xid, |_, name, value| _ = found.insert(name.to_vec(), value.to_vec()))?;
        found.retain(|_, value| !value.is_empty());
        Ok(found)
    }

    /// Visits the key, name and value of each entry up to a version, each name's oldest first.
    fn scan_versions(
        &self,
        kind: &str,
        up_to: Xid,
        mut visit: impl FnMut(&[u8], &[u8], &[u8]),
    ) -> Result<()> {
        self.scan(kind, |key, value| {
            let (name, xid) =
                key[kind.len()..].split_last_chunk().context("the catalog has a damaged key")?;
            if u64::from_be_bytes(*xid) <= up_to.0 {
                visit(key, name, value);
            }
            Ok(())
        })
    }

    fn scan(&self, prefix: &str, mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
        let mut entries = self.0.raw_iterator();
        entries.seek(prefix);
        while let Some((key, value)) = entries.item().filter(|(key, _)| key.starts_with(prefix.as_bytes())) {
            visit(key, value)?;
            entries.next();
        }
        Ok(entries.status()?)
    }

    fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        let value = self.0.get(key)?.map(|value| serde_json::from_slice(&value));
        value.transpose().with_context(|| format!("the catalog's {key} is damaged"))
    }

    fn put(&self, key: &str, value: &impl Serialize) -> Result<()> {
        let mut batch = WriteBatch::default();
        batch.put(key, serde_json::to_vec(value)?);
        self.commit(batch)
    }

    fn commit(&self, batch: WriteBatch) -> Result<()> {
        let mut options = WriteOptions::default();
        options.set_sync(true);
        self.0.write_opt(batch, &options).context("cannot write to the catalog")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(catalog: &Catalog, xid: u64, objects: &[(&str, Option<&str>)]) {
        let objects = objects.iter().map(|&(name, value)| (name, value.map(str::as_bytes)));
        catalog.write(&Checkpoint { xid: Xid(xid), ..Checkpoint::default() }, [], objects).unwrap();
    }

    fn read(catalog: &Catalog, xid: u64) -> Option<String> {
        let objects = catalog.objects(Xid(xid)).unwrap()?;
        Some(
            objects
                .iter()
                .map(|(name, value)| format!("{name}={} ", str::from_utf8(value).unwrap()))
                .collect(),
        )
    }

    #[test]
    fn each_kept_version_reads_as_it_was_written() {
        let folder = tempfile::tempdir().unwrap();
        let catalog = Catalog::open(folder.path()).unwrap();
        write(&catalog, 1, &[("a", Some("1")), ("ab", Some("")), ("c", Some("1"))]);
        write(&catalog, 2, &[("a", Some("2")), ("c", None)]);
        write(&catalog, 300, &[("a", None), ("c", Some("3"))]);
        assert_eq!(read(&catalog, 1).unwrap(), "a=1 ab= c=1 ");

        catalog.trim(Xid(2)).unwrap();
        drop(catalog);
        let catalog = Catalog::open(folder.path()).unwrap();
        assert_eq!(read(&catalog, 1), None);
        assert_eq!(read(&catalog, 299).unwrap(), "a=2 ab= ");
        assert_eq!(read(&catalog, 300).unwrap(), "ab= c=3 ");
    }

    #[test]
    fn a_newer_format_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        Catalog::open(folder.path()).unwrap().put(FORMAT_KEY, &(FORMAT + 1)).unwrap();
        let error = Catalog::open(folder.path()).err().unwrap().to_string();
        assert!(error.contains("format version 2"), "{error}");
    }
}
