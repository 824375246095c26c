//! A backend's side: the tables in a snapshot, and the files that they name.

use std::{cell::Cell, fs::File, io::ErrorKind, rc::Rc, sync::Arc};

use bytes::Bytes;
use heed::{EnvFlags, RoTxn, WithTls};
use roaring::RoaringTreemap;
use tailrace_model::{FileId, TableId, TableSchema, graph::Graph};
use tailrace_store::{Extent, KeyIndex, Manifest, Rows, dead_rows, graph_file, map};

use crate::{
    CacheKind, Cached, Control, ManifestName, NodeSnapshot, Paths, Request, Result, SequencesAnswer, Table,
    error::DAMAGED,
    lmdb::{self, Lmdb},
    lru::{Entry, ItemLru},
    open_extents::OpenExtents,
    usage::PerCache,
};

/// The limits of a backend's caches. Manifests, schemas and bitmaps are decoded copies, counted by their stored size. Each
/// goes when the agent deletes its file. A limit on their number would be a cliff for a query on many partitions.
const DECODED_BYTES: u64 = 64 << 20;
const GRAPH_LISTS: usize = 16;
/// Extents and index files are maps of the shared files, so only their number matters.
const EXTENT_MAPS: usize = 16 << 10;
const INDEX_FILE_MAPS: usize = 16 << 10;
const GRAPH_FILE_MAPS: usize = 2 << 10;
/// How many of a backend's requests may wait at the agent.
const MAX_REQUESTS: usize = 16;

pub struct Reader {
    paths: Paths,
    control: Control,
    pub(super) lmdb: Lmdb,
    check_interrupts: fn(),
    removals_seen: Cell<u64>,
    /// Cache hits since they were last reported.
    hits: PerCache<Cell<u64>>,
    fetches: Cell<u64>,
    manifests: ItemLru<Rc<Manifest>>,
    schemas: ItemLru<Arc<TableSchema>>,
    graph_lists: ItemLru<Rc<[Graph]>>,
    extents: ItemLru<Rc<Extent>>,
    index_files: ItemLru<Rc<KeyIndex>>,
    bitmaps: ItemLru<Rc<RoaringTreemap>>,
    graph_files: ItemLru<Bytes>,
    pub(super) open_extents: OpenExtents,
}

impl Reader {
    /// Opens a node's shared memory. `check_interrupts` is called while the reader waits for the agent, and may
    /// unwind.
    pub fn open(paths: Paths, check_interrupts: fn()) -> Result<Self> {
        Self::with(Lmdb::open(&paths, EnvFlags::READ_ONLY)?, paths, check_interrupts)
    }

    /// Takes a database that is open already. A process can open one only once.
    pub(super) fn with(lmdb: Lmdb, paths: Paths, check_interrupts: fn()) -> Result<Self> {
        Ok(Self {
            control: Control::open(&paths)?,
            lmdb,
            paths,
            check_interrupts,
            removals_seen: Cell::new(0),
            hits: Default::default(),
            fetches: Cell::new(0),
            manifests: ItemLru::new(usize::MAX, DECODED_BYTES),
            schemas: ItemLru::new(usize::MAX, DECODED_BYTES),
            graph_lists: ItemLru::new(GRAPH_LISTS, DECODED_BYTES),
            extents: ItemLru::new(EXTENT_MAPS, u64::MAX),
            index_files: ItemLru::new(INDEX_FILE_MAPS, u64::MAX),
            bitmaps: ItemLru::new(usize::MAX, DECODED_BYTES),
            graph_files: ItemLru::new(GRAPH_FILE_MAPS, u64::MAX),
            open_extents: OpenExtents::default(),
        })
    }

    pub fn check_interrupts(&self) {
        (self.check_interrupts)();
    }

    pub fn control(&self) -> &Control {
        &self.control
    }

    /// Begins an LMDB transaction in which the snapshot is whole. It must be short: LMDB reuses no page while it
    /// lasts.
    pub(super) fn begin(&self, number: u64) -> Result<(RoTxn<'_, WithTls>, NodeSnapshot)> {
        let txn = self.lmdb.env.read_txn()?;
        let record = self.lmdb.entries.get(&txn, &lmdb::snapshot_key(number))?;
        let snapshot = NodeSnapshot::decode(number, record.ok_or_else(|| self.control.why_gone(number))?)?;
        Ok((txn, snapshot))
    }

