//! The agent's side: stores commits and checkpoints, and publishes snapshots.

use std::{
    collections::{BTreeMap, HashMap},
    io::Write,
    mem,
    ops::Range,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use bytes::Bytes;
use heed::{Database, RwTxn, types};
use tailrace_model::{Lsn, StorageId, TableId, Version};
use tailrace_store::changes::{self, Change};

use crate::{
    CacheKind, Control, GraphListName, ManifestName, NodeSnapshot, Paths, Result,
    lmdb::{self, EntryKey, Lmdb, PendingPrefix},
};

type Entries = Database<types::Bytes, types::Bytes>;

pub struct Publisher {
    pub(super) lmdb: Lmdb,
    control: Arc<Control>,
    state: State,
}

/// An index of what is in LMDB, so that collecting needs no search.
#[derive(Default)]
pub(super) struct State {
    /// What the next snapshot will be, apart from its version and LSN.
    pub(super) next: NodeSnapshot,
    pub(super) snapshots: BTreeMap<u64, Published>,
    /// The number of the snapshot from which each table's newest manifest holds.
    manifests: HashMap<TableId, u64>,
    /// The number of the snapshot from which a table is gone, while an earlier one is kept.
    pub(super) dropped_tables: HashMap<TableId, u64>,
    pub(super) replaced_manifests: Vec<(TableId, Range<u64>)>,
    pub(super) pending: Vec<Pending>,
    pub(super) pending_bytes: u64,
    /// How many entries of `pending` were added since the last collection.
    pub(super) added: usize,
    /// The last collection left entries that nobody needs.
    pub(super) has_leftovers: bool,
    /// A commit has found no room since the last collection.
    pub(super) commit_rejected: bool,
    pub(super) crowded_since: Option<Instant>,
}

pub(super) struct Published {
    pub(super) snapshot: NodeSnapshot,
    pub(super) replaced: Option<Instant>,
}

/// One commit's changes of one table.
pub(super) struct Pending {
    pub(super) prefix: PendingPrefix,
    pub(super) version: Version,
    pub(super) changes: Bytes,
    pub(super) bytes: u64,
}

/// Writes that readers see together. After an error, the publisher must not be used again.
pub struct Batch<'a> {
    pub(super) txn: RwTxn<'a>,
    pub(super) entries: Entries,
    pub(super) control: &'a Control,
    pub(super) state: &'a mut State,
}

impl Publisher {
    /// Sets up shared memory in an empty folder.
    pub fn create(paths: &Paths) -> Result<Self> {
        let lmdb = Lmdb::create(paths)?;
        let state = State { next: NodeSnapshot { number: 1, ..NodeSnapshot::default() }, ..State::default() };
        Ok(Self { lmdb, control: Arc::new(Control::create(paths)?), state })
    }

    pub fn control(&self) -> &Arc<Control> {
        &self.control
    }

    pub fn batch(&mut self) -> Result<Batch<'_>> {
        let Self { lmdb, control, state } = self;
        Ok(Batch { txn: lmdb.env.write_txn()?, entries: lmdb.entries, control, state })
    }

    /// The oldest checkpoint whose files a backend may read.
    pub fn oldest_checkpoint(&self) -> Version {
        self.state.snapshots.values().next().map_or(&self.state.next, |oldest| &oldest.snapshot).checkpoint
    }
}

/// Returns a change's key in LMDB, and what follows the version in its value.
pub(super) fn entry_of(prefix: PendingPrefix, change: Change<'_>) -> (EntryKey, &[u8]) {
    match change {
        Change::Add { id, row } => (prefix.row(id), row),
        Change::Key { id, layout, key } => (prefix.key(layout, key, id), lmdb::split_key(key).1),
        Change::Delete(id) => (prefix.dead_rows(id), &[]),
    }
}

impl State {
    pub(super) fn report_size(&self, control: &Control) {
        let counters = control.usage().of(CacheKind::TableIds);
        counters.size.store(self.pending_bytes, Relaxed);
        counters.entries.store(self.pending.len() as u64, Relaxed);
    }
}

/// Counts the bytes that a table's changes take in LMDB, and in the copy by which they are deleted from it.
fn space_for(prefix: PendingPrefix, changes: &[u8]) -> Result<u64> {
    const HEADER_AND_VERSION_BYTES: usize = 18;
    let mut bytes = size_of::<Pending>() + changes.len();
    changes::for_each(changes, |change| -> Result<()> {
        let (key, rest) = entry_of(prefix, change);
        bytes += HEADER_AND_VERSION_BYTES + key.len() + rest.len();
        Ok(())
    })?;
    Ok(bytes as u64)
}

