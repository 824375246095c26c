//! The list of versions, and the journal of what each one wrote.
//!
//! Why staged changes never show. A checkpoint with a stale schema is staged. Its records are stored like any
//! others, so that it loads after a crash, but questions are answered only at finalized versions. There each
//! staged record has been either replaced or confirmed.

use std::{collections::BTreeSet, time::SystemTime};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tailrace_model::Version;

use super::records::{Snapshot, Stamp, SystemTable, decode};

/// The journal has every change to the objects after this version.
pub(super) const JOURNAL_START_KEY: &str = "meta/journal_start";

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct VersionRecord {
    pub(super) stamp: Stamp,
    pub(super) time: SystemTime,
    pub(super) finalized: bool,
    /// The first copy was in.
    pub(super) ready: bool,
}

/// The ids of records.
pub(super) type Ids = BTreeSet<Vec<u8>>;

pub(super) fn encode_journal(ids: &Ids) -> Vec<u8> {
    let mut bytes = Vec::new();
    for id in ids {
        bytes.extend_from_slice(&(id.len() as u32).to_be_bytes());
        bytes.extend_from_slice(id);
    }
    bytes
}

fn split_id(journal: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = journal.split_first_chunk()?;
    rest.split_at_checked(u32::from_be_bytes(*length) as usize)
}

impl Snapshot<'_> {
    /// The last finalized version at or before `version`, if it is kept.
    pub(super) fn finalized(&self, version: Version) -> Result<Option<VersionRecord>> {
        let mut entries = self.entries(&SystemTable::Versions.prefix());
        entries.seek_for_prev(SystemTable::Versions.at(version));
        while let Some(value) = entries.value() {
            let version_record: VersionRecord = decode(value)?;
            if version_record.finalized {
                return Ok(Some(version_record));
            }
            entries.prev();
        }
        entries.status()?;
        Ok(None)
    }

    /// Visits the kept versions, oldest first, for as long as `visit` says so.
    pub(super) fn versions(&self, mut visit: impl FnMut(VersionRecord) -> bool) -> Result<()> {
        let prefix = SystemTable::Versions.prefix();
        self.scan_from(&prefix, &prefix, |_, value| Ok(visit(decode(value)?)))
    }

    /// What the versions from `first` to `last` wrote.
    pub(super) fn written(&self, first: Version, last: Version) -> Result<Ids> {
        let (mut ids, end) = (Ids::new(), SystemTable::Journal.at(last));
        self.scan_from(
            &SystemTable::Journal.prefix(),
            &SystemTable::Journal.at(first),
            |key, mut journal| {
                let is_wanted = key <= end.as_slice();
                while is_wanted && !journal.is_empty() {
                    let (id, rest) = split_id(journal).context("the catalog has a damaged journal")?;
                    ids.insert(id.to_vec());
                    journal = rest;
                }
                Ok(is_wanted)
            },
        )?;
        Ok(ids)
    }
}
