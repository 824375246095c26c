//! An applier on a temporary folder, with a log that the test writes and a clock that it moves.

use std::{
    collections::BTreeSet,
    sync::{Arc, mpsc},
    thread,
    time::{Duration, Instant},
};

use hmac::{Hmac, KeyInit, Mac};
use parking_lot::Mutex;
use tailrace_model::{
    Column, Encoding, Generation, Lsn, PgXid, RowId, StorageId, TableId, TableSchema, Version, WireFormat,
    graph::Graph, row,
};
use tailrace_proto::{Delivery, event::Kind};
use tailrace_source::{CatalogSnapshot, Finding, SigningKey};
use tailrace_store::{Contents, Directory, Manifest, Rows, Sizes, TableWriter, segment};
use tempfile::TempDir;
use tokio::sync::{oneshot, watch};
use tokio_util::sync::CancellationToken;

use crate::{
    apply::{Applier, Context},
    catalog::{Checkpoint, Loaded},
    faults::Faults,
    feed::{Feed, Manifests, Place},
    log::{Appender, LoggedFinding, Position, Record},
    metrics::Metrics,
    rows::{Flush, Flushed, NewCheckpoint, Update},
    storage::StorageIds,
    write_cache::tests::Bed,
};

pub(crate) const T: TableId = TableId(20_000);
pub(crate) const U: TableId = TableId(20_001);
const INT4: u32 = 23;
const SECRET: &[u8] = b"secret";

/// A table with one column, an integer that is its key.
pub(crate) fn schema(id: TableId) -> TableSchema {
    let column = Column {
        number: 1,
        name: "id".into(),
        type_oid: INT4,
        base_type: INT4,
        encoding: Encoding::Int32,
        ..Column::default()
    };
    let (namespace, name) = ("public".into(), format!("t{}", id.0));
    TableSchema { id, namespace, name, columns: vec![column], identity: vec![1], ..TableSchema::default() }
}

/// A table whose copy is in, and had no rows.
pub(crate) fn empty(id: TableId) -> Manifest {
    let storage = StorageId(id.0.into());
    let rows = Rows { storage, copy: storage, ..Rows::default() };
    Manifest { schema: Arc::new(schema(id)), contents: Contents::Rows(rows) }
}

pub(crate) fn uncopied(id: TableId) -> Manifest {
    Manifest { schema: Arc::new(schema(id)), contents: Contents::Copying("it is new".into()) }
}

pub(crate) fn key(watchers: &str) -> SigningKey {
    serde_json::from_value(serde_json::json!({"secret": hex::encode(SECRET), "watchers": watchers})).unwrap()
}

fn row_change(tag: u8, table: TableId, tuple: u8, id: i32) -> Vec<u8> {
    [&[tag][..], &table.0.to_be_bytes(), &[tuple, 0, 1, b'b', 0, 0, 0, 4], &id.to_be_bytes()].concat()
}

pub(crate) fn insert(table: TableId, id: i32) -> Vec<u8> {
    row_change(b'I', table, b'N', id)
}

pub(crate) fn delete(table: TableId, id: i32) -> Vec<u8> {
    row_change(b'D', table, b'K', id)
}

pub(crate) fn truncate(table: TableId) -> Vec<u8> {
    [&b"T\0\0\0\x01\0"[..], &table.0.to_be_bytes()].concat()
}

