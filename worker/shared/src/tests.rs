use std::{
    fs, iter,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use tailrace_model::{Column, Encoding, Lsn, RowId, TableId, TableSchema, Version, row};
use tailrace_store::{
    Contents, Manifest, Rows,
    changes::{self, Change},
};
use tempfile::TempDir;

use crate::{collect::CROWDING_LIMIT, *};

const TABLE: TableId = TableId(1);
const MAX_AGE: Duration = Duration::from_secs(3600);

/// An agent and a backend, with one table that has no segments.
struct Node {
    publisher: Publisher,
    reader: Reader,
    paths: Paths,
    _folder: TempDir,
}

impl Node {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let paths = Paths::new(folder.path());
        let publisher = Publisher::create(&paths).unwrap();
        let reader = Reader::with(publisher.lmdb.clone(), paths.clone(), || ()).unwrap();
        let mut node = Self { publisher, reader, paths, _folder: folder };
        node.commits().capacity.store(u64::MAX, Relaxed);
        node.commit(1);
        node.checkpoint(1);
        node
    }

    fn commits(&self) -> &Counters {
        self.reader.control().usage().of(CacheKind::TableIds)
    }

    fn apply(&mut self, version: u64, dead_rows: &[u64], added: &[u64]) -> bool {
        let (mut extent, row) = (Vec::new(), row::encode(&[Some(&[1])]));
        dead_rows.iter().for_each(|&id| changes::push(&mut extent, Change::Delete(RowId(id))));
        added.iter().for_each(|&id| changes::push(&mut extent, Change::Add { id: RowId(id), row: &row }));
        let mut batch = self.publisher.batch().unwrap();
        let fits = batch.add_commit(Version(version), iter::once((Default::default(), &extent[..]))).unwrap();
        if fits { batch.publish(Version(version), Lsn(version)) } else { batch.store() }.unwrap();
        fits
    }

    /// Commit `version` replaces the table's one row with a new one, whose id is `version`.
    fn commit(&mut self, version: u64) -> bool {
        self.apply(version, &[version - 1], &[version])
    }

    /// Publishes a checkpoint just before the newest commit, at which the table's rows were all dead.
    fn checkpoint(&mut self, newest: u64) {
        let columns = vec![Column { number: 1, encoding: Encoding::Bool, ..Column::default() }];
        let schema = Arc::new(TableSchema { id: TABLE, columns, ..TableSchema::default() });
        let contents = Contents::Rows(Rows { next_row: RowId(newest), ..Rows::default() });
        let (name, items) = ManifestName::of(&Manifest { schema, contents }).unwrap();
        items.iter().for_each(|(item, contents)| fs::write(self.paths.cached(*item), contents).unwrap());
        let mut batch = self.publisher.batch().unwrap();
        batch.set_manifest(TABLE, Some(name)).unwrap();
        batch.set_checkpoint(Version(newest - 1));
        batch.publish(Version(newest), Lsn(newest)).unwrap();
    }

    fn pin(&self, backend: usize) -> u64 {
        self.reader.control().pin_head(backend, std::process::id() as i32)
    }

    fn collect_after(&mut self, time: Duration) {
        self.publisher.collect(Instant::now() + time, MAX_AGE).unwrap();
    }

    fn ids(&self, snapshot: u64) -> Result<Vec<u64>> {
        let mut scan = Scan::new(self.reader.table(snapshot, TABLE)?.unwrap());
        let rows =
            iter::from_fn(|| scan.next(&self.reader, Direction::Forward, &mut Everything(None)).transpose());
        rows.map(|row| Ok(row?.id().0)).collect()
    }
}

#[test]
fn a_pin_keeps_its_own_version_and_no_later_one() {
    let mut node = Node::new();
    node.commit(2);
    let pinned = node.pin(0);
    for version in 3..=50 {
        node.commit(version);
        node.checkpoint(version);
        node.collect_after(Duration::ZERO);
        assert_eq!(node.ids(pinned).unwrap(), [2]);
        assert_eq!(node.ids(node.reader.control().head()).unwrap(), [version]);
        assert_eq!(node.commits().entries.load(Relaxed), 3);
        assert_eq!(node.publisher.oldest_checkpoint(), Version(0));
    }

    node.reader.end_transaction(0);
    node.collect_after(Duration::ZERO);
    assert!(matches!(node.ids(pinned), Err(SharedError::VersionGone)));
    assert_eq!(node.publisher.oldest_checkpoint(), Version(49));
}

