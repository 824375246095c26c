//! Reads a table's rows by ranges of keys, merging each segment's index file with the pending rows' keys.

use std::{
    collections::VecDeque,
    ops::{Bound, Range},
    rc::Rc,
};

use bytes::Bytes;
use heed::RoTxn;
use roaring::RoaringTreemap;
use tailrace_model::{
    RowId,
    key::{Key, KeyRange, LayoutId, after_prefix},
};
use tailrace_store::{KeyIndex, Rows};

use crate::{
    Reader, Result, Row, SharedError, Table,
    error::DAMAGED,
    lmdb::{self, EntryKey, KEY_HEAD_BYTES},
    scan::MAX_COPIED_BYTES,
};

/// Pending rows are read in batches that double up to this, since most scans stop early.
const MAX_PENDING_BATCH: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Forward,
    Backward,
    /// Whichever is quickest.
    Any,
    /// No range has more than one live row.
    Unique,
}

pub struct IndexScan {
    table: Table,
    layout: LayoutId,
    order: Order,
    /// The ranges yet to be read, the next one last.
    ranges: Vec<KeyRange>,
    /// The sources with a row left in the current range, the one with the next row last.
    sources: Vec<KeySource>,
    dead_rows: Option<Vec<Rc<RoaringTreemap>>>,
}

enum KeySource {
    /// `positions` begins, in the scan's direction, with a live row.
    IndexFile {
        segment: usize,
        index_file: Rc<KeyIndex>,
        positions: Range<usize>,
    },
    Pending(Box<Pending>),
}

struct Pending {
    range: KeyRange,
    /// The entries of LMDB that are yet to be read.
    unread: Option<(Bound<EntryKey>, Bound<EntryKey>)>,
    batch_size: usize,
    batch: VecDeque<(Key, Row)>,
}

/// What every step of a scan needs.
struct Context<'a> {
    reader: &'a Reader,
    table: &'a Table,
    rows: &'a Rows,
    layout: LayoutId,
    dead_rows: &'a [Rc<RoaringTreemap>],
    forward: bool,
}

impl IndexScan {
    pub fn new(table: Table, layout: LayoutId) -> Self {
        Self {
            table,
            layout,
            order: Order::Forward,
            ranges: Vec::new(),
            sources: Vec::new(),
            dead_rows: None,
        }
    }

    /// Restarts the scan on these ranges, of which any two are equal or disjoint.
    pub fn seek(&mut self, mut ranges: Vec<KeyRange>, order: Order) {
        ranges.retain(|range| range.start < range.end);
        ranges.sort_unstable();
        ranges.dedup();
        if order != Order::Backward {
            ranges.reverse();
        }
        (self.ranges, self.order) = (ranges, order);
        self.sources.clear();
    }

    pub fn next(&mut self, reader: &Reader) -> Result<Option<Row>> {
        let (table, layout) = (&self.table, self.layout);
        let Some(rows) = table.manifest.rows() else { return Ok(None) };
        let dead_rows = match &mut self.dead_rows {
            Some(dead_rows) => dead_rows,
            none => none.insert(reader.bitmaps(table, rows)?),
        };
        let context =
            Context { reader, table, rows, layout, dead_rows, forward: self.order != Order::Backward };
        while self.sources.is_empty() {
            let Some(range) = self.ranges.pop() else { return Ok(None) };
            reader.check_interrupts();
            for source in context.sources(&range) {
                let Some(mut source) = source? else { continue };
                if self.order == Order::Unique {
                    return context.take(&mut source).map(Some);
                }
                self.sources.push(source);
                context.reorder_last(&mut self.sources, self.order);
            }
        }
        let source = self.sources.last_mut().ok_or(DAMAGED)?;
        let row = context.take(source)?;
        if context.advance(source)? {
            context.reorder_last(&mut self.sources, self.order);
        } else {
            self.sources.pop();
        }
        Ok(Some(row))
    }
}

