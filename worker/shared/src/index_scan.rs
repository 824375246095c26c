//! Reads a table's rows by ranges of keys, merging the index's sorted runs with the pending rows' keys.

use std::{ops::Range, rc::Rc};

use roaring::RoaringTreemap;
use tailrace_model::{
    FileId, RowId,
    key::{Key, KeyRange, LayoutId},
};
use tailrace_store::{
    FileKind, Rows,
    index::{Blocks, Cursor, KeyBlock, SortedRun, filter},
};

use crate::{
    Cached, Reader, Result, Row, SharedError, Table,
    pending_keys::{Pending, PendingKeys},
};

/// After this many dead entries in a row, a scan looks whether it knows where they end, and then remembers that.
const FEW_DEAD_ENTRIES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Forward,
    Backward,
    /// Whichever is quickest.
    Any,
    /// Each range has only the key that it starts with, and at most one live row.
    Unique,
}

pub struct IndexScan {
    table: Table,
    layout: LayoutId,
    order: Order,
    /// The ranges yet to be read, the next one last.
    ranges: Vec<KeyRange>,
    range: KeyRange,
    sources: Sources,
    /// The next row of each source that has one in the range. The first of them is last.
    heads: Vec<Head>,
    /// The source of the row that was returned last, which moves on only if another is wanted.
    taken: Option<usize>,
    dead_rows: Option<Vec<Rc<RoaringTreemap>>>,
}

/// Where keys come from. The runs have their positions as numbers, and the pending rows the next one.
#[derive(Default)]
struct Sources {
    cursors: Vec<Option<Cursor>>,
    pending: PendingKeys,
}

struct Head {
    source: usize,
    /// Empty where the order is of no concern.
    key: Key,
    row: Row,
}

/// What every step of a scan needs.
struct Context<'a> {
    reader: &'a Reader,
    table: &'a Table,
    rows: &'a Rows,
    layout: LayoutId,
    runs: &'a [SortedRun],
    dead_rows: &'a [Rc<RoaringTreemap>],
    order: Order,
}

impl IndexScan {
    pub fn new(table: Table, layout: LayoutId) -> Self {
        Self {
            table,
            layout,
            order: Order::Forward,
            ranges: Vec::new(),
            range: KeyRange { start: Key::new(), end: Key::new() },
            sources: Sources::default(),
            heads: Vec::new(),
            taken: None,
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
        (self.ranges, self.order, self.taken) = (ranges, order, None);
        self.heads.clear();
    }

    pub fn next(&mut self, reader: &Reader) -> Result<Option<Row>> {
        let Self { table, layout, order, ranges, range, sources, heads, taken, dead_rows } = self;
        let Some(rows) = table.manifest.rows() else { return Ok(None) };
        let runs = rows.runs(*layout).ok_or(SharedError::IndexGone)?;
        let dead_rows = match dead_rows {
            Some(dead_rows) => dead_rows,
            none => none.insert(reader.bitmaps(table, rows)?),
        };
        let context = Context { reader, table, rows, layout: *layout, runs, dead_rows, order: *order };
        if let Some(source) = taken.take() {
            context.insert(heads, context.next_head(sources, source, range, heads.is_empty())?);
        }
        while heads.is_empty() {
            let Some(next) = ranges.pop() else { return Ok(None) };
            *range = next;
            reader.check_interrupts();
            // A key's live row is usually its newest.
            for source in (0..=runs.len()).rev() {
                if !context.seek(sources, source, range)? {
                    continue;
                }
                match context.next_head(sources, source, range, false)? {
                    Some(head) if *order == Order::Unique => return Ok(Some(head.row)),
                    head => context.insert(heads, head),
                }
            }
        }
        Ok(heads.pop().inspect(|head| *taken = Some(head.source)).map(|head| head.row))
    }
}

impl Blocks for Context<'_> {
    type Error = SharedError;

    fn block(&self, file: FileId) -> Result<Rc<KeyBlock>> {
        self.reader.block(self.table, Cached::File(FileKind::Keys.named(file)))
    }

    fn leaf(&self, file: FileId, bytes: Range<u64>) -> Result<Rc<KeyBlock>> {
        self.reader.check_interrupts();
        self.reader.leaf(self.table, file, bytes)
    }
}