#[test]
fn a_version_ages_only_once_it_is_replaced() {
    let mut node = Node::new();
    let pinned = node.pin(0);
    node.collect_after(2 * MAX_AGE);
    node.commit(2);
    node.checkpoint(2);
    node.collect_after(MAX_AGE / 2);
    assert_eq!(node.ids(pinned).unwrap(), [1]);
    node.collect_after(2 * MAX_AGE);
    assert!(matches!(node.ids(pinned), Err(SharedError::Refused(Refusal::TooOld))));
    assert_eq!(node.publisher.oldest_checkpoint(), Version(1));
}

#[test]
fn the_pin_of_a_dead_process_holds_nothing() {
    let mut node = Node::new();
    let mut process = std::process::Command::new("true").spawn().unwrap();
    process.wait().unwrap();
    let pinned = node.reader.control().pin_head(0, process.id() as i32);
    node.commit(2);
    node.collect_after(Duration::ZERO);
    assert!(matches!(node.ids(pinned), Err(SharedError::VersionGone)));
}

#[test]
fn old_queries_lose_their_commits_only_after_keeping_new_ones_out_for_long() {
    let mut node = Node::new();
    node.commits().capacity.store(node.commits().size.load(Relaxed) * 5, Relaxed);
    let pins = [2, 3, 4, 5].map(|version| {
        let pinned = node.pin(version as usize);
        assert!(node.commit(version));
        node.checkpoint(version);
        pinned
    });
    node.collect_after(Duration::ZERO);
    node.collect_after(2 * CROWDING_LIMIT);
    assert!(!node.commit(6));
    node.collect_after(2 * CROWDING_LIMIT);
    assert_eq!(pins.map(|pinned| node.ids(pinned).unwrap()[0]), [1, 2, 3, 4]);

    assert!(!node.commit(6));
    node.collect_after(3 * CROWDING_LIMIT);
    assert_eq!(pins.map(|pinned| node.ids(pinned).ok()), [None, None, Some(vec![3]), Some(vec![4])]);
    assert_eq!([&node.commits().misses, &node.commits().evictions].map(|it| it.load(Relaxed)), [2, 2]);
    assert!(node.commit(6));
}

#[test]
fn a_dropped_table_leaves_nothing_once_no_version_has_it() {
    let mut node = Node::new();
    let pinned = node.pin(0);
    let mut batch = node.publisher.batch().unwrap();
    batch.set_manifest(TABLE, None).unwrap();
    batch.publish(Version(2), Lsn(2)).unwrap();
    node.collect_after(Duration::ZERO);
    assert_eq!(node.ids(pinned).unwrap(), [1]);
    assert!(node.reader.table(node.reader.control().head(), TABLE).unwrap().is_none());

    node.reader.end_transaction(0);
    node.collect_after(Duration::ZERO);
    let (txn, _) = node.reader.begin(node.reader.control().head()).unwrap();
    assert_eq!(node.reader.lmdb.entries.prefix_iter(&txn, lmdb::MANIFESTS).unwrap().count(), 0);
}

#[test]
fn many_pending_rows_are_scanned_in_pieces_both_ways() {
    let mut node = Node::new();
    let (dead_rows, live): (Vec<u64>, Vec<u64>) = (1..20_000).partition(|id| id % 7 == 1);
    node.apply(2, &[], &Vec::from_iter(2..20_000));
    node.apply(3, &dead_rows, &[]);
    assert!(live.len() * 40 > 2 * scan::MAX_COPIED_BYTES);
    let mut scan = Scan::new(node.reader.table(node.pin(0), TABLE).unwrap().unwrap());
    node.apply(4, &[5], &[20_000]);

    let mut step =
        |direction| scan.next(&node.reader, direction, &mut Everything(None)).unwrap().map(|row| row.id().0);
    assert_eq!(Vec::from_iter(iter::from_fn(|| step(Direction::Forward))), live);
    assert!(iter::from_fn(|| step(Direction::Backward)).eq(live.into_iter().rev()));
}

#[test]
fn many_commits_are_collected_in_shares_while_more_come() {
    let mut node = Node::new();
    assert!((2..=500).all(|version| node.commit(version)));
    node.checkpoint(500);
    let kept = |node: &Node| node.commits().entries.load(Relaxed);
    let all = kept(&node);
    assert!(!node.publisher.collect(Instant::now(), MAX_AGE).unwrap());
    assert!((all / 2..all).contains(&kept(&node)));
    assert_eq!(node.ids(node.reader.control().head()).unwrap(), [500]);
    assert!(node.publisher.collect(Instant::now(), MAX_AGE).unwrap());
    assert_eq!(kept(&node), 1);
}
