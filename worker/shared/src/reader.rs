//! A backend's side: the tables in a snapshot, and the files that they name.

use std::{
    cell::{Cell, RefCell},
    fs::File,
    io::ErrorKind,
    ops::Range,
    rc::Rc,
    sync::Arc,
};

use bytes::Bytes;
use foldhash::HashSet;
use heed::{EnvFlags, RoTxn, WithTls};
use roaring::RoaringTreemap;
use tailrace_model::{FileId, TableId, TableSchema, graph::Graph};
use tailrace_store::{
    Extent, FileKind, Manifest, Rows, Segment, SegmentPage, dead_rows, graph_file,
    index::{self, KeyBlock, filter},
    map,
};

use crate::{
    CacheKind, Cached, Control, ManifestName, NodeSnapshot, Paths, Request, Result, SequencesAnswer, Table,
    dead_entries::DeadEntries,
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
const BLOCK_MAPS: usize = 8 << 10;
const FILE_MAPS: usize = 8 << 10;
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
    pages: ItemLru<Rc<[Arc<Segment>]>>,
    blocks: ItemLru<Rc<KeyBlock>>,
    bitmaps: ItemLru<Rc<RoaringTreemap>>,
    /// Parts of sorted runs, filters and graphs' files.
    files: ItemLru<Bytes>,
    /// The items that this transaction has asked for ahead of their use.
    requested: RefCell<HashSet<Cached>>,
    pub(super) dead_entries: DeadEntries,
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
            pages: ItemLru::new(usize::MAX, DECODED_BYTES),
            blocks: ItemLru::new(BLOCK_MAPS, u64::MAX),
            bitmaps: ItemLru::new(usize::MAX, DECODED_BYTES),
            files: ItemLru::new(FILE_MAPS, u64::MAX),
            requested: RefCell::default(),
            dead_entries: DeadEntries::default(),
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
            Ok(Rc::new(Manifest { schema: schema.clone(), contents: serde_json::from_slice(&file)? }))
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

    /// Counts the items that this backend has had fetched.
    pub fn fetches(&self) -> u64 {
        self.fetches.get()
    }

    pub(super) fn extent(&self, table: &Table, item: Cached) -> Result<Rc<Extent>> {
        self.get(&self.extents, item, &table.snapshot, |file| Ok(Rc::new(Extent::map(file)?)))
    }

    /// Returns an extent or a column only if the node has it.
    pub(super) fn cached_extent(&self, item: Cached) -> Result<Option<Rc<Extent>>> {
        self.get_if_cached(&self.extents, item, |file| Ok(Rc::new(Extent::map(file)?)))
    }

    fn lacks_extent(&self, item: Cached) -> bool {
        !self.extents.contains(item) && !self.paths.cached(item).exists()
    }

    /// Has the agent fetch the missing ones among these items. A single one is left for when it is opened.
    pub(super) fn fetch_extents(&self, table: &Table, items: &[Cached]) -> Result<()> {
        if items.len() < 2 {
            return Ok(());
        }
        let missing = Vec::from_iter(items.iter().copied().filter(|&item| self.lacks_extent(item)));
        missing.chunks(MAX_REQUESTS).try_for_each(|items| self.fetch(items, &table.snapshot))
    }

    /// Has the agent begin to fetch an extent or a column, unless the node has it.
    pub(super) fn read_ahead(&self, table: &Table, item: Cached) -> Result<()> {
        if self.lacks_extent(item) && self.requested.borrow_mut().insert(item) {
            self.fetches.update(|fetches| fetches + 1);
            Request::ReadAhead(item, table.snapshot.checkpoint).send(&self.paths)?;
        }
        Ok(())
    }

    pub(super) fn page(&self, table: &Table, page: &SegmentPage) -> Result<Rc<[Arc<Segment>]>> {
        self.get(&self.pages, Cached::File(page.file_name()), &table.snapshot, |file| {
            Ok(SegmentPage::decode(&file)?.into())
        })
    }

    /// Opens a block of keys: a file that is one, or a leaf.
    pub(super) fn block(&self, table: &Table, item: Cached) -> Result<Rc<KeyBlock>> {
        self.get(&self.blocks, item, &table.snapshot, |file| Ok(Rc::new(KeyBlock::open_verified(&file)?)))
    }

    /// Opens a leaf within its part if the node has that whole, and otherwise by itself.
    pub(super) fn leaf(&self, table: &Table, file: FileId, bytes: Range<u64>) -> Result<Rc<KeyBlock>> {
        match self.get_if_cached(&self.files, Cached::File(FileKind::Leaves.named(file)), Ok)? {
            Some(leaves) => Ok(Rc::new(index::open_leaf(&leaves, bytes)?)),
            None => self
                .block(table, Cached::Leaf(file, bytes.start, bytes.end.saturating_sub(bytes.start) as u32)),
        }
    }

    /// Returns the body of a sorted run's filter, if the node has it.
    pub(super) fn filter(&self, file: FileId) -> Result<Option<Bytes>> {
        self.get_if_cached(&self.files, Cached::File(FileKind::Filter.named(file)), |file| {
            Ok(filter::ENVELOPE.body(&file)?)
        })
    }

    /// Returns the body of a graph's file that the snapshot names.
    pub fn graph_file(&self, snapshot: &NodeSnapshot, id: FileId) -> Result<Bytes> {
        self.get(&self.files, Cached::File(FileKind::Graph.named(id)), snapshot, |file| {
            Ok(graph_file::ENVELOPE.body(&file)?)
        })
    }

    pub(super) fn bitmaps(&self, table: &Table, rows: &Rows) -> Result<Vec<Rc<RoaringTreemap>>> {
        let bitmap = |&id| {
            self.get(&self.bitmaps, Cached::File(FileKind::DeadRows.named(id)), &table.snapshot, |file| {
                Ok(Rc::new(dead_rows::decode(id, &file)?))
            })
        };
        rows.dead_rows.iter().map(bitmap).collect()
    }

    /// Releases the backend's pins and its maps of deleted files, and reports its cache hits.
    pub fn end_transaction(&self, backend: usize) {
        self.open_extents.clear();
        self.requested.borrow_mut().clear();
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
            self.pages.drop_removed(usage);
            self.blocks.drop_removed(usage);
            self.files.drop_removed(usage);
        }
    }

    fn count_hit(&self, kind: CacheKind) {
        self.hits[kind as usize].update(|hits| hits + 1);
    }

    /// Opens an item, having the agent fetch it if need be.
    fn get<V: Clone>(
        &self,
        lru: &ItemLru<V>,
        item: Cached,
        snapshot: &NodeSnapshot,
        decode: impl Fn(Bytes) -> Result<V>,
    ) -> Result<V> {
        if let Some(value) = self.get_if_cached(lru, item, &decode)? {
            return Ok(value);
        }
        loop {
            self.fetch(&[item], snapshot)?;
            if let Some(value) = self.open_file(lru, item, &decode)? {
                return Ok(value);
            }
        }
    }

    #[inline]
    fn get_if_cached<V: Clone>(
        &self,
        lru: &ItemLru<V>,
        item: Cached,
        decode: impl Fn(Bytes) -> Result<V>,
    ) -> Result<Option<V>> {
        let found = match lru.get(item, self.control.usage(), self.control.beat()) {
            None => self.open_file(lru, item, decode)?,
            found => found,
        };
        Ok(found.inspect(|_| self.count_hit(item.kind())))
    }

    /// Maps the item's file if there is one, and keeps what `decode` makes of it.
    fn open_file<V: Clone>(
        &self,
        lru: &ItemLru<V>,
        item: Cached,
        decode: impl Fn(Bytes) -> Result<V>,
    ) -> Result<Option<V>> {
        self.drop_removed();
        let slot = self.control.usage().slot(item);
        let removals = slot.removals();
        let file = match File::open(self.paths.cached(item)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => map(&opened?)?,
        };
        let (bytes, value, beat) = (file.len() as u64, decode(file)?, self.control.beat());
        slot.note_use(beat);
        lru.put(item, Entry { value: value.clone(), beat, removals }, bytes);
        Ok(Some(value))
    }

    fn fetch(&self, items: &[Cached], snapshot: &NodeSnapshot) -> Result<()> {
        let new = items.iter().filter(|item| !self.requested.borrow_mut().remove(item)).count();
        self.fetches.update(|fetches| fetches + new as u64);
        let sent = Vec::from_iter(
            items.iter().map(|&item| Request::Fetch(item, snapshot.checkpoint).send(&self.paths)),
        );
        let answered =
            sent.into_iter().try_for_each(|agent| Request::await_outcome(agent?, || self.may_wait()));
        // The lease no longer covers a snapshot that was dropped, which is then the real cause.
        answered.or_else(|error| self.snapshot(snapshot.number).and(Err(error)))
    }
}