impl Context<'_> {
    fn pending(&self) -> Option<Pending<'_>> {
        let Self { reader, table, rows, .. } = *self;
        (table.snapshot.version > table.snapshot.checkpoint).then_some(Pending { reader, table, rows })
    }

    /// Moves a source to a range. Returns false if it is known to have nothing there.
    fn seek(&self, sources: &mut Sources, source: usize, range: &KeyRange) -> Result<bool> {
        let Some(run) = self.runs.get(source) else {
            // A row that is updated often has many dead versions before its live one.
            let forward = !matches!(self.order, Order::Backward | Order::Unique);
            return Ok(self
                .pending()
                .inspect(|&it| sources.pending.seek(it, self.layout, range, forward))
                .is_some());
        };
        if !run.overlaps(range) {
            return Ok(false);
        }
        if self.order == Order::Unique
            && run.has_filter
            && self.reader.filter(run.file)?.is_some_and(|filter| !filter::may_hold(&filter, &range.start))
        {
            return Ok(false);
        }
        sources.cursors.resize_with(self.runs.len(), || None);
        let forward = self.order != Order::Backward;
        match &mut sources.cursors[source] {
            Some(cursor) => cursor.seek(self, run, range, forward)?,
            none => *none = Some(Cursor::open(self, run, range, forward)?),
        }
        Ok(true)
    }

    /// Takes a source's next live row. One that `is_alone` in the range needs no key.
    fn next_head(
        &self,
        sources: &mut Sources,
        source: usize,
        range: &KeyRange,
        is_alone: bool,
    ) -> Result<Option<Head>> {
        let Some(cursor) = sources.cursors.get_mut(source).and_then(Option::as_mut) else {
            let next = self.pending().map(|pending| sources.pending.next(pending, range)).transpose()?;
            return Ok(next.flatten().map(|(key, row)| Head { source, key, row }));
        };
        let Some(row) = self.find_live(cursor, &self.runs[source], range)? else { return Ok(None) };
        let needs_key = !is_alone && matches!(self.order, Order::Forward | Order::Backward);
        let key = if needs_key { cursor.key() } else { Key::new() };
        cursor.pass();
        Ok(Some(Head { source, key, row }))
    }

    /// Moves a cursor to its next live row.
    fn find_live(&self, cursor: &mut Cursor, run: &SortedRun, range: &KeyRange) -> Result<Option<Row>> {
        let (dead_entries, snapshot) = (&self.reader.dead_entries, &self.table.snapshot);
        let (mut ends, mut passed) = ([cursor.position(); 4], 0);
        let found = loop {
            let Some(id) = cursor.peek(self, run, range)? else { break None };
            if let Some(row) = self.live_row(id)? {
                break Some(row);
            }
            cursor.pass();
            passed += 1;
            if passed == FEW_DEAD_ENTRIES
                && let Some([start, end]) = dead_entries.around(run.file, cursor.position(), snapshot)
            {
                (ends[1], ends[2]) = (start, end);
                cursor.leap(self, run, range, if self.order == Order::Backward { start } else { end })?;
            }
        };
        if passed >= FEW_DEAD_ENTRIES {
            ends[3] = cursor.position();
            dead_entries.note(run.file, &ends, snapshot);
        }
        Ok(found)
    }

    /// A run also has entries of rows that a merge of segments has dropped, which no bitmap has any more.
    #[inline]
    fn live_row(&self, id: RowId) -> Result<Option<Row>> {
        if self.dead_rows.iter().any(|bitmap| bitmap.contains(id.0))
            || self.pending().map_or(Ok(false), |pending| pending.has_deleted(id))?
        {
            return Ok(None);
        }
        self.reader.stored_row(self.table, self.rows, id)
    }

    /// Puts a source's next row in its place among the others, which are in order.
    #[inline]
    fn insert(&self, heads: &mut Vec<Head>, head: Option<Head>) {
        let Some(head) = head else { return };
        let comes_later = |other: &Head| match self.order {
            Order::Forward => other.key >= head.key,
            Order::Backward => other.key <= head.key,
            Order::Any | Order::Unique => true,
        };
        let place = if heads.last().is_none_or(comes_later) {
            heads.len()
        } else {
            heads.partition_point(comes_later)
        };
        heads.insert(place, head);
    }
}