impl Context<'_> {
    /// Yields each source that has a live row in the range, newest first: a key's live row is usually its newest.
    fn sources(&self, range: &KeyRange) -> impl Iterator<Item = Result<Option<KeySource>>> {
        let has_pending = self.table.snapshot.version > self.table.snapshot.checkpoint;
        let pending = has_pending.then(|| Ok(Some(self.pending(range))));
        let index_files = self.rows.segments.iter().enumerate().rev().map(|(segment, stored)| {
            let index_file = stored.index_file(self.layout).ok_or(SharedError::IndexGone)?;
            if !index_file.overlaps(range) {
                return Ok(None);
            }
            let index_file = self.reader.index_file(self.table, index_file.file)?;
            Ok(Some(KeySource::IndexFile { segment, positions: index_file.positions(range), index_file }))
        });
        pending.into_iter().chain(index_files).map(|source: Result<Option<KeySource>>| {
            let Some(mut source) = source? else { return Ok(None) };
            Ok(self.advance(&mut source)?.then_some(source))
        })
    }

    fn pending(&self, range: &KeyRange) -> KeySource {
        let prefix = self.table.prefix(self.rows);
        let start = prefix.before_key(self.layout, &range.start);
        let mut end = prefix.before_key(self.layout, &range.end);
        if range.end.len() > KEY_HEAD_BYTES {
            end = EntryKey::from_slice(&after_prefix(&end));
        }
        let unread = Some((Bound::Included(start), Bound::Excluded(end)));
        KeySource::Pending(Box::new(Pending {
            range: range.clone(),
            unread,
            batch_size: 1,
            batch: VecDeque::new(),
        }))
    }

    fn key(&self, source: &KeySource) -> Key {
        match source {
            KeySource::IndexFile { index_file, positions, .. } => index_file.key(self.front(positions)),
            KeySource::Pending(pending) => {
                pending.batch.front().map(|(key, _)| key.clone()).unwrap_or_default()
            }
        }
    }

    fn front(&self, positions: &Range<usize>) -> usize {
        if self.forward { positions.start } else { positions.end - 1 }
    }

    fn skip(&self, positions: &mut Range<usize>) {
        let _ = if self.forward { positions.next() } else { positions.next_back() };
    }

    /// Moves the last source to its place among the others, which are in order.
    fn reorder_last(&self, sources: &mut [KeySource], order: Order) {
        let Some((source, others @ [.., next])) = sources.split_last().filter(|_| order != Order::Any) else {
            return;
        };
        let key = self.key(source);
        let comes_later =
            |other: &KeySource| if self.forward { self.key(other) >= key } else { self.key(other) <= key };
        if !comes_later(next) {
            let place = others.partition_point(comes_later);
            sources[place..].rotate_right(1);
        }
    }

    fn take(&self, source: &mut KeySource) -> Result<Row> {
        match source {
            KeySource::IndexFile { segment, index_file, positions } => {
                let id = index_file.row(self.front(positions));
                self.skip(positions);
                self.reader.stored_row(self.table, &self.rows.segments[*segment], id)
            }
            KeySource::Pending(pending) => pending.batch.pop_front().map(|(_, row)| row).ok_or(DAMAGED),
        }
    }

    /// Moves to the source's next live row. False if it has none.
    fn advance(&self, source: &mut KeySource) -> Result<bool> {
        match source {
            KeySource::IndexFile { index_file, positions, .. } => {
                while !Range::is_empty(positions) {
                    if self.is_live(index_file.row(self.front(positions)))? {
                        return Ok(true);
                    }
                    self.skip(positions);
                }
                Ok(false)
            }
            KeySource::Pending(pending) => {
                if pending.batch.is_empty() {
                    self.read_batch(pending)?;
                }
                Ok(!pending.batch.is_empty())
            }
        }
    }

    fn is_live(&self, id: RowId) -> Result<bool> {
        let snapshot = self.table.snapshot;
        if self.dead_rows.iter().any(|bitmap| bitmap.contains(id.0)) {
            return Ok(false);
        }
        Ok(snapshot.version == snapshot.checkpoint
            || !self.is_dead_pending(&self.reader.begin(snapshot.number)?.0, id)?)
    }

    fn is_dead_pending(&self, txn: &RoTxn<'_>, id: RowId) -> Result<bool> {
        let at = self.table.prefix(self.rows).dead_rows(id);
        let Some(value) = self.reader.lmdb.entries.get(txn, &at)? else { return Ok(false) };
        Ok(lmdb::parse_pending((&at, value))?.1 <= self.table.snapshot.version)
    }

    fn read_batch(&self, pending: &mut Pending) -> Result<()> {
        let Some((start, end)) = pending.unread.take() else { return Ok(()) };
        let (txn, snapshot) = self.reader.begin(self.table.snapshot.number)?;
        let entries = self.reader.lmdb.entries;
        let bounds = (start.as_ref().map(|key| &key[..]), end.as_ref().map(|key| &key[..]));
        let rising = self.forward.then(|| entries.range(&txn, &bounds)).transpose()?;
        let falling = (!self.forward).then(|| entries.rev_range(&txn, &bounds)).transpose()?;
        let mut bytes = 0;
        for entry in rising.into_iter().flatten().chain(falling.into_iter().flatten()) {
            let entry = entry?;
            let (head, (id, version, tail)) = (lmdb::key_head(entry.0)?, lmdb::parse_pending(entry)?);
            if id < self.rows.next_row || version > snapshot.version || self.is_dead_pending(&txn, id)? {
                continue;
            }
            let mut key = Key::from_slice(head);
            key.extend_from_slice(tail);
            if !pending.range.contains(&key) {
                continue;
            }
            let at = self.table.prefix(self.rows).row(id);
            let (_, _, row) = lmdb::parse_pending((&at, entries.get(&txn, &at)?.ok_or(DAMAGED)?))?;
            pending.batch.push_back((key, Row::Pending(id, Bytes::copy_from_slice(row))));
            bytes += row.len();
            let is_full = pending.batch.len() >= pending.batch_size || bytes >= MAX_COPIED_BYTES;
            // Long keys with the same head are out of order in LMDB, so a batch must not end among them.
            if is_full && head.len() < KEY_HEAD_BYTES {
                let here = Bound::Excluded(EntryKey::from_slice(entry.0));
                pending.unread = Some(if self.forward { (here, end.clone()) } else { (start.clone(), here) });
                break;
            }
        }
        pending
            .batch
            .make_contiguous()
            .sort_by(|(a, _), (b, _)| if self.forward { a.cmp(b) } else { b.cmp(a) });
        pending.batch_size = MAX_PENDING_BATCH.min(pending.batch_size * 2);
        Ok(())
    }
}
