//! Reads the pending rows in a range of keys, and tells which rows pending commits have deleted.

use std::{collections::VecDeque, ops::Bound};

use bytes::Bytes;
use heed::RoTxn;
use tailrace_model::{
    RowId,
    key::{Key, KeyRange, LayoutId, after_prefix},
};
use tailrace_store::Rows;

use crate::{
    Reader, Result, Row, Table,
    error::DAMAGED,
    lmdb::{self, EntryKey, KEY_HEAD_BYTES},
    scan::MAX_COPIED_BYTES,
};

/// Rows are read in batches that double up to this, since most scans stop early.
const MAX_BATCH: usize = 1024;

/// A table in a snapshot that has pending commits.
#[derive(Clone, Copy)]
pub(super) struct Pending<'a> {
    pub(super) reader: &'a Reader,
    pub(super) table: &'a Table,
    pub(super) rows: &'a Rows,
}

impl Pending<'_> {
    pub(super) fn has_deleted(self, id: RowId) -> Result<bool> {
        self.has_deleted_in(&self.reader.begin(self.table.snapshot.number)?.0, id)
    }

    fn has_deleted_in(self, txn: &RoTxn<'_>, id: RowId) -> Result<bool> {
        let at = self.table.prefix(self.rows).dead_rows(id);
        let Some(value) = self.reader.lmdb.entries.get(txn, &at)? else { return Ok(false) };
        Ok(lmdb::parse_pending((&at, value))?.1 <= self.table.snapshot.version)
    }
}

#[derive(Default)]
pub(super) struct PendingKeys {
    /// The entries of LMDB that are yet to be read.
    unread: Option<(Bound<EntryKey>, Bound<EntryKey>)>,
    forward: bool,
    batch_size: usize,
    batch: VecDeque<(Key, Row)>,
}

impl PendingKeys {
    pub(super) fn seek(&mut self, pending: Pending<'_>, layout: LayoutId, range: &KeyRange, forward: bool) {
        let prefix = pending.table.prefix(pending.rows);
        let (start, mut end) =
            (prefix.before_key(layout, &range.start), prefix.before_key(layout, &range.end));
        if range.end.len() > KEY_HEAD_BYTES {
            end = EntryKey::from_slice(&after_prefix(&end));
        }
        self.unread = Some((Bound::Included(start), Bound::Excluded(end)));
        (self.forward, self.batch_size) = (forward, 1);
        self.batch.clear();
    }

    /// Takes the next live row in the range of the last seek.
    pub(super) fn next(&mut self, pending: Pending<'_>, range: &KeyRange) -> Result<Option<(Key, Row)>> {
        if self.batch.is_empty() {
            self.read_batch(pending, range)?;
        }
        Ok(self.batch.pop_front())
    }

    fn read_batch(&mut self, pending: Pending<'_>, range: &KeyRange) -> Result<()> {
        let Some((start, end)) = self.unread.take() else { return Ok(()) };
        let (Pending { reader, table, rows }, forward) = (pending, self.forward);
        let (txn, snapshot) = reader.begin(table.snapshot.number)?;
        let entries = reader.lmdb.entries;
        let bounds = (start.as_ref().map(|key| &key[..]), end.as_ref().map(|key| &key[..]));
        let rising = forward.then(|| entries.range(&txn, &bounds)).transpose()?;
        let falling = (!forward).then(|| entries.rev_range(&txn, &bounds)).transpose()?;
        let mut bytes = 0;
        for entry in rising.into_iter().flatten().chain(falling.into_iter().flatten()) {
            let entry = entry?;
            let (head, (id, version, tail)) = (lmdb::key_head(entry.0)?, lmdb::parse_pending(entry)?);
            if id < rows.next_row || version > snapshot.version || pending.has_deleted_in(&txn, id)? {
                continue;
            }
            let mut key = Key::from_slice(head);
            key.extend_from_slice(tail);
            if !range.contains(&key) {
                continue;
            }
            let at = table.prefix(rows).row(id);
            let (_, _, row) = lmdb::parse_pending((&at, entries.get(&txn, &at)?.ok_or(DAMAGED)?))?;
            self.batch.push_back((key, Row::Pending(id, Bytes::copy_from_slice(row))));
            bytes += row.len();
            let is_full = self.batch.len() >= self.batch_size || bytes >= MAX_COPIED_BYTES;
            // Long keys with the same head are out of order in LMDB, so a batch must not end among them.
            if is_full && head.len() < KEY_HEAD_BYTES {
                let here = Bound::Excluded(EntryKey::from_slice(entry.0));
                self.unread = Some(if forward { (here, end.clone()) } else { (start.clone(), here) });
                break;
            }
        }
        self.batch.make_contiguous().sort_by(|(a, _), (b, _)| if forward { a.cmp(b) } else { b.cmp(a) });
        self.batch_size = MAX_BATCH.min(self.batch_size * 2);
        Ok(())
    }
}