impl Batch<'_> {
    /// Begins a subscription. Tables and graphs that its first checkpoint does not name are gone.
    pub fn begin_subscription(&mut self) -> Result<()> {
        self.state.next.subscription += 1;
        self.set_graphs(None);
        let tables: Vec<_> = self.state.manifests.keys().copied().collect();
        tables.into_iter().try_for_each(|table| self.set_manifest(table, None))
    }

    /// Sets a table's manifest from the next snapshot on. A table without one is gone.
    pub fn set_manifest(&mut self, table: TableId, name: Option<ManifestName>) -> Result<()> {
        let State { next, manifests, dropped_tables, replaced_manifests, .. } = self.state;
        if let Some(earlier) =
            manifests.remove(&table).or(dropped_tables.remove(&table)).filter(|&it| it < next.number)
        {
            replaced_manifests.push((table, earlier..next.number));
        }
        if name.is_some() { manifests } else { dropped_tables }.insert(table, next.number);
        let value = name.map(ManifestName::encode).unwrap_or_default();
        Ok(self.entries.put(&mut self.txn, &lmdb::manifest_key(table, next.number), &value)?)
    }

    /// Sets the list of graphs, or says that there are none.
    pub fn set_graphs(&mut self, name: Option<GraphListName>) {
        self.state.next.graphs = name;
    }

    /// Records that the manifests set so far hold every commit up to `version`.
    pub fn set_checkpoint(&mut self, version: Version) {
        self.state.next.checkpoint = version;
    }

    /// Adds each table's changes, or none and returns false if the cache has no room for them.
    pub fn add_commit<'c>(
        &mut self,
        version: Version,
        tables: impl Iterator<Item = (StorageId, &'c [u8])>,
    ) -> Result<bool> {
        let sized = tables.map(|(storage, changes)| {
            let prefix = PendingPrefix { subscription: self.state.next.subscription, storage };
            Ok(Pending {
                prefix,
                version,
                bytes: space_for(prefix, changes)?,
                changes: Bytes::copy_from_slice(changes),
            })
        });
        let tables = sized.collect::<Result<Vec<_>>>()?;
        let bytes = self.state.pending_bytes + tables.iter().map(|pending| pending.bytes).sum::<u64>();
        let counters = self.control.usage().of(CacheKind::TableIds);
        if bytes > counters.capacity.load(Relaxed) {
            counters.misses.fetch_add(1, Relaxed);
            self.state.commit_rejected = true;
            return Ok(false);
        }
        tables.iter().try_for_each(|pending| self.write(pending))?;
        self.state.added += tables.len();
        self.state.pending.extend(tables);
        self.state.pending_bytes = bytes;
        self.state.report_size(self.control);
        Ok(true)
    }

    fn write(&mut self, &Pending { prefix, version, ref changes, .. }: &Pending) -> Result<()> {
        let (entries, txn, stamp) = (self.entries, &mut self.txn, version.0.to_be_bytes());
        changes::for_each(changes, |change| {
            let (key, rest) = entry_of(prefix, change);
            Ok(entries.put_reserved(txn, &key, stamp.len() + rest.len(), |space| {
                space.write_all(&stamp)?;
                space.write_all(rest)
            })?)
        })
    }

    /// Stores the batch without publishing a snapshot.
    pub fn store(self) -> Result<()> {
        Ok(self.txn.commit()?)
    }

    /// Stores the batch, and publishes a snapshot at `version` as the new head. Every commit between the checkpoint
    /// and `version` must have been added.
    pub fn publish(mut self, version: Version, lsn: Lsn) -> Result<()> {
        let following = self.state.next.number + 1;
        let number = mem::replace(&mut self.state.next.number, following);
        let snapshot = NodeSnapshot { number, version, lsn, ..self.state.next };
        self.entries.put(&mut self.txn, &lmdb::snapshot_key(number), &snapshot.encode())?;
        if let Some(head) = self.state.snapshots.values_mut().next_back() {
            head.replaced = Some(Instant::now());
        }
        self.state.snapshots.insert(number, Published { snapshot, replaced: None });
        self.txn.commit()?;
        self.control.set_head(number);
        Ok(())
    }
}