    pub fn snapshot(&self, number: u64) -> Result<NodeSnapshot> {
        Ok(self.begin(number)?.1)
    }

    /// Returns a table as the snapshot with this number has it.
    pub fn table(&self, number: u64, id: TableId) -> Result<Option<Table>> {
        let (txn, snapshot) = self.begin(number)?;
        let Some(name) = self.manifest_name(&txn, number, id)? else { return Ok(None) };
        drop(txn);
        if snapshot.version > snapshot.checkpoint {
            self.count_hit(CacheKind::TableIds);
        }
        Ok(Some(Table { snapshot, manifest: self.manifest(&snapshot, id, name)? }))
    }

    /// Returns the manifests of all tables in the snapshot with this number.
    pub fn tables(&self, number: u64) -> Result<Vec<Rc<Manifest>>> {
        let (txn, snapshot) = self.begin(number)?;
        let mut ids = Vec::new();
        for entry in self.lmdb.entries.prefix_iter(&txn, lmdb::MANIFESTS)? {
            ids.push(lmdb::parse_manifest_key(entry?.0).ok_or(DAMAGED)?.0);
        }
        ids.dedup();
        let mut names = Vec::new();
        for id in ids {
            names.extend(self.manifest_name(&txn, number, id)?.map(|name| (id, name)));
        }
        drop(txn);
        names.into_iter().map(|(id, name)| self.manifest(&snapshot, id, name)).collect()
    }

    /// Returns the graphs that a snapshot has.
    pub fn graphs(&self, snapshot: &NodeSnapshot) -> Result<Rc<[Graph]>> {
        let Some(name) = snapshot.graphs else { return Ok(Rc::default()) };
        self.get(&self.graph_lists, Cached::GraphList(name), snapshot, |file| {
            Ok(serde_json::from_slice(&file)?)
        })
    }

    fn manifest_name(&self, txn: &RoTxn<'_>, number: u64, id: TableId) -> Result<Option<ManifestName>> {
        let entry = self.lmdb.entries.get_lower_than_or_equal_to(txn, &lmdb::manifest_key(id, number))?;
        let of_table =
            |(key, _): &(&[u8], _)| lmdb::parse_manifest_key(key).is_some_and(|(found, _)| found == id);
        Ok(entry.filter(of_table).and_then(|(_, name)| ManifestName::decode(name)))
    }

    fn manifest(&self, snapshot: &NodeSnapshot, id: TableId, name: ManifestName) -> Result<Rc<Manifest>> {
        let [contents, schema] = name.items(id);
        let schema = self.get(&self.schemas, schema, snapshot, |file| Ok(serde_json::from_slice(&file)?))?;
        self.get(&self.manifests, contents, snapshot, |file| {
            Ok(Rc::new(Manifest { schema, contents: serde_json::from_slice(&file)? }))
        })
    }

    /// Asks the agent to have ingest poll the primary now. It does not wait.
    pub fn request_poll(&self) -> Result<()> {
        Request::Poll.send(&self.paths).map(drop)
    }

    /// Asks the primary, through the agent, for the value of one sequence or of all.
    pub fn sequences(&self, only: Option<u32>) -> Result<SequencesAnswer> {
        let answer = Request::await_answer(Request::Sequences(only).send(&self.paths)?, || self.may_wait())?;
        Ok(serde_json::from_slice(&answer).map_err(std::io::Error::from)?)
    }

    fn may_wait(&self) -> Result<()> {
        self.check_interrupts();
        Ok(self.control.check_heartbeat()?)
    }

    /// Counts the items that this backend has waited for.
    pub fn fetches(&self) -> u64 {
        self.fetches.get()
    }

    pub(super) fn extent(&self, table: &Table, item: Cached) -> Result<Rc<Extent>> {
        self.get(&self.extents, item, &table.snapshot, |file| Ok(Rc::new(Extent::map(file)?)))
    }

