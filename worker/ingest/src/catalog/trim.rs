//! Forgets old versions.
//!
//! Why the kept ones read the same afterwards. The oldest one kept is finalized. A record goes only if a later
//! one of its id holds at that version, or if it is a soft delete with nothing left before it. Either was
//! written by a version that is forgotten now, so the journal names it and nothing else has to be read.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use rocksdb::WriteBatch;
use tailrace_model::Version;
use tailrace_store::failpoint::{self, Step};

use super::{
    Catalog,
    records::{IndexName, IndexState, Record, Snapshot, SystemTable, object_name},
    versions::JOURNAL_START_KEY,
};

/// How long a version is kept after the next one replaced it, even if no node needs it.
pub(super) const RETENTION: Duration = Duration::from_secs(600);

impl Catalog {
    /// No node reads a version before `horizon` any more, and the files that only those named are gone.
    pub(crate) fn trim(&self, horizon: Version) -> Result<()> {
        self.trim_at(horizon, SystemTime::now())
    }

    pub(super) fn trim_at(&self, horizon: Version, now: SystemTime) -> Result<()> {
        let (snapshot, mut batch) = (self.snapshot(), WriteBatch::default());
        mark_indexes_deleted(&snapshot, horizon, &mut batch)?;
        forget_versions(&snapshot, horizon, now, &mut batch)?;
        if batch.is_empty() { Ok(()) } else { failpoint::around(Step::CatalogTrim, || self.commit(batch)) }
    }
}

fn mark_indexes_deleted(snapshot: &Snapshot<'_>, horizon: Version, batch: &mut WriteBatch) -> Result<()> {
    let prefix = SystemTable::Dropping.prefix();
    snapshot.scan_from(&prefix, &prefix, |key, _| {
        let (version, id) =
            key[prefix.len()..].split_first_chunk().context("the catalog has a damaged key")?;
        let dropped_at = Version(u64::from_be_bytes(*version));
        if dropped_at > horizon {
            return Ok(false);
        }
        batch.delete(key);
        snapshot.records(id, dropped_at, |record| {
            if !record.exists {
                let value =
                    serde_json::to_vec(&IndexName { state: IndexState::Deleted, ..record.decode()? })?;
                batch.put(record.key(), Record { value: &value, ..record }.stored_value());
            }
            Ok(false)
        })?;
        Ok(true)
    })
}

fn forget_versions(
    snapshot: &Snapshot<'_>,
    horizon: Version,
    now: SystemTime,
    batch: &mut WriteBatch,
) -> Result<()> {
    let (mut old, mut oldest_kept) = (Vec::new(), None);
    snapshot.versions(|version_record| {
        let is_old = version_record.stamp.version <= horizon && version_record.time + RETENTION <= now;
        if is_old {
            old.push(version_record.stamp.version);
            oldest_kept = version_record.finalized.then_some(version_record.stamp.version).or(oldest_kept);
        }
        is_old
    })?;
    let Some(oldest_kept) = oldest_kept.filter(|kept| old.first() != Some(kept)) else { return Ok(()) };
    for version in old.into_iter().take_while(|&version| version <= oldest_kept) {
        batch.delete(SystemTable::Journal.at(version));
        if version < oldest_kept {
            batch.delete(SystemTable::Versions.at(version));
        }
    }

    let mut objects_changed = None;
    for id in snapshot.written(Version(0), oldest_kept)? {
        let mut replaced = None;
        snapshot.records(&id, Version(0), |record| {
            if record.stamp.version > oldest_kept {
                return Ok(false);
            }
            if let Some(key) = replaced.replace(record.key()) {
                batch.delete(key);
            }
            if !record.exists {
                batch.delete(record.key());
            }
            if object_name(&id).is_some() {
                objects_changed = objects_changed.max(Some(record.stamp.version));
            }
            Ok(true)
        })?;
    }
    if let Some(version) = objects_changed {
        batch.put(JOURNAL_START_KEY, serde_json::to_vec(&version)?);
    }
    Ok(())
}
