use std::sync::Arc;

use tailrace_model::{Column, Encoding, Lsn, RowId, TableId, TableSchema, Xid, row};

use super::*;
use crate::{
    Contents, Root, Rows, StoreError,
    changes::{self, Change},
};

const TABLE: TableId = TableId(1);

/// Commit `xid` replaces the table's one row with a new one, whose id is `xid`.
fn commit(publisher: &mut Publisher, xid: u64) {
    let mut extent = Vec::new();
    changes::push(&mut extent, Change::Retire(RowId(xid - 1)));
    changes::push(&mut extent, Change::Add { id: RowId(xid), row: &row::encode(&[Some(&[1])]) });
    let mut batch = publisher.batch().unwrap();
    batch.add_changes(Xid(xid), Default::default(), &extent).unwrap();
    batch.publish(Xid(xid), Lsn(xid)).unwrap();
}

/// A checkpoint just before the newest commit, at which the table's rows were all retired.
fn checkpoint(publisher: &mut Publisher, newest: u64) {
    let columns = vec![Column { number: 1, encoding: Encoding::Bool, ..Column::default() }];
    let schema = Arc::new(TableSchema { id: TABLE, columns, ..TableSchema::default() });
    let root = Root { schema, contents: Contents::Rows(Rows { next_row: RowId(newest), ..Rows::default() }) };
    let mut batch = publisher.batch().unwrap();
    batch.set_root(TABLE, &root.encode().unwrap()).unwrap();
    batch.set_checkpoint(Xid(newest - 1));
    batch.publish(Xid(newest), Lsn(newest)).unwrap();
}

fn ids(reader: &Reader, version: u64) -> crate::Result<Vec<u64>> {
    let mut scan = Scan::new(reader.table(version, TABLE)?.unwrap());
    std::iter::from_fn(|| scan.next(reader, Direction::Forward, None).transpose())
        .map(|row| Ok(row?.id().0))
        .collect()
}

#[test]
fn a_pin_keeps_its_own_version_and_no_later_one() {
    let folder = tempfile::tempdir().unwrap();
    let paths = Paths::new(folder.path());
    let mut publisher = Publisher::create(&paths).unwrap();
    let reader = Reader::beside(&publisher, paths);
    commit(&mut publisher, 1);
    checkpoint(&mut publisher, 1);
    commit(&mut publisher, 2);
    let pinned = reader.control().pin_head(0, std::process::id() as i32);
    let two_commits = publisher.pending_bytes();

    for xid in 3..=50 {
        commit(&mut publisher, xid);
        checkpoint(&mut publisher, xid);
        publisher.collect().unwrap();
        assert_eq!(ids(&reader, pinned).unwrap(), [2]);
        assert_eq!(ids(&reader, reader.control().head()).unwrap(), [xid]);
        assert_eq!(publisher.pending_bytes(), two_commits / 2 * 3);
        assert_eq!(publisher.oldest_checkpoint(), Xid(0));
    }

    reader.control().unpin(0);
    publisher.collect().unwrap();
    assert!(matches!(ids(&reader, pinned), Err(StoreError::VersionGone)));
    assert_eq!(publisher.oldest_checkpoint(), Xid(49));
}