    /// Has the agent fetch the missing ones among these items. A single one is left for when it is opened.
    pub(super) fn fetch_extents(&self, table: &Table, items: &[Cached]) -> Result<()> {
        if items.len() < 2 {
            return Ok(());
        }
        let is_missing = |&item: &Cached| !self.extents.contains(item) && !self.paths.cached(item).exists();
        let missing = Vec::from_iter(items.iter().copied().filter(is_missing));
        missing.chunks(MAX_REQUESTS).try_for_each(|items| self.fetch(items, &table.snapshot))
    }

    pub(super) fn index_file(&self, table: &Table, id: FileId) -> Result<Rc<KeyIndex>> {
        self.get(&self.index_files, Cached::Keys(id), &table.snapshot, |file| {
            Ok(Rc::new(KeyIndex::open_verified(&file)?))
        })
    }

    /// Returns the body of a graph's file that the snapshot names.
    pub fn graph_file(&self, snapshot: &NodeSnapshot, id: FileId) -> Result<Bytes> {
        self.get(&self.graph_files, Cached::Graph(id), snapshot, |file| Ok(graph_file::ENVELOPE.body(&file)?))
    }

    pub(super) fn bitmaps(&self, table: &Table, rows: &Rows) -> Result<Vec<Rc<RoaringTreemap>>> {
        let bitmap = |&id| {
            self.get(&self.bitmaps, Cached::DeadRows(id), &table.snapshot, |file| {
                Ok(Rc::new(dead_rows::decode(id, &file)?))
            })
        };
        rows.dead_rows.iter().map(bitmap).collect()
    }

    /// Releases the backend's pins and its maps of deleted files, and reports its cache hits.
    pub fn end_transaction(&self, backend: usize) {
        self.open_extents.clear();
        self.control.unpin(backend);
        self.control.add_hits(backend, self.hits.each_ref().map(Cell::take));
        self.drop_removed();
    }

    fn drop_removed(&self) {
        let usage = self.control.usage();
        let removals = usage.removals();
        if self.removals_seen.replace(removals) != removals {
            self.manifests.drop_removed(usage);
            self.schemas.drop_removed(usage);
            self.bitmaps.drop_removed(usage);
            self.extents.drop_removed(usage);
            self.index_files.drop_removed(usage);
            self.graph_files.drop_removed(usage);
        }
    }

    fn count_hit(&self, kind: CacheKind) {
        self.hits[kind as usize].update(|hits| hits + 1);
    }

    fn get<V: Clone>(
        &self,
        lru: &ItemLru<V>,
        item: Cached,
        snapshot: &NodeSnapshot,
        decode: impl FnOnce(Bytes) -> Result<V>,
    ) -> Result<V> {
        let (usage, beat) = (self.control.usage(), self.control.beat());
        if let Some(value) = lru.get(item, usage, beat) {
            self.count_hit(item.kind());
            return Ok(value);
        }
        self.drop_removed();
        let removals = usage.slot(item).removals();
        let file = self.map(item, snapshot)?;
        let (bytes, value, beat) = (file.len() as u64, decode(file)?, self.control.beat());
        usage.slot(item).note_use(beat);
        lru.put(item, Entry { value: value.clone(), beat, removals }, bytes);
        Ok(value)
    }

    /// Maps the item's file, having the agent fetch it if need be.
    fn map(&self, item: Cached, snapshot: &NodeSnapshot) -> Result<Bytes> {
        let mut opened = File::open(self.paths.cached(item)).inspect(|_| self.count_hit(item.kind()));
        while opened.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            self.fetch(&[item], snapshot)?;
            opened = File::open(self.paths.cached(item));
        }
        Ok(map(&opened?)?)
    }

    fn fetch(&self, items: &[Cached], snapshot: &NodeSnapshot) -> Result<()> {
        self.fetches.update(|fetches| fetches + items.len() as u64);
        let sent = Vec::from_iter(
            items.iter().map(|&item| Request::Fetch(item, snapshot.checkpoint).send(&self.paths)),
        );
        let answered =
            sent.into_iter().try_for_each(|agent| Request::await_outcome(agent?, || self.may_wait()));
        // The lease no longer covers a snapshot that was dropped, which is then the real cause.
        answered.or_else(|error| self.snapshot(snapshot.number).and(Err(error)))
    }
}
