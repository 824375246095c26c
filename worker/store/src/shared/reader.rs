//! A backend's side: tables at a version, and the files that they name.

use std::{
    cell::{Cell, RefCell},
    hash::Hash,
    num::NonZeroUsize,
    rc::Rc,
};

use bytes::Bytes;
use heed::{EnvFlags, RoTxn, WithTls};
use lru::LruCache;
use roaring::RoaringTreemap;
use tailrace_model::{FileId, RowId, TableId, TableSchema, row};

use super::{
    Cached, Control, Paths, Request, Version,
    keyed::{self, DAMAGED, Keyed, Lane},
};
use crate::{Extent, KeyIndex, Result, Root, Rows, Segment, StoreError, Value, retired};

/// How many of each kind of decoded thing a backend keeps. Extents and indexes are maps, not copies.
const ROOTS: usize = 256;
const EXTENTS: usize = 2048;
const INDEXES: usize = 2048;
const BITMAPS: usize = 64;

pub struct Reader {
    paths: Paths,
    control: Control,
    pub(super) keyed: Keyed,
    check_interrupts: fn(),
    evictions_seen: Cell<u64>,
    roots: Kept<(TableId, u64), Root>,
    extents: Kept<(FileId, u32), Extent>,
    indexes: Kept<FileId, KeyIndex>,
    bitmaps: Kept<FileId, RoaringTreemap>,
}

#[derive(Clone)]
pub struct Table {
    pub version: Version,
    pub root: Rc<Root>,
}

impl Table {
    pub(super) fn lane(&self, rows: &Rows) -> Lane {
        Lane { epoch: self.version.epoch, storage: rows.storage }
    }
}

#[derive(Clone)]
pub enum Row {
    Stored(Rc<Extent>, usize),
    Pending(RowId, Bytes),
}

impl Row {
    pub fn id(&self) -> RowId {
        match self {
            Self::Stored(extent, at) => extent.id(*at),
            Self::Pending(id, _) => *id,
        }
    }

    /// Visits the values in the order of the schema's columns.
    pub fn for_each_value(
        &self,
        schema: &TableSchema,
        mut visit: impl FnMut(usize, Value<'_>),
    ) -> Result<()> {
        match self {
            Self::Stored(extent, at) => {
                extent.values(*at, schema).enumerate().for_each(|(at, value)| visit(at, value))
            }
            Self::Pending(_, bytes) => {
                for (at, (column, cell)) in schema.columns.iter().zip(row::decode(bytes)?).enumerate() {
                    visit(at, Value::of(column.encoding, cell));
                }
            }
        }
        Ok(())
    }
}

impl Reader {
    /// `check_interrupts` is called while the reader waits for the agent, and may unwind.
    pub fn open(paths: Paths, check_interrupts: fn()) -> Result<Self> {
        Self::with(Keyed::open(&paths, EnvFlags::READ_ONLY)?, paths, check_interrupts)
    }

    /// One process can open an LMDB database only once.
    #[cfg(test)]
    pub(super) fn beside(publisher: &super::Publisher, paths: Paths) -> Self {
        Self::with(publisher.keyed.clone(), paths, || ()).unwrap()
    }

    fn with(keyed: Keyed, paths: Paths, check_interrupts: fn()) -> Result<Self> {
        Ok(Self {
            control: Control::open(&paths)?,
            keyed,
            paths,
            check_interrupts,
            evictions_seen: Cell::new(0),
            roots: Kept::new(ROOTS),
            extents: Kept::new(EXTENTS),
            indexes: Kept::new(INDEXES),
            bitmaps: Kept::new(BITMAPS),
        })
    }

    pub(super) fn check_interrupts(&self) {
        (self.check_interrupts)();
    }

    pub fn control(&self) -> &Control {
        &self.control
    }

    /// A transaction in which the version is whole. It must be short: LMDB reuses no page while it lasts.
    pub(super) fn begin(&self, number: u64) -> Result<(RoTxn<'_, WithTls>, Version)> {
        let txn = self.keyed.env.read_txn()?;
        let record = self.keyed.entries.get(&txn, &keyed::version_key(number))?;
        let version = Version::decode(number, record.ok_or(StoreError::VersionGone)?)?;
        Ok((txn, version))
    }

    pub fn version(&self, number: u64) -> Result<Version> {
        Ok(self.begin(number)?.1)
    }

    pub fn table(&self, number: u64, id: TableId) -> Result<Option<Table>> {
        let (txn, version) = self.begin(number)?;
        Ok(self.root(&txn, number, id)?.map(|root| Table { version, root }))
    }

    pub fn tables(&self, number: u64) -> Result<Vec<Rc<Root>>> {
        let (txn, _) = self.begin(number)?;
        let mut ids = Vec::new();
        for entry in self.keyed.entries.prefix_iter(&txn, keyed::ROOTS)? {
            ids.push(keyed::parse_root_key(entry?.0).ok_or(DAMAGED)?.0);
        }
        ids.dedup();
        ids.into_iter().filter_map(|id| self.root(&txn, number, id).transpose()).collect()
    }

    fn root(&self, txn: &RoTxn<'_>, number: u64, id: TableId) -> Result<Option<Rc<Root>>> {
        let entry = self.keyed.entries.get_lower_than_or_equal_to(txn, &keyed::root_key(id, number))?;
        match entry.and_then(|(key, root)| Some((keyed::parse_root_key(key)?, root))) {
            Some((found, root)) if found.0 == id && !root.is_empty() => {
                self.roots.get(found, || Root::decode(root)).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// Asks the agent to have ingest poll the primary now. It does not wait.
    pub fn request_poll(&self) -> Result<()> {
        Request::Poll.send(&self.paths).map(drop)
    }

    pub(super) fn extent(&self, segment: &Segment, number: usize) -> Result<Rc<Extent>> {
        let evictions = self.control.evictions();
        if self.evictions_seen.replace(evictions) != evictions {
            self.extents.clear();
            self.indexes.clear();
        }
        let (file, number) = (segment.file, number as u32);
        self.extents.get((file, number), || Extent::map(self.map(Cached::Extent(file, number))?))
    }

    pub(super) fn run(&self, file: FileId) -> Result<Rc<KeyIndex>> {
        self.indexes.get(file, || KeyIndex::open_verified(&self.map(Cached::Keys(file))?))
    }

    pub(super) fn bitmap(&self, file: FileId) -> Result<Rc<RoaringTreemap>> {
        self.bitmaps.get(file, || retired::decode(&self.map(Cached::Retired(file))?))
    }

    fn map(&self, item: Cached) -> Result<Bytes> {
        item.map(&self.paths, self.check_interrupts)
    }
}

/// The most recently used of some immutable things.
struct Kept<K, V>(RefCell<LruCache<K, Rc<V>>>);

impl<K: Hash + Eq, V> Kept<K, V> {
    fn new(capacity: usize) -> Self {
        Self(RefCell::new(LruCache::new(NonZeroUsize::new(capacity).unwrap_or(NonZeroUsize::MIN))))
    }

    fn get(&self, key: K, load: impl FnOnce() -> Result<V>) -> Result<Rc<V>> {
        if let Some(value) = self.0.borrow_mut().get(&key) {
            return Ok(value.clone());
        }
        let value = Rc::new(load()?);
        self.0.borrow_mut().put(key, value.clone());
        Ok(value)
    }

    fn clear(&self) {
        self.0.borrow_mut().clear();
    }
}