/// A DDL message, signed for one transaction.
pub(crate) fn ddl(xid: u32, json: &str) -> Vec<u8> {
    let mut mac = Hmac::<sha2::Sha256>::new_from_slice(SECRET).unwrap();
    mac.update(format!("{xid}:{json}").as_bytes());
    let signature = hex::encode(mac.finalize().into_bytes());
    let content = format!(r#"{{"v":1,"signature":"{signature}","notice":{json}}}"#);
    [&b"M\x01"[..], &[0; 8], b"tailrace\0", &(content.len() as u32).to_be_bytes(), content.as_bytes()]
        .concat()
}

/// Where a transaction's commit ends. Transactions commit in the order of their ids.
pub(crate) fn end_of(xid: u32) -> Lsn {
    Lsn(u64::from(xid) * 100)
}

/// A snapshot of the whole catalog, taken just after a transaction, in which these tables have changed.
pub(crate) fn catalog_after(xid: u32, tables: impl IntoIterator<Item = TableSchema>) -> CatalogSnapshot {
    CatalogSnapshot {
        complete: false,
        scope: None,
        touched: BTreeSet::new(),
        objects: Default::default(),
        columns: Arc::default(),
        tables: tables.into_iter().map(|schema| (schema.id, Some(schema))).collect(),
        types: Default::default(),
        namespaces: Default::default(),
        format: WireFormat::Binary,
        needs_text: false,
        key: Some(key("")),
        new_files: Default::default(),
        began: end_of(xid),
        snapshot: format!("{0}:{0}:", xid + 1).parse().unwrap(),
        horizon: end_of(xid),
        next_xid: PgXid((xid + 1).into()),
    }
}

/// What the committer has been given.
#[derive(Default)]
struct Written {
    manifests: Manifests,
    checkpoints: Vec<Checkpoint>,
}

pub(crate) struct Rig {
    pub(crate) applier: Applier,
    log: Appender,
    now: Arc<Mutex<Instant>>,
    written: Arc<Mutex<Written>>,
    /// Of a node that has followed the feed from the start.
    place: Place,
    _cache: Bed,
    _folder: TempDir,
}

impl Rig {
    pub(crate) fn new(tables: impl IntoIterator<Item = Manifest>) -> Self {
        Self::resume(Self::first_checkpoint(), tables, Vec::new())
    }

    pub(crate) fn first_checkpoint() -> Checkpoint {
        Checkpoint { version: Version(1), signing_key: Some(key("")), ready: true, ..Checkpoint::default() }
    }

    pub(crate) fn resume(
        checkpoint: Checkpoint,
        tables: impl IntoIterator<Item = Manifest>,
        graphs: Vec<Graph>,
    ) -> Self {
        let (folder, cache) = (tempfile::tempdir().unwrap(), Bed::new(16 << 20, 1));
        let files =
            Directory::open(folder.path().join("segments"), Generation(1), Sizes::new(1 << 20)).unwrap();
        let (log, _) =
            Appender::recover(&folder.path().join("log"), Position::default(), Lsn(0), None).unwrap();
        let manifests = Manifests::from_iter(tables.into_iter().map(|it| (it.schema.id, Arc::new(it))));
        let (feed, graphs) = (Arc::new(Feed::new(cache.cache.clone())), Arc::<[Graph]>::from(graphs));
        feed.publish(checkpoint.clone(), &manifests, BTreeSet::new(), Some(graphs.clone())).unwrap();

        let written = Arc::new(Mutex::new(Written { manifests: manifests.clone(), ..Written::default() }));
        let (committer, flushes) = mpsc::sync_channel(1);
        let (for_files, for_written) = (files.clone(), written.clone());
        thread::spawn(move || flushes.into_iter().for_each(|flush| write(flush, &for_files, &for_written)));

        let metrics = Arc::new(Metrics::register(&prometheus::Registry::new()).unwrap());
        let now = Arc::new(Mutex::new(Instant::now()));
        let for_clock = now.clone();
        let context = Context {
            files,
            storage_ids: Arc::new(StorageIds::new(Generation(1))),
            write_cache: cache.cache.clone(),
            committer,
            feed: feed.clone(),
            link: Arc::default(),
            exclusions: Vec::new(),
            graph_settings: watch::channel(Vec::new()).1,
            applied: Arc::default(),
            status: Arc::default(),
            faults: Arc::new(Faults::new(metrics.fault.clone(), metrics.faults.clone())),
            metrics,
            clock: Arc::new(move || *for_clock.lock()),
            stop: CancellationToken::new(),
        };
        let loaded = Loaded {
            manifests,
            graphs,
            objects: Default::default(),
            types: Default::default(),
            namespaces: Default::default(),
        };
        let mut cursor = log.cursor(Position::default());
        // This moves it into the log's newest file, so that the applier does not begin far behind.
        cursor.next().unwrap();
        let applier = Applier::new(context, &checkpoint, loaded, cursor).unwrap();
        Self {
            applier,
            log,
            now,
            written,
            place: feed.subscribe().unwrap().1,
            _cache: cache,
            _folder: folder,
        }
    }

    pub(crate) fn context(&self) -> &Context {
        &self.applier.context
    }

    pub(crate) fn pass_time(&self, time: Duration) {
        *self.now.lock() += time;
    }

    pub(crate) fn log(&mut self, messages: &[Vec<u8>]) {
        messages.iter().for_each(|message| self.log.append(Record::Message(message)));
        self.log.write().unwrap();
    }

    pub(crate) fn log_begin(&mut self, xid: u32) {
        self.log(&[[&b"B"[..], &[0; 16], &xid.to_be_bytes()].concat()]);
    }

    pub(crate) fn log_finding(&mut self) {
        let finding = LoggedFinding { after: self.log.lsn(), finding: Finding { scope: None } };
        self.log.append(Record::Finding(&serde_json::to_vec(&finding).unwrap()));
    }

    /// Logs a transaction, and lets the applier go as far as it can.
    pub(crate) fn commit(&mut self, xid: u32, changes: &[Vec<u8>]) {
        self.log_begin(xid);
        self.log(changes);
        self.log(&[[&b"C"[..], &[0; 9], &end_of(xid).0.to_be_bytes(), &[0; 8]].concat()]);
        self.settle();
    }

    /// Answers the applier's last request for a catalog snapshot.
    pub(crate) fn answer(&mut self, catalog: CatalogSnapshot) {
        let (request, _) = self.context().link.monitor.take_catalog_request(|_, _| {});
        self.applier.add_catalog_snapshot(catalog, request).unwrap();
        self.settle();
    }

    /// Takes turns until the applier is idle. Each waits for its flush, so that no test depends on timing.
    pub(crate) fn settle(&mut self) {
        loop {
            let caught_up = self.applier.begin_turn().unwrap();
            let is_idle = self.applier.end_turn(caught_up).unwrap();
            self.applier.tables.finish_flush(true).unwrap();
            if is_idle {
                return;
            }
        }
    }

    /// Makes a checkpoint, and returns it.
    pub(crate) fn checkpoint(&mut self) -> Checkpoint {
        self.applier.request_checkpoint(oneshot::channel().0);
        self.settle();
        self.written.lock().checkpoints.last().unwrap().clone()
    }

    /// The version of each checkpoint so far.
    pub(crate) fn checkpoints(&self) -> Vec<u64> {
        self.written.lock().checkpoints.iter().map(|checkpoint| checkpoint.version.0).collect()
    }

    /// The versions that a node has heard of since the last call, each with whether it came with its changes.
    pub(crate) fn delivered(&mut self) -> Vec<(u64, bool)> {
        let events = self.applier.context.feed.read(&mut self.place).unwrap();
        let commits = events.into_iter().filter_map(|event| match event.kind {
            Some(Kind::Commit(commit)) => Some((commit.xid, commit.delivery() != Delivery::Checkpoint)),
            _ => None,
        });
        commits.collect()
    }

    /// A table as a new checkpoint stores it.
    pub(crate) fn manifest(&mut self, table: TableId) -> Arc<Manifest> {
        self.checkpoint();
        self.written.lock().manifests[&table].clone()
    }

    /// The keys of a table's live rows in a new checkpoint, in order. `None` if it is unreadable.
    pub(crate) fn keys(&mut self, table: TableId) -> Option<Vec<i32>> {
        let manifest = self.manifest(table);
        let (segments, stored) = (&manifest.rows()?.tail, self.applier.tables.rows(table)?.stored());
        let mut keys = Vec::new();
        for segment in segments {
            let visit = |id, row: &[u8]| {
                let key = i32::from_be_bytes(row::decode(row)?[0].unwrap().try_into().unwrap());
                keys.extend((!stored.is_dead(id)).then_some(key));
                Ok(())
            };
            segment::for_each_row(&self.context().files, &manifest.schema, segment, visit).unwrap();
        }
        keys.sort_unstable();
        Some(keys)
    }

    /// Writes rows with these keys, as a copy would.
    pub(crate) fn segments(&self, schema: &Arc<TableSchema>, keys: &[i32]) -> tailrace_store::Written {
        let mut writer = TableWriter::new(&self.context().files, schema, false);
        for (id, key) in (0..).zip(keys) {
            writer.push(RowId(id), &row::encode(&[Some(&key.to_be_bytes()[..])])).unwrap();
        }
        writer.finish().unwrap()
    }
}

/// Does the committer's part of a flush, without a catalog.
fn write(flush: Flush, files: &Directory, written: &Mutex<Written>) {
    let (mut written, mut flushed) = (written.lock(), Flushed::default());
    for (table, update) in flush.tables {
        match update {
            Update::WithRows { schema, frozen } => {
                let (stored, _) = frozen.flush(&schema, files).unwrap();
                let contents = Contents::Rows(stored.rows.clone());
                written.manifests.insert(table, Arc::new(Manifest { schema, contents }));
                flushed.tables.push((table, Arc::new(stored)));
            }
            Update::WithoutRows(manifest) => _ = written.manifests.insert(table, Arc::new(manifest)),
            Update::Gone => _ = written.manifests.remove(&table),
        }
    }
    written.checkpoints.extend(flush.checkpoint.map(|NewCheckpoint { checkpoint, .. }| checkpoint));
    flush.reply.send(flushed).unwrap();
}
